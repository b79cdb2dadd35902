"""The one door to the solvers for a problem with bounds or rows, or for a chosen method."""

from jax import Array

from jaxquad._problem.outcome import Effort, Method, Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.whitening import Whitening
from jaxquad._sets.intersection import Intersection
from jaxquad._solvers import primal_dual


def solve(problem: Problem, method: Method | None, tol: Array | None, effort: Effort) -> Outcome:
    if method is None:
        return primal_dual.solve(problem, tol, effort)
    whitening = Whitening.of(problem, has_bounds=method._region is Intersection)
    return whitening.restore_outcome(method._solve(whitening.problem, tol, effort.max_steps), tol)
