"""Whether a splitting method has reached both sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra.line import step_to_surface
from jaxquad._batching.control import if_any
from jaxquad._numerics import epsilon, largest, norm
from jaxquad._problem import verdict
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._tolerances import gap_tolerance, splitting_stall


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
    is_near = gap <= splitting_stall(z.dtype) * largest(z)

    is_wanted = ~is_feasible & ((is_near & is_idle) | (gap <= epsilon(z.dtype) * largest(z)))
    v = on_convex if problem.has_rows else point
    other, is_met = if_any(is_wanted, lambda: _past_rounding(problem, v, tol), (point, is_feasible))
    is_met &= is_wanted
    return Measure(gap, jnp.where(is_met, other, point), is_feasible | is_met, is_near)


def _past_rounding(problem: Problem, v: Array, tol: Array) -> tuple[Array, Array]:
    """A feasible point within rounding of `v`, where the iteration can get no nearer; if any."""
    is_free = (problem.lower < v) & (v < problem.upper)

    def step(form: Form, v: Array, is_free: Array) -> Array:
        return step_to_surface(form, v, jnp.where(is_free, form.normal(v), 0))[0]

    move = problem.blocks.map(step, v, is_free) if problem.blocks.count else jnp.zeros_like(v)
    mended = jnp.where(largest(move) <= gap_tolerance(tol) * largest(v), v + move, v)
    # A constraint whose terms all vanish is met only by an exact 0.
    zeroed = jnp.where(jnp.abs(v) <= tol * largest(v), 0, v)
    tries = jax.vmap(problem.clip)(jnp.stack([v, zeroed, mended]))
    passed = jax.vmap(verdict.will_pass, (None, 0, None))(problem, tries, tol)
    return jnp.where(passed[0], tries[0], jnp.where(passed[1], tries[1], tries[2])), jnp.any(passed)
