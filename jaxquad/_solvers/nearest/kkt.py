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


def gradient(problem: Problem, candidate: Candidate) -> Array:
    """The gradient of the Lagrangian."""
    v, m, z = candidate
    return v - problem.x + pull(problem, problem.blocks.normals(v), m, z)


def is_pressed(problem: Problem, v: Array, gradient: Array) -> Array:
    """Which coordinates a bound holds back."""
    at_lower, at_upper = v <= problem.lower, v >= problem.upper
    return (at_lower & (gradient > 0)) | (at_upper & (gradient < 0)) | (at_lower & at_upper)


def curvature(problem: Problem, m: Array) -> Array:
    """The size of the Hessian of the Lagrangian."""
    if not problem.blocks.count:
        return jnp.ones((), m.dtype)
    return 1 + largest(block_multipliers(problem, m) * problem.blocks.map(Form.row_sizes))


def gradient_magnitude(problem: Problem, candidate: Candidate) -> Array:
    """The size of the terms of `gradient`."""
    v, m, z = candidate
    forces = [block_multipliers(problem, m) * problem.blocks.normals(v), m[problem.blocks.count :], z]
    return largest(jnp.concatenate([problem.x, *forces])) + curvature(problem, m) * largest(v)


def error(problem: Problem, candidate: Candidate) -> Array:
    """The largest relative violation of the conditions, at a point within the bounds."""
    v, _, z = candidate
    slope = gradient(problem, candidate)
    unbalanced = jnp.concatenate([jnp.where(is_pressed(problem, v, slope), 0, slope), jnp.minimum(z, 0)])
    slackness = divide(jnp.where(z > 0, problem.excess(v), 0), problem.magnitudes(v)[1])
    stationarity = divide(largest(unbalanced), gradient_magnitude(problem, candidate))
    worst = jnp.maximum(jnp.maximum(stationarity, largest(slackness)), problem.infeasibility(v))
    is_finite = jnp.isfinite(worst + jnp.sum(slope))
    return jnp.where(is_finite, worst, jnp.inf)


def distance_to_constraints(problem: Problem, v: Array) -> Array:
    """A rough distance from `v` to the constraint that it violates most."""

    def to_quadric(form: Form, v: Array) -> Array:
        psi = jnp.abs(form.value(v))
        return divide(psi, 2 * largest(form.normal(v)) + jnp.sqrt(psi * largest(form.row_sizes())))

    distances = [jnp.maximum(problem.excess(v), 0), problem.equalities(v)[problem.blocks.count :]]
    if problem.blocks.count:
        distances.append(problem.blocks.map(to_quadric, v))
    return largest(jnp.concatenate(distances))
