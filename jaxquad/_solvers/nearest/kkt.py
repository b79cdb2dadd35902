"""The optimality conditions of a `Problem`.

The Lagrangian is `|v - x|**2 / 2 + m'equalities(v) + z'excess(v)`, so that the first entries of
`m` are the multipliers of `distance**2 + mu * Psi`. Bounds need no multipliers of their own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide, largest, matmul
from jaxquad._sets.form import Form
from jaxquad._solvers.problem import Problem


class Candidate(NamedTuple):
    v: Array
    m: Array  # For the blocks, then for the rows of `A`.
    z: Array  # For the rows of `G`.

    @staticmethod
    def at(problem: Problem, v: Array) -> "Candidate":
        equalities = problem.blocks.count + len(problem.linear.targets)
        return Candidate(v, jnp.zeros(equalities, v.dtype), jnp.zeros_like(problem.linear.limits))


def block_multipliers(problem: Problem, m: Array) -> Array:
    """Each block's multiplier, repeated for its coordinates."""
    return problem.blocks.spread(m[: problem.blocks.count])


def push(problem: Problem, normals: Array, dv: Array) -> Array:
    """The Jacobian of the equalities times `dv`."""
    return jnp.concatenate([problem.blocks.total(normals * dv), matmul(problem.linear.A, dv)])


def pull(problem: Problem, normals: Array, m: Array, z: Array) -> Array:
    """The gradients of the constraints, weighted by their multipliers."""
    force = block_multipliers(problem, m) * normals
    if not problem.has_rows:
        return force
    return force + matmul(m[problem.blocks.count :], problem.linear.A) + problem.linear.transpose(z)


def constraint_forces(problem: Problem, normals: Array, m: Array, z: Array) -> Array:
    """The terms of `pull` side by side, for their size."""
    return jnp.concatenate([block_multipliers(problem, m) * normals, m[problem.blocks.count :], z])


def gradient(problem: Problem, candidate: Candidate) -> Array:
    """The gradient of the Lagrangian."""
    v, m, z = candidate
    return v - problem.x + pull(problem, problem.blocks.normals(v), m, z)


def curvature(problem: Problem, m: Array) -> Array:
    """The size of the Hessian of the Lagrangian."""
    if not problem.blocks.count:
        return jnp.ones((), m.dtype)
    return 1 + largest(block_multipliers(problem, m) * problem.blocks.map(Form.row_sizes))


class Balance(NamedTuple):
    """The forces at a candidate, and the constraints that they show to be active."""

    gradient: Array
    magnitude: Array  # The size of the terms of `gradient`.
    curvature: Array
    target: Array  # Where a projected gradient step leads.
    free: Array  # The coordinates that no bound holds back.
    active: Array  # The rows of `G` that hold the point back.


def balance(problem: Problem, candidate: Candidate) -> Balance:
    v, m, z = candidate
    slope, scale = gradient(problem, candidate), curvature(problem, m)
    forces = constraint_forces(problem, problem.blocks.normals(v), m, z)
    magnitude = largest(jnp.concatenate([problem.x, scale * v, forces]))
    target = v - slope / scale
    free = (problem.lower <= target) & (target <= problem.upper) & (problem.lower < problem.upper)
    active = z + scale * problem.excess(v) > 0
    return Balance(slope, magnitude, scale, problem.clip(target), free, active)


def errors(problem: Problem, candidate: Candidate) -> tuple[Array, Array]:
    """The relative errors in stationarity and in feasibility, at a point within the bounds."""
    v, _, z = candidate
    forces = balance(problem, candidate)
    on_bounds = jnp.where(forces.free, forces.gradient, forces.curvature * (v - forces.target))
    on_rows = jnp.where(forces.active, forces.curvature * problem.excess(v), z)
    stationarity = divide(largest(jnp.concatenate([on_bounds, on_rows])), forces.magnitude)
    infeasibility = problem.infeasibility(v)
    # A maximum may drop a NaN; a sum does not.
    is_finite = jnp.isfinite(jnp.sum(forces.gradient) + stationarity + infeasibility)
    return jnp.where(is_finite, stationarity, jnp.inf), infeasibility


def is_solution(problem: Problem, candidate: Candidate, tol: Array) -> Array:
    stationarity, infeasibility = errors(problem, candidate)
    return (stationarity <= tol) & (infeasibility <= tol)


def distance_to_constraints(problem: Problem, v: Array) -> Array:
    """A rough distance from `v` to the constraint that it violates most."""

    def to_quadric(form: Form, v: Array) -> Array:
        psi = jnp.abs(form.value(v))
        return divide(psi, 2 * largest(form.normal(v)) + jnp.sqrt(psi * largest(form.row_sizes())))

    distances = [jnp.maximum(problem.excess(v), 0), problem.equalities(v)[problem.blocks.count :]]
    if problem.blocks.count:
        distances.append(problem.blocks.map(to_quadric, v))
    return largest(jnp.concatenate(distances))
