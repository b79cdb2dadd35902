"""Toward the minimum: Mehrotra's predictor and corrector, with Nesterov and Todd's scaling.

It follows Vandenberghe's notes on the cone solvers of CVXOPT. The distance of a slack from the side
of its cone is computed as a difference, which cancels near the minimum. So this method stops well
short of full accuracy. `polish` goes on from there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import loop
from jaxquad._numerics import divide, largest, select
from jaxquad._solvers.conic import cones, newton
from jaxquad._solvers.conic.newton import Setting
from jaxquad._solvers.conic.program import Linear, Program, Vector, greatest, total
from jaxquad._solvers.conic.units import Gauge
from jaxquad._tolerances import least_handover_error, rigid_compliance

# About eight steps are usual. Where sets only touch, each step only halves the error, and the
# method may need this many.
MAX_STEPS = 40
# The share of the way to the boundary that a step may go.
TO_BOUNDARY = 0.99
# The relative gap and residuals at which a cone's slack and multiplier point the same way.
NEAR = 1e-4
# On an empty set the multipliers grow without end, and so does the point if a cost is unbounded.
DIVERGED = 1e4


class Point(NamedTuple):
    """The unknowns, or a change of them. An equality or an absent bound has a slack of 0."""

    v: Array
    s: Vector
    z: Vector


class State(NamedTuple):
    point: Point
    is_done: Array
    steps: Array


def minimize(setting: Setting, start: Array, length: Array, max_steps: Array) -> State:
    """`length` is the size of the problem, in its units."""
    zero, limit = jnp.zeros((), jnp.int32), jnp.minimum(max_steps, MAX_STEPS)
    first = State(_start(setting, start, length), zero > 0, zero)
    # Only a `Cone`, whose slack may end at its apex, needs this loop. For rows, bounds and norms,
    # the polish converges just as fast from the starting point.
    if all(group.slope is None for group in setting.program.cones):
        return first
    least = least_length(setting, length)
    return loop(lambda s: ~s.is_done & (s.steps < limit), _step, first, setting, least)


def least_length(setting: Setting, length: Array) -> Array:
    """The least length that tolerances are relative to, since the answer itself may be 0."""
    return jnp.where(setting.units.extent > 0, jnp.minimum(length, setting.units.extent), length)


def _start(setting: Setting, v: Array, length: Array) -> Point:
    """Each slack is well within its cone, and its product with its multiplier is the same."""
    program, units, _ = setting
    slacks, is_inequality = program.slacks(v), program.is_inequality()
    mean = length * Gauge.at(program, units, v, slacks.times(0), units.rows, length).pull

    def of_linear(s: Array, row: Array, is_inequality: Array) -> Array:
        return jnp.where(is_inequality, jnp.maximum(jnp.abs(s), length * row), 0)

    def head(s: Array, row: Array) -> Array:
        return jnp.maximum(jnp.maximum(jnp.abs(s[:, :1]), cones.radius(s)), length * row)

    linear = jax.tree.map(of_linear, slacks.linear, units.rows.linear, is_inequality)
    heads = map(head, slacks.cones, units.rows.cones)
    s = Vector(linear, tuple(cones.joined(a, 0 * u[:, 1:]) for a, u in zip(heads, slacks.cones)))
    return Point(v, s, jax.tree.map(lambda a: divide(mean, a), s))


def _step(setting: Setting, least: Array, state: State) -> State:
    (program, units, _), (v, s, z) = setting, state.point
    scaling = _Scaling(
        state.point, program.is_inequality(), tuple(map(cones.Scaling.of, s.cones, z.cones))
    )
    curved = [own.stiffness() for own in scaling.cones]
    gauge = Gauge.at(program, units, v, z, units.normals(program, [a.n for a in curved]), least)
    compliance = gauge._replace(normals=units.rows).compliance(setting.least_compliance)
    damping = gauge.curvature(units, rigid_compliance(v.dtype) * program.objective.is_cost)
    system = newton.factorize(
        setting, _stiffness(program, state.point, curved, compliance), damping
    )
    force = program.transpose(z) - program.objective.gradient(v)
    excess = s.plus(program.slacks(v), -1)

    def direction(share: Array | int, aim: Vector) -> Point:
        """Newton's step that takes this share of the residuals away, and adds `aim` to s z."""
        miss = scaling.as_slacks(aim).plus(excess, share)
        dv, moved, dz = system.solve(share * force, miss)
        ds = moved.plus(excess, -share).plus(jax.tree.map(jnp.multiply, compliance, dz))
        return Point(dv, ds._replace(linear=scaling.masked(ds.linear)), dz)

    products, gap = scaling.products(), s.dot(z)
    predictor = direction(1, products.times(-1))
    reach = 1 / jnp.maximum(scaling.shrinkage(predictor), 1)
    centering = (1 - reach) ** 3
    aim = scaling.center(centering * gap).plus(products, -1)
    corrector = direction(1 - centering, aim.plus(scaling.second_order(predictor), -reach))
    length = 1 / jnp.maximum(scaling.shrinkage(corrector) / TO_BOUNDARY, 1)
    moved = jax.tree.map(lambda a, da: a + length * da, state.point, corrector)

    error = jnp.maximum(
        gap / (gauge.pull * gauge.length), largest(force * units.columns) / gauge.force
    )
    error = jnp.maximum(error, gauge.way(program.where_present(excess)))
    has_diverged = jnp.maximum(gauge.force / gauge.pull, gauge.length / least / DIVERGED) > DIVERGED
    depths = [jnp.min(cones.depth(u)) for u in (*moved.s.cones, *moved.z.cones)]
    is_sound = jnp.all(jnp.stack([length, *depths]) > 0) & jnp.isfinite(total(moved))
    # Until the gap is below a thin cone's width, its slack may be anywhere within it.
    near = jnp.clip(1 / (1000 * units.thinness), least_handover_error(v.dtype), NEAR)
    is_done = (error * (1 - length * (1 - centering)) <= near) | has_diverged | ~is_sound
    return State(select(is_sound, moved, state.point), is_done, state.steps + 1)


