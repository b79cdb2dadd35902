"""The proof that a KKT point is globally nearest.

On the set, the squared distance is at least the Lagrangian. If the Lagrangian is convex, it is least
at the KKT point. It need not even be convex: a bound that presses on a coordinate with force `r`
adds `r t >= r t**2 / width` when that coordinate moves by `t`, which counts as curvature.
"""

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import default_tolerance, divide, epsilon, norm, sqrt
from jaxquad._solvers.nearest import kkt, systems
from jaxquad._solvers.problem import Problem


def gap_tolerance(tol: Array) -> Array:
    """How far, relatively, a certified distance may be above the least."""
    return jnp.maximum(tol, epsilon(tol.dtype) ** 0.5)


def certify(problem: Problem, candidate: kkt.Candidate, tol: Array) -> tuple[Array, Array]:
    """A lower bound on the distance, and whether it shows `candidate` to be nearest."""
    v, m, z = candidate
    x, eps = problem.x, epsilon(v.dtype)
    # Any nearer point lies in a ball around the nearest point of the box, and so does v.
    corner = problem.clip(x)
    diameter = 2 * sqrt(jnp.sum((v - corner) * ((v - x) + (corner - x))))
    gradient = kkt.gradient(problem, candidate)
    pressed = kkt.is_pressed(problem, v, gradient)
    width = jnp.minimum(problem.upper - problem.lower, diameter)
    support = jnp.where(pressed, 2 * divide(jnp.abs(gradient), width), 0)

    # The margin lets a singular Hessian pass, as at a tie; the bound pays for it below.
    margin = default_tolerance(v.dtype) / 4 * kkt.curvature(problem, m)
    free = problem.lower < problem.upper
    terms = systems.Terms(free, 1 + support + margin, m, v, jnp.zeros_like(m), jnp.zeros_like(z))
    is_convex = systems.factorize(problem, terms).is_positive()

    distance, floor = norm(v - x), norm(corner - x)
    slack = -2 * (jnp.sum(m * problem.equalities(v)) + jnp.sum(z * problem.excess(v)))
    tilt = 2 * norm(jnp.where(pressed, 0, gradient)) * diameter
    gap = jnp.maximum(slack, 0) + tilt + 1.5 * margin * diameter**2
    sizes = problem.magnitudes(v)
    terms_size = jnp.sum(jnp.abs(m) * sizes[0]) + jnp.sum(z * sizes[1])
    terms_size += kkt.gradient_magnitude(problem, candidate) * diameter + distance**2
    bound = jnp.where(is_convex, sqrt(distance**2 - gap - 4 * eps * terms_size), 0)

    # Very near the surface, the residuals that `tol` allows outweigh the distance itself.
    residuals = 2 * tol * (jnp.sum(jnp.abs(m) * sizes[0]) + jnp.sum(z * sizes[1]) + (norm(v) + norm(x)) * diameter)
    allowed = 2 * gap_tolerance(tol) * distance**2 + jnp.minimum(residuals, 8 * tol * norm(v) * distance * len(v) ** 0.5)
    certified = (is_convex & (gap <= allowed)) | (distance <= floor + tol * norm(v))
    return jnp.maximum(bound, floor * (1 - 4 * eps)), certified
