"""The exact projection onto any quadric: the default method without a box or polytope."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import if_any
from jaxquad._kernels import batched, secular
from jaxquad._kernels.sensitivity import with_derivative
from jaxquad._numerics import default_tolerance, divide, epsilon, largest, matmul, norm, select
from jaxquad._problem import verdict
from jaxquad._problem.outcome import UNSETTLED, Outcome
from jaxquad._sets.classify import cancels_at_center
from jaxquad._sets.eigenbasis import Eigenbasis, is_graded, rounding_level
from jaxquad._sets.form import Form
from jaxquad._solution import Status, first_failure, status_if


class Prepared(NamedTuple):
    """A quadric after the work that does not depend on the point."""

    given: Form
    form: Form  # Normalized.
    normalizer: Array
    spectrum: secular.Spectrum
    status: Array  # The verdict on the quadric.
    # Whether its eigenbasis may have lost something, so each point is checked; `None` if quick.
    is_delicate: Array | None


# Other batch sizes, and derivatives, then reuse the trace.
@functools.partial(jax.jit, static_argnames="is_quick")
def prepare(form: Form, is_quick: bool = False) -> Prepared:
    """If it `is_quick`, a quadric that is delicate or far off centre stays `UNSETTLED`."""
    given, normalizer = lax.stop_gradient(form.diagonalized()), form.normalizer()
    basis, has_failed = given.basis or Eigenbasis(given.matrix, None), jnp.zeros((), bool)
    if basis.vectors is not None:
        has_failed = ~jnp.isfinite(jnp.sum(basis.vectors + 0 * basis.values[None]))
        stand_in = Eigenbasis(jnp.ones_like(form.half), jnp.zeros_like(form.matrix))
        form = form._replace(basis=select(has_failed, stand_in, basis))
    form = form.times(normalizer)
    spectrum = secular.spectrum(form, recenter=not is_quick)
    is_delicate, is_lost = _losses(given, basis, form, spectrum)
    given, form = given._replace(basis=None), form._replace(basis=None)
    if is_quick:
        is_far = cancels_at_center(spectrum.level, form.constant)
        is_open = has_failed | is_delicate | is_far | spectrum.is_empty | spectrum.is_flat
        # No point takes a step toward an empty set.
        spectrum, status = spectrum._replace(is_empty=is_open), UNSETTLED * is_open.astype("int32")
        return Prepared(given, form, normalizer, spectrum, status, None)
    if not given.is_diagonal:
        graded = is_graded(given.grades())
        is_unfaithful = functools.partial(_is_unfaithful, given, basis)
        is_lost |= graded & if_any(graded & spectrum.is_empty, is_unfaithful, ~graded)
    is_empty = spectrum.is_empty & ((spectrum.level > 0) | (not form.traits.is_solid))
    status = first_failure(
        status_if(has_failed, Status.DECOMPOSITION_FAILED),
        status_if(is_empty & is_lost, Status.ILL_CONDITIONED),
        status_if(is_empty, Status.EMPTY),
    )
    return Prepared(given, form, normalizer, spectrum, status, is_delicate)


def _losses(
    given: Form, basis: Eigenbasis, normalized: Form, spectrum: secular.Spectrum
) -> tuple[Array, Array]:
    """Whether the spectrum may have lost something of the quadric, and whether it underflowed."""
    before = jnp.concatenate([basis.values, given.half, given.constant[None]])
    after = jnp.concatenate([spectrum.values, normalized.half, normalized.constant[None]])
    is_lost, sizes = jnp.any((before != 0) & (after == 0)), jnp.abs(spectrum.values)
    # Beside the largest eigenvalue, the fourth powers of much smaller ones underflow.
    least = float(jnp.finfo(sizes.dtype).tiny) ** 0.25 * jnp.max(sizes)
    is_delicate = is_lost | jnp.any((sizes > 0) & (sizes < least))
    return is_delicate if given.is_diagonal else is_delicate | is_graded(given.grades()), is_lost


def _is_unfaithful(form: Form, basis: Eigenbasis) -> Array:
    """Whether `basis` misses some entry of the matrix in the digits of its own grade."""
    grades, (values, vectors) = form.grades(), basis
    assert vectors is not None
    error = jnp.abs(matmul(vectors * values[None], vectors.T) - form.matrix)
    return ~jnp.all(
        error <= 16 * rounding_level(values) * largest(form.matrix) * jnp.outer(grades, grades)
    )


def solve(
    quadric: Prepared, x: Array, tol: Array | None = None, max_steps: int | None = None
) -> Outcome:
    tol = jnp.zeros((), x.dtype) if tol is None else tol
    max_steps = max_steps or secular.MAX_STEPS
    root = batched.nearest(x, quadric.spectrum, tol, max_steps=max_steps)
    # Bisection finds every root that the dtype can hold.
    _, bisections = secular.step_limits(max_steps, x.dtype)
    return outcome_of(
        quadric, x, root, tol, Status.ILL_CONDITIONED if bisections else Status.MAX_STEPS
    )


def outcome_of(
    quadric: Prepared, x: Array, root: secular.Root, tol: Array, if_unconverged: Status
) -> Outcome:
    """Gives a root its derivative, its status and its proof."""
    spectrum, is_inside = quadric.spectrum, root.is_inside
    constant, start = lax.stop_gradient((quadric, x))
    if spectrum.traits.is_solid:
        is_inside |= (spectrum.is_empty | spectrum.is_flat) & (
            jnp.sum(spectrum.values) + spectrum.level < 0
        )
        point, multiplier = select(
            is_inside, (start, jnp.zeros_like(tol)), (root.point, root.multiplier)
        )
        root = root._replace(point=point, multiplier=multiplier, is_inside=is_inside)
    found, is_sound = root.point, jnp.ones_like(is_inside)
    if quadric.is_delicate is not None:
        checked = functools.partial(_checked, constant, start, root, tol)
        found, is_sound = if_any(quadric.is_delicate, checked, (found, is_sound))
    root = root._replace(point=found, multiplier=penalty_if_flat(spectrum, root.multiplier))
    point, multiplier = with_derivative(x, quadric.form, spectrum, root)
    if spectrum.traits.is_solid:
        point, multiplier = select(is_inside, (x, jnp.zeros_like(tol)), (point, multiplier))
    status = first_failure(
        quadric.status,
        status_if(~root.converged, if_unconverged),
        status_if(~is_sound, Status.ILL_CONDITIONED),
    )
    distance, blur = norm(found - start), _blur(spectrum, root.rotated)
    bound = distance - blur - 2 * epsilon(x.dtype) * (norm(start) + norm(found))
    is_sharp = blur <= verdict.gap_tolerance(tol) * (distance + norm(root.rotated))
    return Outcome(
        point=point,
        multiplier=jnp.where(spectrum.is_flat, 0, multiplier * quadric.normalizer),
        steps=root.steps,
        status=status,
        lower_bound=jnp.where(status == 0, jnp.fmax(bound, 0), 0),
        certified=(status == 0) & (is_sharp | is_inside),
    )


def _checked(quadric: Prepared, x: Array, root: secular.Root, tol: Array) -> tuple[Array, Array]:
    """The point after a Newton step onto the given quadric, and whether it is then a solution."""
    assert quadric.is_delicate is not None
    form, y, tol = quadric.given, root.point, jnp.maximum(tol, default_tolerance(x.dtype))

    def violation(y: Array) -> Array:
        return jnp.where(root.is_inside, form.value(y), jnp.abs(form.value(y)))

    normal, error, size = form.normal(y), violation(y), form.magnitude(y)
    # A step mends a small error, and would hide a large one.
    is_mended = ~verdict.are_met(error, size, tol) & (
        error <= 16 * verdict.gap_tolerance(tol) * size
    )
    step = divide(form.value(y) / 2, norm(normal)) * divide(normal, norm(normal))
    y = jnp.where(is_mended & quadric.is_delicate, y - step, y)
    is_met = verdict.are_met(violation(y), form.magnitude(y), 4 * tol)
    # The move to the point is along the normal.
    mu = root.multiplier * quadric.normalizer
    terms = jnp.abs(y) + jnp.abs(x) + jnp.abs(mu) * form.absolute().normal(jnp.abs(y))
    is_normal = norm(y - x + mu * form.normal(y)) <= verdict.gap_tolerance(tol) * norm(terms)
    return y, (is_met & (is_normal | quadric.spectrum.is_flat)) | ~quadric.is_delicate


def _blur(spectrum: secular.Spectrum, y: Array) -> Array:
    """How far from `y`, in the eigenbasis, rounding the coefficients could put the surface."""
    unit = jnp.maximum(norm(y), spectrum.length + jnp.sqrt(spectrum.doubt))
    values, y, half = jnp.abs(spectrum.values), divide(y, unit), divide(spectrum.half, unit)
    terms = jnp.sum(jnp.abs(y) * (values * jnp.abs(y) + 2 * jnp.abs(half)))
    doubt = (
        jnp.sum(spectrum.blur * y * y)
        + epsilon(y.dtype) * terms
        + divide(divide(spectrum.doubt, unit), unit)
    )
    slope = norm(spectrum.values * y + half)
    bend = jnp.where(
        spectrum.is_flat, jnp.min(jnp.where(values > 0, values, jnp.inf)), jnp.max(values)
    )
    return unit * divide(doubt, slope + jnp.hypot(slope, jnp.sqrt(bend) * jnp.sqrt(doubt)))


def penalty_if_flat(spectrum: secular.Spectrum, multiplier: Array) -> Array:
    """A flat has no multiplier. It is the limit of a penalty, so a stiff one stands in for it."""
    side = -spectrum.poles[0]
    stiff = epsilon(side.dtype) ** -0.75 * jnp.max(secular.by_side(side, spectrum.inverse_gaps))
    return jnp.where(spectrum.is_flat, jnp.where(side < 0, -stiff, stiff), multiplier)
