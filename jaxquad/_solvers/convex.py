"""The routes of a problem that is convex by construction: one local method, and a bound."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import finite_or, unit_of
from jaxquad._problem.outcome import Effort, Minimizer, Outcome, as_status
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solution import Status
from jaxquad._solvers import derivative
from jaxquad._solvers.conic import compiled, solver
from jaxquad._solvers.conic.program import Program
from jaxquad._solvers.local import kkt, separable, tangents
from jaxquad._solvers.proofs import duality
from jaxquad._tolerances import gap_tolerance


def solve_separable(given: Problem, tol: Array, effort: Effort) -> Outcome:
    problem, factors = _with_unit_terms(given)
    constant = lax.stop_gradient(problem)
    found = _judge(constant, separable.solve(constant, tol, effort.step_limit()), tol, effort)
    candidate = kkt.Candidate(found.point, found.proposal.witness.multipliers)
    (v, multipliers), _ = derivative.with_derivative(
        separable.solve_on_face, problem, None, derivative.Unknowns(candidate), found.gradient
    )
    return found.outcome(v, multipliers[: len(factors)] * factors)


def solve(given: Problem, tol: Array, effort: Effort) -> Outcome:
    problem, factors = _with_unit_terms(given)
    program = Program.of(problem, effort.has_bounds)
    constant, fixed = lax.stop_gradient((problem, program))
    found = find(constant, tol, effort)
    on = solver.face_of(constant, fixed, found.point, found.proposal, found.gradient, tol)
    v, multipliers, (on_bounds, on_rows), value = solver.differentiable(
        compiled.solve_on_face, problem, program, found.point, on
    )
    outcome = found.outcome(v, multipliers * factors)
    if value is None:
        return outcome
    on_bounds = jnp.zeros_like(v) if on_bounds is None else on_bounds[1] - on_bounds[0]
    return outcome._replace(
        minimizer=Minimizer(value, v[:0] if on_rows is None else on_rows, on_bounds)
    )


def find(problem: Problem, tol: Array, effort: Effort) -> "Found":
    """The minimum, without a derivative."""
    program = Program.of(problem, effort.has_bounds)
    proposal = compiled.propose(problem, program, tol, effort.step_limit())
    # A method's own units may have rounded a tiny bound to 0.
    return _judge(problem, proposal._replace(point=problem.clip(proposal.point)), tol, effort)


class Found(NamedTuple):
    proposal: kkt.Proposal  # Its multipliers are 0 after a failure.
    point: Array
    gradient: Array  # Of the Lagrangian, without the bounds.
    is_stationary: Array
    bound: Array

    def outcome(self, point: Array, multipliers: Array) -> Outcome:
        proposal, failure = self.proposal, as_status(Status.MAX_STEPS)
        # Where the sets only touch, there is no multiplier.
        multipliers = jnp.where(jnp.all(proposal.point == proposal.witness.v), multipliers, 0)
        return Outcome(point, multipliers, proposal.steps, self.is_stationary, self.bound, failure)


def _judge(problem: Problem, proposal: kkt.Proposal, tol: Array, effort: Effort) -> Found:
    point, witness = proposal.point, proposal.witness
    witness = witness if problem.blocks.count else witness._replace(v=point)
    at = tangents.at(problem, witness, proposal.duals, proposal.is_ray)
    # The forces must balance at the witness, and the point must touch each constraint with one.
    held = tangents.at(problem, witness._replace(v=point), proposal.duals, proposal.is_ray)
    error = kkt.error(problem, witness, at._replace(constraints=held.constraints, terms=held.terms))
    is_stationary = (error <= gap_tolerance(tol)) & ~proposal.is_ray
    bound = jnp.full_like(tol, -jnp.inf if problem.objective.is_cost else 0)
    if effort.needs_proof:
        bound = duality.lower_bound(problem, witness, at, proposal.is_ray, tol)

    # The numbers of a failed solve may be huge, and must not reach a derivative.
    def if_stationary(a: Array) -> Array:
        return jnp.where(is_stationary, a, 0)

    witness = kkt.Candidate(finite_or(proposal.witness.v, 0), if_stationary(witness.multipliers))
    proposal = proposal._replace(witness=witness, duals=if_stationary(proposal.duals))
    return Found(proposal, finite_or(point, 0), if_stationary(at.gradient), is_stationary, bound)


def _with_unit_terms(given: Problem) -> tuple[Problem, Array]:
    """Each quadric gets a factor that keeps the terms of a small sphere from underflowing."""

    def factor(form: Form) -> Array:
        is_sphere = form.traits.is_ellipsoid
        return 1 / unit_of(jnp.abs(form.constant)) if is_sphere else jnp.ones_like(form.constant)

    factors = lax.stop_gradient(given.blocks).gather(factor, given.x)
    return given._replace(blocks=given.blocks.times(factors)), factors
