"""The forces of thin ellipsoids and other norms, more accurately than their gradients give them.

Across a thin ellipsoid, one rounding error in the point turns the normal a long way. The residual
at the point then says little about the direction of the force. But for any vector u, the solid
`|Fv - t| <= r` lies within the half-space `u'(Fv - t) <= r |u|`, so that may take its place. This
module finds the u, near the residual, that balances the other forces best. Times the multiplier, it
is the dual variable of the norm as a cone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxquad._batching.control import loop
from jaxquad._numerics import divide, epsilon, finite_or, largest, matmul, norm, select, unit_of
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solvers.local import kkt
from jaxquad._tolerances import gap_tolerance, negligible

# The rows of a norm are nearly orthogonal, so each takes about one step of conjugate gradients.
MOST_STEPS = 50


@jax.jit  # A judge calls it for two points, which then share a trace.
def at(
    problem: Problem, candidate: kkt.Candidate, duals: Array, is_ray: Array | bool = False
) -> kkt.Residuals:
    """`kkt.residuals`, with a half-space in place of each norm that holds the point in.

    `duals` has the u of all norms, end to end. If the candidate `is_ray`, the objective is 0.
    """
    (v, multipliers), blocks, objective = candidate, problem.blocks, problem.objective
    if blocks.has_factor.any():
        items = [*zip(blocks.forms, split(problem, duals))]
        planes, sizes = blocks.map(_plane, v, problem.block_multipliers(multipliers), items=items)
        constraints, terms = problem.constraints_from(v, *planes), problem.terms_from(v, *sizes)
    else:
        constraints, terms = problem.constraints(v), problem.terms(v)
    pull, size = objective.gradient(v), objective.gradient_size(v)
    gradient = jnp.where(is_ray, 0, pull) + constraints.jacobian.transpose(multipliers)
    size = jnp.where(is_ray, 0, size) + terms.jacobian.transpose(jnp.abs(multipliers))
    return kkt.Residuals(gradient, size, constraints, terms)


def are_balanced(
    problem: Problem, candidate: kkt.Candidate, at: kkt.Residuals, tol: Array
) -> Array | bool:
    """A further test of stationarity, on residuals from `at`. The usual one allows for the rounding
    of a norm's normal, which for a thin one may be more than all the forces."""
    if not problem.blocks.has_factor.any():
        return True
    return kkt.error(problem, candidate, at) <= gap_tolerance(tol)


def _plane(item: tuple[Form, Array], v: Array, mu: Array) -> tuple[tuple[Array, Array], ...]:
    """`Form.evaluate` and `Form.terms`, for a norm's half-space."""
    form, u = item
    curved = form.evaluate(v), form.terms(v)
    if form.norm is None:
        return curved
    if form.head is not None:
        return _plane_of_cone(form, u / jnp.maximum(norm(u), 1), v)
    z, gain, reach = form.offset(v), form.gain, form.radius() * jnp.sqrt(jnp.sum(u * u))
    normal, terms = matmul(u, form.norm.factor), form.norm.terms(z)
    value = 2 * (jnp.sum(u * form.norm.residual(z)) - reach)
    size = jnp.sum(jnp.abs(u) * terms) + reach
    size += 0 if form.center is None else jnp.sum(jnp.abs(normal * v))
    # Unless the norm is thin, u may be the residual as it was rounded.
    normal_size = matmul(jnp.abs(u) + jnp.where(form.is_thin(), 0, terms), form.norm.sizes)
    plane = (gain * value, gain * normal), (jnp.abs(gain) * size, jnp.abs(gain) * normal_size)
    return plane if form.is_convex else select(mu[0] * gain > 0, plane, curved)


def _plane_of_cone(form: Form, u: Array, v: Array) -> tuple[tuple[Array, Array], ...]:
    """For any `u` within the unit ball, the cone lies where `u'(Fv - t)` is at most its head."""
    assert form.norm is not None and form.head is not None
    z, (tail, head) = form.offset(v), (form.norm, form.head)
    normal = (matmul(u, tail.factor) - head.factor[0]) / 2
    normal_size = (matmul(jnp.abs(u), tail.sizes) + head.sizes[0]) / 2
    size = jnp.sum(jnp.abs(u) * tail.terms(z)) + head.terms(z)[0]
    size += 0 if form.center is None else jnp.sum(2 * normal_size * jnp.abs(v))
    return (jnp.sum(u * tail.residual(z)) - head.residual(z)[0], normal), (size, normal_size)


