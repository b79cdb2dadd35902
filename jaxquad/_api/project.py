"""`solve` and `project`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._api import arguments
from jaxquad._api.pose import pose, solution_of
from jaxquad._sets.base import Region
from jaxquad._sets.inputs import Numbers
from jaxquad._sets.intersection import Intersection, Surface
from jaxquad._solution import Solution
from jaxquad._solvers import exact
from jaxquad._solvers.problem import Method, Outcome, Problem, join_blockwise


def solve(
    x: Numbers,
    region: Region,
    *,
    method: Method | None = None,
    weights: Numbers = None,
    tol: Numbers = None,
    max_steps: int | None = None,
) -> Solution:
    """Minimizes `sum(weights * (y - x)**2)` over `y` in `region`, and reports how that went.

    Args:
        x: Points, shape `(..., n)`. The batch axes broadcast with those of `region`.
        region: A `Quadric`, `Product`, `Box` or `Polytope`, or an intersection `Q & box`.
        method: `None` seeks the globally nearest point; docs/methods.md compares the others.
        weights: Positive, shape `(..., n)`.
        tol: The accuracy asked for, relative to the size of the terms of each equation. The
            default follows the dtype.
        max_steps: A limit on the iterations, static under `jit`.

    Example:
        >>> ellipse = jq.Quadric.ellipsoid([0, 0], [2, 1])
        >>> solution = jq.solve([0.3, 0.0], ellipse).check()
        >>> print(f"{solution.distance:.5f}", solution.certified)
        0.98489 True
    """
    return _solve(*accept(x, region, method, weights, tol, max_steps))


def project(
    x: Numbers,
    region: Region,
    *,
    method: Method | None = None,
    weights: Numbers = None,
    tol: Numbers = None,
    max_steps: int | None = None,
) -> Array:
    """The `y` in `region` that minimizes `sum(weights * (y - x)**2)`.

    An entry that fails is NaN; `solve`, which takes the same arguments, says why.

    Example:
        >>> print(jq.project([[3.0, 4.0], [jnp.nan, 0.0]], jq.Quadric.sphere([0, 0], 1)).round(4))
        [[0.6 0.8]
         [nan nan]]
    """
    return _project(*accept(x, region, method, weights, tol, max_steps))


def accept(
    x: Numbers, region: Region, method: Any, weights: Numbers, tol: Numbers, max_steps: Any
) -> tuple[Any, ...]:
    """The checked arguments of `solve`."""
    x = arguments.accept_region(x, region)
    if method is not None:
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` must be None or an instance such as DouglasRachford(); got {method!r}."
            )
        if not isinstance(region, method._region):
            raise TypeError(
                f"`method` {method!r} projects onto {method._region_in_words}; "
                f"`region` is a {type(region).__name__}."
            )
    weights = arguments.accept_weights(weights, x.shape[-1])
    return x, region, method, weights, arguments.accept_tol(tol), arguments.accept_max_steps(max_steps)


@functools.partial(jax.jit, static_argnames="max_steps")
def _solve(
    x: Array,
    region: Region,
    method: Method | None,
    weights: Array | None,
    tol: Array | None,
    max_steps: int | None,
) -> Solution:
    def solve_one(x: Array, region: Region, weights: Array | None) -> Solution:
        posed = pose(x, region, weights)
        tolerance = None if tol is None else jnp.asarray(tol, x.dtype)
        if method is not None:
            outcome = method._solve(posed.problem, tolerance, max_steps)
        elif isinstance(region, Surface):
            outcome = _solve_exactly(posed.problem, tolerance, max_steps)
        else:
            outcome = nearest.solve(posed.problem, tolerance, max_steps)
        return solution_of(posed, outcome, region)

    solution = arguments.for_each_problem(solve_one, x, region, weights)
    dtype = arguments.result_dtype(x, region, weights)
    return dataclasses.replace(solution, point=solution.point.astype(dtype))


@functools.partial(jax.jit, static_argnames="max_steps")
def _project(
    x: Array,
    region: Region,
    method: Method | None,
    weights: Array | None,
    tol: Array | None,
    max_steps: int | None,
) -> Array:
    solution = _solve(x, region, method, weights, tol, max_steps)
    return jnp.where(solution.success[..., None], solution.point, jnp.nan)


def _solve_exactly(problem: Problem, tol: Array | None, max_steps: int | None) -> Outcome:
    def solve_block(form: Any, x: Array) -> Outcome:
        return exact.solve(exact.prepare(form), x, tol, max_steps)

    return join_blockwise(problem.blocks.map(solve_block, problem.x))
