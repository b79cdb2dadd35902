"""The work on a quadric and a norm that does not depend on the point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad import _linalg
from jaxquad._algebra import secular
from jaxquad._batching.control import if_any
from jaxquad._batching.unrolling import fused
from jaxquad._numerics import divide, largest, matmul, norm, power_of_two, select, unit_of
from jaxquad._problem.objective import Objective
from jaxquad._problem.outcome import UNSETTLED
from jaxquad._problem.problem import Problem
from jaxquad._problem.whitening import Whitener
from jaxquad._sets.classify import cancels_at_center, has_short_coefficients
from jaxquad._sets.eigenbasis import Eigenbasis, is_graded
from jaxquad._sets.form import Form
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._tolerances import default_tolerance, rounding_level

# Beside terms or slopes below this share of the matrix, the rounding of `eigh` is noticeable.
SMALL_SHARE = 1 / 32
# A larger matrix may have so many nearly straight directions that their shares add up by chance.
MOST_SUMMED = 64


class Shape(NamedTuple):
    """What a quadric is, whatever the norm: its spectrum in the coordinates `v / lengths`."""

    spectrum: secular.Spectrum
    lengths: Array

    def origin(self) -> Array:
        origin = self.spectrum.origin
        return jnp.zeros_like(self.lengths) if origin is None else origin * self.lengths


class Prepared(NamedTuple):
    given: Form
    form: Form  # Whitened, and normalized.
    normalizer: Array
    spectrum: secular.Spectrum  # Of `form`.
    status: Array  # Why the preparation has failed, if it has.
    is_empty: Array  # Whether the set is, by its eigenvalues and its value at the centre.
    # Whether its eigenbasis may have lost something, so that each point is checked. It is `None`
    # if the program is to hold no check.
    needs_check: Array | None
    # For a norm other than the plain one. `form` is then measured from the origin of `shape`.
    objective: Objective | None = None
    whitener: Whitener | None = None
    shape: Shape | None = None

    @property
    def is_solvable(self) -> Array:
        return (self.status == 0) & ~self.is_empty

    @property
    def is_sphere(self) -> bool:
        """Whether it is one in the norm, and so has a closed form."""
        return self.form.traits.is_sphere and not self.form.traits.is_whitened

    @property
    def unit(self) -> Array | int:
        """The user's length of a step of 1 in the coordinates of `form`."""
        return 1 if self.whitener is None else self.whitener.unit

    def failing(self, status: Array) -> "Prepared":
        """The same, unless `status` says that the input was bad."""
        return self._replace(status=first_failure(status, self.status))

    def own_shape(self) -> Shape:
        return self.shape or Shape(self.spectrum, jnp.ones_like(self.form.half))

    def own_normalizer(self) -> Array:
        """That of `given`."""
        if self.given.is_constructed:
            return jnp.ones_like(self.normalizer)
        return self.normalizer if self.whitener is None else self.given.normalizer()

    def is_everywhere(self) -> Array:
        """Whether it is a solid that holds every point."""
        own = self.own_shape().spectrum
        keeps_sign = (own.is_empty | own.is_flat) & own.traits.is_solid & (self.status == 0)
        return keeps_sign & (jnp.sum(own.values) + own.level < 0)

    def whiten(self, v: Array) -> Array:
        """A point in the coordinates of `form`."""
        if self.whitener is None:
            return v
        return self.whitener.whiten(v if self.shape is None else v - self.shape.origin())

    def restore(self, z: Array) -> Array:
        if self.whitener is None:
            return z
        return self.whitener.restore(z) + (0 if self.shape is None else self.shape.origin())


def prepare_blocks(problem: Problem, is_quick: bool = False) -> tuple[Prepared, ...]:
    """For the blocks of a problem whose objective does not couple them."""
    objective = problem.objective
    if objective.weights is None or objective.metric is not None:
        return problem.blocks.prepare(lambda form: prepare(form, objective, is_quick))
    return problem.blocks.prepare(
        lambda form, x, weights: prepare(form, Objective(x, weights), is_quick),
        objective.x,
        objective.weights,
    )


