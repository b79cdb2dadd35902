"""From a point, a set and weights to a solver's `Problem`, and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxquad._kernels.blocks import NO_BLOCKS, Blocks, over_group
from jaxquad._kernels.linear import DenseRows, scale_bound
from jaxquad._numerics import finite_or, largest, matmul, norm, power_of_two, select, with_value
from jaxquad._sets.base import Region
from jaxquad._sets.convex import Box, Polytope
from jaxquad._sets.form import Form
from jaxquad._sets.intersection import Intersection
from jaxquad._sets.product import Product
from jaxquad._sets.quadric import Quadric
from jaxquad._solution import Solution, Status, first_failure, status_if
from jaxquad._solvers.problem import Outcome, Problem


class Posed(NamedTuple):
    """A `Problem` in the coordinates `(x - origin) * stretch`, where distances are plain."""

    problem: Problem
    status: Array  # The verdict on the inputs.
    origin: Array | None
    stretch: Array | None
    unit: Array  # The weighted length of a step of 1.
    bounds: tuple[Array, Array] | None

    def at(self, x: Array) -> "Posed":
        """The same set, with `x` as the point to project."""
        is_bad = ~jnp.all(jnp.isfinite(x))
        status = first_failure(status_if(is_bad, Status.NONFINITE_POINT), self.status)
        x = finite_or(x, 0) if self.origin is None else finite_or(x, 0) - self.origin
        x = x if self.stretch is None else x * self.stretch
        return self._replace(problem=self.problem._replace(x=x), status=status)

    def restore(self, v: Array) -> Array:
        """A point of the problem in the user's coordinates."""
        point = v if self.stretch is None else v / self.stretch
        return point if self.origin is None else point + self.origin

    def restore_within_bounds(self, v: Array) -> Array:
        """`restore`, except that rounding moves no coordinate off its bound, or across it."""
        point = self.restore(v)
        if self.bounds is None or point is v:
            return point
        lower, upper = self.bounds
        exact = jnp.where(v >= self.problem.upper, upper, jnp.clip(point, lower, upper))
        return with_value(point, jnp.where(v <= self.problem.lower, lower, exact))


def pose(region: Region, weights: Array | None, n: int, dtype: DTypeLike) -> Posed:
    """Poses a single problem, at x = 0. Bad input is replaced, and gets a status."""
    surface, convex = region, region
    if isinstance(region, Intersection):
        surface, convex = region.surface, region.convex
    x, status = jnp.zeros(n, dtype), region._status()
    blocks, origin = _blocks_of(surface)

    stretch, unit = None, jnp.ones((), dtype)
    if weights is not None:
        usable = (weights > 0) & (weights < jnp.inf)
        status = first_failure(status, status_if(~jnp.all(usable), Status.INVALID_WEIGHTS))
        stretch = jnp.sqrt(jnp.where(usable, weights, 1))
        unit = power_of_two(largest(stretch))
        stretch = stretch / unit
        blocks = blocks.transform(Form.stretched, stretch) if blocks.forms else blocks

    shift = jnp.zeros_like(x) if origin is None else origin
    factor = jnp.ones_like(x) if stretch is None else stretch
    bounds, linear = None, DenseRows.none(x)
    lower, upper = jnp.full(x.shape, -jnp.inf, x.dtype), jnp.full(x.shape, jnp.inf, x.dtype)
    if isinstance(convex, Box | Polytope):
        bounds = convex._bounds(x)
        lower, upper = (scale_bound(bound, factor, shift) for bound in bounds)
    if isinstance(convex, Polytope):
        G, h, A, b = convex._rows(x.dtype)
        h, b = h - matmul(G, shift), b - matmul(A, shift)
        linear = DenseRows.normalized(G / factor[None, :], h, A / factor[None, :], b)
    return Posed(Problem(x, blocks, lower, upper, linear), status, origin, stretch, unit, bounds)


def _blocks_of(surface: Region) -> tuple[Blocks, Array | None]:
    if isinstance(surface, Quadric):
        return Blocks.of(surface._form()), surface._origin()
    if not isinstance(surface, Product):
        return NO_BLOCKS, None

    def origin_of(quadric: Quadric) -> Array:
        origin = quadric._origin()
        return jnp.zeros_like(quadric._form().half) if origin is None else origin

    layout = surface._layout()
    forms = tuple(over_group(lambda quadric: quadric._form(), group) for group in surface.groups)
    return Blocks(forms, layout), layout.join([over_group(origin_of, g) for g in surface.groups])


def solution_of(posed: Posed, outcome: Outcome, region: Region) -> Solution:
    """The `Solution` in the user's terms."""
    point = posed.restore_within_bounds(outcome.point)
    overflow = status_if(~jnp.all(jnp.isfinite(point)), Status.OVERFLOW)
    status = first_failure(posed.status, outcome.status, overflow)
    success = status == 0
    distance = norm(outcome.point - posed.problem.x) * posed.unit
    multiplier = outcome.multiplier * posed.unit * posed.unit
    if not isinstance(getattr(region, "surface", region), Product):
        multiplier = jnp.sum(multiplier)
    # A failed entry adds nothing to a gradient, whether or not the user masks it.
    results = (point, distance, multiplier)
    point, distance, multiplier = select(success, results, lax.stop_gradient(results))
    bound = lax.stop_gradient(outcome.lower_bound * posed.unit)
    bound = jnp.where(success, jnp.minimum(bound, lax.stop_gradient(distance)), bound)
    return Solution(
        point=point,
        distance=distance,
        multiplier=multiplier,
        deviation=lax.stop_gradient(region)._violation(lax.stop_gradient(point)),
        steps=outcome.steps.astype(jnp.int32),
        status=status.astype(jnp.int32),
        lower_bound=jnp.where(posed.status == 0, bound, 0),
        certified=outcome.certified & success,
    )
