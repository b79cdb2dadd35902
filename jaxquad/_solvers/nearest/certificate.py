"""The proof that a KKT point is globally nearest.

On the set, the squared distance is at least the Lagrangian. If the Lagrangian is convex, it is
least at the KKT point. Where it is not, two facts about a feasible move `t` count as curvature:

- A bound that presses on a coordinate with force `r` adds `r t >= r t**2 / width`.
- The move is nearly tangent, `|normal't| <= |B| |t|**2 / 2`, so a spring along the normal is cheap.
"""

import jax.numpy as jnp
from jax import Array

from jaxquad._batching import loop
from jaxquad._numerics import default_tolerance, divide, epsilon, largest, norm, sqrt
from jaxquad._solvers.nearest import kkt, systems
from jaxquad._solvers.problem import Problem

# The springs that are tried after none: each twice as stiff as the one before.
SPRINGS, SOFTEST = 10, 2.0**-5


def gap_tolerance(tol: Array) -> Array:
    """How far, relatively, a certified distance may be above the least."""
    return jnp.maximum(tol, epsilon(tol.dtype) ** 0.5)


def certify(
    problem: Problem, candidate: kkt.Candidate, tol: Array, bends: Array | None = None
) -> tuple[Array, Array]:
    """A lower bound on the distance, and whether it shows `candidate` to be nearest.

    `bends` has the norm of `B` for each coordinate's block. Without it, no springs are tried.
    """
    v, m, z = candidate
    x, eps = problem.x, epsilon(v.dtype)
    # Any nearer point lies in a ball around the nearest point of the box, and so does v.
    corner = problem.clip(x)
    diameter = 2 * sqrt(jnp.sum((v - corner) * ((v - x) + (corner - x))))
    reach = jnp.minimum(jnp.maximum(problem.upper - v, v - problem.lower), diameter)
    diameter = jnp.minimum(diameter, norm(reach))
    forces, normals = kkt.balance(problem, candidate), problem.blocks.normals(v)
    pressure = jnp.where(forces.free, 0, jnp.abs(forces.gradient))
    support = 2 * divide(pressure, reach)
    equalities, sizes = problem.equalities(v), problem.magnitudes(v)
    # The most that `normal't` can be, as a multiple of |t|.
    lean = jnp.zeros_like(v) if bends is None else bends * diameter / 2

    def attempt(stiffness: Array) -> tuple[Array, Array]:
        """Whether the Lagrangian with these springs is convex, and what they add to the gap."""
        springs = systems.spring_constants(problem, normals, stiffness)
        # The margin lets a singular Hessian pass, as at a tie; the gap pays for it.
        margin = default_tolerance(v.dtype) / 4 * (forces.curvature + stiffness)
        diagonal = 1 + support + margin - kkt.block_multipliers(problem, springs) * lean**2
        movable = problem.lower < problem.upper
        terms = systems.Terms(movable, diagonal, m, normals, springs, jnp.zeros_like(z))
        residuals = jnp.abs(equalities) + eps * sizes[0]
        give = jnp.sum(springs * residuals * (residuals + 2 * largest(lean) * diameter))
        return systems.factorize(problem, terms).is_positive(), give + 1.5 * margin * diameter**2

    def stiffen(state: tuple[Array, ...]) -> tuple[Array, ...]:
        factor = state[2]
        return *attempt(factor * forces.curvature), jnp.maximum(2 * factor, SOFTEST)

    zero = jnp.zeros_like(diameter)
    if bends is None:
        is_convex, price = attempt(zero)
    else:
        state: tuple[Array, ...] = (zero > 0, zero, zero)
        is_convex, price, _ = loop(lambda s: ~s[0] & (s[2] < SOFTEST * 2**SPRINGS), stiffen, state)

    # What the conditions leave over, each times the distance over which it can act.
    slack = -2 * (jnp.sum(m * equalities) + jnp.sum(z * problem.excess(v)))
    standoff = 6 * jnp.sum(pressure * jnp.abs(v - forces.target))
    tilt = 2 * norm(jnp.where(forces.free, forces.gradient, 0)) * diameter
    gap = jnp.maximum(slack, 0) + standoff + tilt + price

    distance, floor = norm(v - x), norm(corner - x)
    size = jnp.sum(jnp.abs(m) * sizes[0]) + jnp.sum(z * sizes[1]) + forces.magnitude * diameter
    bound = jnp.where(is_convex, sqrt(distance**2 - gap - 4 * eps * (size + distance**2)), 0)
    # Very near the surface, the residuals that `tol` allows outweigh the distance itself.
    blur = tol * norm(v)
    allowed = 2 * distance * (gap_tolerance(tol) * distance + 8 * blur)
    certified = (is_convex & (gap <= allowed)) | (distance <= floor + blur)
    return jnp.maximum(bound, floor * (1 - 4 * eps)), certified