# Other batch sizes, and derivatives, then reuse the trace.
@functools.partial(jax.jit, static_argnames="is_quick")
def prepare(form: Form, objective: Objective | None = None, is_quick: bool = False) -> Prepared:
    """If it `is_quick`, a quadric that needs a check or is far off centre stays `UNSETTLED`."""
    if form.is_constructed:
        return _of_norm(form, objective, is_quick)
    if objective is None or objective.weights is None:
        return _in_plain_norm(form, is_quick)
    given, whitener = lax.stop_gradient(form._replace(basis=None)), Whitener.of(objective, form)
    if is_quick:
        whitened = _in_plain_norm(whitener.form(form), is_quick)
        # Whitening rounds a straight direction, which only the quadric's own shape can restore.
        is_straight = jnp.abs(whitened.spectrum.values) < whitened.spectrum.uncertainty
        is_open = (whitened.status != 0) | jnp.any(is_straight)
        whitened = whitened._replace(status=UNSETTLED * is_open.astype("int32"))
        return whitened._replace(given=given, objective=objective, whitener=whitener)

    # Whitening rounds the coefficients. So the kind of surface and its centre are found before.
    is_known = form.is_diagonal
    lengths = jnp.ones_like(form.half) if is_known else form.balancing_lengths()
    own = _in_plain_norm(form if is_known else form.in_coordinates(lengths), is_quick)
    shape = Shape(own.spectrum, lengths)
    centered = form if own.spectrum.origin is None else form.measured_from(shape.origin())
    whitened = _in_plain_norm(whitener.form(centered), is_quick, like=own)
    is_special = own.spectrum.is_flat | jnp.any(shape.origin() != 0)
    return whitened._replace(
        given=given,
        status=first_failure(own.status, whitened.status),
        is_empty=own.is_empty,
        needs_check=is_special | jnp.asarray(whitened.needs_check) | (objective.metric is not None),
        objective=objective,
        whitener=whitener,
        shape=shape,
    )


def _in_plain_norm(form: Form, is_quick: bool, like: Prepared | None = None) -> Prepared:
    """Prepares a quadric that is given by coefficients, for the Euclidean distance.

    If it has been whitened, `like` is the same quadric before that rounded it.
    """
    return _analyzed(lambda form, like: _analyze(form, is_quick, like), form, like)


def _analyzed(analyze: Callable[..., Prepared], form: Form, *args: Any) -> Prepared:
    """`analyze(form, *args)`. Of all that, only the normalized form has a derivative."""
    found = fused(analyze, len(form.half))(*lax.stop_gradient((form, *args)))
    normalized = form.times(found.normalizer)._replace(
        basis=found.form.basis, frame=found.form.frame
    )
    return found._replace(given=lax.stop_gradient(form._replace(basis=None)), form=normalized)


def _analyze(form: Form, is_quick: bool, like: Prepared | None) -> Prepared:
    given, normalizer = lax.stop_gradient(form.diagonalized()), form.normalizer()
    form, basis, has_failed = _with_usable_basis(form, given, like)
    form = form.times(normalizer)
    is_exact = has_short_coefficients(form if like is None else like.form)
    spectrum = secular.spectrum(form, is_exact, recenter=not is_quick and like is None)
    needs_check, is_lost = _losses(given, basis, form, spectrum)
    given, form = given._replace(basis=None), form._replace(basis=None)
    status, no = status_if(has_failed, Status.DECOMPOSITION_FAILED), jnp.zeros((), bool)
    found = Prepared(given, form, normalizer, spectrum, status, no, needs_check)
    if like is not None:
        return _with_kind_of(like.spectrum, found)
    if is_quick:
        return _unsettled_if_rare(found)
    return found._replace(is_empty=_is_proved_empty(given, basis, spectrum, is_lost | has_failed))


def _with_usable_basis(
    form: Form, given: Form, like: Prepared | None
) -> tuple[Form, Eigenbasis, Array]:
    """`form` with a finite eigenbasis; the one that `given` has; and whether `eigh` has failed."""
    basis = given.basis or Eigenbasis(given.matrix, None)
    if basis.vectors is None:
        return form, basis, jnp.zeros((), bool)
    has_failed = ~jnp.all(jnp.isfinite(matmul(basis.vectors, 1 + 0 * basis.values)))
    basis = basis if like is None else _with_rank_of(like.spectrum, basis, given)
    stand_in = Eigenbasis(jnp.ones_like(form.half), jnp.zeros_like(form.matrix))
    return form._replace(basis=select(has_failed, stand_in, basis)), basis, has_failed


def _with_kind_of(model: secular.Spectrum, found: Prepared) -> Prepared:
    """`found`, but flat or empty only if `model` is: a change of coordinates alters neither."""
    own = found.spectrum
    return found._replace(
        spectrum=own._replace(is_flat=model.is_flat, is_empty=model.is_empty),
        needs_check=own.is_empty | own.is_flat | jnp.asarray(found.needs_check),
    )


