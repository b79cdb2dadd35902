"""The Karush-Kuhn-Tucker conditions of a `Problem`.

The Lagrangian is `f(v) + multipliers'constraints(v)`. A block's constraint is Psi / 2, so its
multiplier is the `mu` of `distance**2 + mu * Psi`. Bounds need no multipliers of their own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide, epsilon, largest
from jaxquad._problem.problem import Constraints, Problem


class Candidate(NamedTuple):
    v: Array
    multipliers: Array

    @staticmethod
    def at(problem: Problem, v: Array) -> "Candidate":
        return Candidate(v, jnp.zeros(len(problem.is_inequality), v.dtype))

    def admissible(self, problem: Problem) -> "Candidate":
        """The nearest candidate within the bounds whose multipliers have the right signs."""
        is_wrong = problem.is_inequality & (self.multipliers < 0)
        return Candidate(problem.clip(self.v), jnp.where(is_wrong, 0, self.multipliers))


class Residuals(NamedTuple):
    """The conditions at a candidate, each beside the size of its own terms."""

    gradient: Array  # Of the Lagrangian.
    gradient_size: Array
    constraints: Constraints
    terms: Constraints


def residuals(problem: Problem, candidate: Candidate) -> Residuals:
    v, multipliers = candidate
    constraints, terms = problem.constraints(v), problem.terms(v)
    return Residuals(
        problem.objective.gradient(v) + constraints.jacobian.transpose(multipliers),
        problem.objective.gradient_size(v) + terms.jacobian.transpose(jnp.abs(multipliers)),
        constraints,
        terms,
    )


def force_scale(problem: Problem, v: Array, at: Residuals) -> Array:
    """What each entry of the gradient is compared with: its terms, and the rounding of `v`."""
    objective = problem.objective
    # Where all the terms vanish, only a force that the objective would not notice is left.
    weights, pull = objective.diagonal(), objective.gradient_size(v)
    floor = jnp.sqrt(weights) * largest(divide(pull, jnp.sqrt(weights)))
    floor = floor if objective.slope is None else largest(pull)
    return at.gradient_size + objective.apply_absolute(v) + epsilon(v.dtype) * floor


def is_held(problem: Problem, v: Array, gradient: Array) -> Array:
    """Which coordinates a bound holds back."""
    presses = ((v <= problem.lower) & (gradient > 0)) | ((v >= problem.upper) & (gradient < 0))
    return presses | (problem.lower == problem.upper)


def is_active(problem: Problem, multipliers: Array) -> Array:
    return ~problem.is_inequality | (multipliers > 0)


def error(problem: Problem, candidate: Candidate, at: Residuals) -> Array:
    """The largest relative error in stationarity and complementarity, if admissible."""
    v, multipliers = candidate
    unbalanced = jnp.where(is_held(problem, v, at.gradient), 0, at.gradient)
    slack = jnp.where(problem.is_inequality & (multipliers > 0), at.constraints.values, 0)
    worst = jnp.maximum(
        largest(divide(unbalanced, force_scale(problem, v, at))),
        largest(divide(slack, at.terms.values)),
    )
    # A maximum may drop a NaN; a sum does not.
    return jnp.where(jnp.isfinite(jnp.sum(at.gradient_size)), worst, jnp.inf)


def curvature_size(problem: Problem, multipliers: Array) -> Array:
    """The size of the terms on the diagonal of the Lagrangian's Hessian."""
    bending = problem.block_multipliers(multipliers) * problem.blocks.diagonal(problem.x)
    return problem.objective.diagonal() + jnp.abs(bending)


def gershgorin_shift(problem: Problem, multipliers: Array, widths: Array) -> Array:
    """A diagonal that makes the constraints' Hessian semidefinite, by discs scaled by `widths`."""
    mu, diagonal = problem.block_multipliers(multipliers), problem.blocks.diagonal(problem.x)
    if all(form.is_diagonal for form in problem.blocks.forms):
        return -mu * diagonal
    radii = divide(problem.blocks.absolute().apply(widths), widths) - jnp.abs(diagonal)
    return jnp.abs(mu) * jnp.maximum(radii, 0) - mu * diagonal
