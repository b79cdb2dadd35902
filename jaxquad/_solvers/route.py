"""The one door to the solvers for a problem with bounds or rows, or for a chosen method."""

from jax import Array

from jaxquad._problem.outcome import Effort, Method, Outcome
from jaxquad._problem.problem import Problem
from jaxquad._solvers import primal_dual


def solve(problem: Problem, method: Method | None, tol: Array | None, effort: Effort) -> Outcome:
    if method is None:
        return primal_dual.solve(problem, tol, effort)
    return method._solve(problem, tol, effort.max_steps)