def _unsettled_if_rare(found: Prepared) -> Prepared:
    """Leaves to the full program a quadric that is empty, flat, far off or needs a check."""
    own = found.spectrum
    is_rare = own.is_empty | own.is_flat | cancels_at_center(own.level, found.form.constant)
    is_rare |= (found.status != 0) | jnp.asarray(found.needs_check)
    # Marked as empty, it costs its points no steps.
    spectrum, status = own._replace(is_empty=is_rare), UNSETTLED * is_rare.astype("int32")
    return found._replace(spectrum=spectrum, status=status, needs_check=None)


def _is_proved_empty(
    given: Form, basis: Eigenbasis, spectrum: secular.Spectrum, is_lost: Array
) -> Array:
    """The spectrum proves that only if it has lost nothing of the quadric."""
    if not given.is_diagonal:
        graded = is_graded(given.grades())
        is_unfaithful = functools.partial(_is_unfaithful, given, given.grades(), basis)
        is_lost |= graded & if_any(graded & spectrum.is_empty, is_unfaithful, ~graded)
    return _has_no_point(spectrum) & ~is_lost


def _has_no_point(spectrum: secular.Spectrum) -> Array:
    """A solid whose surface is empty may hold every point instead."""
    return spectrum.is_empty & ((spectrum.level > 0) | (not spectrum.traits.is_solid))


def _of_norm(form: Form, objective: Objective | None, is_quick: bool) -> Prepared:
    """A norm is a diagonal quadric along its principal axes, whatever the ratio of their lengths.

    Only a change of units or a metric can cost that frame any digits, so only those need a check.
    """
    objective = None if objective is None or objective.weights is None else objective
    has_metric = objective is not None and objective.metric is not None
    if has_metric and form.norm is None:
        form = form.with_norm(form.as_norm())
    whitener = objective and Whitener.of(objective, form)
    # An ellipsoid's frame is the one that it was given, and a check could add nothing.
    may_be_rough = whitener is not None or not form.traits.is_ellipsoid
    analyze = functools.partial(_analyze_norm, may_be_rough, has_metric, is_quick)
    found = _analyzed(analyze, form if whitener is None else whitener.form(form))
    if found.is_sphere:  # Its closed form cannot fail.
        found = found._replace(status=jnp.zeros((), jnp.int32), is_empty=jnp.zeros((), bool))
    if form.traits.is_ellipsoid:  # A batch of them then shares these zeros.
        zeros = jnp.zeros(len(form.half), form.half.dtype)
        found = found._replace(spectrum=found.spectrum._replace(half=zeros, center=zeros))
    return found._replace(given=lax.stop_gradient(form), objective=objective, whitener=whitener)


def _analyze_norm(may_be_rough: bool, has_metric: bool, is_quick: bool, form: Form) -> Prepared:
    framed = form.diagonalized()
    roots = jnp.sqrt(framed.matrix) if framed.frame is None else framed.frame.roots

    # With the eigenvalues on both sides of 1, the squares of all the axes' lengths fit the dtype.
    info, greatest = jnp.finfo(roots.dtype), unit_of(jnp.max(roots))
    least = jnp.minimum(power_of_two(jnp.min(jnp.where(roots > 0, roots, jnp.inf))), greatest)
    normalizer = 1 / power_of_two(greatest * least)
    normalized = framed.times(normalizer)
    spectrum = secular.spectrum(normalized, jnp.zeros((), bool))
    is_lost = jnp.any((roots > 0) & (spectrum.values == 0)) | (
        greatest > least * _widest_ratio(info)
    )
    is_lost |= ~jnp.isfinite(jnp.sum(spectrum.values) + spectrum.constant)
    is_lost |= jnp.any(roots == 0) & form.traits.is_ellipsoid  # Its rotation is singular.
    status = status_if(is_lost, Status.ILL_CONDITIONED)
    is_empty = _has_no_point(spectrum) & ~is_lost

    needs_check: Array | None = None
    if framed.frame is not None and may_be_rough:
        is_rough = framed.frame.error > default_tolerance(roots.dtype) + 2 * rounding_level(roots)
        needs_check = is_graded(framed.grades()) | is_rough | has_metric
        spectrum = spectrum._replace(least_move=jnp.where(needs_check, 0, spectrum.least_move))
    if is_quick and needs_check is not None:
        status, needs_check = jnp.where(needs_check, UNSETTLED, status), None
    # No point takes a step toward an empty set.
    spectrum = spectrum._replace(is_empty=spectrum.is_empty | (status != 0))
    return Prepared(form, normalized, normalizer, spectrum, status, is_empty, needs_check)


