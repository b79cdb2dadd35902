"""The fast path for one quadric and a box: Newton's method on a predicted set of active bounds.

It keeps `I + mu B` positive definite on the free coordinates, which is where the dual function is
finite, so it heads for the point that has a proof. Where it fails, the search takes over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching import loop
from jaxquad._kernels.reductions import reduce
from jaxquad._numerics import divide, select
from jaxquad._solvers.nearest import kkt, systems
from jaxquad._solvers.problem import Problem

MAX_STEPS = 25
PREDICTION_STEPS = 12


class _State(NamedTuple):
    v: Array  # May be outside the box, which tells the next prediction where the bounds are.
    mu: Array
    trust: Array  # The share of the curvature that the matrix takes; below 1 after it failed.
    converged: Array
    steps: Array


def solve(problem: Problem, tol: Array, max_steps: int) -> tuple[kkt.Candidate, Array, Array]:
    """A candidate, whether it meets the optimality conditions, and the number of steps."""
    form = problem.blocks.only()

    def candidate_at(v: Array, mu: Array) -> kkt.Candidate:
        return kkt.Candidate.at(problem, problem.clip(v))._replace(m=mu[None])

    def step(state: _State) -> _State:
        target, mu = _predict(problem, state.v, state.mu)
        free = (problem.lower < target) & (target < problem.upper)
        v = jnp.where(free, state.v, problem.clip(target))
        normal = form.normal(v)
        nothing = jnp.zeros(1, v.dtype)
        terms = systems.Terms(
            free, jnp.ones_like(v), state.trust * mu[None], normal, nothing, nothing[:0]
        )
        system = systems.factorize(problem, terms)
        descent = system.solve(jnp.where(free, problem.x - v - mu * normal, 0))
        response = system.solve(jnp.where(free, normal, 0))
        dmu = divide(form.value(v) / 2 + jnp.sum(normal * descent), jnp.sum(normal * response))
        v, mu = v + descent - dmu * response, mu + dmu

        converged = kkt.is_solution(problem, candidate_at(v, mu), tol)
        moved = _State(v, mu, jnp.minimum(2 * state.trust, 1), converged, state.steps + 1)
        retry = state._replace(trust=state.trust / 4, steps=state.steps + 1)
        return select(system.is_positive() & jnp.isfinite(mu), moved, retry)

    zero = jnp.zeros_like(tol)
    state = _State(problem.clip(problem.x), zero, zero + 1, zero > 0, zero.astype(jnp.int32))
    limit = min(max_steps, MAX_STEPS)
    state = loop(lambda state: ~state.converged & (state.steps < limit), step, state)
    return candidate_at(state.v, state.mu), state.converged, state.steps


def _predict(problem: Problem, v: Array, mu: Array) -> tuple[Array, Array]:
    """The unclipped solution and the multiplier of a model: a flat surface, a diagonal Hessian.

    The model's Psi is piecewise linear and falling in the multiplier, and costs O(n) to evaluate.
    """
    form = problem.blocks.only()
    normal, psi = form.normal(v), form.value(v)
    diagonal = jnp.maximum(1 + mu * form.diagonal(), 0.01)
    start, speed = v - (v - problem.x) / diagonal, normal / diagonal
    # Each coordinate is free for multipliers between these two.
    ends = [divide(start - bound, speed) for bound in (problem.lower, problem.upper)]
    enters, leaves = jnp.minimum(*ends), jnp.maximum(*ends)
    moves = enters < leaves

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        mu, low, high, _, count = state
        is_free = moves & (enters <= mu) & (mu <= leaves)
        change, slope, next_up, next_down = reduce(
            sums=[
                normal * (problem.clip(start - mu * speed) - v),
                jnp.where(is_free, normal * speed, 0),
            ],
            peaks=[
                jnp.where(moves & (enters > mu), -enters, -jnp.inf),
                jnp.where(moves & (leaves < mu), leaves, -jnp.inf),
            ],
        )
        value = psi / 2 + change
        low, high = jnp.where(value > 0, mu, low), jnp.where(value > 0, high, mu)
        # With no free coordinate the model is flat: go to where the next one comes free.
        trial = jnp.where(
            slope > 0, mu + divide(value, slope), jnp.where(value > 0, -next_up, next_down)
        )
        trial = jnp.where((low <= trial) & (trial <= high), trial, (low + high) / 2)
        trial = jnp.where(jnp.isfinite(trial) & (value != 0), trial, mu)
        return trial, low, high, jnp.abs(trial - mu) > 1e-3 * jnp.abs(mu), count + 1

    state: tuple[Array, ...] = (mu, mu - jnp.inf, mu + jnp.inf, mu == mu, jnp.zeros((), jnp.int32))
    mu = loop(lambda s: s[3] & (s[4] < PREDICTION_STEPS), step, state)[0]
    return start - mu * speed, mu
