"""The compiled dual method, in _native/dual.h, with a method in JAX for where it cannot run."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._batching.staging import staged
from jaxquad._batching.tiling import Tiles
from jaxquad._native.calls import Native, Operation
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._solvers.local import cholesky, tangents
from jaxquad._solvers.local.kkt import Candidate, Face, FaceSolver, Proposal

Method = Callable[[Problem, Array, Array], Proposal]

# The coordinates up to which the kernel beats JAX, which has quicker methods for some structures.
MOST_DENSE, MOST_IN_BOX, MOST_BANDED, MOST_SEPARABLE = 1000, 256, 192, 32
# At a tie the kernel diagonalizes the Hessian, which beyond this would take seconds.
MOST_INDEFINITE = 200
# A tile takes as many steps as its slowest entry, so it holds few.
TILE_FACTOR, LEAST_WORKSPACE = 32, 2**9


def or_else(method: Method, tiles: Tiles | None = None) -> Method:
    """The dual method where the kernel runs, and `method` elsewhere."""

    def solve(problem: Problem, tol: Array, max_steps: Array) -> Proposal:
        def in_jax(_: Any, tol: Array, max_steps: Array, problem: Problem) -> Proposal:
            return method(problem, tol, max_steps)

        def like(_: Any, tol: Array, max_steps: Array, problem: Problem) -> Proposal:
            witness, no = Candidate.at(problem, problem.x), lax.full_like(tol, 0, bool)
            duals = tangents.residuals_of_norms(problem, problem.x)
            return Proposal(problem.x, witness, duals, no, max_steps)

        operands, schedule = _schedule(
            problem, Operation.DUAL, 2, applies(problem), tiles or _tiles(problem)
        )
        return staged(in_jax, schedule, like)(operands, tol, max_steps, problem)

    return solve


def on_face_or_else(solver: FaceSolver) -> FaceSolver:
    """The linear solve of a derivative, likewise."""

    def solve(problem: Problem, candidate: Candidate, face: Face, rhs: Candidate) -> Candidate:
        n = len(rhs.v)

        def in_jax(_: Any, __: Any, rhs: Array, place: tuple[Problem, Candidate, Face]) -> Array:
            return jnp.concatenate(solver(*place, Candidate(rhs[:n], rhs[n:])))

        # The kernel measures directions by the objective's curvature, which a cost may lack.
        is_compiled = applies(problem) and not problem.objective.is_cost and n <= MOST_INDEFINITE
        operands, schedule = _schedule(problem, Operation.FACE, 5, is_compiled, _tiles(problem))
        point = (*candidate, face.free, face.active)
        solution = staged(in_jax, schedule, lambda *args: args[2])(
            operands, point, jnp.concatenate(rhs), (problem, candidate, face)
        )
        return Candidate(solution[:n], solution[n:])

    return solve


def applies(problem: Problem) -> bool:
    """Whether the kernel takes this problem. One quadric's fast path takes linear costs too."""
    if isinstance(problem.rows, Ramps):
        return len(problem.x) <= MOST_BANDED
    most = MOST_DENSE
    if problem.is_quadric_in_box and not problem.is_convex:
        most = MOST_SEPARABLE if cholesky.is_separable(problem) else MOST_IN_BOX
    return len(problem.x) <= most and not problem.objective.is_cost


def _tiles(problem: Problem) -> Tiles:
    workspace = max(TILE_FACTOR * cholesky.workspace(problem), LEAST_WORKSPACE)
    return Tiles(workspace)


def _schedule(
    problem: Problem, operation: Operation, more: int, is_compiled: bool, tiles: Tiles
) -> tuple[Any, Any]:
    """The operands that describe a problem, and the schedule for those and `more`."""
    if not is_compiled:
        return (), tiles
    operands = _operands(problem)
    count, n = len(operands) + more, len(problem.x)
    return operands, Native(tiles, operation, count, n, _layout(problem))


def _operands(problem: Problem) -> list[Array]:
    """In the order of _native/problem.h."""
    objective, rows = problem.objective, problem.rows
    hessian = objective.diagonal() if objective.metric is None else objective.metric
    # A cost is a distance from its vertex. Without curvature there is none, and the kernel fails.
    x = objective.x if objective.slope is None else objective.x - objective.slope / hessian
    operands = [x, hessian, problem.lower, problem.upper, *rows.factors(), rows.limits]
    for form in problem.blocks.forms:
        # What a form lacks, the kernel does not read.
        center = form.half if form.center is None else form.center
        matrix, target = form.norm[:2] if form.norm else (form.matrix, form.half)
        operands += [matrix, form.half, form.constant, form.gain, center, target]
    return operands


def _layout(problem: Problem) -> tuple[int, ...]:
    """Likewise."""
    blocks, rows, layout = problem.blocks, problem.rows, problem.blocks.layout
    inequalities = int(rows.is_inequality.sum())
    numbers = [problem.is_convex, len(rows.limits), inequalities, len(blocks.forms), blocks.count]
    for form, size in zip(blocks.forms, layout.size_of_group):
        storage = 0 if form.is_diagonal else 1 if form.norm is None else 2
        factor_rows = 0 if form.norm is None else form.norm.factor.shape[1]
        numbers += [size, storage, factor_rows, form.traits.is_solid, form.center is not None]
    records = np.column_stack([layout.group_of_block, layout.members(), layout.starts()])
    return tuple(map(int, [*numbers, *records.ravel()]))
