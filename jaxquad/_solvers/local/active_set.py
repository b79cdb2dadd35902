"""The fast path for one quadric in a box: Newton's method on a predicted set of active bounds.

It keeps `H + mu B` positive definite on the free coordinates, which is where the dual function is
finite, so it heads for the point that has a proof. Where it fails, the search takes over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._algebra.bisection import Bracket, RootSearch, find_root
from jaxquad._batching.control import loop
from jaxquad._numerics import divide, epsilon, finite_or, largest, select
from jaxquad._problem import verdict
from jaxquad._problem.problem import Problem
from jaxquad._reductions import reduce
from jaxquad._solvers.local import kkt, newton, tangents
from jaxquad._solvers.local.cholesky import Hessian
from jaxquad._tolerances import regularization

# About five steps are usual. A run that needs five times as many is cycling.
MAX_STEPS = 25
PREDICTION_STEPS = 12
# The model keeps at least this share of the objective's curvature, so that it stays convex.
LEAST_CURVATURE = 0.01
# The prediction has only to tell which bounds are active, so its multiplier needs few digits.
PREDICTION_TOLERANCE = 1e-3


class State(NamedTuple):
    candidate: kkt.Candidate  # May be outside the box, which tells where the bounds are.
    trust: Array  # The share of the quadric's curvature in the matrix; below 1 after it failed.
    converged: Array
    steps: Array


def solve(problem: Problem, tol: Array, max_steps: Array) -> kkt.Proposal:
    found, _, converged, steps = iterate(problem, tol, max_steps)
    duals = tangents.residuals_of_norms(problem, found.v)
    return kkt.Proposal(found.v, found, duals, jnp.zeros_like(converged), steps)


def iterate(problem: Problem, tol: Array, max_steps: Array) -> State:
    zero = jnp.zeros_like(tol)
    start = kkt.Candidate.at(problem, problem.clip(problem.lowest()))
    state = State(start, zero + 1, zero > 0, zero.astype(jnp.int32))
    limit = jnp.minimum(max_steps, MAX_STEPS)
    state = loop(lambda s: ~s.converged & (s.steps < limit), _step, state, problem, tol)
    return state._replace(candidate=state.candidate.admissible(problem))


def _step(problem: Problem, tol: Array, state: State) -> State:
    proximal = _proximal_weights(problem)
    target, mu = _predict(problem, state.candidate, proximal)
    free = (problem.lower < target) & (target < problem.upper)
    v = jnp.where(free, state.candidate.v, problem.clip(target))
    values, jacobian = problem.constraints(v)
    hessian = Hessian(free, state.trust * mu, jacobian.normals, proximal)
    compliance = jnp.where(kkt.is_active(problem, mu), jnp.zeros_like(mu), jnp.inf)
    system, is_positive = newton.definite(problem, hessian, compliance)
    change = system.solve(problem.objective.gradient(v) + jacobian.transpose(mu), values)
    candidate = kkt.Candidate(v - change.v, mu - change.multipliers)

    admissible = candidate.admissible(problem)
    at = kkt.residuals(problem, admissible)
    converged = (kkt.error_of(problem, admissible, at) <= tol) & verdict.are_met(
        problem.violations(at.constraints.values), at.terms.values, tol
    )
    moved = State(candidate, jnp.minimum(2 * state.trust, 1), converged, state.steps + 1)
    retry = state._replace(trust=state.trust / 4, steps=state.steps + 1)
    return select(is_positive & jnp.isfinite(candidate.multipliers[0]), moved, retry)


def _proximal_weights(problem: Problem) -> Array:
    """The weights of a proximal term, for coordinates along which a cost is nearly linear."""
    slope = problem.objective.slope
    if slope is None:
        return jnp.zeros_like(problem.x)
    width = jnp.maximum(largest(finite_or(problem.upper - problem.lower, 0)), 1)
    least = regularization(width.dtype) * jnp.where(jnp.any(slope != 0), largest(slope), 1) / width
    return jnp.maximum(least - problem.objective.diagonal(), 0)


def _predict(problem: Problem, candidate: kkt.Candidate, proximal: Array) -> tuple[Array, Array]:
    """The unclipped solution and the multiplier of a model: a flat surface, a diagonal Hessian.

    The model's Psi is piecewise linear and falling in the multiplier, and costs O(n) to evaluate.
    """
    v, (mu,) = candidate
    (value,), (_, normal, _) = problem.constraints(v)
    weights = problem.objective.diagonal() + proximal
    diagonal = jnp.maximum(weights + mu * problem.blocks.diagonal(v), LEAST_CURVATURE * weights)
    start, speed = v - problem.objective.gradient(v) / diagonal, normal / diagonal
    # Each coordinate is free for multipliers between these two.
    ends = [divide(start - bound, speed) for bound in (problem.lower, problem.upper)]
    enters, leaves = jnp.minimum(*ends), jnp.maximum(*ends)
    moves = enters < leaves
    # A nearly linear cost crosses its whole range within a few digits of the multiplier.
    is_cost = problem.objective.is_cost
    tolerance = 4 * epsilon(v.dtype) if is_cost else PREDICTION_TOLERANCE

    def step(search: RootSearch) -> RootSearch:
        mu = search.trial
        change, slope, next_up, next_down = reduce(
            sums=[
                normal * (problem.clip(start - mu * speed) - v),
                jnp.where(moves & (enters <= mu) & (mu <= leaves), normal * speed, 0),
            ],
            peaks=[
                jnp.where(moves & (enters > mu), -enters, -jnp.inf),
                jnp.where(moves & (leaves < mu), leaves, -jnp.inf),
            ],
        )
        psi = value + change
        low, high = bracket = search.bracket.narrowed(mu, psi > 0)
        # With no free coordinate the model is flat: go to where the next one comes free.
        trial = jnp.where(
            slope > 0, mu + divide(psi, slope), jnp.where(psi > 0, -next_up, next_down)
        )
        trial = jnp.where((low <= trial) & (trial <= high), trial, (low + high) / 2)
        trial = jnp.where(jnp.isfinite(trial) & (psi != 0), trial, mu)
        is_moving = jnp.abs(trial - mu) > tolerance * jnp.abs(mu)
        return search._replace(trial=trial, bracket=bracket, is_done=~is_moving)

    mu = find_root(step, mu, Bracket(mu - jnp.inf, mu + jnp.inf), PREDICTION_STEPS).trial
    mu = jnp.maximum(mu, 0) if problem.is_inequality[0] else mu
    return start - mu * speed, mu[None]
