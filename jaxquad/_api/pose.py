"""From a point, a set and weights to a solver's `Problem`, and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxquad._numerics import epsilon, finite_or, norm, select
from jaxquad._problem.blocks import NO_BLOCKS, Blocks, over_group
from jaxquad._problem.objective import Objective, Weighting
from jaxquad._problem.outcome import Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._problem.whitening import keep_on_bounds, keep_unmoved
from jaxquad._sets.base import Region
from jaxquad._sets.convex import Box, Polytope
from jaxquad._sets.intersection import Intersection, Surface
from jaxquad._sets.product import Product
from jaxquad._sets.solid import Solid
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
    surface, convex = region, region
    if isinstance(region, Intersection):
        surface, convex = region.surface, region.convex
    x = jnp.zeros(n, dtype)
    objective, status = Objective.of_distance(x, weighting)
    blocks, origin = _blocks_of(surface)
    bounds = convex._bounds(x) if isinstance(convex, Box | Polytope) else None
    rows = (
        DenseRows.of(*convex._rows(x.dtype)) if isinstance(convex, Polytope) else DenseRows.none(x)
    )
    problem = Problem(objective, blocks, *(bounds or (x - jnp.inf, x + jnp.inf)), rows)
    problem = problem if origin is None else problem.measured_from(origin)
    return Posed(problem, first_failure(region._status(), status), origin, bounds, x)


def is_product(region: Region) -> bool:
    return isinstance(_distributed(region), Product)


def _distributed(surface: Region) -> Region:
    """A solid of a product as a product of solids; anything else as it is."""
    if not (isinstance(surface, Solid) and isinstance(surface.quadric, Product)):
        return surface
    groups = tuple(surface._of(quadric=group) for group in surface.quadric.groups)
    return Product._of(groups=groups, group_of_block=surface.quadric.group_of_block)


def _blocks_of(region: Region) -> tuple[Blocks, Array | None]:
    surface = _distributed(region)
    if not isinstance(surface, Surface):
        return NO_BLOCKS, None
    if not isinstance(surface, Product):
        return Blocks.of(surface._form()), surface._origin()

    def origin_of(block: Surface) -> Array:
        origin = block._origin()
        return jnp.zeros_like(block._form().half) if origin is None else origin

    layout = surface._layout()
    forms = tuple(over_group(lambda quadric: quadric._form(), group) for group in surface.groups)
    return Blocks(forms, layout), layout.join([over_group(origin_of, g) for g in surface.groups])


def solution_of(posed: Posed, outcome: Outcome, region: Region) -> Solution:
    """The `Solution` in the user's terms."""
    point, objective = posed.restore_within_bounds(outcome.point), posed.problem.objective
    overflow = status_if(~jnp.all(jnp.isfinite(point)), Status.OVERFLOW)
    status = first_failure(posed.status, outcome.status, overflow)
    success, multiplier = status == 0, outcome.multiplier
    if posed.problem.blocks.is_negated.any():
        multiplier = jnp.where(posed.problem.blocks.is_negated, 0 - multiplier, multiplier)
    if not is_product(getattr(region, "surface", region)):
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
