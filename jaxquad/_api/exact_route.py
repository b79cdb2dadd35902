"""The verbs on a quadric, a solid or a product of them. Each is a view of the exact path."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._api.pose import Posed, solution_of
from jaxquad._batching.barrier import barrier_on_accelerator
from jaxquad._batching.tiling import differentiably_tiled
from jaxquad._problem.outcome import UNSETTLED, join_blockwise
from jaxquad._sets.base import Region
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._solvers import exact

Quadrics = tuple[exact.Prepared, ...]


class View(enum.Enum):
    """What a verb returns."""

    POINT = enum.auto()
    SOLUTION = enum.auto()
    DISTANCE = enum.auto()


class Shared(NamedTuple):
    """All that does not depend on the point."""

    posed: Posed
    quadrics: Quadrics

    @staticmethod
    def of(posed: Posed, is_quick: bool) -> "Shared":
        return Shared(posed, exact.prepare_blocks(posed.problem, is_quick))

    def is_unsettled(self) -> Array:
        return jnp.any(jnp.concatenate([quadric.status for quadric in self.quadrics]) == UNSETTLED)


def solve(
    view: View, max_steps: int | None, x: Array, shared: Shared, region: Region, tol: Array | None
) -> Any:
    of_one_point: Callable[..., Any] = functools.partial(_read_off, view, max_steps)
    if view is View.SOLUTION:
        of_one_point = functools.partial(_solution, max_steps)
    problem = shared.posed.problem
    is_root_alone = problem.objective.weights is None and problem.blocks.count == 1
    if is_root_alone and view is not View.SOLUTION:
        return of_one_point(x, shared, region, tol)
    # The work around the root stays within a tile too, so that the result is the only large array.
    return differentiably_tiled(of_one_point)(x, shared, region, tol)


def _solution(
    max_steps: int | None, x: Array, shared: Shared, region: Region, tol: Array | None
) -> Any:
    posed = shared.posed.at(x)
    solve_block = functools.partial(exact.solve, tol=tol, max_steps=max_steps)
    outcomes = posed.problem.blocks.map(solve_block, posed.problem.x, items=shared.quadrics)
    return solution_of(posed, join_blockwise(outcomes), region, tol, is_turned=True)


def _read_off(
    view: View, max_steps: int | None, x: Array, shared: Shared, _: Region, tol: Array | None
) -> Array:
    """The point or the signed distance. It is NaN after any failure."""
    posed, blocks = shared.posed, shared.posed.problem.blocks
    status = first_failure(posed.status, status_if(posed.is_empty, Status.EMPTY))
    if not shared.quadrics[0].is_sphere:
        # XLA then reads a set once, for this and for its preparation, and not again with the point.
        status = barrier_on_accelerator(status)

    def of_block(quadric: exact.Prepared, x: Array, origin: Array | None = None) -> Array:
        quadric, query = quadric.failing(status), exact.Query(x, origin, tol)
        if view is View.DISTANCE:
            return exact.signed_distance(quadric, query)
        return exact.point(quadric, query, max_steps)

    if blocks.count == 1:
        return of_block(jax.tree.map(lambda a: a[0], shared.quadrics[0]), x, posed.origin)
    origins = [] if posed.origin is None else [posed.origin]
    point = blocks.map(of_block, x, *origins, items=shared.quadrics)
    return jnp.where(jnp.any(jnp.isnan(point)), jnp.nan, point)
