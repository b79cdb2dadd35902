"""Splitting a force at a point of a set into what moves the point and what the constraints bear.

The moves that the set allows from there form its tangent cone. The projection of the force onto
that cone is 0 exactly at a stationary point, however an optimizer then rescales it.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra.bisection import bisect_bits
from jaxquad._api.pose import Posed, pose
from jaxquad._api.project import solve
from jaxquad._batching.mapping import map_batch
from jaxquad._numerics import divide, largest, unit_of, with_value
from jaxquad._problem.objective import Weighting
from jaxquad._problem.problem import Jacobian, Problem
from jaxquad._sets.base import Region
from jaxquad._sets.cone import Cone
from jaxquad._sets.convex import Polytope
from jaxquad._sets.several import All
from jaxquad._sets.solid import Solid
from jaxquad._solvers.conic.program import Program
from jaxquad._tolerances import default_tolerance

T = TypeVar("T")

# A point that the solver or the parameters' dtype has put on a constraint is within this many of
# their errors of it.
CONTACT = 4


class Split(NamedTuple):
    free: Array  # What the optimizer should see. A box's bounds keep their part: they only clip.
    pressure: Array  # On the other inequalities: the boundary of a solid, and rows.


class _TangentCone(NamedTuple):
    """The moves within these bounds that no active constraint forbids."""

    normals: Array  # Of the blocks, each of a length near 1; 0 unless it is active.
    is_row_active: Array
    lower: Array  # 0 or infinite, like the next.
    upper: Array
    apexes: tuple[All, ...]  # At its apex a `Cone` has no normal, and allows the moves within it.


def bears_pressure(region: Region) -> bool:
    """Whether `Split.pressure` can be other than 0."""
    parts = jax.tree.leaves(region, lambda part: isinstance(part, Solid | Cone | Polytope))
    return any(isinstance(part, Solid | Cone | Polytope) for part in parts)


@functools.partial(jax.jit, static_argnames="resolution")
def split(point: Array, force: Array, region: Region, resolution: float) -> Split:
    """For points that are stored with a relative `resolution`."""

    def split_one(point: Array, force: Array, region: Region) -> Split:
        posed, unit = pose(region, Weighting(), len(point), point.dtype), unit_of(largest(force))
        problem, cone = posed.problem, _tangent_cone(posed, point, resolution)
        is_solid = problem.blocks.spread(jnp.asarray(problem.blocks.is_solid)).astype(bool)
        if _is_coupled(problem):
            pressure = force - _within_rows(problem, cone, force / unit) * unit
            surfaces = jnp.where(is_solid, 0, cone.normals)
            shares = _shares(
                functools.partial(_total, problem), surfaces, problem.blocks.layout.lift(pressure)
            )
            return Split(force - pressure, pressure - problem.blocks.layout.fold(surfaces * shares))
        if not problem.blocks.count:
            return Split(force, jnp.zeros_like(force))
        mu = _multipliers(problem, cone, force / unit, posed.has_bounds)
        borne = cone.normals * mu * unit
        return Split(force - borne, jnp.where(is_solid, borne, 0))

    return _for_each_point(split_one, region, point, force)


@jax.jit
def along_pressure(change: Array, pressure: Array, region: Region) -> Array:
    """The part of `change` that goes the way of `pressure`, block by block if they are apart."""

    def along(change: Array, pressure: Array, region: Region) -> Array:
        problem = pose(region, Weighting(), len(change), change.dtype).problem
        total = jnp.sum if _is_coupled(problem) else functools.partial(_total, problem)
        direction = pressure / unit_of(largest(pressure))
        return direction * jnp.maximum(_shares(total, direction, change), 0)

    return _for_each_point(along, region, change, pressure)


def _is_coupled(problem: Problem) -> bool:
    return problem.has_rows or problem.blocks.are_overlaid or problem.blocks.has_cones


def _for_each_point(function: Callable[..., T], region: Region, *vectors: Array) -> T:
    args = (*vectors, region._astype(vectors[0].dtype))
    return map_batch(function, args, [1] * len(vectors) + region._core_ranks())


def _total(problem: Problem, v: Array) -> Array:
    """For each coordinate, the sum over its block."""
    return problem.blocks.spread(problem.blocks.total(v))


def _shares(total: Callable[[Array], Array], direction: Array, v: Array) -> Array:
    return divide(total(direction * v), total(direction**2))


def _tangent_cone(posed: Posed, point: Array, resolution: float) -> _TangentCone:
    problem, count = posed.problem, posed.problem.blocks.count
    v, margin = posed.at(point).problem.x, resolution * jnp.abs(point)
    (values, jacobian), terms = problem.constraints(v), problem.terms(v)
    error = default_tolerance(v.dtype) * terms.values + jacobian.map(jnp.abs).apply(margin) / 2
    is_active = ~problem.is_inequality | (values >= -CONTACT * error)
    normals = jacobian.normals * problem.blocks.spread(is_active[:count].astype(v.dtype))
    lower, upper = posed.given.lower, posed.given.upper
    endless = jnp.full_like(v, jnp.inf)
    return _TangentCone(
        normals / unit_of(_total(problem, jnp.abs(lax.stop_gradient(normals)))),
        is_active[count:],
        jnp.where(point - margin <= lower, 0, -endless),
        jnp.where(point + margin >= upper, 0, endless),
        _apexes(problem, v, margin) if problem.blocks.has_cones else (),
    )


def _apexes(problem: Problem, v: Array, rounding: Array) -> tuple[All, ...]:
    """Each `Cone` whose apex is at `v`, moved to the origin. The others become all of space."""
    program, found = Program.of(problem, has_bounds=False), []
    sizes = program.slack_terms(v + rounding / default_tolerance(v.dtype) * jnp.sign(v))
    for group, slacks, terms in zip(program.cones, program.slacks(v).cones, sizes.cones):
        if group.slope is None:
            continue
        is_at_apex = slacks[:, 0] <= CONTACT * default_tolerance(v.dtype) * terms[:, 0]
        rows = jnp.concatenate([group.slope[:, None], group.factor], axis=1)
        rows = group.widened(jnp.where(is_at_apex[:, None, None], rows, 0))
        rows, d = rows.reshape(len(slacks), -1, len(v)), (~is_at_apex).astype(v.dtype)
        found.append(All(Cone._of(A=rows[:, 1:], y=0 * slacks[:, 1:], c=rows[:, 0], d=d)))
    return tuple(found)


def _multipliers(problem: Problem, cone: _TangentCone, force: Array, has_bounds: bool) -> Array:
    """The least `mu` for which `force - mu * normals`, once clipped, is a move of the cone."""
    blocks = problem.blocks

    def drift(mu: Array) -> Array:
        """How fast the move leaves each block. It is piecewise linear, and falls as `mu` grows."""
        move = jnp.clip(force - blocks.spread(mu) * cone.normals, cone.lower, cone.upper)
        return blocks.total(cone.normals * move)

    zeros = jnp.zeros(blocks.count, force.dtype)
    guess = _root(drift, zeros) if has_bounds else zeros
    # Newton's step is the answer without bounds, and its derivative with them.
    value, slope = jax.jvp(drift, (guess,), (jnp.ones_like(guess),))
    mu = guess - divide(value, slope)
    mu = with_value(mu, guess) if has_bounds else mu
    return blocks.spread(jnp.where(blocks.is_solid & (mu <= 0), 0, mu))


def _root(falling: Callable[[Array], Array], zeros: Array) -> Array:
    """For each entry, the root nearest to 0."""
    sign, info = jnp.sign(falling(zeros)), jnp.finfo(zeros.dtype)
    bracket = bisect_bits(
        lambda size: sign * falling(sign * size) > 0, zeros + info.max, info.bits - 1
    )
    return sign * bracket.high


def _within_rows(problem: Problem, cone: _TangentCone, force: Array) -> Array:
    """The projection onto a cone with rows. It is a polytope, with the normals as further rows."""
    blocks, is_inequality = problem.blocks, problem.is_inequality
    rows = Jacobian(blocks, cone.normals, problem.rows).dense()
    is_active = jnp.concatenate([jnp.ones(blocks.count, bool), cone.is_row_active])
    limits = jnp.where(is_active, 0, jnp.full((), jnp.inf, force.dtype))
    polytope = Polytope._of(
        G=rows[is_inequality],
        h=limits[is_inequality],
        A=rows[~is_inequality],
        b=limits[~is_inequality],
        lower=cone.lower,
        upper=cone.upper,
    )
    move = solve(force, functools.reduce(operator.and_, cone.apexes, polytope))
    # Near a stationary point the move is all rounding. It need only be right beside the force.
    error = jnp.maximum(move.deviation, move.distance - move.lower_bound)
    is_usable = move.success | (
        (error <= default_tolerance(force.dtype)) & jnp.isfinite(force).all()
    )
    return jnp.where(is_usable, move.point, jnp.nan)
