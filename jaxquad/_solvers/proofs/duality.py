"""The claims on a convex problem, by weak duality. It needs no factorization."""

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import epsilon, largest, sqrt, unit_of
from jaxquad._problem import verdict
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._sets.form import Form
from jaxquad._solution import Status
from jaxquad._solvers.local import kkt
from jaxquad._solvers.proofs import certificate


def decide(problem: Problem, proposal: kkt.Proposal, success: Array, tol: Array) -> verdict.Verdict:
    """The verdict, with a bound on the distance in place of one on the objective."""
    objective, point, (v, multipliers) = problem.objective, proposal.point, proposal.witness
    # In this unit of length the objective neither overflows nor underflows.
    limit = 2.0 ** (jnp.finfo(v.dtype).maxexp // 3)
    unit = jnp.clip(
        unit_of(largest(jnp.sqrt(objective.diagonal()) * (v - problem.x))), 1 / limit, limit
    )
    factor, one = 1 / unit**2, jnp.ones_like(unit)
    scaled = problem._replace(objective=objective.scaled(one, factor))
    # Without the objective, a positive bound proves the set empty.
    weighed = problem._replace(
        objective=objective.scaled(one, jnp.where(proposal.is_ray, 0, factor))
    )
    multipliers *= jnp.where(proposal.is_ray, 1 / unit_of(largest(multipliers)), factor)
    least = _least(weighed, kkt.Candidate(v, multipliers).admissible(problem), proposal.is_ray, tol)
    least = jnp.where(proposal.is_ray, jnp.where(least > 0, jnp.inf, 0), jnp.maximum(least, 0))

    claims = verdict.decide(scaled, point, success, least, tol, multipliers)
    is_empty = (least == jnp.inf) & ~success
    status = jnp.where(success, 0, jnp.where(is_empty, Status.EMPTY.value, Status.MAX_STEPS.value))
    certified = success & claims.certified & verdict.is_placed(problem, point, tol)
    return verdict.Verdict(status.astype(jnp.int32), certified, sqrt(2 * claims.lower_bound) * unit)


def _least(problem: Problem, candidate: kkt.Candidate, is_ray: Array, tol: Array) -> Array:
    """The least that the Lagrangian can be within the bounds."""
    (v, multipliers), at = candidate, kkt.residuals(problem, candidate)
    curvature = problem.objective.least_curvature()
    if problem.blocks.count:
        curvature += problem.weighed(multipliers, problem.blocks.map(Form.least_curvature))
    least = certificate.lagrangian(
        problem, candidate, _with_exact_rows(problem, v, at)
    ) + certificate.fall_along(
        at, curvature * (1 - verdict.rounding(v)), problem.lower - v, problem.upper - v, is_ray
    )
    # A set that is empty by less than the tolerance has points that count as feasible.
    least -= jnp.where(is_ray, tol * jnp.sum(jnp.abs(multipliers) * at.terms.values), 0)
    return jnp.where(least < jnp.inf, least, -jnp.inf)


def _with_exact_rows(problem: Problem, v: Array, at: kkt.Residuals) -> kkt.Residuals:
    """At a crowded vertex the multipliers may be so large that rounding would cost the proof.

    The limits are the user's own only if the problem was not moved to a quadric's centre.
    """
    rows, count = problem.rows, problem.blocks.count
    is_as_given = problem.blocks.are_overlaid or not count
    if not (isinstance(rows, DenseRows) and problem.has_rows and is_as_given):
        return at
    values = -rows.measured_from(v).limits
    sizes = jnp.abs(values) + 4 * len(v) * epsilon(v.dtype) * at.terms.values[count:]
    return at._replace(
        constraints=at.constraints._replace(values=at.constraints.values.at[count:].set(values)),
        terms=at.terms._replace(values=at.terms.values.at[count:].set(sizes)),
    )
