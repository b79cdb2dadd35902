"""Checking a point from the eigenbasis against the quadric and the metric that the user gave.

Whitening and the eigenbasis mix the coordinates' scales. Where that may have lost something, the
point is put back on the given quadric, and its distance is bounded there. A
point that is not the nearest is found again, without an eigenbasis.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra import line, secular
from jaxquad._batching.control import any_in_batch, if_any, loop, repeat
from jaxquad._batching.gathering import where_needed
from jaxquad._numerics import divide, epsilon, finite_or, largest, matmul, norm, select, unit_of
from jaxquad._problem import verdict
from jaxquad._problem.objective import Objective
from jaxquad._problem.problem import Problem
from jaxquad._sets.classify import along_axes
from jaxquad._sets.eigenbasis import Eigenbasis
from jaxquad._sets.form import Form
from jaxquad._solution import Status, status_if
from jaxquad._solvers.exact import bounds, pencil
from jaxquad._solvers.exact.bounds import Bound
from jaxquad._solvers.exact.preparation import Prepared
from jaxquad._tolerances import POINT_ERROR, TURNING, rounding, snap_vanishing

# The first step ends within rounding of where it began; the others refine that.
MENDING_STEPS = 3
# How many numbers the points that are found again together may work on.
CHUNK_NUMBERS = 2**7
# The rounds after the first, for a point that is not shown to be the nearest.
SHARPER_BOUND, OTHER_POINT = 1, 2


class Answer(NamedTuple):
    root: secular.Root  # Its point and its distance are in the user's terms.
    status: Array  # It is 0 for the nearest point, for some data within rounding.
    lower_bound: Array  # The check's, in the whitener's unit; 0 without a check.


class _Frame(NamedTuple):
    """The problem in the coordinates `(v - origin) / length`, with weights up to 1."""

    objective: Objective
    form: Form
    given: Problem
    origin: Array
    length: Array
    tol: Array
    is_valid: Array  # If not, the quadric has failed, and the point is ignored.

    def restore(self, v: Array) -> Array:
        return jnp.where(v == self.objective.x, self.given.x, v * self.length + self.origin)

    def is_feasible(self, v: Array) -> Array:
        return verdict.will_pass(self.given, self.restore(v), TURNING * self.tol)

    def reach(self, v: Array) -> Array:
        """How far a relative error of 1 in each coordinate of `v` changes its distance."""
        objective, given = self.objective, v + self.origin / self.length
        roots, move = jnp.sqrt(objective.diagonal()), v - objective.x
        normal = jnp.where(self.form.traits.is_solid & jnp.all(move == 0), 0, self.form.normal(v))
        # At the nearest point the force is along the normal. Elsewhere, either may be too generous.
        force = objective.apply(move) / objective.length(move)
        by_normal = jnp.sum(jnp.abs(divide(normal, norm(normal / roots)) * given))
        return jnp.fmin(by_normal, jnp.sum(jnp.abs(force * given)))


class _Found(NamedTuple):
    v: Array
    mu: Array
    bound: Bound


class _Trial(NamedTuple):
    """The state of `_tried`. It tries the first point, then a sharper bound, then another point."""

    found: _Found
    other: _Found
    is_feasible: Array
    is_lost: Array
    round: Array


def check(needs_proof: bool, root: secular.Root, quadric: Prepared, x: Array, tol: Array) -> Answer:
    """`x` and the answer's point are measured as `quadric.given` is."""
    spectrum, whitener = quadric.spectrum._replace(origin=None), quadric.whitener
    # Adding the origin has rounded the root's own point.
    centered = spectrum.unrotate(root.rotated)
    centered = centered if whitener is None else whitener.restore(centered)
    frame = _frame(quadric, x, centered, tol)
    objective, length = frame.objective, frame.length
    first = jnp.where(root.is_inside, objective.x, centered / length)
    improve = _improve_norm if quadric.given.is_constructed else _improve
    (v, mu, (bound, likely)), is_sound, root = improve(quadric, frame, root, first, needs_proof)
    distance = objective.length(v - objective.x)
    # On either side of a flat, Psi has the sign of its curvature.
    own = quadric.own_shape().spectrum
    side = jnp.where(own.is_flat, jnp.sum(own.values), mu)
    signed = jnp.copysign(distance * length * quadric.unit, side)
    root = root._replace(point=frame.restore(v), distance=signed)
    if needs_proof:
        # A point whose error is small beside its largest coordinate is sound, if not certified.
        size = norm(jnp.sqrt(objective.diagonal()) * frame.restore(v)) / length
        slip = POINT_ERROR * tol * size
        is_sound &= verdict.is_nearest(distance, likely + slip, frame.reach(v), tol)
        # Moving the origin rounds `x`.
        moved = jnp.where(frame.origin == 0, 0, jnp.sqrt(objective.diagonal()) * objective.x)
        bound = (bound * (1 - rounding(v)) - epsilon(v.dtype) * norm(moved)) * length
    return Answer(root, status_if(~is_sound, Status.ILL_CONDITIONED), bound)


