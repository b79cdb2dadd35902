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
    forces = kkt.balance(problem, candidate)
    pressure = jnp.where(forces.free, 0, jnp.abs(forces.gradient))
    support = 2 * divide(pressure, jnp.minimum(problem.upper - problem.lower, diameter))

    # The margin lets a singular Hessian pass, as at a tie; the gap pays for it.
    margin = default_tolerance(v.dtype) / 4 * forces.curvature
    movable = problem.lower < problem.upper
    terms = systems.Terms(movable, 1 + support + margin, m, v, jnp.zeros_like(m), jnp.zeros_like(z))
    is_convex = systems.factorize(problem, terms).is_positive()

    # What the conditions leave over, each times the distance over which it can act.
    slack = -2 * (jnp.sum(m * problem.equalities(v)) + jnp.sum(z * problem.excess(v)))
    standoff = 6 * jnp.sum(pressure * jnp.abs(v - forces.target))
    tilt = 2 * norm(jnp.where(forces.free, forces.gradient, 0)) * diameter
    gap = jnp.maximum(slack, 0) + standoff + tilt + 1.5 * margin * diameter**2

    distance, floor, sizes = norm(v - x), norm(corner - x), problem.magnitudes(v)
    size = jnp.sum(jnp.abs(m) * sizes[0]) + jnp.sum(z * sizes[1]) + forces.magnitude * diameter
    bound = jnp.where(is_convex, sqrt(distance**2 - gap - 4 * eps * (size + distance**2)), 0)
    # Very near the surface, the residuals that `tol` allows outweigh the distance itself.
    blur = tol * norm(v)
    allowed = 2 * distance * (gap_tolerance(tol) * distance + 8 * blur)
    certified = (is_convex & (gap <= allowed)) | (distance <= floor + blur)
    return jnp.maximum(bound, floor * (1 - 4 * eps)), certified
