"""The conic method and its linear solve in the kernel, where that runs; and else in JAX."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxquad import _linalg
from jaxquad._batching.staging import Schedule, staged
from jaxquad._batching.tiling import Tiles
from jaxquad._native.calls import Native, Operation
from jaxquad._numerics import require_dense_fits
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._solvers.conic import derivative, solver
from jaxquad._solvers.conic.face import OnFace
from jaxquad._solvers.conic.program import Program
from jaxquad._solvers.local import dual, kkt


def propose(problem: Problem, program: Program, tol: Array, max_steps: Array) -> kkt.Proposal:
    """The kernel's dual method is several times faster, where it applies."""
    if dual.applies(problem) and not problem.objective.is_cost and not problem.blocks.has_cones:
        has_bounds = program.bounds is not None

        def in_jax(problem: Problem, tol: Array, max_steps: Array) -> kkt.Proposal:
            return solver.proposal_of(
                problem, solver.minimize(Program.of(problem, has_bounds), tol, max_steps)
            )

        return dual.or_else(in_jax, _tiles(program))(problem, tol, max_steps)

    # The kernel has the multipliers end to end.
    def flat(_: Any, tol: Array, max_steps: Array, program: Program) -> tuple[Array, ...]:
        point, v, z, is_ray, steps = solver.minimize(program, tol, max_steps)
        return point, v, ravel_pytree(z)[0], is_ray, steps

    def like(_: Any, tol: Array, max_steps: Array, program: Program) -> tuple[Array, ...]:
        x, no = program.objective.x, lax.full_like(tol, 0, bool)
        return x, x, ravel_pytree(program.offsets())[0], no, max_steps

    operands, schedule = _schedule(program, Operation.CONIC, 2)
    point, v, z, is_ray, steps = staged(flat, schedule, like)(operands, tol, max_steps, program)
    z = ravel_pytree(program.offsets())[1](z)
    return solver.proposal_of(problem, solver.Result(point, v, z, is_ray, steps))


def solve_on_face(program: Program, v: Array, on: OnFace, rhs: Array) -> Array:
    """A `derivative.Solver`."""

    def in_jax(_: Any, __: Any, rhs: Array, place: tuple[Program, Array, OnFace]) -> Array:
        return derivative.solve_in_jax(*place, rhs)

    flags, _ = ravel_pytree((on.face.is_active, list(zip(*on.face.contacts))))
    # The forces of the bounds are slow to copy, and the kernel does without them. They only scale
    # the compliance, which refinement takes out again, and they are no larger than the sum of the
    # other forces.
    forces, _ = ravel_pytree((v[:0], on.estimates.linear.rows, on.estimates.cones))
    point = v, forces, flags
    operands, schedule = _schedule(program, Operation.CONIC_FACE, len(point) + 1)
    return staged(in_jax, schedule, lambda *args: args[2])(operands, point, rhs, (program, v, on))


def _tiles(program: Program) -> Tiles:
    n = len(program.objective.x)
    if isinstance(program.rows, Ramps):
        return Tiles(max(dual.TILE_FACTOR * n * program.rows.size, dual.LEAST_WORKSPACE))
    height = n * (1 + (program.objective.metric is not None)) + len(program.rows.limits)
    height += sum(
        len(a.starts) * (1 if a.is_diagonal else a.factor.shape[1] + 2) for a in program.cones
    )
    remedy = "A Box with one row, a diagonal quadric or a Product needs no such matrix."
    require_dense_fits(n, program.objective.x.dtype, "A Polytope, or a second quadric,", remedy)
    return Tiles(max(_linalg.workspace_in_one_piece(2 * height * n * n), dual.LEAST_WORKSPACE))


def _schedule(program: Program, operation: Operation, more: int) -> tuple[list[Array], Schedule]:
    """The operands that describe a program, and the schedule for those and `more`."""
    objective, rows, n = program.objective, program.rows, len(program.objective.x)
    if n > (dual.MOST_BANDED if isinstance(rows, Ramps) else dual.MOST_DENSE):
        return [], _tiles(program)
    # The order is that of _native/conic_program.h. What a program lacks has no entries.
    none, hessian = jnp.zeros(0, objective.x.dtype), objective.metric
    operands = [objective.x, objective.diagonal() if hessian is None else hessian]
    operands += [none if a is None else a for a in (objective.slope, program.bounds)]
    operands += [*rows.factors(), rows.limits]
    inequalities = int(rows.is_inequality.sum())
    layout = [objective.is_cost, len(rows.limits), inequalities, len(program.cones)]
    for group in program.cones:
        operands += [group.factor, none if group.slope is None else group.slope, group.offset]
        count, height = group.offset.shape
        layout += [count, group.factor.shape[-1], height, group.is_diagonal]
    layout += [start for group in program.cones for start in group.starts]
    count, numbers = len(operands) + more, tuple(map(int, layout))
    return operands, Native(_tiles(program), operation, count, n, numbers)
