"""What the search knows after some attempts, and which of two points is the better."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import epsilon
from jaxquad._problem.problem import Problem
from jaxquad._solvers.local import kkt
from jaxquad._solvers.search.attempt import Finding
from jaxquad._solvers.search.singular import Restriction


class Stage(enum.IntEnum):
    """The numbers of the first starts. Later ones are spread over where a better point could be."""

    FAST_PATH = 0
    QUADRICS_ALONE = 1
    LOWEST_POINT = 2


class Incumbent(NamedTuple):
    """The best point so far; until one is feasible, the latest."""

    candidate: kkt.Candidate  # With multipliers for the rows of `singular.restrict` too.
    restriction: Restriction
    is_feasible: Array
    is_stationary: Array
    uncertainty: Array  # How much it may owe to violating the constraints within the tolerance.

    @staticmethod
    def of(problem: Problem, restriction: Restriction, finding: Finding) -> "Incumbent":
        candidate, is_feasible, is_stationary, *_ = finding
        values, sizes = problem.constraints(candidate.v).values, problem.terms(candidate.v).values
        violations = jnp.abs(values) + epsilon(values.dtype) * sizes
        # Near a tangency, a violation gains twice its product with the multiplier. Allow double.
        owed = 4 * jnp.sum(jnp.abs(candidate.multipliers[: len(values)]) * violations)
        return Incumbent(candidate, restriction, is_feasible, is_stationary, owed)

    def beats(self, old: "Incumbent", problem: Problem, tol: Array) -> Array:
        v, before = self.candidate.v, old.candidate.v
        change = problem.objective.rise(before, v) + self.uncertainty - old.uncertainty
        # A tie goes to the earlier start, so that rounding does not choose.
        noise = tol * jnp.sum(jnp.where(v == before, 0, jnp.abs(problem.objective.gradient(v) * v)))
        is_lower = change < -noise - jnp.minimum(self.uncertainty, old.uncertainty)
        is_as_sound = self.is_feasible & (self.is_stationary == old.is_stationary)
        return (
            ~old.is_feasible | (self.is_stationary & ~old.is_stationary) | (is_as_sound & is_lower)
        )


class History(NamedTuple):
    best: Incumbent
    least: Array  # A bound on the objective's rise; infinite if the set is empty.
    number: Array  # Of the next start.
    last_number: Array
    endpoint: Array  # Of the latest attempt.
    suggestion: Restriction  # The latest one.
    is_suggested: Array  # Whether it is tried next.
    is_proved: Array
    is_done: Array
    steps: Array
