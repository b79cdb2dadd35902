"""The routes of a problem that is convex by construction: one local method, and a bound."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import finite_or, unit_of
from jaxquad._problem import verdict
from jaxquad._problem.outcome import Effort, Outcome, as_status
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solution import Status
from jaxquad._solvers import derivative
from jaxquad._solvers.local import descent, dual, face, kkt, restriction, separable, tangents
from jaxquad._solvers.proofs import duality


class Route(NamedTuple):
    propose: Callable[[Problem, Array, Array], kkt.Proposal]
    solve_on_face: kkt.FaceSolver


SEPARABLE = Route(separable.solve, separable.solve_on_face)
COUPLED = Route(dual.or_else(descent.solve), dual.on_face_or_else(face.solve_regular))


def solve(given: Problem, route: Route, tol: Array, effort: Effort) -> Outcome:
    factors = lax.stop_gradient(given.blocks).gather(_to_unit_terms, tol)
    problem = given._replace(blocks=given.blocks.times(factors))
    constant = lax.stop_gradient(problem)
    proposal = route.propose(constant, tol, effort.step_limit())
    # A method's own units may have rounded a tiny bound to 0.
    point, witness = constant.clip(proposal.point), proposal.witness
    witness = witness if problem.blocks.count else witness._replace(v=point)
    at = tangents.at(constant, witness, proposal.duals, proposal.is_ray)
    # The forces must balance at the witness, and the point must touch each constraint with one.
    held = tangents.at(constant, witness._replace(v=point), proposal.duals)
    error = kkt.error(
        constant, witness, at._replace(constraints=held.constraints, terms=held.terms)
    )
    is_stationary = (error <= verdict.gap_tolerance(tol)) & ~proposal.is_ray
    bound = jnp.zeros_like(tol)
    if effort.needs_proof:
        bound = duality.bound_distance(constant, witness, at, proposal.is_ray, tol)

    # The multipliers of a failed solve may be huge, and must not reach a derivative.
    candidate = kkt.Candidate(finite_or(point, 0), jnp.where(is_stationary, witness.multipliers, 0))
    flats, candidate = _with_flats(constant, candidate)
    v, multipliers = derivative.with_derivative(
        route.solve_on_face, problem, flats, candidate, at.gradient
    )
    # Where the sets only touch, there is no multiplier.
    mu = jnp.where(
        jnp.all(proposal.point == proposal.witness.v), multipliers[: len(factors)] * factors, 0
    )
    return Outcome(v, mu, proposal.steps, is_stationary, bound, as_status(Status.MAX_STEPS))


def _with_flats(
    problem: Problem, candidate: kkt.Candidate
) -> tuple[restriction.Restriction | None, kkt.Candidate]:
    """For the derivative, a norm with a radius of 0 is its linear equations."""
    if not any(form.is_fitted for form in problem.blocks.forms):
        return None, candidate
    (v, multipliers), count = candidate, problem.blocks.count
    is_flat = problem.blocks.map(lambda form: (form.constant == 0) & form.is_fitted)
    multipliers = multipliers.at[:count].set(jnp.where(is_flat, 0, multipliers[:count]))
    multipliers = jnp.pad(multipliers, (0, restriction.added_rows(problem)))
    return restriction.Restriction(v, is_flat), kkt.Candidate(v, multipliers)


def _to_unit_terms(form: Form) -> Array:
    """A factor that keeps the terms of a small sphere from underflowing."""
    is_sphere = form.traits.is_ellipsoid
    return 1 / unit_of(jnp.abs(form.constant)) if is_sphere else jnp.ones_like(form.constant)
