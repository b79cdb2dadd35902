"""`solve` and `project`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra.secular import MAX_STEPS
from jaxquad._api import ahead, arguments, compile_options, eager, exact_route, ordinary
from jaxquad._api.exact_route import View
from jaxquad._api.parts import has_only_quadrics, is_product
from jaxquad._api.pose import point_of, pose, solution_of
from jaxquad._batching.mapping import batch_shapes
from jaxquad._native.library import backend
from jaxquad._problem.objective import Weighting
from jaxquad._problem.outcome import UNSETTLED, Effort, Method
from jaxquad._sets.base import Region
from jaxquad._sets.convex import Box
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.intersection import Intersection, QuadraticSet
from jaxquad._sets.quadric import Sphere
from jaxquad._sets.solid import surface_of
from jaxquad._solution import Solution
from jaxquad._solvers import route


def solve(
    x: ArrayLike,
    region: Region,
    *,
    method: Method | None = None,
    weights: ArrayLike | None = None,
    metric: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Minimizes `sum(weights * (y - x)**2)` over `y` in `region`, and reports how that went.

    Args:
        x: Points, shape `(..., n)`. The batch axes broadcast with those of `region`.
        region: A `Quadric`, `Inside`, `Outside`, `Cone`, `Product`, `Box` or `Polytope`, or an
            intersection of any of them, by `&` or `All`.
        method: `None` seeks the globally nearest point; docs/methods.md compares the others.
        weights: Positive, shape `(..., n)`.
        metric: In place of `weights`: a positive definite W, shape `(..., n, n)`, to minimize
            `(y - x)'W(y - x)`. Only its symmetric part counts.
        tol: The accuracy asked for, relative to the size of the terms of each equation. The
            default follows the dtype.
        max_steps: A limit on the iterations, static under `jit`.

    Examples:
        >>> ellipse = jq.Quadric.ellipsoid([0, 0], [2, 1])
        >>> solution = jq.solve([0.3, 0.0], ellipse).check()
        >>> print(f"{solution.distance:.5f}", solution.certified)
        0.98489 True
    """
    return call(View.SOLUTION, *accept(x, region, method, weights, metric, tol, max_steps))