def _improve(
    quadric: Prepared, frame: _Frame, root: secular.Root, v: Array, needs_proof: bool
) -> tuple[_Found, Array, secular.Root]:
    """A point on a quadric that is given by coefficients; whether it is feasible; its root."""
    shape, length = quadric.own_shape(), frame.length
    to_mu = quadric.normalizer / quadric.own_normalizer()
    is_flat = shape.spectrum.is_flat & ~root.is_inside
    mu = root.multiplier * to_mu
    found = _Found(v, jnp.where(is_flat, 0, mu), Bound(*[jnp.zeros_like(mu)] * 2))
    on_flat = found._replace(v=_onto_flat(shape.spectrum, shape.lengths / length, v))
    bound_at = _bounds(quadric, frame, root, is_flat) if needs_proof else None
    end = _tried(frame, found, on_flat, is_flat, bound_at)
    v, mu, _ = end.found
    return end.found, end.is_feasible, _moved_root(quadric, root, frame, v, mu / to_mu)


def _pull_in_frame(quadric: Prepared, x: Array, root: secular.Root) -> Array:
    """`x - y` in the eigenbasis, with the digits of its direction.

    That is also the normal times the multiplier. The difference cancels where a coordinate hardly
    moves, and the normal where it is drawn nearly to the centre.
    """
    spectrum = quadric.spectrum
    move, normal = spectrum.rotate(quadric.whiten(x)) - root.rotated, spectrum.normal(root.rotated)
    is_drawn = spectrum.is_flat | (root.multiplier * spectrum.values > 1)
    return jnp.where(is_drawn, move, root.multiplier * normal)


def _improve_norm(
    quadric: Prepared, frame: _Frame, root: secular.Root, v: Array, needs_proof: bool
) -> tuple[_Found, Array, secular.Root]:
    """The same for a norm. Its root has all its digits along the principal axes, and loses some
    only on the way back to the given coordinates. Iterative refinement restores those."""
    form, objective, axes = frame.form, frame.objective, quadric.form.frame
    assert form.norm is not None and axes is not None
    reduced, noise = form.norm.reduced()[0], rounding(frame.tol) * norm(form.norm.target)
    residual = (axes.roots * root.rotated - along_axes(quadric.form)[0]) / frame.length

    def refine(v: Array) -> Array:
        error = matmul(reduced.residual(v), axes.left) - residual
        # Along an axis that is nearly endless, the target's rounding would move the point far.
        error = jnp.where(jnp.abs(error) > noise, error, 0)
        moved = snap_vanishing(
            v - quadric.restore(matmul(axes.right, divide(error, axes.roots))), v
        )
        return jnp.where(
            verdict.is_feasible(frame.given, frame.restore(v), frame.tol / 2), v, moved
        )

    v = repeat(MENDING_STEPS, refine, v)
    # The frame may have rounded a point of the set out of it.
    holds = verdict.is_feasible(frame.given, frame.given.x, jnp.full_like(v[0], epsilon(v.dtype)))
    v = jnp.where(holds, objective.x, v)
    root = root._replace(is_inside=holds & form.traits.is_solid)
    mu = jnp.where(root.is_inside, 0, root.multiplier * quadric.normalizer)
    bound = Bound(jnp.zeros_like(mu), jnp.zeros_like(mu))
    if needs_proof:
        force = divide(_pull_in_frame(quadric, frame.given.x, root) / frame.length, axes.roots)
        force = jnp.where(root.is_inside, 0, matmul(axes.left, force))
        bound = bounds.by_tangent(objective, form, v, force, _inverse_factor(quadric))
        if not form.is_convex:
            bound = select(mu * form.gain < 0, _to_surface(quadric, frame)(v, mu), bound)
    is_feasible = verdict.is_feasible(frame.given, frame.restore(v), frame.tol, is_turned=True)
    return _Found(v, mu, bound), is_feasible, root


