"""The nearest point without an eigenbasis, by Moré and Sorensen's method for trust regions.

It needs only Cholesky factors of `W + mu B`, which are as accurate in any units. It takes one for
each bit of `mu`, so it serves only the points that the spectrum gets wrong.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad import _linalg
from jaxquad._algebra.bisection import bisect_bits
from jaxquad._algebra.line import step_to_surface
from jaxquad._batching.control import repeat
from jaxquad._numerics import epsilon, largest, matmul, unit_of
from jaxquad._problem.objective import Objective
from jaxquad._sets.form import Form

# Each gains the digits of the dtype, and a start may be that much larger than its answer.
REFINEMENTS = 3


def nearest(objective: Objective, form: Form) -> tuple[Array, Array]:
    """A point near the surface, and its multiplier."""
    x, info = objective.x, jnp.finfo(objective.x.dtype)
    psi = form.value(x)
    sign = jnp.sign(jnp.maximum(psi, 0) if form.traits.is_solid else psi)

    def minimize_lagrangian(mu: Array) -> tuple[Array, Array]:
        factor = _linalg.cholesky(objective.dense() + mu * form.dense())

        def refine(v: Array) -> Array:
            return v - _linalg.cholesky_solve(factor, objective.gradient(v) + mu * form.normal(v))

        return repeat(REFINEMENTS, refine, x), factor

    def is_before(size: Array) -> Array:
        v, factor = minimize_lagrangian(sign * size)
        terms = objective.diagonal() + size * jnp.abs(form.diagonal())
        is_definite = jnp.all(jnp.diagonal(factor) ** 2 > 4 * epsilon(x.dtype) * terms)
        return is_definite & (sign * form.value(v) > 0)

    top = jnp.full_like(psi, float(info.max) / 8)
    mu = sign * bisect_bits(is_before, top, info.bits - 1).low
    v, factor = minimize_lagrangian(mu)
    return jnp.where(sign == 0, x, _cheapest_move(objective, form, v, factor)), mu


def _cheapest_move(objective: Objective, form: Form, v: Array, factor: Array) -> Array:
    """From the Lagrangian's minimizer to the surface: on along the path, or along a tie."""

    def inverse_iteration(direction: Array) -> Array:
        direction = _linalg.cholesky_solve(factor, objective.apply(direction))
        return direction / unit_of(largest(direction))

    def move(direction: Array) -> tuple[Array, Array]:
        step, meets = step_to_surface(form, v, direction)
        return v + step, jnp.where(meets, jnp.sum(matmul(step, factor) ** 2), jnp.inf)

    # Any vector without symmetries will do.
    probe = jnp.cos(jnp.arange(len(v), dtype=v.dtype) ** 1.5 + 1) / jnp.sqrt(objective.diagonal())
    onward = _linalg.cholesky_solve(factor, form.normal(v))
    points, costs = jax.vmap(move)(jnp.stack([onward, repeat(2, inverse_iteration, probe)]))
    return jnp.where(costs[1] < costs[0], points[1], points[0])
