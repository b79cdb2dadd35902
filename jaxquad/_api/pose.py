"""From a point, a set and weights to a solver's `Problem`, and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxquad._api.parts import has_multiplier_axis, parts_of
from jaxquad._numerics import epsilon, finite_or, norm, select
from jaxquad._problem.blocks import NO_BLOCKS, Blocks
from jaxquad._problem.objective import Objective, Weighting
from jaxquad._problem.outcome import Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._problem.whitening import keep_on_bounds, keep_unmoved
from jaxquad._sets.base import Region
from jaxquad._sets.intersection import Convex, Intersection
from jaxquad._solution import Solution, Status, first_failure, status_if


class Posed(NamedTuple):
    """A `Problem` in the coordinates `x - origin`."""

    problem: Problem
    status: Array  # The verdict on the inputs.
    origin: Array | None
    bounds: tuple[Array, Array] | None  # In the user's coordinates, like the next.
    x: Array

    def at(self, x: Array) -> "Posed":
        """The same set, with `x` as the point to project."""
        is_bad = ~jnp.all(jnp.isfinite(x))
        status = first_failure(status_if(is_bad, Status.NONFINITE_POINT), self.status)
        x = finite_or(x, 0)
        problem = self.problem.at(x if self.origin is None else x - self.origin)
        return self._replace(problem=problem, status=status, x=x)

    def restore(self, v: Array) -> Array:
        """A point of the problem in the user's coordinates."""
        return v if self.origin is None else v + self.origin

    def restore_within_bounds(self, v: Array) -> Array:
        """`restore`, except that rounding moves no coordinate off its bound, or across it."""
        point = self.restore(v)
        if self.origin is not None and self.problem.blocks.is_solid.any():
            point = keep_unmoved(point, self.x, v == self.problem.x)
        if self.bounds is None or self.origin is None:
            return point
        given = self.problem._replace(lower=self.bounds[0], upper=self.bounds[1])
        return keep_on_bounds(point, given, v, self.problem)


def pose(region: Region, weighting: Weighting, n: int, dtype: DTypeLike) -> Posed:
    """Poses a single problem, at x = 0. Bad input is replaced, and gets a status."""
    x = jnp.zeros(n, dtype)
    objective, status = Objective.of_distance(x, weighting)
    parts = parts_of(region, x)
    blocks, origin = _from_one_origin(Blocks.overlay(parts.blocks) if parts.blocks else NO_BLOCKS)
    bounds, status = parts.tightest_bounds(), first_failure(region._status(), status)
    if bounds is not None and not isinstance(region, Convex | Intersection):
        is_ordered = bounds[0] <= bounds[1]
        status = first_failure(status, status_if(~jnp.all(is_ordered), Status.EMPTY))
        bounds = jnp.where(is_ordered, bounds[0], 0), jnp.where(is_ordered, bounds[1], 0)
    rows = (
        DenseRows.of(*map(jnp.concatenate, zip(*parts.rows))) if parts.rows else DenseRows.none(x)
    )
    problem = Problem(objective, blocks, *(bounds or (x - jnp.inf, x + jnp.inf)), rows)
    problem = problem if origin is None else problem.measured_from(origin)
    return Posed(problem, status, origin, bounds, x)


def _from_one_origin(blocks: Blocks) -> tuple[Blocks, Array | None]:
    """Blocks that do not overlap are measured from their centres, which then cost no digits."""
    if blocks.are_overlaid or all(form.center is None for form in blocks.forms):
        return blocks, None
    origin = blocks.map(
        lambda form: jnp.zeros_like(form.half) if form.center is None else form.center
    )
    return blocks.transform(lambda form: form._replace(center=None)), origin


def solution_of(posed: Posed, outcome: Outcome, region: Region) -> Solution:
    """The `Solution` in the user's terms."""
    point, objective = posed.restore_within_bounds(outcome.point), posed.problem.objective
    overflow = status_if(~jnp.all(jnp.isfinite(point)), Status.OVERFLOW)
    status = first_failure(posed.status, outcome.status, overflow)
    success, multiplier = status == 0, outcome.multiplier
    if posed.problem.blocks.is_negated.any():
        multiplier = jnp.where(posed.problem.blocks.is_negated, 0 - multiplier, multiplier)
    if not has_multiplier_axis(region):
        multiplier = jnp.sum(multiplier)
    # A failed entry adds nothing to a gradient, whether or not the user masks it.
    results = (point, objective.length(outcome.point - objective.x), multiplier)
    point, distance, multiplier = select(success, results, lax.stop_gradient(results))
    bound = outcome.lower_bound
    if posed.origin is not None:
        # Moving the origin rounds `x` and the bounds.
        moved = jnp.where(posed.origin == 0, 0, jnp.abs(objective.x) + jnp.abs(outcome.point))
        bound -= epsilon(point.dtype) * norm(jnp.sqrt(objective.diagonal()) * moved)
    bound = jnp.where(success, jnp.minimum(bound, distance), bound)
    return Solution(
        point=point,
        distance=distance,
        multiplier=multiplier,
        deviation=lax.stop_gradient(region)._violation(lax.stop_gradient(point)),
        steps=outcome.steps.astype(jnp.int32),
        status=status.astype(jnp.int32),
        lower_bound=lax.stop_gradient(jnp.where((posed.status == 0) & (bound > 0), bound, 0)),
        certified=outcome.certified & success,
    )