def _widest_ratio(info: jnp.finfo) -> float:
    """Of a norm's axes. The root finder multiplies the largest eigenvalue by the longest axis,
    which takes this ratio to the power of 3/2."""
    return 2.0 ** (info.maxexp * 5 // 8)


def _with_rank_of(model: secular.Spectrum, basis: Eigenbasis, form: Form) -> Eigenbasis:
    """`basis` with as many zero eigenvalues as `model`: a change of coordinates keeps the rank."""
    uncertainty = form.uncertainty(basis)
    clarity = jnp.where(
        (uncertainty > 0) | (basis.values == 0), divide(abs(basis.values), uncertainty), jnp.inf
    )
    place = jnp.sum(clarity[None] < clarity[:, None], axis=1)
    return basis._replace(values=jnp.where(place < jnp.sum(model.values == 0), 0, basis.values))


def _losses(
    given: Form, basis: Eigenbasis, normalized: Form, spectrum: secular.Spectrum
) -> tuple[Array, Array]:
    """Whether the spectrum may have lost something of the quadric, and whether it underflowed."""
    before = jnp.concatenate([basis.values, given.half, given.constant[None]])
    after = jnp.concatenate([spectrum.values, normalized.half, normalized.constant[None]])
    is_lost, sizes = jnp.any((before != 0) & (after == 0)), jnp.abs(spectrum.values)
    # Beside the largest eigenvalue, the fourth powers of much smaller ones underflow.
    least = float(jnp.finfo(sizes.dtype).tiny) ** 0.25 * jnp.max(sizes)
    needs_check = is_lost | jnp.any((sizes > 0) & (sizes < least))
    if not given.is_diagonal:
        needs_check |= is_graded(given.grades()) | _may_lose_the_gradient(given, spectrum)
    return needs_check, is_lost


def _may_lose_the_gradient(form: Form, spectrum: secular.Spectrum) -> Array:
    """Whether the rounding of `eigh` may outweigh both Psi's gradient and all its terms.

    Take `x y = 1`, far out along the x axis. The matrix has no diagonal entry for x, so the terms
    of Psi are small there, while the error of the eigenvalues grows with `x**2`. That does harm
    where the gradient is small too: along a direction without curvature, and at an apex.
    """
    basis = Eigenbasis(spectrum.values, spectrum.vectors)
    assert basis.vectors is not None
    is_straight = basis.is_oblique() & (
        jnp.abs(basis.values) < SMALL_SHARE**2 * largest(basis.values)
    )
    center = jnp.where(is_straight, 0, spectrum.center)
    terms = spectrum.half * center
    is_apex = jnp.abs(spectrum.constant + jnp.sum(terms)) < SMALL_SHARE * jnp.sum(jnp.abs(terms))
    to_apex = jnp.where(is_apex, basis.unrotate(divide(center, norm(center))), 0)
    level = jnp.where(is_straight[None], basis.vectors, 0)
    lacks_square = jnp.abs(jnp.diagonal(form.matrix)) < SMALL_SHARE * largest(form.matrix)
    # The sum over these directions bounds the share of those coordinates in any mix of them.
    may_be = jnp.sum(jnp.where(lacks_square, to_apex**2 + jnp.sum(level**2, axis=1), 0)) > 0.5
    if len(level) <= MOST_SUMMED:
        return may_be

    def some_mix_is() -> Array:
        parts = jnp.where(lacks_square[:, None], jnp.column_stack([level, to_apex]), 0)
        room = jnp.eye(len(parts), dtype=parts.dtype) / 2 - matmul(parts, parts.T)
        return ~_linalg.is_definite(lax.stop_gradient(room))

    return may_be & if_any(may_be, some_mix_is, may_be)


def _is_unfaithful(form: Form, grades: Array, basis: Eigenbasis) -> Array:
    """Whether `basis` fails to reproduce some entry of the matrix, relative to its own scale."""
    values, vectors = basis
    assert vectors is not None
    error = jnp.abs(matmul(vectors * values[None], vectors.T) - form.matrix)
    return ~jnp.all(
        error <= 16 * rounding_level(values) * largest(form.matrix) * jnp.outer(grades, grades)
    )
