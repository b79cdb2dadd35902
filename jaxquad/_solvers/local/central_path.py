"""A point of the interior-point method, and how far it is from the end of the central path.

Every test compares a quantity with its own terms, so coordinates of small weight are solved for as
well as the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._numerics import divide, epsilon, largest
from jaxquad._problem.problem import Jacobian, Problem
from jaxquad._solvers.local import kkt
from jaxquad._tolerances import half_precision, horizon

# How far inside its bounds a coordinate starts at most, as a share of its length.
MARGIN = 0.1
# The distance from an apex or a flat that counts as being there, as a share of `half_precision`.
APEX = 1 / 128


class Point(NamedTuple):
    """The unknowns. The vectors run over the lower bounds, the upper ones, and the constraints."""

    v: Array
    slacks: Array  # 1 where there is no barrier: for equalities and absent bounds.
    duals: Array


def barred(problem: Problem) -> Array:
    """Which bounds and constraints have a barrier."""
    movable, near = problem.lower < problem.upper, problem.clip(problem.lowest())
    bounds = [
        movable & (jnp.abs(bound - near) < horizon(near.dtype))
        for bound in (problem.lower, problem.upper)
    ]
    return jnp.concatenate([*bounds, problem.is_inequality])


def may_have_apex(problem: Problem) -> bool:
    return problem.may_be_singular and not all(f.is_constructed for f in problem.blocks.forms)


def all_values(problem: Problem, v: Array, constraints: Array) -> Array:
    return jnp.concatenate([problem.lower - v, v - problem.upper, constraints])


class Errors(NamedTuple):
    """How far a point is from the end of the central path."""

    gradient: Array
    residuals: Array  # Of each bound and constraint with its slack; 0 where it is only rounding.
    gap: Array  # The mean product of a slack and its multiplier.
    is_tight: Array
    is_complementary: Array
    is_converged: Array


def errors_at(problem: Problem, point: Point, at: kkt.Residuals, tol: Array) -> Errors:
    (v, slacks, duals), has_barrier = point, barred(problem)
    n, eps = len(v), epsilon(v.dtype)
    gradient = jnp.where(
        problem.lower < problem.upper, at.gradient + duals[n : 2 * n] - duals[:n], 0
    )
    other_forces = kkt.force_floor(problem, v) + duals[:n] + duals[n : 2 * n]
    # A coordinate at 0 gives no scale. Its scale is then the move that changes some constraint by
    # the size of its terms.
    noticed = 1 / at.terms.jacobian.transpose(divide(1, at.terms.values))
    lengths = jnp.abs(v) + jnp.clip(noticed, half_precision(v.dtype), 1)
    slopes = kkt.slope_sizes(problem, at)
    swings = slopes.apply(lengths)
    sizes = jnp.concatenate([lengths, lengths, at.terms.values + swings])

    is_present = has_barrier | (np.arange(len(slacks)) >= 2 * n)
    residuals = all_values(problem, v, at.constraints.values) + jnp.where(has_barrier, slacks, 0)
    noise = eps * (
        jnp.concatenate([jnp.abs(v), jnp.abs(v), at.terms.values])
        + jnp.where(has_barrier, slacks, 0)
    )
    if may_have_apex(problem):
        noise = noise.at[2 * n : 2 * n + problem.blocks.count].max(APEX**2 * eps)
    residuals = jnp.where(is_present & (jnp.abs(residuals) > noise), residuals, 0)

    # A multiplier is compared with the forces themselves. The terms of a thin norm's force are so
    # large that beside them, every other constraint would seem inactive.
    weights = divide(1, kkt.force_sizes(problem, v, duals[2 * n :], slopes) + other_forces)
    dual_shares = duals * jnp.concatenate([weights, weights, slopes.apply(weights)])
    slack_shares = slacks / sizes
    is_complementary = jnp.all(~has_barrier | (jnp.minimum(slack_shares, dual_shares) <= tol))
    is_met = jnp.all(jnp.abs(residuals) <= tol * sizes)
    imbalance = largest(divide(gradient, at.gradient_size + other_forces))
    count = jnp.maximum(jnp.sum(has_barrier), 1).astype(v.dtype)
    return Errors(
        gradient,
        residuals,
        jnp.sum(jnp.where(has_barrier, slacks * duals, 0)) / count,
        has_barrier & (slack_shares < dual_shares),
        is_complementary,
        is_complementary & is_met & (imbalance <= half_precision(v.dtype)),
    )


class Violation(NamedTuple):
    """How far the constraints are violated, and how hard they pull."""

    force: Array  # The largest.
    distance: Array  # The largest violation, as a length.
    slopes: Array  # Of each constraint.
    nonlinearity: Array  # The largest violation of a quadric, over its radius of curvature.


def violation_at(problem: Problem, point: Point, errors: Errors, jacobian: Jacobian) -> Violation:
    n, count = len(point.v), problem.blocks.count
    residuals = jnp.abs(errors.residuals[2 * n :])
    bends = problem.blocks.gather(lambda form: largest(form.gain * form.matrix), point.v)
    # Where a normal vanishes, the curvature still reaches the surface.
    bending = residuals * jnp.pad(bends, (0, len(residuals) - count))
    squares = jacobian.map(jnp.square).apply(jnp.ones_like(point.v)) + bending
    slopes = jnp.sqrt(jnp.where(squares == 0, residuals**2, squares))
    violation = largest(divide(residuals, slopes))
    least = jnp.where(
        errors.gap > 0, errors.gap / MARGIN, largest(problem.objective.diagonal()) * violation
    )
    force = jnp.maximum(largest(point.duals[2 * n :] * slopes), least)
    return Violation(force, violation, slopes, largest(divide(bending, squares)))
