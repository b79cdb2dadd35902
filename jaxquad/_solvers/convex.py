"""The routes of a problem that is convex by construction: one local method, and the verdict."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import finite_or, unit_of
from jaxquad._problem import verdict
from jaxquad._problem.outcome import Effort, Outcome
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solution import Status, status_if
from jaxquad._solvers import derivative
from jaxquad._solvers.local import descent, dual, face, kkt, separable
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
    point, multipliers = proposal.point, proposal.witness.multipliers

    witness = proposal.witness if problem.blocks.count else kkt.Candidate(point, multipliers)
    is_stationary = kkt.error(constant, witness, point) <= verdict.gap_tolerance(tol)
    success = ~proposal.is_ray & is_stationary & verdict.is_feasible(constant, point, tol)
    status, certified, bound = status_if(~success, Status.MAX_STEPS), success, jnp.zeros_like(tol)
    if effort.needs_proof:
        status, certified, bound = duality.decide(constant, proposal, success, tol)

    # The multipliers of a failed solve may be huge, and must not reach a derivative.
    candidate = kkt.Candidate(finite_or(point, 0), jnp.where(success, multipliers, 0))
    v, multipliers = derivative.with_derivative(route.solve_on_face, problem, None, candidate)
    # Where the sets only touch, there is no multiplier.
    mu = jnp.where(jnp.all(point == witness.v), multipliers[: len(factors)] * factors, 0)
    return Outcome(v, mu, proposal.steps, status, bound, certified)


def _to_unit_terms(form: Form) -> Array:
    """A factor that keeps the terms of a small sphere from underflowing."""
    is_sphere = form.traits.is_ellipsoid
    return 1 / unit_of(jnp.abs(form.constant)) if is_sphere else jnp.ones_like(form.constant)