def project(
    x: ArrayLike,
    region: Region,
    *,
    method: Method | None = None,
    weights: ArrayLike | None = None,
    metric: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Array:
    """The `y` in `region` that minimizes `sum(weights * (y - x)**2)`.

    An entry that fails is NaN; `solve`, which takes the same arguments, says why.

    Examples:
        >>> print(jq.project([[3.0, 4.0], [jnp.nan, 0.0]], jq.Quadric.sphere([0, 0], 1)))
        [[0.6 0.8]
         [nan nan]]
    """
    return call(View.POINT, *accept(x, region, method, weights, metric, tol, max_steps))


def accept(
    x: ArrayLike,
    region: Region,
    method: Any,
    weights: ArrayLike | None,
    metric: ArrayLike | None,
    tol: ArrayLike | None,
    max_steps: Any,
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
        if not has_only_quadrics(region):
            raise TypeError(
                f"`method` {method!r} takes no Cone, and no Box as a block of a Product."
            )
        if metric is not None and is_product(region):
            raise ValueError(
                f"A `metric` couples the blocks of a Product, which {method!r} cannot."
            )
    weighting = arguments.accept_weighting(x, weights, metric)
    return (
        x,
        region,
        method,
        weighting,
        arguments.accept_tol(tol),
        arguments.accept_max_steps(max_steps),
    )


def _is_blockwise(surface: Region, weighting: Weighting) -> bool:
    """Whether the blocks of `surface` are independent of each other."""
    return weighting.metric is None or not is_product(surface)


def _is_exact(method: Method | None, region: Region, weighting: Weighting) -> bool:
    is_surface = isinstance(region, QuadraticSet) and has_only_quadrics(region)
    return method is None and is_surface and _is_blockwise(region, weighting)


def _has_fast_path(region: Region, weighting: Weighting) -> bool:
    """Whether most entries are settled without the search. Rows need the kernel for that."""
    if region.is_convex or _is_exact(None, region, weighting):
        return False
    if isinstance(region, Intersection) and isinstance(region.convex, Box):
        return _is_blockwise(region.surface, weighting) or backend() == "native"
    return backend() == "native"


def _has_quick_form(surface: Region, weighting: Weighting, ranks: Sequence[int]) -> bool:
    """Whether it is one set for all points, so that a single test can spare them all the check.

    Under a metric every point is checked anyway.
    """
    if isinstance(surface_of(surface), Sphere) and weighting.weights is None:
        return False  # Its closed form has no check.
    leaves = jax.tree.leaves((surface, weighting))
    return not any(batch_shapes(leaves, ranks[1:])) and weighting.metric is None


def call(
    view: View,
    x: Array,
    region: Region,
    method: Method | None,
    weighting: Weighting,
    tol: Array | None,
    max_steps: int | None,
) -> Any:
    """A verb, on arguments that have been checked."""
    options, args = (view, method, max_steps, tol), (x, region, weighting)
    ranks = arguments.core_ranks(region, weighting)
    if _is_exact(method, region, weighting):
        program = _exact_program(options, ranks, *args)
    else:
        has_fast_path = method is None and _has_fast_path(region, weighting)
        workspace = x.shape[-1] ** (2 if 2 in ranks else 1)
        program = eager.Program(_run, options, ranks, has_fast_path, workspace)
    return eager.run(program, *args)


def _exact_program(
    options: tuple[Any, ...], ranks: Sequence[int], x: Array, region: Region, weighting: Weighting
) -> eager.Program:
    """The smallest program for the exact projection that these arguments allow."""
    program = eager.Program(_run, options, ranks, has_quick_form=False, workspace=None)
    if not _has_quick_form(region, weighting, ranks):
        return program
    # If the quick form fails, the call starts again, which only a small one does not notice.
    if compile_options.suits((x, region, weighting)):
        return program._replace(function=_run.small, has_quick_form=True)
    # A diagonal quadric's preparation is too small to be worth a program of its own.
    if (2 in ranks or weighting.weights is not None) and ahead.is_possible(region, weighting):
        prepared = ahead.prepare(x, region, weighting)
        return program._replace(function=functools.partial(_run, prepared=prepared))
    return program


class _Task(NamedTuple):
    """What all the problems of a call share."""

    view: View
    method: Method | None
    max_steps: int | None
    is_quick: bool  # If so, each result comes with whether it is unsettled.
    prepared: exact_route.Shared | None

    def solve(self, x: Array, region: Region, weighting: Weighting, tol: Array | None) -> Any:
        if not _is_exact(self.method, region, weighting):
            by_route = arguments.in_bounded_memory(self._by_route, region, len(x))
            return by_route(weighting, region, x, tol)
        exactly: ordinary.Verb = functools.partial(self._exactly, weighting)
        is_plain = not (self.is_quick or self.prepared or jax.tree.leaves(weighting))
        if is_plain and self.view is not View.SOLUTION and ordinary.suits(region):
            exactly = ordinary.with_shortcut(exactly, self.view, self.max_steps or MAX_STEPS)
        return exactly(region, x, tol)

    def _exactly(self, weighting: Weighting, region: Region, x: Array, tol: Array | None) -> Any:
        shared = self.prepared or exact_route.Shared.of(
            pose(region, weighting, len(x), x.dtype), self.is_quick
        )
        result = exact_route.solve(self.view, self.max_steps, x, shared, region, tol)
        return (result, shared.is_unsettled()) if self.is_quick else result

    def _by_route(self, weighting: Weighting, region: Region, x: Array, tol: Array | None) -> Any:
        posed = pose(region, weighting, len(x), x.dtype).at(x)
        needs_proof = self.view is View.SOLUTION
        effort = Effort(
            self.max_steps, posed.is_solvable, self.is_quick, needs_proof, posed.has_bounds
        )
        outcome = route.solve(posed.problem, self.method, tol, effort)
        is_turned = self.method is not None and self.method._is_turned(posed.problem)
        result: Any
        if needs_proof:
            result = solution_of(posed, outcome, region, tol, is_turned)
        else:
            result = point_of(posed, outcome, tol, is_turned)
        return (result, outcome.failure == UNSETTLED) if self.is_quick else result


@compile_options.jit("view", "max_steps", "is_quick")
def _run(
    view: View,
    method: Method | None,
    max_steps: int | None,
    tol: Array | None,
    x: Array,
    region: Region,
    weighting: Weighting,
    is_quick: bool = False,
    prepared: exact_route.Shared | None = None,
) -> Any:
    """The results for a batch; if it `is_quick`, also which of them are unsettled."""
    task = _Task(view, method, max_steps, is_quick, prepared and ahead.unfolded(prepared))

    def for_one(x: Array, region: Region, weighting: Weighting) -> Any:
        return task.solve(x, region, weighting, None if tol is None else jnp.asarray(tol, x.dtype))

    def in_users_dtype(result: Any) -> Any:
        dtype = arguments.result_dtype(x, region, weighting)
        if view is View.SOLUTION:
            return dataclasses.replace(result, point=result.point.astype(dtype))
        return result.astype(dtype)

    results = arguments.for_each_problem(for_one, x, region, weighting)
    return (in_users_dtype(results[0]), results[1]) if is_quick else in_users_dtype(results)
