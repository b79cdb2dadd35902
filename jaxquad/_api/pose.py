"""From a point, a set and weights to a solver's `Problem`, and back."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxquad._api.parts import has_multiplier_axis, parts_of
from jaxquad._numerics import epsilon, finite_or, norm, select, with_value
from jaxquad._problem import verdict
from jaxquad._problem.blocks import NO_BLOCKS, Blocks
from jaxquad._problem.objective import Objective, Weighting
from jaxquad._problem.outcome import Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._problem.whitening import keep_on_bounds, keep_unmoved
from jaxquad._sets.base import Region
from jaxquad._sets.form import Form
from jaxquad._sets.intersection import Intersection, LinearSet
from jaxquad._solution import Solution, Status, first_failure, status_if
from jaxquad._tolerances import rounding, tolerance


class Posed(NamedTuple):
    """A problem as the user gave it, and as solvers see it: in the coordinates `x - origin`."""

    given: Problem
    problem: Problem
    origin: Array | None
    status: Array  # What is wrong with the input.
    # Whether bounds cross, a row of zeros cannot be met, or a norm's radius is below its least
    # residual. No solver then runs.
    is_empty: Array
    traits: "_Traits"

    def at(self, x: Array) -> "Posed":
        """The same set, with `x` as the point to project."""
        is_bad = ~jnp.all(jnp.isfinite(x))
        status = first_failure(status_if(is_bad, Status.NONFINITE_POINT), self.status)
        x = finite_or(x, 0)
        problem = self.problem.at(x if self.origin is None else x - self.origin)
        return self._replace(given=self.given.at(x), problem=problem, status=status)

    @property
    def is_solvable(self) -> Array:
        return (self.status == 0) & ~self.is_empty

    def restore(self, v: Array) -> Array:
        """A point of the problem in the user's coordinates."""
        return v if self.origin is None else v + self.origin

    def restore_within_bounds(self, v: Array) -> Array:
        """`restore`, except that rounding moves no coordinate off its bound, or across it."""
        point = self.restore(v)
        if self.origin is not None and self.problem.blocks.is_solid.any():
            point = keep_unmoved(point, self.given.x, v == self.problem.x)
        return keep_on_bounds(point, self.given, v, self.problem) if self.has_bounds else point

    @property
    def has_bounds(self) -> bool:
        return self.traits.has_bounds

    def distance(self, v: Array, point: Array) -> Array:
        """From `x` to `v`, which is `point` in the user's coordinates."""
        move = v - self.problem.x
        if self.origin is not None:  # The smaller coordinates have more digits left for the move.
            move = with_value(move, jnp.where(abs(point) < abs(v), point - self.given.x, move))
        return self.problem.objective.length(move)

    def restore_outcome(self, outcome: Outcome) -> Outcome:
        """The evidence in the user's coordinates."""
        bound, objective = outcome.lower_bound, lax.stop_gradient(self.problem.objective)
        if self.origin is not None and objective.is_cost:
            sizes = objective.gradient_size(lax.stop_gradient(outcome.point))
            bound -= rounding(bound) * jnp.sum(
                finite_or(sizes, 0) * jnp.abs(lax.stop_gradient(self.origin))
            )
        elif self.origin is not None:
            # Moving the origin rounds `x` and the bounds.
            moved = jnp.abs(objective.x) + jnp.abs(finite_or(lax.stop_gradient(outcome.point), 0))
            moved = jnp.where(self.origin == 0, 0, jnp.sqrt(objective.diagonal()) * moved)
            bound -= epsilon(bound.dtype) * norm(moved)
        # The box alone loses nothing by that.
        if self.origin is not None and self.has_bounds and not objective.is_cost:
            given = lax.stop_gradient(self.given)
            to_box = norm(jnp.sqrt(objective.least_curvature()) * (given.clip(given.x) - given.x))
            bound = jnp.maximum(bound, to_box * (1 - rounding(bound)))
        point = self.restore_within_bounds(outcome.point)
        return outcome._replace(point=point, lower_bound=bound).or_empty(self.is_empty)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Traits:
    has_bounds: bool


