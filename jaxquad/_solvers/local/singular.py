"""Minima without a multiplier: at an apex, on a flat, or where a quadric only touches the rest.

Toward such a point the multiplier grows without end. Held at a large value, it makes the quadric a
stiff penalty; and without the objective, Newton's steps go to where that penalty is stationary.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import loop
from jaxquad._numerics import divide, finite_or, largest, select
from jaxquad._problem.anchoring import anchor
from jaxquad._problem.problem import Problem
from jaxquad._problem.whitening import keep_on_bounds
from jaxquad._sets.form import Form
from jaxquad._solvers.local import kkt, newton
from jaxquad._solvers.local.polish import face_terms
from jaxquad._tolerances import (
    flush_tiny,
    half_precision,
    penalty_stiffness,
    rounding,
    singular_snapping,
    tie_damping,
)

# A quadric with this many times the objective's curvature may be near a singular point.
STIFF = 32
# A quadric that is at most this many times softer than the stiffest counts as singular too.
PARTNER = 8
# The first steps keep the objective, and minimize the Lagrangian, for a bound.
STEPS, STEPS_WITH_OBJECTIVE = 7, 3
# The search's bound needs a penalty this much above `1 / half_precision`, and extrapolates to it.
STIFFER = 16
# The faces that are tried: the descent's own, and then the one with a bound that it missed.
FACES = 2


class Limit(NamedTuple):
    point: Array
    witness: kkt.Candidate  # Next to it, with finite multipliers.
    is_singular: Array  # For each quadric; for none if `point` is not on them all.


def stiffness(problem: Problem, candidate: kkt.Candidate) -> Array:
    """For each quadric, the least ratio of its curvature to the objective's, where it is free."""
    blocks, (v, multipliers) = problem.blocks, candidate
    bends = _free_bends(problem, v)
    ratios = jnp.where(bends > 0, bends / blocks.layout.lift(problem.objective.diagonal()), jnp.inf)
    least = blocks.map(_least_ratio, ratios, problem.objective.diagonal())
    return jnp.abs(multipliers[: blocks.count]) * finite_or(least, 0)


def _least_ratio(form: Form, ratios: Array, weights: Array) -> Array:
    if form.norm is None:
        return jnp.min(ratios)
    # A thin norm is stiff in every coordinate, and yet soft along its longest axis.
    rows = jnp.sum(form.norm.factor**2 / weights[None], axis=1)
    softest = jnp.abs(form.gain) * jnp.min(jnp.where(rows > 0, rows, jnp.inf))
    return jnp.minimum(jnp.min(ratios), STIFF * softest)


def _free_bends(problem: Problem, v: Array) -> Array:
    free = ((problem.lower < v) & (v < problem.upper)).astype(v.dtype)
    return problem.blocks.absolute().apply(free) * problem.blocks.layout.lift(free)


class _Attempt(NamedTuple):
    near: kkt.Candidate
    limit: Limit
    faces_left: Array


def approach(problem: Problem, near: kkt.Candidate) -> Limit:
    """The singular point next to `near`, in a scaled problem.

    A descent cannot tell whether a bound that only just holds that point is active. If the point
    turns out to be beyond a bound, it is sought again on that bound.
    """

    def attempt(problem: Problem, state: _Attempt) -> _Attempt:
        limit, unbounded = _on_face_of(problem, state.near)
        clipped = problem.clip(unbounded)
        # This is a ratio test: the move meets first the bound that the largest share of it lies
        # beyond. Only that one becomes active. A second could get a multiplier of the wrong sign,
        # and the point could then not be proved to be the nearest.
        overshoots = divide(unbounded - clipped, unbounded - state.near.v)
        is_first = (overshoots > 0) & (overshoots == jnp.max(overshoots))
        v = jnp.where(is_first, clipped, state.near.v)
        faces_left = jnp.where(jnp.any(v != state.near.v), state.faces_left - 1, 0)
        return _Attempt(state.near._replace(v=v), limit, faces_left)

    none = Limit(near.v, near, jnp.zeros(problem.blocks.count, bool))
    first = _Attempt(near, none, jnp.full((), FACES, jnp.int32))
    return loop(lambda state: state.faces_left > 0, attempt, first, problem).limit


