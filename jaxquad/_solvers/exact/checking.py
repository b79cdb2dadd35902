"""Holding a point from the spectrum against the quadric and the norm as they were given.

Whitening and the eigenbasis mix the coordinates' scales. Where that may have lost something, the
point is put back on the given quadric, its distance is bounded there, and the verdict decides. A
point that is not the nearest is found again, without an eigenbasis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra import secular
from jaxquad._batching.control import if_any, repeat
from jaxquad._batching.gathering import where_needed
from jaxquad._numerics import epsilon, finite_or, largest, norm, select, unit_of
from jaxquad._problem import verdict
from jaxquad._problem.objective import Objective
from jaxquad._problem.problem import Problem
from jaxquad._sets.eigenbasis import Eigenbasis
from jaxquad._sets.form import Form
from jaxquad._solvers.exact import bounds, pencil
from jaxquad._solvers.exact.bounds import Bound
from jaxquad._solvers.exact.preparation import Prepared

# The first step ends within rounding of where it began; the others refine that.
MENDING_STEPS = 3
# How many numbers the points that are found again together may work on.
CHUNK_NUMBERS = 2**7


class Answer(NamedTuple):
    point: Array  # In the given coordinates.
    root: secular.Root  # The same point in those of the spectrum.
    is_sound: Array  # Whether it is the nearest point for some data within rounding.
    lower_bound: Array  # In the whitener's unit.
    certified: Array


class _Frame(NamedTuple):
    """The problem in the coordinates `(v - origin) / length`, with weights up to 1."""

    objective: Objective
    form: Form
    given: Problem
    origin: Array
    length: Array
    tol: Array

    def restore(self, v: Array) -> Array:
        return jnp.where(v == self.objective.x, self.given.x, v * self.length + self.origin)

    def is_feasible(self, v: Array) -> Array:
        return verdict.is_feasible(self.given, self.restore(v), 4 * self.tol)

    def is_nearest(self, v: Array, least: Array, slip: Array | float = 0.0) -> Array:
        """Whether the distance of `v` is within the tolerance of `least`, and `slip` more."""
        roots, t = jnp.sqrt(self.objective.diagonal()), v - self.objective.x
        normal = jnp.where(self.form.traits.is_solid & jnp.all(t == 0), 0, self.form.normal(v))
        reach = verdict.reach_along(normal / roots, roots * (v + self.origin / self.length))
        return verdict.is_nearest(self.objective.length(t), least + slip, reach, self.tol)


class _Found(NamedTuple):
    v: Array
    mu: Array
    bound: Bound


def check(quadric: Prepared, x: Array, answer: Answer, tol: Array, needs_proof: bool) -> Answer:
    root, shape = answer.root, quadric.own_shape()
    frame = _frame(quadric, x, answer.point, tol)
    objective, form, length = frame.objective, frame.form, frame.length
    to_mu = quadric.normalizer / quadric.given.normalizer()
    # The shape, in the frame's coordinates.
    flat, lengths = shape.spectrum, shape.lengths / length
    is_flat = flat.is_flat & ~root.is_inside

    v = _centered(quadric, root, answer.point) / length
    v = jnp.where(root.is_inside, objective.x, v)
    mu = jnp.where(is_flat, 0, root.multiplier * to_mu)
    on_flat = jnp.where(frame.is_feasible(v), v, _onto_flat(flat, lengths, v))
    v = jnp.where(is_flat, on_flat, _onto_surface(objective, form, v, mu))
    v, mu = select(_holds_clearly(form, objective.x), (objective.x, jnp.zeros_like(mu)), (v, mu))

    is_sound, bound, certified = frame.is_feasible(v), jnp.zeros_like(mu), jnp.zeros_like(is_flat)
    if needs_proof:
        spectral = Bound(answer.lower_bound / length, objective.length(v - objective.x))
        v, mu, (bound, likely) = _proved(quadric, frame, _Found(v, mu, spectral), is_flat)
        # A point whose error is small beside its largest coordinate is sound, if not certified.
        size = norm(jnp.sqrt(objective.diagonal()) * frame.restore(v)) / length
        slip = verdict.POINT_ERROR * tol * size
        is_sound = frame.is_feasible(v) & frame.is_nearest(v, likely, slip)
        certified = frame.is_nearest(v, bound) & verdict.is_placed(
            frame.given, frame.restore(v), tol
        )
        # Moving the origin rounds `x`.
        moved = jnp.where(frame.origin == 0, 0, jnp.sqrt(objective.diagonal()) * objective.x)
        bound = (bound * (1 - verdict.rounding(v)) - epsilon(v.dtype) * norm(moved)) * length
    root = _moved_root(quadric, root, frame, v, mu / to_mu)
    return Answer(frame.restore(v), root, is_sound, bound, certified)


def _proved(quadric: Prepared, frame: _Frame, found: _Found, is_flat: Array) -> _Found:
    """`found` with a bound on its distance; or a nearer point, if there is one."""
    (v, mu, spectral), objective, form, shape = (
        found,
        frame.objective,
        frame.form,
        quadric.own_shape(),
    )
    factor = jnp.ones_like(v) if quadric.whitener is None else quadric.whitener.inverse_factor()
    if bounds.is_separable(objective, form):
        found = found._replace(bound=bounds.by_factorization(objective, form, v, mu))
    else:
        scale = quadric.given.normalizer() / quadric.normalizer
        estimates = quadric.spectrum.poles * scale, largest(quadric.spectrum.values) * scale
        poles = bounds.proved_poles(objective, form, *estimates)
        found = found._replace(bound=bounds.by_poles(objective, form, v, mu, factor, poles))
        is_lost = ~(frame.is_feasible(v) & frame.is_nearest(v, found.bound.likely)) & ~is_flat
        is_lost &= (quadric.status == 0) & jnp.asarray(quadric.needs_check)
        chunk = max(CHUNK_NUMBERS // len(v) ** 2, 1)
        found = where_needed(_find_again, chunk)(is_lost, found, frame)

    whitener = quadric.whitener
    if whitener is None:  # The spectrum is the flat's own, and so its bound holds.
        return found._replace(bound=select(is_flat, spectral, found.bound))

    def to_flat() -> Bound:
        # The part of the move that is across the flat in this norm.
        basis = Eigenbasis(quadric.spectrum.values, quadric.spectrum.vectors)
        move = basis.rotate(whitener.whiten(v - objective.x))
        move = basis.unrotate(jnp.where(basis.values != 0, move, 0))
        pull = objective.apply(whitener.restore(move))
        lengths = shape.lengths / frame.length
        return bounds.to_flat(objective, shape.spectrum, lengths, v, pull, factor)

    return found._replace(bound=select(is_flat, if_any(is_flat, to_flat, found.bound), found.bound))


def _frame(quadric: Prepared, x: Array, y: Array, tol: Array) -> _Frame:
    """The frame for `x` and a point `y` near its answer."""
    shape, objective, form = quadric.own_shape(), Objective(x), quadric.given
    if quadric.objective is not None and quadric.whitener is not None:
        factor = 1 / quadric.whitener.unit**2
        objective = quadric.objective.scaled(jnp.ones_like(factor), factor)._replace(x=x)
    given, origin, form = Problem.on(form, objective), shape.origin(), form.normalized()
    form = form if shape.spectrum.origin is None else form.measured_from(origin)
    size = largest(jnp.stack([x - origin, finite_or(y - origin, 0)]))
    # In this unit no square overflows, and no coefficient either.
    own = jnp.maximum(largest(form.half), jnp.sqrt(jnp.abs(form.constant)))
    length = unit_of(jnp.maximum(size, float(jnp.finfo(x.dtype).tiny) ** 0.25 * own))
    objective = objective._replace(x=(x - origin) / length)
    return _Frame(objective, form.in_units_of(length), given, origin, length, tol)


def _centered(quadric: Prepared, root: secular.Root, point: Array) -> Array:
    """`point - origin`, before adding the origin rounded it."""
    if quadric.whitener is not None:
        return quadric.whitener.restore(root.point)
    spectrum = quadric.spectrum
    return (
        point if spectrum.origin is None else spectrum._replace(origin=None).unrotate(root.rotated)
    )


def _moved_root(
    quadric: Prepared, root: secular.Root, frame: _Frame, v: Array, mu: Array
) -> secular.Root:
    """`root` at another point. The derivative is then taken there."""
    spectrum, z = quadric.spectrum._replace(origin=None), v * frame.length
    z = z if quadric.whitener is None else quadric.whitener.whiten(z)
    slack = jnp.maximum(1 - jnp.abs(mu) * secular.by_side(mu, spectrum.poles), 0)
    return root._replace(
        point=frame.restore(v) if quadric.whitener is None else z,
        rotated=spectrum.rotate(z),
        multiplier=mu,
        slack=jnp.where(mu == root.multiplier, root.slack, slack),
        is_inside=jnp.all(v == frame.objective.x) & (mu == 0) & spectrum.traits.is_solid,
    )


def _violation(form: Form, v: Array) -> Array:
    return form.value(v) if form.traits.is_solid else jnp.abs(form.value(v))


def _holds_clearly(form: Form, v: Array) -> Array:
    return _violation(form, v) + verdict.rounding(v) * form.magnitude(v) <= 0


def _onto_flat(flat: secular.Spectrum, lengths: Array, v: Array) -> Array:
    basis = Eigenbasis(flat.values, flat.vectors)
    z = jnp.where(flat.values != 0, flat.center, basis.rotate(v / lengths))
    return basis.unrotate(z) * lengths


def _onto_surface(objective: Objective, form: Form, v: Array, mu: Array) -> Array:
    """`v` after short steps along the normal, until Psi is only rounding."""
    stiffness = objective.diagonal() + jnp.abs(mu * form.diagonal())

    def mend(v: Array) -> Array:
        error = jnp.where(mu == 0, _violation(form, v), jnp.abs(form.value(v)))
        moved = v + pencil.step_to_surface(form, v, form.normal(v) / stiffness)[0]
        # An equation whose terms all vanish at the answer is met only by an exact 0.
        moved = jnp.where(jnp.abs(moved) <= 2 * verdict.rounding(v) * jnp.abs(v), 0, moved)
        return jnp.where(error > verdict.rounding(v) * form.magnitude(v), moved, v)

    return repeat(MENDING_STEPS, mend, v)


def _find_again(old: _Found, frame: _Frame) -> _Found:
    objective, form = frame.objective, frame.form
    v, mu = pencil.nearest(objective, form)
    both = jax.vmap(bounds.by_factorization, (None, None, 0, 0))(
        objective, form, jnp.stack([old.v, v]), jnp.stack([old.mu, mu])
    )
    bound = Bound(*(jnp.maximum(a, jnp.max(b)) for a, b in zip(old.bound, both)))
    # Where only the proof was missing, the point stays: it breaks a tie as others do.
    is_kept = frame.is_feasible(old.v) & frame.is_nearest(old.v, bound.likely)
    v, mu = select(is_kept, (old.v, old.mu), (_onto_surface(objective, form, v, mu), mu))
    return _Found(v, mu, bound)