def pose(region: Region, weighting: Weighting, n: int, dtype: DTypeLike) -> Posed:
    """Poses a single projection, at x = 0. Bad input is replaced, and gets a status."""
    return pose_objective(region, *Objective.of_distance(jnp.zeros(n, dtype), weighting))


def pose_objective(region: Region, objective: Objective, status: Array) -> Posed:
    """`status` says what is wrong with the objective."""
    x = objective.x
    parts = parts_of(region, x)
    bounds, bounds_cross = parts.tightest_bounds(), jnp.zeros((), bool)
    if bounds is not None and (
        len(parts.bounds) > 1 or not isinstance(region, LinearSet | Intersection)
    ):
        is_ordered = bounds[0] <= bounds[1]
        bounds_cross = ~jnp.all(is_ordered)
        bounds = jnp.where(is_ordered, bounds[0], 0), jnp.where(is_ordered, bounds[1], 0)
    rows = (
        DenseRows.of(*map(jnp.concatenate, zip(*parts.rows))) if parts.rows else DenseRows.none(x)
    )
    blocks = Blocks.overlay(parts.blocks) if parts.blocks else NO_BLOCKS
    given = Problem(objective, blocks, *(bounds or (x - jnp.inf, x + jnp.inf)), rows)
    is_empty = bounds_cross | rows.has_impossible_row() if parts.rows else bounds_cross
    if blocks.has_factor.any():
        is_empty |= jnp.any(lax.stop_gradient(blocks).map(_is_out_of_reach))
    blocks, origin = _from_one_origin(blocks)
    problem = given if origin is None else given._replace(blocks=blocks).measured_from(origin)
    status = first_failure(region._status(), status)
    return Posed(given, problem, origin, status, is_empty, _Traits(bounds is not None))


def _is_out_of_reach(form: Form) -> Array:
    if form.norm is None or not form.is_fitted or form.traits.is_negated:
        return jnp.zeros((), bool)
    return form.norm.exceeds(form.radius())


def _from_one_origin(blocks: Blocks) -> tuple[Blocks, Array | None]:
    """Blocks that do not overlap are measured from their centres, which then cost no digits."""
    if blocks.are_overlaid or all(form.center is None for form in blocks.forms):
        return blocks, None
    origin = blocks.map(
        lambda form: jnp.zeros_like(form.half) if form.center is None else form.center
    )
    return blocks.transform(lambda form: form._replace(center=None)), origin


def point_of(posed: Posed, outcome: Outcome, tol: Array | None, is_turned: bool) -> Array:
    """The point of `solution_of`, or NaN unless that succeeds."""
    restored, tol = posed.restore_outcome(outcome), tolerance(tol, outcome.point.dtype)
    success = verdict.succeeds(posed.given, posed.status, restored, tol, is_turned)
    return jnp.where(success, restored.point, jnp.nan)


def solution_of(
    posed: Posed, outcome: Outcome, region: Region, tol: Array | None, is_turned: bool
) -> Solution:
    """The `Solution` in the user's terms, with the checker's claims. See `verdict.check`."""
    restored, tol = posed.restore_outcome(outcome), tolerance(tol, outcome.point.dtype)
    claims = verdict.check(posed.given, posed.status, restored, tol, is_turned)
    success, multiplier = claims.status == 0, outcome.multiplier
    if posed.problem.blocks.is_negated.any():
        multiplier = jnp.where(posed.problem.blocks.is_negated, 0 - multiplier, multiplier)
    if posed.problem.blocks.is_free.any():
        multiplier = multiplier[~posed.problem.blocks.is_free]
    if not has_multiplier_axis(region):
        multiplier = jnp.sum(multiplier)
    # A failed entry adds nothing to a gradient, whether or not the user masks it.
    results = (restored.point, posed.distance(outcome.point, restored.point), multiplier)
    point, distance, multiplier = select(success, results, lax.stop_gradient(results))
    bound = jnp.where(success, jnp.minimum(claims.lower_bound, distance), claims.lower_bound)
    return Solution(
        point=point,
        distance=distance,
        multiplier=multiplier,
        deviation=lax.stop_gradient(region)._violation(lax.stop_gradient(point)),
        steps=outcome.steps.astype(jnp.int32),
        status=claims.status,
        lower_bound=lax.stop_gradient(bound),
        certified=claims.certified,
    )
