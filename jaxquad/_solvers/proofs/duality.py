"""A lower bound by weak duality, where all that holds the point is convex by construction.

It needs no factorization.
"""

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import epsilon, largest, sqrt, unit_of
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._sets.form import Form
from jaxquad._solvers.local import kkt
from jaxquad._solvers.proofs import certificate
from jaxquad._tolerances import default_tolerance, rounding


def lower_bound(
    problem: Problem, witness: kkt.Candidate, at: kkt.Residuals, is_ray: Array, tol: Array
) -> Array:
    """On the distance or the cost. It is infinite if a ray proves the set empty."""
    objective, (v, multipliers) = problem.objective, witness
    # In this unit of length the objective neither overflows nor underflows.
    limit = 2.0 ** (jnp.finfo(v.dtype).maxexp // 3)
    unit = jnp.clip(
        unit_of(largest(jnp.sqrt(objective.diagonal()) * (v - problem.x))), 1 / limit, limit
    )
    unit = jnp.ones_like(unit) if objective.is_cost else unit
    # Without the objective, a positive bound proves the set empty.
    factor = jnp.where(is_ray, 1 / unit_of(largest(multipliers)), 1 / unit**2)
    objective = objective.scaled(jnp.ones_like(unit), jnp.where(is_ray, 0, factor))
    problem, multipliers = problem._replace(objective=objective), multipliers * factor
    at = at._replace(gradient=at.gradient * factor, gradient_size=at.gradient_size * factor)
    if objective.is_cost:
        # Along an endless straight coordinate, a slope within the tolerance of 0 counts as 0.
        share = default_tolerance(v.dtype) / rounding(v) / 2
        at = at._replace(gradient_size=at.gradient_size * jnp.where(is_ray, 1, share))
    rise = bound(problem, kkt.Candidate(v, multipliers), at, is_ray | objective.is_cost)
    # A set that is empty by less than the tolerance has points that count as feasible.
    is_empty = is_ray & (rise > tol * jnp.sum(jnp.abs(multipliers) * at.terms.values))
    if objective.is_cost:
        # A slope that counts as 0 may still be felt over a move as long as the point.
        rise -= 2 * rounding(v) * jnp.sum(at.gradient_size * jnp.abs(v))
        least = jnp.where(is_ray, -jnp.inf, certificate.from_rise(problem, rise))
        return jnp.where(is_empty, jnp.inf, least)
    distance = sqrt(2 * certificate.from_rise(problem, jnp.maximum(rise, 0))) * unit
    return jnp.where(is_ray, jnp.where(is_empty, jnp.inf, 0), distance)


def bound(
    problem: Problem, candidate: kkt.Candidate, at: kkt.Residuals, is_lenient: Array | bool = False
) -> Array:
    """The least that the Lagrangian can be within the bounds, measured from `f(problem.lowest())`.

    `at` is from `tangents.at`. The bound is -inf unless each quadric with a multiplier bends the
    Lagrangian upward by construction. If it `is_lenient`, a slope that is only rounding counts as
    none along a coordinate with no curvature and no end.
    """
    (v, multipliers), blocks = candidate, problem.blocks
    curvature, is_convex = problem.objective.least_curvature(), jnp.ones((), bool)
    low, high = problem.lower - v, problem.upper - v
    if blocks.count:
        curvature += problem.weighed(multipliers, blocks.map(_least_curvature))
        is_convex = jnp.all(blocks.map(_bends_upward, problem.block_multipliers(multipliers)))
    if blocks.has_factor.any():
        reach = jnp.min(blocks.map(_reach, v).reshape(-1, len(v)), axis=0)
        low, high = jnp.maximum(low, -reach), jnp.minimum(high, reach)
    least = certificate.lagrangian(problem, candidate, _with_exact_rows(problem, v, at))
    least += certificate.fall_along(at, curvature * (1 - rounding(v)), low, high, is_lenient)
    is_valid = is_convex & jnp.all(~problem.is_inequality | (multipliers >= 0))
    return jnp.where(is_valid & (least < jnp.inf), least, -jnp.inf)


def _reach(form: Form, v: Array) -> Array:
    """A move that surely leaves a rotated ellipsoid. Its tangent plane no longer shows that."""
    if form.norm is None or form.traits.is_negated or form.head is not None:
        return jnp.full_like(v, jnp.inf)
    longest = jnp.sqrt(form.constant / -form.least_curvature())
    return jnp.where(longest > 0, 2 * (longest + jnp.abs(form.offset(v))), jnp.inf)


def _least_curvature(form: Form) -> Array:
    is_curved = form.is_constructed and form.is_diagonal  # Any other norm has become a plane.
    return form.diagonal() if is_curved else jnp.zeros_like(form.half)


def _bends_upward(form: Form, mu: Array) -> Array:
    return mu[0] * form.gain >= 0 if form.is_constructed else mu[0] == 0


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
