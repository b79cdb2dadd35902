"""A convex problem in JAX alone: one interior-point descent, and a polish."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import default_tolerance, epsilon, largest, select
from jaxquad._problem import verdict
from jaxquad._problem.problem import Problem
from jaxquad._problem.scaling import in_own_units
from jaxquad._solvers.local import interior_point, kkt, newton
from jaxquad._solvers.local.polish import face_terms, polish

# The first product of a slack and its multiplier. With less, the point would crawl along the rows.
BARRIER = 10.0
# How small a slack or its multiplier must be, relatively, to tell which of the two vanishes.
CLEAR_ENOUGH = 1e-7
# With the quadrics this many times as stiff as the objective, the sets may only touch.
STIFF = 100
# A further descent goes on from where the last broke down, in units that suit that point.
DESCENTS = 3


class _State(NamedTuple):
    proposal: kkt.Proposal
    is_done: Array
    descents: Array


def solve(problem: Problem, tol: Array, max_steps: Array) -> kkt.Proposal:
    def goes_on(state: _State) -> Array:
        return ~state.is_done & (state.descents < DESCENTS) & (state.proposal.steps < max_steps)

    start, zero = problem.clip(problem.x), jnp.zeros((), jnp.int32)
    first = _State(
        kkt.Proposal(start, kkt.Candidate.at(problem, start), zero > 0, zero), zero > 0, zero
    )
    return loop(goes_on, lambda state: _descend(problem, tol, max_steps, state), first).proposal


def _descend(given: Problem, tol: Array, max_steps: Array, state: _State) -> _State:
    v, steps = state.proposal.witness.v, state.proposal.steps
    problem, scaling = in_own_units(given, v)
    # Most active sets are clear long before the last digit. Only a failure asks for them all.
    clarity = jnp.where(state.descents == 0, CLEAR_ENOUGH, jnp.zeros_like(tol))
    clarity = jnp.maximum(clarity, default_tolerance(tol.dtype))
    start = interior_point.Start(v / scaling.lengths, jnp.full_like(tol, BARRIER), clarity)
    estimate = interior_point.minimize(problem, start, max_steps - steps)
    polished = polish(problem, estimate.on_face, tol, max_steps - steps - estimate.steps)
    steps += estimate.steps + polished.steps

    # On an empty set the multipliers grow along a ray that proves it. Small ones play no part.
    is_ray, rough = polished.error == jnp.inf, estimate.candidate
    is_small = jnp.abs(rough.multipliers) <= epsilon(tol.dtype) * largest(rough.multipliers)
    ray = rough._replace(multipliers=jnp.where(is_small, 0, rough.multipliers))
    proposal = kkt.Proposal(polished.best.v, select(is_ray, ray, polished.best), is_ray, steps)
    is_done = (polished.error <= verdict.gap_tolerance(tol)) | estimate.has_diverged
    if problem.blocks.count:
        last = select(is_ray, estimate.on_face.admissible(problem), polished.best)
        stiffness = largest(problem.bending(last.multipliers) / problem.objective.diagonal())
        may_touch = stiffness > STIFF
        touching = if_any(may_touch, lambda: _at_contact(problem, last, proposal, tol), proposal)
        proposal = select(may_touch, touching, proposal)
        is_done |= is_ray & ~proposal.is_ray

    v, multipliers = proposal.witness
    # A ray has no size of its own, and the objective's unit might make it overflow.
    multipliers *= scaling.constraints / jnp.where(proposal.is_ray, 1, scaling.objective)
    witness = kkt.Candidate(v * scaling.lengths, multipliers)
    proposal = proposal._replace(point=proposal.point * scaling.lengths, witness=witness)
    return _State(proposal, is_done, state.descents + 1)


def _at_contact(
    problem: Problem, start: kkt.Candidate, old: kkt.Proposal, tol: Array
) -> kkt.Proposal:
    """The point where the sets touch, if they only do; or else `old`.

    There the multipliers are infinite, and the point minimizes the quadrics without the objective.
    """
    count, at = problem.blocks.count, kkt.residuals(problem, start)
    is_loose = problem.is_inequality & (at.constraints.values < -at.terms.values / STIFF)
    start = start._replace(multipliers=jnp.where(is_loose, 0, start.multipliers))
    free = (problem.lower < start.v) & (start.v < problem.upper)
    # The stiffest quadric takes the objective's place, and the others stay constraints.
    stiffest = jnp.argmax(
        start.multipliers[:count] * problem.blocks.total(problem.blocks.diagonal(start.v))
    )
    active = kkt.is_active(problem, start.multipliers) & (
        jnp.arange(len(start.multipliers)) != stiffest
    )
    system = newton.indefinite(problem, *face_terms(problem, start, at, free, active, 0.0))

    def step(now: kkt.Candidate, weight: Array) -> tuple[kkt.Candidate, kkt.Candidate]:
        values, jacobian = problem.constraints(now.v)
        gradient = weight * problem.objective.gradient(now.v) + jacobian.transpose(now.multipliers)
        dv, dm = system.solve(gradient, values)
        moved = kkt.Candidate(now.v - dv, now.multipliers - dm)
        return moved, moved

    # Two steps minimize the Lagrangian, for a bound. Each of the others gains half the digits.
    limit, path = lax.scan(step, start, jnp.array([1, 1, 0, 0, 0], tol.dtype))
    witness = kkt.Candidate(path.v[1], path.multipliers[1]).admissible(problem)
    point = problem.clip(jnp.where(jnp.abs(limit.v) <= 1e-6 * jnp.abs(witness.v), 0, limit.v))
    values, sizes = problem.constraints(point).values, problem.terms(point).values
    is_on = (values >= -verdict.rounding(tol) * sizes) | (start.multipliers == 0)
    is_contact = jnp.all(is_on[:count]) & verdict.are_met(problem.violations(values), sizes, tol)
    witness = select(old.is_ray, witness, old.witness)
    return select(is_contact, kkt.Proposal(point, witness, ~is_contact, old.steps), old)