def _tried(
    frame: _Frame,
    found: _Found,
    on_flat: _Found,
    is_flat: Array,
    bound_at: Callable[[Array, Array], Bound] | None,
) -> _Trial:
    """Up to three rounds of mending and judging, compiled once. Most points need one."""
    objective, form = frame.objective, frame.form
    is_kept = _holds_clearly(form, objective.x)
    can_find_again = bound_at is not None and not bounds.is_separable(objective, form)

    def try_next(trial: _Trial) -> _Trial:
        found, other = trial.found, trial.other
        if can_find_again:
            find_again = where_needed(_find_again, max(CHUNK_NUMBERS // len(found.v) ** 2, 1))
            is_due = trial.is_lost & ~is_flat & (trial.round == SHARPER_BOUND)
            other = find_again(is_due, other, found, frame)
        # Where only the proof was missing, the point stays: it breaks a tie as others do.
        v, mu = select(trial.is_lost & (trial.round == OTHER_POINT), other[:2], found[:2])
        v = jnp.where(is_flat | ~trial.is_lost, v, _onto_surface(objective, form, v, mu))
        v, mu = select(is_kept, (objective.x, jnp.zeros_like(mu)), (v, mu))
        is_feasible, distance = frame.is_feasible(v), objective.length(v - objective.x)
        bound, reach, is_lost = other.bound, frame.reach(v), ~is_feasible
        if bound_at is not None:
            bound = Bound(*map(jnp.maximum, bound, bound_at(v, mu)))
        if can_find_again:
            is_lost |= ~(is_flat | verdict.is_nearest(distance, bound.likely, reach, frame.tol))
        is_lost &= (is_flat | can_find_again) & frame.is_valid
        found = _Found(v, mu, bound)
        return _Trial(found, other, is_feasible, is_lost, trial.round + 1)

    def goes_on(trial: _Trial) -> Array:
        return any_in_batch(trial.is_lost) & (trial.round <= OTHER_POINT)

    yes, first = jnp.ones_like(is_flat), jnp.zeros((), jnp.int32)
    return loop(goes_on, try_next, _Trial(found, on_flat, yes, yes, first))


def _bounds(
    quadric: Prepared, frame: _Frame, root: secular.Root, is_flat: Array
) -> Callable[[Array, Array], Bound]:
    """A bound on the distance from a point and its multiplier, in O(n^2)."""
    objective, whitener, shape = frame.objective, quadric.whitener, quadric.own_shape()
    to_surface, factor = _to_surface(quadric, frame), _inverse_factor(quadric)

    def to_flat(v: Array) -> Bound:
        if whitener is None:  # The spectrum is the flat's own, and so its bound holds.
            proved = bounds.by_spectrum(quadric, frame.given.x, root, frame.tol)
            return Bound(proved / frame.length, objective.length(v - objective.x))
        # The part of the move that is across the flat in this norm.
        basis = Eigenbasis(quadric.spectrum.values, quadric.spectrum.vectors)
        move = basis.rotate(whitener.whiten(v - objective.x))
        move = basis.unrotate(jnp.where(basis.values != 0, move, 0))
        pull, lengths = objective.apply(whitener.restore(move)), shape.lengths / frame.length
        return bounds.to_flat(objective, shape.spectrum, lengths, v, pull, factor)

    def bound_at(v: Array, mu: Array) -> Bound:
        bound, flat = to_surface(v, mu), functools.partial(to_flat, v)
        return select(is_flat, if_any(is_flat, flat, bound), bound)

    return bound_at


def _to_surface(quadric: Prepared, frame: _Frame) -> Callable[[Array, Array], Bound]:
    """`_bounds`, unless the quadric is a flat."""
    objective, form = frame.objective, frame.form
    if bounds.is_separable(objective, form):
        return functools.partial(bounds.by_factorization, objective, form)
    scale = quadric.own_normalizer() / quadric.normalizer
    estimates = quadric.spectrum.poles * scale, largest(quadric.spectrum.values) * scale
    poles, factor = bounds.proved_poles(objective, form, *estimates), _inverse_factor(quadric)
    return functools.partial(bounds.by_poles, objective, form, factor=factor, poles=poles)


def _inverse_factor(quadric: Prepared) -> Array:
    whitener = quadric.whitener
    return jnp.ones_like(quadric.form.half) if whitener is None else whitener.inverse_factor()


def _frame(quadric: Prepared, x: Array, centered: Array, tol: Array) -> _Frame:
    """The frame for `x`, and for a point near its answer that is measured from the origin."""
    shape, objective, form = quadric.own_shape(), Objective(x), quadric.given
    if quadric.objective is not None and quadric.whitener is not None:
        factor = 1 / quadric.whitener.unit**2
        objective = quadric.objective.scaled(jnp.ones_like(factor), factor)._replace(x=x)
    given, origin = Problem.on(form, objective), shape.origin()
    form = form.times(quadric.own_normalizer())
    form = form if shape.spectrum.origin is None else form.measured_from(origin)
    size = largest(jnp.maximum(jnp.abs(x - origin), finite_or(jnp.abs(centered), 0)))
    # In this unit no square overflows, and no coefficient either.
    own = jnp.maximum(largest(form.half), jnp.sqrt(jnp.abs(form.constant)))
    length = unit_of(jnp.maximum(size, float(jnp.finfo(x.dtype).tiny) ** 0.25 * own))
    objective = objective._replace(x=(x - origin) / length)
    form = form.in_units_of(length)
    return _Frame(objective, form, given, origin, length, tol, quadric.is_solvable)


def _moved_root(
    quadric: Prepared, root: secular.Root, frame: _Frame, v: Array, mu: Array
) -> secular.Root:
    """`root` at another point. The derivative is then taken there."""
    spectrum, z = quadric.spectrum._replace(origin=None), v * frame.length
    z = z if quadric.whitener is None else quadric.whitener.whiten(z)
    slack = jnp.maximum(1 - jnp.abs(mu) * secular.by_side(mu, spectrum.poles), 0)
    # The outward direction is the gradient near the surface, where `x - y` cancels. Elsewhere it is
    # `x - y`, since the gradient vanishes at an apex.
    is_near = (jnp.abs(mu) * largest(spectrum.values) <= 1) & ~spectrum.is_flat
    side = jnp.where(spectrum.is_flat, jnp.sum(spectrum.values), mu)
    normal, move = frame.form.normal(v), frame.objective.x - v
    if quadric.whitener is not None:
        normal, move = quadric.whitener.gradient(normal), quadric.whitener.whiten(move)
    outward = jnp.where(is_near, normal, jnp.where(side < 0, -move, move))
    return root._replace(
        rotated=spectrum.rotate(z),
        normal=divide(outward, norm(outward)),
        multiplier=mu,
        slack=jnp.where(mu == root.multiplier, root.slack, slack),
        is_inside=jnp.all(v == frame.objective.x) & (mu == 0) & spectrum.traits.is_solid,
    )


def _violation(form: Form, v: Array) -> Array:
    return form.value(v) if form.traits.is_solid else jnp.abs(form.value(v))


def _holds_clearly(form: Form, v: Array) -> Array:
    return _violation(form, v) + rounding(v) * form.magnitude(v) <= 0


def _onto_flat(flat: secular.Spectrum, lengths: Array, v: Array) -> Array:
    basis = Eigenbasis(flat.values, flat.vectors)
    z = jnp.where(flat.values != 0, flat.center, basis.rotate(v / lengths))
    return basis.unrotate(z) * lengths


def _onto_surface(objective: Objective, form: Form, v: Array, mu: Array) -> Array:
    """`v` after short steps along the normal, until Psi is only rounding."""
    stiffness = objective.diagonal() + jnp.abs(mu * form.diagonal())

    def mend(v: Array) -> Array:
        error = jnp.where(mu == 0, _violation(form, v), jnp.abs(form.value(v)))
        moved = snap_vanishing(v + line.step_to_surface(form, v, form.normal(v) / stiffness)[0], v)
        return jnp.where(error > rounding(v) * form.magnitude(v), moved, v)

    # No step would see the term of a coordinate whose square underflows, but the checker may. The
    # answer may be far smaller than the frame's unit, so this keeps more than `flush_tiny` does.
    info = jnp.finfo(v.dtype)
    is_tiny = jnp.abs(v) < float(info.tiny / info.eps) ** 0.5
    return repeat(MENDING_STEPS, mend, jnp.where(is_tiny, 0, v))


def _find_again(_: _Found, old: _Found, frame: _Frame) -> _Found:
    """A point without the eigenbasis, and the sharpest bound from that one or the `old`."""
    objective, form = frame.objective, frame.form
    v, mu = pencil.nearest(objective, form)
    both = jax.vmap(bounds.by_factorization, (None, None, 0, 0))(
        objective, form, jnp.stack([old.v, v]), jnp.stack([old.mu, mu])
    )
    return _Found(v, mu, Bound(*(jnp.maximum(a, jnp.max(b)) for a, b in zip(old.bound, both))))
