"""The one place that chooses how a problem with bounds, rows or several quadrics is solved.

It chooses when tracing, from what the constructors promise, so a program holds one route alone.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._problem import recession, squaring
from jaxquad._problem.outcome import Effort, Method, Outcome, as_status, join_blockwise
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solution import Status
from jaxquad._solvers import circular, convex, search, unbounded
from jaxquad._solvers.local import separable
from jaxquad._tolerances import gap_tolerance, rounding, tolerance


def solve(problem: Problem, method: Method | None, tol: Array | None, effort: Effort) -> Outcome:
    if method is not None:
        return method._solve(problem, tol, effort.max_steps)
    dtype, blocks = problem.x.dtype, problem.blocks
    tol = tolerance(tol, dtype)
    is_coupled = problem.has_rows or problem.objective.metric is not None or blocks.are_overlaid
    is_distance = not problem.objective.is_cost
    if is_distance and not is_coupled and blocks.is_free.all():
        return _clipped(problem)
    if not is_coupled and blocks.count > 1:
        return _block_by_block(problem, tol, effort)
    if separable.applies(problem):
        return convex.solve_separable(problem, tol, effort)
    if not is_coupled and circular.applies(problem, effort):
        return circular.solve(problem)
    if problem.is_convex:
        return convex.solve(problem, tol, effort)
    if blocks.has_cones:
        squared = squaring.as_quadrics(problem)
        return squaring.restore(problem, search.solve(squared, tol, effort))
    return search.solve(problem, tol, effort)


def minimize(problem: Problem, tol: Array, effort: Effort) -> Outcome:
    """`solve` for a cost, which may have no least value."""
    outcome = solve(problem, None, tol, effort)
    if not recession.may_exist(problem):
        return outcome
    if problem.is_convex:  # Far enough away, rounding makes any point seem stationary.
        is_bounded = jnp.isfinite(outcome.lower_bound)
        outcome = outcome._replace(has_converged=outcome.has_converged & is_bounded)
    is_open = ~(outcome.has_converged & jnp.isfinite(outcome.lower_bound))
    is_open |= _may_be_far_along_ray(*lax.stop_gradient((problem, outcome)), tol)
    is_open &= effort.is_valid & (outcome.lower_bound < jnp.inf)
    return unbounded.examine(is_open, outcome, problem, tol, effort)


def _may_be_far_along_ray(problem: Problem, outcome: Outcome, tol: Array) -> Array:
    """Whether a point that seems to be a minimum may just be far along a ray of an unbounded cost.

    Far from the origin, the cost's linear part can be lost in the rounding of its quadratic part,
    or in what a violation of the constraints by `tol` would gain. The forces then seem to balance.
    """
    objective, v = problem.objective, outcome.point
    assert objective.slope is not None
    linear, whole = (jnp.sum(jnp.abs(a * v)) for a in (objective.slope, objective.gradient_size(v)))
    gap = objective.value(v) - outcome.lower_bound
    share = gap_tolerance(tol)
    return (linear > 0) & ((linear < share**0.5 * whole) | (gap > share * linear))


def _clipped(problem: Problem) -> Outcome:
    point, zero = problem.clip(problem.x), jnp.zeros((), jnp.int32)
    bound = problem.objective.length(point - problem.x) * (1 - rounding(point))
    multipliers = jnp.zeros(problem.blocks.count, point.dtype)
    return Outcome(point, multipliers, zero, zero == 0, bound, as_status(Status.OVERFLOW))


def _block_by_block(problem: Problem, tol: Array, effort: Effort) -> Outcome:
    """A box does not couple the blocks of a product. Each takes its share of a constant cost."""
    objective = problem.objective
    share = None if objective.constant is None else objective.constant / problem.blocks.count
    names = [name for name in ("x", "weights", "slope") if getattr(objective, name) is not None]

    def solve_block(form: Form, lower: Array, upper: Array, *parts: Array) -> Outcome:
        fields: dict[str, Any] = dict(zip(names, parts), constant=share)
        own = Problem.on(form, objective._replace(**fields))
        own = own._replace(lower=lower, upper=upper)
        outcome = solve(own, None, tol, effort)
        return outcome._replace(multiplier=outcome.multiplier[0])

    vectors = [getattr(objective, name) for name in names]
    return join_blockwise(problem.blocks.map(solve_block, problem.lower, problem.upper, *vectors))