def residuals_of_norms(problem: Problem, v: Array) -> Array:
    """End to end. They are the duals, but for the rounding of `v`."""
    return ravel_pytree(problem.blocks.prepare(_residual, v))[0] if problem.blocks.count else v[:0]


def split(problem: Problem, duals: Array) -> tuple[Array, ...]:
    """An array for each group of blocks. It has no entries for a quadric that is no norm."""
    return ravel_pytree(problem.blocks.prepare(_residual, problem.x))[1](duals)


class _Iteration(NamedTuple):
    duals: Array  # Those of all blocks, end to end.
    direction: Array
    removable: Array  # About the square of the force that better duals would balance.
    steps: Array


def duals_of(problem: Problem, candidate: kkt.Candidate, is_ray: Array | bool = False) -> Array:
    """The u of all norms, end to end.

    By conjugate gradients, they minimize `|others + sum(mu F'u)|**2 + sum(mu |u - residual|**2)`,
    where `others` are the other forces. The first length is in the objective's units, and on the
    free coordinates. That makes the dual bound greatest. For a ray, only the first term counts.
    """
    (v, given), eps = candidate, epsilon(candidate.v.dtype)
    residuals = residuals_of_norms(problem, v)
    if not problem.blocks.has_factor.any():
        return residuals
    rest = kkt.without_norms(problem, given)
    multipliers, pull = given - rest, jnp.where(is_ray, 0, problem.objective.gradient(v))
    others = pull + problem.constraints(v).jacobian.transpose(rest)

    def step(problem: Problem, multipliers: Array, others: Array, state: _Iteration) -> _Iteration:
        blocks, (duals, direction, before, steps) = problem.blocks, state
        is_free = (problem.lower < v) & (v < problem.upper)
        curvature = problem.objective.least_curvature()
        if problem.objective.is_cost:
            stiffness = kkt.stiffness_of(largest(problem.objective.gradient_size(v)), v)
            curvature = jnp.where(curvature > 0, curvature, stiffness)
        softness = jnp.where(is_free, divide(1, jnp.sqrt(curvature)), 0)
        # In this unit, no square of a force overflows.
        shrink = 1 / unit_of(largest(softness * others))
        softness, mu = softness * shrink, problem.block_multipliers(multipliers)

        def for_rows(function: Callable[[Array, Array, Array], Array], vector: Array) -> Array:
            def of_block(form: Form, mu: Array, vector: Array) -> Array:
                return (
                    mu[:0]
                    if form.norm is None
                    else function(form.norm.factor, mu[0] * form.gain, vector)
                )

            return ravel_pytree(blocks.prepare(of_block, mu, vector))[0]

        def force_of(duals: Array) -> Array:
            return problem.weighed(
                multipliers, blocks.map(_force, items=[*zip(blocks.forms, split(problem, duals))])
            )

        weights = for_rows(lambda factor, mu, _: jnp.full_like(factor[:, 0], mu), v)
        diagonal = for_rows(
            lambda factor, mu, a: jnp.sum((mu * factor * a[None]) ** 2, axis=1), softness
        )
        damping = jnp.where(is_ray, eps * diagonal, weights * shrink * shrink)
        force = softness * (others + force_of(duals))
        slope = for_rows(lambda factor, mu, a: mu * matmul(factor, a), softness * force)
        slope += damping * (duals - residuals)
        descent = -divide(slope, diagonal + damping)
        removable = -jnp.sum(slope * descent)
        direction = descent + divide(removable, before) * direction
        bend = jnp.sum((softness * force_of(direction)) ** 2) + jnp.sum(damping * direction**2)
        length = finite_or(divide(-jnp.sum(slope * direction), bend), 0)
        return _Iteration(duals + length * finite_or(direction, 0), direction, removable, steps + 1)

    limit = jnp.where(
        problem.blocks.has_thin_norm(), min(2 * min(len(residuals), len(v)) + 2, MOST_STEPS), 0
    )
    first = _Iteration(residuals, 0 * residuals, jnp.ones_like(v[0]), jnp.zeros((), jnp.int32))

    def goes_on(state: _Iteration) -> Array:
        return (state.removable > negligible(v.dtype)) & (state.steps < limit)

    return loop(goes_on, step, first, problem, multipliers, others).duals


def _residual(form: Form, v: Array) -> Array:
    return v[:0] if form.norm is None else form.norm.residual(form.offset(v))


def _force(item: tuple[Form, Array]) -> Array:
    form, u = item
    return (
        jnp.zeros_like(form.half) if form.norm is None else form.gain * matmul(u, form.norm.factor)
    )
