"""The derivative of the minimum, from its optimality conditions on a face that is held fixed.

The constraints on the face are equations. A linear one is its slack, and so is a cone at its apex.
On its side, a cone is `a'tail - head (a'a + 1) / 2`, which is stationary at `a = tail / head`. The
unknowns are its multiplier and that direction a. Without a, the rounding of a thin norm's tail
would be multiplied by its factor once more, and swamp a derivative in the norm's own parameters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxquad._batching.control import if_any, repeat
from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import divide, finite_or, with_value
from jaxquad._solvers.conic import cones, newton
from jaxquad._solvers.conic.face import Contact, OnFace
from jaxquad._solvers.conic.interior_point import least_length
from jaxquad._solvers.conic.program import Program, Vector, total
from jaxquad._solvers.conic.units import Gauge
from jaxquad._tolerances import cost_damping

# Each takes out all but a small share of what the compliance and the damping have left.
REFINEMENTS = 4


class Unknowns(NamedTuple):
    v: Array
    # The multipliers of the equations; 0 where there is none. For a cone on its side, the head is
    # its one multiplier, and the tail is its direction a.
    y: Vector

    @staticmethod
    def on(v: Array, on: OnFace) -> "Unknowns":
        def of_group(at: Contact, z: Array, n: Array) -> Array:
            return jnp.where(at.is_on_side, cones.joined(z[:, :1], n), z)

        groups = map(of_group, on.face.contacts, on.multipliers.cones, on.directions)
        return Unknowns(v, on.multipliers._replace(cones=tuple(groups)))


# Solves the linearized conditions at a point on a face, for a flat right-hand side.
Solver = Callable[[Program, Array, OnFace, Array], Array]


@jax.jit  # Each of its derivatives then starts from one trace.
def lagrangian(program: Program, on: OnFace, unknowns: Unknowns) -> Array:
    def of_group(at: Contact, s: Array, exact: Array, y: Array) -> Array:
        (head, tail), a = jnp.split(with_value(s, exact), [1], axis=1), y[:, 1:]
        on_side = y[:, :1] * (cones.dot(a, tail) - head * (cones.dot(a, a) + 1) / 2)
        return jnp.where(at.is_on_side, on_side, jnp.where(at.is_at_apex, -cones.dot(y, s), 0))

    s, y = program.slacks(unknowns.v), unknowns.y
    linear = jax.tree.map(
        lambda a, s, y: jnp.where(a, -s * y, 0), on.face.is_active, s.linear, y.linear
    )
    curved = tuple(map(of_group, on.face.contacts, s.cones, on.slacks.cones, y.cones))
    return program.objective.value(unknowns.v) + total((linear, curved))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(solver: Solver, program: Program, on: OnFace, at: Unknowns) -> Unknowns:
    """`at`, as a differentiable function of `program`."""
    return at


@with_derivative.defjvp
def _differentiate(solver: Solver, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    result = with_derivative(solver, *primals)
    # Under `shard_map`, all that a linear solve closes over must vary alike.
    program, on, at = vary_alike((primals[0], primals[1], result))
    conditions = jax.grad(lambda program, at: lagrangian(program, on, at), argnums=1)
    if any(group.may_be_flat for group in program.cones):
        at = at._replace(y=at.y.plus(_correction(solver, *lax.stop_gradient((program, on, at)))))
    _, change = jax.jvp(
        lambda program: conditions(program, at), (program,), vary_alike(tangents[:1], at)
    )
    # One array and not a pair: a pair cannot be transposed when only x is differentiated.
    rhs, unravel = ravel_pytree(change)

    def multiply(direction: Array) -> Array:
        _, image = jax.jvp(functools.partial(conditions, program), (at,), (unravel(direction),))
        return ravel_pytree(image)[0]

    def solve(_: object, rhs: Array) -> Array:
        return solver(*lax.stop_gradient((program, at.v)), on, rhs)

    solution = lax.custom_linear_solve(multiply, -rhs, solve, symmetric=True)
    # The transpose of a slice is a padding, which XLA runs several times faster than a join.
    dv, dy = solution[: len(at.v)], unravel(solution).y
    if on.face.is_active.bounds is not None:  # A held coordinate follows its bound exactly.
        is_held, dbounds = on.face.is_active.bounds, tangents[0].bounds
        dv = jnp.where(is_held[0], dbounds[0], jnp.where(is_held[1], dbounds[1], dv))
    return result, Unknowns(dv, dy)


def _correction(solver: Solver, program: Program, on: OnFace, at: Unknowns) -> Vector:
    """Newton's step for the multipliers, if a norm has a radius of 0.

    The dual method meets such a norm as a stiff penalty, and its forces have half the digits.
    """
    pairs = zip(program.cones, on.face.contacts)
    is_flat = jnp.any(jnp.concatenate([a.is_at_apex for group, a in pairs if group.may_be_flat]))
    residual, unravel = ravel_pytree(jax.grad(lagrangian, argnums=2)(program, on, at))
    step = if_any(is_flat, lambda: solver(program, at.v, on, -residual), 0 * residual)
    return unravel(jnp.where(is_flat, step, 0)).y


class _Refinement(NamedTuple):
    dv: Array
    moved: Vector  # M dv, plus the offset from `shifted`.
    dz: Vector
    last_dv: Array  # The latest correction.


def solve_in_jax(program: Program, v: Array, on: OnFace, rhs: Array) -> Array:
    """A `Solver`. Where a cost has many minima, the point does not move along them."""
    (force, bottom), setting = ravel_pytree(Unknowns.on(v, on))[1](rhs), newton.Setting.of(program)
    units, objective = setting.units, program.objective
    least = least_length(setting, units.first_length(program, program.clip(objective.x)))
    gauge = Gauge.at(
        program, units, v, on.multipliers, units.normals(program, on.directions), least
    )
    damping = gauge.curvature(units, cost_damping(v.dtype) * objective.is_cost)
    system = newton.factorize(
        setting, on.stiffness(gauge.compliance(setting.least_compliance)), damping
    )

    def shifted(at: Contact, z: Array, n: Array, bottom: Array) -> tuple[Array, Array]:
        """The first `moved`, and the right-hand side that is left, for cones on their sides.

        The direction's equation is `y (d tail - a d head - head da) = bottom`, for the multiplier
        y. That is the same as a right-hand side of 0, with the tail moved by `-bottom / y`.
        """
        tail = jnp.where(at.is_on_side, -divide(bottom[:, 1:], z[:, :1]), 0)
        head = bottom[:, :1] + cones.dot(n, tail)
        return cones.joined(0 * head, tail), cones.joined(head, bottom[:, 1:])

    def as_unknowns(at: Contact, s: Array, z: Array, n: Array, dz: Array, moved: Array) -> Array:
        turn = divide(moved[:, 1:] - moved[:, :1] * n, s[:, :1])
        on_side = cones.joined(dz[:, :1] - z[:, :1] * cones.dot(n, turn), turn)
        return jnp.where(at.is_on_side, on_side, dz)

    def miss_of(at: Contact, n: Array, bottom: Array, moved: Array) -> Array:
        normal = cones.inward(n)
        on_side = -(bottom[:, :1] + cones.dot(normal, moved)) / 2 * normal
        return jnp.where(at.is_on_side, on_side, -bottom - moved)

    def turned(at: Contact, own: cones.Stiffness, dz: Array, moved: Array) -> Array:
        """The rounding of a rigid side's force has a part across it, which no miss would show."""
        across = moved[:, 1:] - cones.dot(own.n, moved[:, 1:]) * own.n
        tail = -dz[:, :1] * own.n - own.across * across
        return jnp.where(at.is_on_side, cones.joined(dz[:, :1], tail), dz)

    def refine(system: newton.System, state: _Refinement) -> _Refinement:
        moved, contacts = state.moved, on.face.contacts
        linear = jax.tree.map(lambda a, b: -a - b, bottom.linear, moved.linear)
        curved = map(miss_of, contacts, on.directions, bottom.cones, moved.cones)
        forces = map(turned, contacts, system.stiffness.cones, state.dz.cones, moved.cones)
        before = state.dz._replace(cones=tuple(forces))
        rest = force - objective.apply(state.dv)
        dv, more, dz = system.solve(rest, Vector(linear, tuple(curved)), before)
        return _Refinement(state.dv + dv, moved.plus(more), dz, dv)

    sides = on.face.contacts, on.multipliers.cones, on.directions
    each = list(map(shifted, *sides, bottom.cones))
    bottom = bottom._replace(cones=tuple(own for _, own in each))
    zeros = jax.tree.map(jnp.zeros_like, _Refinement(force, bottom, bottom, force))
    first = zeros._replace(moved=zeros.moved._replace(cones=tuple(own for own, _ in each)))
    dv, moved, dz, last = repeat(REFINEMENTS, refine, vary_alike(first, rhs), system)
    # Along a tie, every refinement has added the same. Along all else, the last has added nothing.
    dv = dv - REFINEMENTS * last if objective.is_cost else dv
    groups = map(as_unknowns, sides[0], on.slacks.cones, *sides[1:], dz.cones, moved.cones)
    return finite_or(ravel_pytree(Unknowns(dv, dz._replace(cones=tuple(groups))))[0], 0)
