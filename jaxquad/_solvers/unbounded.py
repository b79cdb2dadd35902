"""The proof that a convex cost has no least value: a point of the set, and a ray from it.

Both are projections. The nearest point to 0 shows that the set has one, or proves it empty. And the
cost falls for ever exactly if the steepest way down has a part within the set's endless directions.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.gathering import where_needed
from jaxquad._numerics import largest, unit_of
from jaxquad._problem import recession
from jaxquad._problem.objective import Objective
from jaxquad._problem.outcome import Effort, Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.verdict import is_feasible
from jaxquad._solvers import convex
from jaxquad._solvers.conic.program import Program
from jaxquad._solvers.conic.units import Units

# How many of the entries that have failed are examined together.
CHUNK = 64


class _Evidence(NamedTuple):
    point: Array
    ray: Array
    is_empty: Array
    is_bounded: Array  # Whether the set has a point, and no ray along which the cost falls.


def examine(
    is_open: Array, outcome: Outcome, problem: Problem, tol: Array, effort: Effort
) -> Outcome:
    """`outcome`, with the evidence for the checker where it `is_open`."""
    zeros = jnp.zeros_like(outcome.point)
    find = where_needed(functools.partial(_find, effort.max_steps), CHUNK)
    nothing = _Evidence(zeros, zeros, is_open & False, ~is_open)
    point, ray, is_empty, is_bounded = find(is_open, nothing, problem, tol)
    if problem.is_convex:
        bound = jnp.where(is_bounded, outcome.lower_bound, -jnp.inf)
        outcome = outcome._replace(
            has_converged=outcome.has_converged & is_bounded, lower_bound=bound
        )
    assert outcome.minimizer is not None
    falls = jnp.any(ray != 0)
    value = jnp.where(
        falls, lax.stop_gradient(problem).objective.value(point), outcome.minimizer.value
    )
    return outcome._replace(
        point=jnp.where(falls, point, outcome.point),
        has_converged=outcome.has_converged & ~falls,
        minimizer=outcome.minimizer._replace(value=value),
        ray=ray,
    ).or_empty(is_empty)


def _find(max_steps: int | None, _: _Evidence, problem: Problem, tol: Array) -> _Evidence:
    slope, columns = problem.objective.slope, Units.of(Program.of(problem, True)).columns
    assert slope is not None
    origin = Objective(problem.x, 1 / columns**2)
    nearest = convex.solve(problem._replace(objective=origin), tol, Effort(max_steps))
    down = -slope * columns
    from_below = origin._replace(x=down / unit_of(largest(down)) * columns)
    endless = recession.of(problem)._replace(objective=from_below)
    found = convex.find(endless, tol, Effort(max_steps, needs_proof=False))

    def is_long(direction: Array) -> Array:
        """What is left of the way down within a bounded set is rounding."""
        return largest(direction / columns) > tol

    # Where cones only touch along a ray, the method's last steps may slide down it to the apex.
    # The witness is from before those.
    is_point = is_long(found.point) & is_feasible(endless, found.point, tol)
    ray = jnp.where(is_point, found.point, found.proposal.witness.v)
    is_bounded = nearest.has_converged & found.is_stationary & ~is_long(ray)
    # Any point of the set and any endless direction will do, even if they are not the nearest.
    is_ray = is_long(ray) & is_feasible(endless, ray, tol)
    is_ray &= is_feasible(problem, nearest.point, tol)
    is_empty = nearest.lower_bound == jnp.inf
    return _Evidence(nearest.point, jnp.where(is_ray, ray, 0), is_empty, is_bounded)