def _on_face_of(given: Problem, near: kkt.Candidate) -> tuple[Limit, Array]:
    """The singular point on the face of `near`; and where it would be without the other bounds."""
    count, dtype = given.blocks.count, near.v.dtype
    start, is_penalty = _stiffened(given, near)
    problem, origin, _ = anchor(given, near.v)
    start, free = start._replace(v=near.v - origin), (given.lower < near.v) & (near.v < given.upper)
    active = kkt.is_active(given, start.multipliers) & ~_padded(is_penalty, given)
    at = kkt.residuals(problem, start)
    system = newton.indefinite(
        problem, *face_terms(problem, start, at, free, active, tie_damping(start.v.dtype))
    )

    _, limit, before = loop(
        lambda path: path.steps < STEPS,
        _step,
        _Path(jnp.zeros_like(start.v[0]), start, start),
        problem,
        system,
    )
    # A constraint whose terms all vanish is met only by exact zeros.
    point, way = limit.v + origin, largest(jnp.stack([limit.v, before.v]) - start.v[None])
    point = jnp.where(jnp.abs(point) <= singular_snapping(dtype) * way, 0, point)
    point = keep_on_bounds(flush_tiny(point), given, limit.v, problem)
    stiffer = STIFFER / half_precision(dtype) / penalty_stiffness(dtype)
    witness = kkt.Candidate(
        point + (before.v - limit.v) / stiffer,
        before.multipliers + (stiffer - 1) * limit.multipliers,
    )
    # Inside a quadric by more than rounding, there is room for a better point.
    values, sizes = given.constraints(point).values[:count], given.terms(point).values[:count]
    is_on = jnp.sign(start.multipliers[:count]) * values >= -rounding(point) * sizes
    return Limit(point, witness.admissible(given), is_penalty & jnp.all(is_on)), limit.v + origin


class _Path(NamedTuple):
    steps: Array
    now: kkt.Candidate
    with_objective: kkt.Candidate  # After the last step that had it.


def _step(problem: Problem, system: newton.System, path: _Path) -> _Path:
    (v, multipliers), has_objective = path.now, path.steps < STEPS_WITH_OBJECTIVE
    values, jacobian = problem.constraints(v)
    gradient = jnp.where(has_objective, problem.objective.gradient(v), 0)
    dv, dm = system.solve(gradient + jacobian.transpose(multipliers), values)
    moved = kkt.Candidate(v - dv, multipliers - dm)
    return _Path(path.steps + 1, moved, select(has_objective, moved, path.with_objective))


def _stiffened(problem: Problem, near: kkt.Candidate) -> tuple[kkt.Candidate, Array]:
    """`near` with large multipliers for the stiff quadrics, and which of those are penalties."""
    blocks, objective, (v, multipliers) = problem.blocks, problem.objective, near
    (values, jacobian), sizes, count = problem.constraints(v), problem.terms(v).values, blocks.count
    is_loose = problem.is_inequality & (values < -sizes / STIFF)
    multipliers = jnp.where(is_loose & (multipliers * values < -1 / STIFF), 0, multipliers)
    mu, bends = multipliers[:count], _free_bends(problem, v)
    # Rows may tie a light coordinate to a heavy one, so the heaviest sets the stiffness.
    is_free = (problem.lower < v) & (v < problem.upper)
    heaviest = largest(jnp.where(is_free, objective.diagonal() + objective.gradient_size(v), 0))
    softest = blocks.map(lambda _, a: jnp.min(jnp.where(a > 0, a, jnp.inf)), bends)
    stiff = jnp.where(mu < 0, -heaviest, heaviest) * penalty_stiffness(v.dtype) / softest

    is_counted = blocks.layout.lift(is_free) | blocks.spread(softest == jnp.inf)
    slopes = blocks.total(jnp.where(is_counted, jacobian.normals, 0) ** 2)
    is_level = slopes * STIFF**2 < blocks.total(blocks.absolute().apply(jnp.ones_like(v)) ** 2)
    is_level &= (mu != 0) | (values >= -rounding(v) * sizes)[:count] | ~blocks.is_solid
    # Otherwise the sets touch. Then one quadric is the penalty, and the others stay constraints.
    own = stiffness(problem, kkt.Candidate(v, multipliers))
    stiffest, do_touch = jnp.argmax(own), ~jnp.any(is_level)
    is_stiffest = do_touch & (jnp.arange(count) == stiffest)
    is_scaled = is_stiffest | (do_touch & (own > jnp.minimum(STIFF, own[stiffest] / PARTNER)))
    mu = jnp.where(is_level, stiff, jnp.where(is_scaled, mu * (stiff / mu)[stiffest], mu))
    return kkt.Candidate(v, multipliers.at[:count].set(mu)), is_level | is_stiffest


def _padded(flags: Array, problem: Problem) -> Array:
    return jnp.pad(flags, (0, len(problem.rows.limits)))
