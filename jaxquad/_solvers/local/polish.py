"""The last digits of a local minimum: Newton's method on the active constraints.

The active set follows the iterates, as in Hintermueller, Ito and Kunisch's primal-dual method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import epsilon, largest, select
from jaxquad._problem import verdict
from jaxquad._problem.problem import Problem
from jaxquad._solvers.local import kkt, newton, tangents
from jaxquad._solvers.local.cholesky import Hessian
from jaxquad._tolerances import (
    coarse_snapping,
    fine_snapping,
    flush_tiny,
    infinite_multiplier,
    tie_damping,
)

# Two or three steps are usual; the rest are for changes of the active set.
MAX_STEPS = 12
# The verdict evaluates the constraints again, and may round them differently: so aim within `tol`.
AIM = 7 / 8


class State(NamedTuple):
    iterate: kkt.Candidate  # A coordinate beyond a bound is held there for the next step.
    best: kkt.Candidate
    error: Array  # In the stationarity of `best`; infinite until it is feasible.
    is_done: Array
    steps: Array


def polish(problem: Problem, start: kkt.Candidate, tol: Array, max_steps: Array) -> State:
    limit, zero = jnp.minimum(max_steps, MAX_STEPS), jnp.zeros((), jnp.int32)
    state = State(start, start.admissible(problem), jnp.full_like(tol, jnp.inf), zero > 0, zero)
    return loop(lambda s: ~s.is_done & (s.steps < limit), _step, state, problem, tol)


def _step(problem: Problem, tol: Array, state: State) -> State:
    state = state._replace(iterate=state.iterate._replace(v=flush_tiny(state.iterate.v)))
    candidate = state.iterate.admissible(problem)
    at = kkt.residuals(problem, candidate)
    planes = tangents.at(problem, candidate, tangents.duals_of(problem, candidate))
    stationarity = kkt.error_of(problem, candidate, at)
    is_balanced = tangents.are_balanced(problem, candidate, planes, tol)
    is_feasible = verdict.will_pass(problem, candidate.v, AIM * tol)
    # On an empty set, huge multipliers cancel, and their rounding drives the point so far off that
    # the conflict is lost in its terms.
    slope = jnp.maximum(largest(problem.objective.gradient_size(candidate.v)), 1)
    forces = kkt.slope_sizes(problem, at).transpose(jnp.abs(candidate.multipliers))
    has_diverged = largest(forces) > slope * infinite_multiplier(tol.dtype)
    is_feasible &= ~has_diverged
    error = jnp.where(is_feasible, jnp.where(is_balanced, stationarity, 1), jnp.inf)
    # The start is seldom as exact as one step makes it.
    is_settled = (stationarity <= tol) & is_balanced & (state.steps > 0)
    is_done = is_feasible & is_settled
    best, error = select(
        is_done | (error < state.error), (candidate, error), (state.best, state.error)
    )
    is_done |= has_diverged | state.is_done | ~jnp.isfinite(stationarity)

    def step() -> kkt.Candidate:
        # Across a thin norm, the tangents' normal is the better guess at the answer's.
        is_held = kkt.is_held(problem, candidate.v, planes.gradient)
        free = (candidate.v == state.iterate.v) & ~is_held
        gradient = jnp.where(is_settled, 0, at.gradient)
        active = kkt.is_active(problem, candidate.multipliers)
        active |= planes.constraints.values > epsilon(tol.dtype) * planes.terms.values
        here = planes._replace(gradient=gradient)
        return _newton_step(problem, state, candidate, here, free, active)

    return State(if_any(~is_done, step, candidate), best, error, is_done, state.steps + 1)


def _newton_step(
    problem: Problem,
    state: State,
    candidate: kkt.Candidate,
    at: kkt.Residuals,
    free: Array,
    active: Array,
) -> kkt.Candidate:
    (v, multipliers), eps = candidate, epsilon(candidate.v.dtype)
    values, sizes = at.constraints.values, at.terms.values
    hessian, compliance = face_terms(problem, candidate, at, free, active, tie_damping(v.dtype))
    # A residual that is only rounding would push the point off the constraints again.
    values = jnp.where(jnp.abs(values) <= eps * sizes / 2, 0, values)
    change = newton.indefinite(problem, hessian, compliance).solve(at.gradient, values)
    # A constraint whose terms all vanish at the answer is met only by an exact 0. Every other
    # step tries that, since a small coordinate may be real; the late ones, for any rounding error.
    v -= change.v
    coarse = jnp.full_like(v, coarse_snapping(v.dtype))
    noise = jnp.where(state.steps < MAX_STEPS // 2, 4 * fine_snapping(v.dtype), coarse)
    v = jnp.where((jnp.abs(v) < noise) & (state.steps % 2 == 0), 0, v)
    return kkt.Candidate(v, multipliers - change.multipliers)


def face_terms(
    problem: Problem,
    candidate: kkt.Candidate,
    at: kkt.Residuals,
    free: Array,
    active: Array,
    damping: Array | float,
) -> tuple[Hessian, Array]:
    """The Hessian and compliances of Newton's system, with the `active` constraints rigid.

    `damping`, a share of the curvature, keeps the matrix regular at a tie.
    """
    curvature = kkt.curvature_size(problem, kkt.without_norms(problem, candidate.multipliers))
    forces = kkt.force_sizes(problem, *candidate, kkt.slope_sizes(problem, at))
    force = largest(jnp.where(free, forces, 0))
    force = jnp.where(force > 0, force, 1) if problem.objective.is_cost else force
    stiffness = kkt.stiffness_of(force, candidate.v)
    if problem.objective.is_cost:  # A linear cost has no curvature of its own.
        curvature = jnp.maximum(curvature, stiffness)
    hessian = Hessian(
        free, candidate.multipliers, at.constraints.jacobian.normals, damping * curvature
    )
    # Each step leaves this share of the change in a multiplier as a violation.
    return hessian, jnp.where(
        active, newton.least_compliance(problem, hessian, at.terms, stiffness), jnp.inf
    )
