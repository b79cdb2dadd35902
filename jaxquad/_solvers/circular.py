"""The nearest point of a circular cone alone, in the plain norm. It has a closed form."""

import jax.numpy as jnp
from jax import lax

from jaxquad._numerics import divide, norm
from jaxquad._problem.outcome import Effort, Outcome, as_status
from jaxquad._problem.problem import Problem
from jaxquad._solution import Status
from jaxquad._tolerances import rounding


def applies(problem: Problem, effort: Effort) -> bool:
    is_plain = problem.objective.weights is None and not effort.has_bounds
    return is_plain and problem.blocks.count == 1 and problem.blocks.forms[0].traits.is_circular


def solve(problem: Problem) -> Outcome:
    """In the plane through the axis and the point, the cone is a wedge. Its apex is the origin."""
    x, head = problem.x, problem.blocks.only().head
    assert head is not None
    slope = norm(head.factor[0])
    axis, secant = head.factor[0] / slope, jnp.hypot(1, slope)
    across = x - jnp.sum(axis * x) * axis
    # The axis is subtracted twice: for a point near it, once leaves a rounding error along it.
    across -= jnp.sum(axis * across) * axis
    height, width = jnp.sum(axis * x), norm(across)
    # The point's coordinates along the wedge's side, and beyond it.
    along, beyond = (height + slope * width) / secant, (width - slope * height) / secant
    side = (axis + slope * divide(across, width)) / secant
    is_inside = beyond <= 0
    point = jnp.where(is_inside, x, jnp.where(along > 0, along * side, 0))
    distance = lax.stop_gradient(jnp.where(along > 0, beyond, norm(x)))
    bound = jnp.maximum(distance - 2 * rounding(x) * lax.stop_gradient(norm(x)), 0)
    # At the apex, the force is as far along the axis as the point is behind it.
    force = jnp.where(along > 0, beyond / secant, -height / slope)
    multiplier, zero = jnp.where(is_inside, 0, 2 * force), jnp.zeros((), jnp.int32)
    return Outcome(point, multiplier[None], zero, zero == 0, bound, as_status(Status.OVERFLOW))
