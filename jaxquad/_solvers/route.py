"""The one place that chooses how a problem with bounds, rows or several quadrics is solved.

It chooses when tracing, from what the constructors promise, so a program holds one route alone.
"""

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import tolerance
from jaxquad._problem import verdict
from jaxquad._problem.objective import Objective
from jaxquad._problem.outcome import Effort, Method, Outcome, as_status, join_blockwise
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solution import Status
from jaxquad._solvers import convex, search
from jaxquad._solvers.local import separable


def solve(problem: Problem, method: Method | None, tol: Array | None, effort: Effort) -> Outcome:
    if method is not None:
        return method._solve(problem, tol, effort.max_steps)
    dtype, blocks = problem.x.dtype, problem.blocks
    tol = tolerance(tol, dtype)
    is_coupled = problem.has_rows or problem.objective.metric is not None or blocks.are_overlaid
    if not (is_coupled or blocks.count):
        return _clipped(problem)
    if not is_coupled and blocks.count > 1:
        return _block_by_block(problem, tol, effort)
    if separable.applies(problem):
        return convex.solve(problem, convex.SEPARABLE, tol, effort)
    if problem.is_convex:
        return convex.solve(problem, convex.COUPLED, tol, effort)
    return search.solve(problem, tol, effort)


def _clipped(problem: Problem) -> Outcome:
    point, zero = problem.clip(problem.x), jnp.zeros((), jnp.int32)
    bound = problem.objective.length(point - problem.x) * (1 - verdict.rounding(point))
    return Outcome(point, point[:0], zero, zero == 0, bound, as_status(Status.OVERFLOW))


def _block_by_block(problem: Problem, tol: Array, effort: Effort) -> Outcome:
    """A box does not couple the blocks of a product. Each takes its share of a constant cost."""
    objective = problem.objective
    share = None if objective.constant is None else objective.constant / problem.blocks.count
    vectors = {
        name: a for name, a in objective._replace(constant=None)._asdict().items() if a is not None
    }

    def solve_block(form: Form, lower: Array, upper: Array, *parts: Array) -> Outcome:
        own = Problem.on(form, Objective(**dict(zip(vectors, parts)), constant=share))
        outcome = solve(own._replace(lower=lower, upper=upper), None, tol, effort)
        return outcome._replace(multiplier=outcome.multiplier[0])

    outcomes = problem.blocks.map(solve_block, problem.lower, problem.upper, *vectors.values())
    return join_blockwise(outcomes, is_cost=objective.slope is not None)
