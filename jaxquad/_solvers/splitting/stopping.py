"""Whether a splitting method has reached both sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any
from jaxquad._numerics import divide, epsilon, largest, norm
from jaxquad._problem import verdict
from jaxquad._problem.problem import Problem
from jaxquad._tolerances import gap_tolerance


class Measure(NamedTuple):
    gap: Array  # How far the point on the quadric is outside the convex set.
    point: Array  # The best candidate for an answer.
    is_feasible: Array
    is_near: Array  # Whether only rounding keeps it from that.


def measure(problem: Problem, z: Array, on_convex: Array, is_idle: Array, tol: Array) -> Measure:
    """`z` is on the quadric. The method `is_idle` if its last step made no progress."""
    point = problem.clip(z)
    violations = problem.violations(problem.constraints(point).values)
    gap = norm(jnp.concatenate([z - point, violations[problem.blocks.count :]]))
    is_feasible = verdict.will_pass(problem, point, tol)
    is_near = gap <= epsilon(z.dtype) ** 0.7 * largest(z)

    is_wanted = ~is_feasible & ((is_near & is_idle) | (gap <= epsilon(z.dtype) * largest(z)))
    v = on_convex if problem.has_rows else point
    other, is_met = if_any(is_wanted, lambda: _past_rounding(problem, v, tol), (point, is_feasible))
    is_met &= is_wanted
    return Measure(gap, jnp.where(is_met, other, point), is_feasible | is_met, is_near)


def _past_rounding(problem: Problem, v: Array, tol: Array) -> tuple[Array, Array]:
    """A feasible point within rounding of `v`, where the iteration can get no nearer; if any."""
    blocks, (values, jacobian) = problem.blocks, problem.constraints(v)
    normals = jnp.where((problem.lower < v) & (v < problem.upper), jacobian.normals, 0)
    newton = v - blocks.spread(divide(values[: blocks.count], blocks.total(normals**2))) * normals
    is_short = largest(newton - v) <= gap_tolerance(tol) * largest(v)
    # A constraint whose terms all vanish is met only by an exact 0.
    zeroed = jnp.where(jnp.abs(v) <= tol * largest(v), 0, v)
    tries = jax.vmap(problem.clip)(jnp.stack([v, zeroed, jnp.where(is_short, newton, v)]))
    passed = jax.vmap(verdict.will_pass, (None, 0, None))(problem, tries, tol)
    return jnp.where(passed[0], tries[0], jnp.where(passed[1], tries[1], tries[2])), jnp.any(passed)
