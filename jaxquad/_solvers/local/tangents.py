"""The forces of norms, with the digits that rounding the point takes from them.

Across a thin ellipsoid, one rounding error in the point turns the normal a long way. The residual
at the point then says little about the direction of the force. But for any vector u, the solid
`|Fv - t| <= r` lies within the half-space `u'(Fv - t) <= r |u|`, so that may take its place. This
module finds the u, near the residual, that balances the other forces best. Times the multiplier, it
is the dual variable of the norm as a cone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxquad._batching.control import loop
from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import divide, epsilon, matmul, norm, select, unit_of
from jaxquad._problem.problem import Constraints, Problem
from jaxquad._problem.verdict import gap_tolerance
from jaxquad._sets.form import Form
from jaxquad._solvers.local import kkt

# The rows of a norm are nearly orthogonal, so each takes about one step of conjugate gradients.
MOST_STEPS = 50


def at(problem: Problem, candidate: kkt.Candidate, is_ray: Array | bool = False) -> kkt.Residuals:
    """`kkt.residuals`, with a half-space in place of each norm that holds the point in.

    If the candidate `is_ray`, the objective is 0.
    """
    (v, multipliers), blocks = candidate, problem.blocks
    if not blocks.has_factor.any():
        return _residuals(problem, candidate, is_ray)

    def expand(item: tuple[Form, Array], v: Array, mu: Array) -> tuple[Array, ...]:
        form, correction = item
        curved = (*form.evaluate(v), *form.terms(v))
        if form.norm is None:
            return curved
        residual, terms = form.norm.residual(form.offset(v)), form.norm.terms(form.offset(v))
        u = residual + correction
        reach, normal = form.radius() * norm(u), matmul(u, form.norm.factor)
        size = jnp.sum(jnp.abs(u) * terms) + reach
        size += 0 if form.center is None else jnp.sum(jnp.abs(normal * v))
        plane = form.gain * 2 * (jnp.sum(u * residual) - reach), form.gain * normal
        sizes = abs(form.gain) * size, abs(form.gain) * matmul(jnp.abs(u), form.norm.sizes)
        return select(mu[0] * form.gain > 0, (*plane, *sizes), curved)

    items = list(zip(blocks.forms, _corrections(problem, candidate, is_ray)))
    mu = problem.block_multipliers(multipliers)
    values, normals, sizes, normal_sizes = blocks.map(expand, v, mu, items=items)

    def replaced(old: Constraints, values: Array, normals: Array) -> Constraints:
        values = jnp.concatenate([values / 2, old.values[blocks.count :]])
        return Constraints(values, old.jacobian._replace(normals=normals))

    constraints = replaced(problem.constraints(v), values, normals)
    terms = replaced(problem.terms(v), sizes, normal_sizes)
    return _residuals(problem, candidate, is_ray, constraints, terms)


def is_stationary(
    problem: Problem, witness: kkt.Candidate, at: kkt.Residuals, point: Array, tol: Array
) -> Array:
    """Whether the forces balance at `witness`, and each constraint that bears one holds `point`.

    Those residuals are `at`. Unlike `kkt.residuals`, they excuse no more for a thin norm.
    """
    if point is not witness.v:
        values, sizes = problem.constraints(point).values, problem.terms(point).values
        is_flat = kkt.without_norms(problem, witness.multipliers) != witness.multipliers
        moved = at.constraints.values + at.constraints.jacobian.apply(point - witness.v)
        at = at._replace(
            constraints=at.constraints._replace(values=jnp.where(is_flat, moved, values)),
            terms=at.terms._replace(values=jnp.where(is_flat, at.terms.values, sizes)),
        )
    return kkt.error(problem, witness, at) <= gap_tolerance(tol)


def are_balanced(
    problem: Problem, candidate: kkt.Candidate, at: kkt.Residuals, tol: Array
) -> Array | bool:
    """`is_stationary`, for a candidate that has passed the usual test. Only norms need both."""
    if not problem.blocks.has_factor.any():
        return True
    return is_stationary(problem, candidate, at, candidate.v, tol)


def _residuals(
    problem: Problem, candidate: kkt.Candidate, is_ray: Array | bool, *known: Constraints
) -> kkt.Residuals:
    v, multipliers = candidate
    constraints, terms = known or (problem.constraints(v), problem.terms(v))
    objective = problem.objective
    pull, size = (
        jnp.where(is_ray, 0, a) for a in (objective.gradient(v), objective.gradient_size(v))
    )
    return kkt.Residuals(
        pull + constraints.jacobian.transpose(multipliers),
        size + terms.jacobian.transpose(jnp.abs(multipliers)),
        constraints,
        terms,
    )


class _Iteration(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    removable: Array  # About the square of the force that a better solution would balance.
    steps: Array


def _corrections(
    problem: Problem, candidate: kkt.Candidate, is_ray: Array | bool
) -> tuple[Array, ...]:
    """For each group of blocks, each one's u less its residual, e; it has no entries for a quadric that is no norm.

    With the rows `M = sqrt(mu) F` in the objective's units, and the unbalanced force g on the free
    coordinates, `w = sqrt(mu) e` minimizes `|g + M'w|**2 + |w|**2`. For a ray, the last term goes.
    """
    (v, multipliers), blocks, objective = candidate, problem.blocks, problem.objective
    mu, eps = problem.block_multipliers(multipliers), epsilon(v.dtype)
    is_free = (problem.lower < v) & (v < problem.upper)
    softness = divide(1, jnp.sqrt(objective.least_curvature()))

    def root_of(form: Form, mu: Array) -> Array:
        return jnp.sqrt(jnp.maximum(mu[0] * form.gain, 0))

    def apply(move: Array, power: int = 1) -> tuple[Array, ...]:
        def rows(form: Form, mu: Array, move: Array) -> Array:
            if form.norm is None:
                return move[:0]
            return matmul(form.norm.factor**power, move) * root_of(form, mu) ** power

        return blocks.prepare(rows, mu, jnp.where(is_free, softness**power * move, 0))

    def transpose(solution: Array) -> Array:
        def force(item: tuple[Form, Array], mu: Array) -> Array:
            form, u = item
            return 0 * mu if form.norm is None else matmul(u * root_of(form, mu), form.norm.factor)

        forces = blocks.map(force, mu, items=list(zip(blocks.forms, unravel(solution))))
        return softness * blocks.layout.fold(forces)

    before = _residuals(problem, candidate, is_ray)
    # In this unit, no square of a force overflows.
    pull = norm(softness * objective.gradient_size(v))
    forces = norm(softness * before.constraints.jacobian.map(jnp.abs).transpose(abs(multipliers)))
    unit = unit_of(jnp.where(is_ray, forces, pull))
    enough = eps**0.5 / 16 * pull + 16 * eps * objective.length(v)
    enough = jnp.where(is_ray, eps * forces, enough) / unit
    rhs, unravel = ravel_pytree(apply(-softness * before.gradient / unit))
    diagonal = ravel_pytree(apply(jnp.ones_like(v), 2))[0]
    damping = jnp.where(is_ray, eps * diagonal, 1)
    inverse = divide(1, diagonal + damping)

    def step(state: _Iteration) -> _Iteration:
        solution, residual, direction, removable, steps = state
        image = damping * direction + ravel_pytree(apply(transpose(direction)))[0]
        length = divide(removable, jnp.sum(direction * image))
        residual -= length * image
        left = jnp.sum(residual * inverse * residual)
        onward = inverse * residual + divide(left, removable) * direction
        return _Iteration(solution + length * direction, residual, onward, left, steps + 1)

    first = _Iteration(0 * rhs, rhs, inverse * rhs, jnp.sum(rhs * inverse * rhs), jnp.int32(0))
    limit = min(2 * min(len(rhs), len(v)) + 2, MOST_STEPS)
    solution = loop(
        lambda state: (state.removable > enough**2) & (state.steps < limit), step, vary_alike(first)
    ).solution
    roots = blocks.prepare(root_of, mu)
    return tuple(
        divide(u * unit, root[:, None]) for u, root in zip(unravel(jnp.nan_to_num(solution)), roots)
    )
