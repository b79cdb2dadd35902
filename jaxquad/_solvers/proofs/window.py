"""Where a point must lie to be better than the best so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide
from jaxquad._problem.problem import Problem
from jaxquad._solvers.proofs.parabolas import least_of_parabolas
from jaxquad._tolerances import rounding


def least_rise(problem: Problem) -> Array:
    """The bound on the objective's rise that the bounds alone give: 0, but for rounding."""
    lowest, objective = problem.lowest(), problem.objective
    if not objective.is_cost:
        return jnp.zeros_like(lowest[0])
    noise = rounding(lowest) * objective.gradient_size(lowest)
    moves = (problem.lower - lowest, problem.upper - lowest)
    return least_of_parabolas(
        objective.gradient(lowest), noise, objective.least_curvature(), *moves
    )


class Window(NamedTuple):
    """A box and a ball around `problem.lowest()` that hold every point with a lower objective."""

    lower: Array
    upper: Array
    radius: Array  # In the norm of the weights.

    @staticmethod
    def below(problem: Problem, rise: Array) -> "Window":
        """The window in which the objective rises by at most `rise`, which may be infinite."""
        lowest, objective = problem.lowest(), problem.objective
        budget = (rise - least_rise(problem)) * (1 + 4 * rounding(rise))
        is_finite = budget < jnp.inf
        budget = jnp.where(is_finite, jnp.maximum(budget, 0), 0)
        slope, weights = objective.gradient(lowest), objective.least_curvature()

        def reach(slope: Array) -> Array:
            """The root of `weights t**2 / 2 + slope t = budget`."""
            root = jnp.hypot(slope, jnp.sqrt(2 * budget) * jnp.sqrt(weights))
            t = jnp.where(
                slope > 0, divide(2 * budget, root + slope), divide(root - slope, weights)
            )
            t = t + rounding(t) * (t + jnp.abs(lowest))
            return jnp.where(is_finite & ((slope > 0) | (weights > 0)), t, jnp.inf)

        lower, upper = problem.clip(lowest - reach(-slope)), problem.clip(lowest + reach(slope))
        return Window(lower, upper, jnp.where(is_finite, jnp.sqrt(2 * budget), jnp.inf))

    def largest_square(self, problem: Problem, v: Array, diagonal: Array) -> Array:
        """The most that `t' diag(diagonal) t` can be, for `v + t` in the window."""
        in_box, in_ball = self._squares(problem, v, diagonal)
        return jnp.fmin(jnp.sum(in_box), jnp.max(in_ball))

    def largest_squares(self, problem: Problem, v: Array, diagonals: Array) -> Array:
        """The same for each block."""
        return problem.blocks.map(
            lambda _, in_box, in_ball: jnp.fmin(jnp.sum(in_box), jnp.max(in_ball)),
            *self._squares(problem, v, diagonals),
        )

    def _squares(self, problem: Problem, v: Array, diagonal: Array) -> tuple[Array, Array]:
        """Each coordinate's term at the side of the box, and with the whole ball to itself."""
        weights = problem.objective.least_curvature()
        diameter = self.radius + jnp.sqrt(jnp.sum(weights * (v - problem.lowest()) ** 2))
        in_ball = diameter**2 / weights if not problem.objective.is_cost else v + jnp.inf
        in_box = jnp.maximum(v - self.lower, self.upper - v) ** 2
        in_box, in_ball = (
            jnp.where(diagonal > 0, diagonal * jnp.tile(a, len(diagonal) // len(v)), 0)
            for a in (in_box, in_ball)
        )
        return in_box, in_ball