def _stiffness(
    program: Program, point: Point, curved: list[cones.Stiffness], compliance: Vector
) -> newton.Stiffness:
    """The inverse of the square of the scaling, with each constraint giving way a little."""

    def of_linear(s: Array, z: Array, give: Array, is_equality: Array) -> Array:
        return jnp.where(is_equality, 1 / give, divide(z, s + give * z))

    def of_group(stiffness: cones.Stiffness, give: Array) -> cones.Stiffness:
        return cones.Stiffness(stiffness.n, *(1 / (1 / a + give) for a in stiffness[1:]))

    parts = point.s.linear, point.z.linear, compliance.linear, program.is_equality()
    return newton.Stiffness(
        jax.tree.map(of_linear, *parts), tuple(map(of_group, curved, compliance.cones))
    )


class _Scaling(NamedTuple):
    """The Nesterov-Todd scaling at a point. For a linear constraint it cancels out."""

    at: Point
    is_inequality: Linear
    cones: tuple[cones.Scaling, ...]

    def masked(self, linear: Linear) -> Linear:
        return jax.tree.map(lambda has, a: jnp.where(has, a, 0), self.is_inequality, linear)

    def products(self) -> Vector:
        squares = tuple(cones.product(own.middle, own.middle) for own in self.cones)
        return Vector(jax.tree.map(jnp.multiply, self.at.s.linear, self.at.z.linear), squares)

    def second_order(self, change: Point) -> Vector:
        parts = zip(self.cones, change.s.cones, change.z.cones)
        curved = tuple(cones.product(own.solve(ds), own.apply(dz)) for own, ds, dz in parts)
        return Vector(jax.tree.map(jnp.multiply, change.s.linear, change.z.linear), curved)

    def center(self, gap: Array) -> Vector:
        """The products on the central path, where their sum is `gap`."""
        linear = jax.tree.map(lambda has: has.astype(gap.dtype), self.is_inequality)
        ones = Vector(
            linear, tuple(jnp.zeros_like(own.middle).at[:, 0].set(1) for own in self.cones)
        )
        return ones.times(divide(gap, total(ones)))

    def as_slacks(self, aim: Vector) -> Vector:
        """The change of the slacks alone that adds `aim` to the products."""
        curved = tuple(own.apply(own.quotient(a)) for own, a in zip(self.cones, aim.cones))
        return Vector(self.masked(jax.tree.map(divide, aim.linear, self.at.z.linear)), curved)

    def shrinkage(self, change: Point) -> Array:
        """One over the longest step that keeps every slack and multiplier in its cone."""
        curved = [
            (own.shrinkage(own.solve(ds)), own.shrinkage(own.apply(dz)))
            for own, ds, dz in zip(self.cones, change.s.cones, change.z.cones)
        ]
        parts = change.s.linear, self.at.s.linear, change.z.linear, self.at.z.linear
        linear = jax.tree.map(lambda ds, s, dz, z: -jnp.minimum(ds / s, dz / z), *parts)
        return greatest((self.masked(linear), [jnp.maximum(*pair) for pair in curved]))
