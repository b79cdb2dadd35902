"""Bounds from any multipliers: on the distance where no proof is exact, and of emptiness.

For `weight >= 0`, the function `weight |v - x|**2 / 2 + m'equalities(v) + z'excess(v)` is at most
`weight` times half the squared distance on the set. So its least value over the box bounds the
distance; and with `weight = 0`, a positive least value proves the set empty.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching import loop
from jaxquad._kernels.blocks import Blocks
from jaxquad._numerics import divide, epsilon, largest, matmul, sqrt, unit_of
from jaxquad._sets.form import Form
from jaxquad._solvers.nearest import kkt
from jaxquad._solvers.problem import Problem

DESCENT_STEPS = 40
# A small box is cut into 2**CUTS cells, as the convex bound tightens with the square of the width.
CUTS, FEW_COORDINATES = 6, 8


def bound(
    problem: Problem, candidate: kkt.Candidate, eigenvalues: Array, for_emptiness: Array
) -> tuple[Array, Array]:
    """A lower bound on the distance, and whether the set is proved empty.

    `eigenvalues` has the least and the greatest of each coordinate's block, shape `(2, n)`.
    """
    v, m, z = candidate
    x, blocks, eps = problem.x, problem.blocks, epsilon(v.dtype)
    shrink = jnp.where(for_emptiness, 1 / unit_of(largest(jnp.concatenate([m, z]))), 1)
    m, z = m * shrink, jnp.maximum(z, 0) * shrink
    mu = jnp.broadcast_to(kkt.block_multipliers(problem, m), v.shape)
    least, greatest = jnp.min(mu[None] * eigenvalues, 0), jnp.max(mu[None] * eigenvalues, 0)
    weight = jnp.where(for_emptiness, 0, jnp.maximum(1, -1.01 * jnp.min(least)))

    # Rounding leaves a slope along an unbounded direction, so a proof reaches this far and no more.
    horizon = jnp.maximum(largest(v), 1) * eps**-0.6
    lower, upper = jnp.maximum(problem.lower, -horizon), jnp.minimum(problem.upper, horizon)

    def gradient(v: Array) -> Array:
        return weight * (v - x) + kkt.pull(problem, blocks.normals(v), m, z)

    def least_in(lower: Array, upper: Array) -> Array:
        # With `lift` added to its diagonal, the Hessian is positive semidefinite.
        lift = _lift(blocks, mu, -least, upper - lower) - weight
        sag = jnp.maximum(lift, 0)
        rate = divide(1, jnp.max(greatest + weight + sag))

        def descend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """An accelerated, projected gradient step on the convex function underneath."""
            point, before, count = state
            ahead = point + count / (count + 3) * (point - before)
            slope = gradient(ahead) + sag * (ahead - (lower + upper) / 2)
            return jnp.clip(ahead - rate * slope, lower, upper), point, count + 1

        start = jnp.clip(v, lower, upper)
        state = (start, start, jnp.zeros_like(weight))
        point = loop(lambda state: state[2] < DESCENT_STEPS, descend, state)[0]
        slope, sizes = gradient(point), problem.magnitudes(point)
        objective = weight * jnp.sum((point - x) ** 2) / 2
        value = (
            objective + jnp.sum(m * problem.equalities(point)) + jnp.sum(z * problem.excess(point))
        )
        noise = 8 * eps * (objective + jnp.sum(jnp.abs(m) * sizes[0]) + jnp.sum(z * sizes[1]))
        # From there the function falls by no more than a sum of parabolas in single coordinates.
        moves = jnp.stack([lower - point, upper - point])
        moves = jnp.concatenate([moves, jnp.clip(divide(slope, lift), *moves)[None]])
        fall = jnp.sum(jnp.min(moves * (slope[None] - lift[None] * moves / 2), axis=0))
        return value + fall * (1 + 8 * eps) - noise

    cuts = CUTS if blocks.count and len(v) <= FEW_COORDINATES else 0
    value = jnp.min(jax.vmap(least_in)(*_cells(lower, upper, cuts)))
    return sqrt(divide(2 * value, weight)), for_emptiness & (value > 0)


def _lift(blocks: Blocks, mu: Array, by_eigenvalue: Array, width: Array) -> Array:
    """A diagonal that makes `mu B` semidefinite: the cheaper of two, block by block."""

    def lift_block(form: Form, mu: Array, by_eigenvalue: Array, width: Array) -> Array:
        diagonal = mu * form.diagonal()
        if form.is_diagonal:
            return -diagonal
        # Gershgorin's discs, scaled by the widths.
        radii = jnp.abs(mu) * form.gain * divide(matmul(jnp.abs(form.matrix), width), width)
        by_discs = radii - jnp.abs(diagonal) - diagonal
        costs = [jnp.sum(jnp.maximum(a, 0) * width**2) for a in (by_discs, by_eigenvalue)]
        return jnp.where(costs[0] < costs[1], by_discs, by_eigenvalue)

    return blocks.map(lift_block, mu, by_eigenvalue, width) if blocks.count else by_eigenvalue


def _cells(lower: Array, upper: Array, cuts: int) -> tuple[Array, Array]:
    """The bounds of the `2**cuts` cells that come of halving the widest side, again and again."""

    def cell(number: Array) -> tuple[Array, Array]:
        def halve(box: tuple[Array, Array], cut: Array) -> tuple[tuple[Array, Array], None]:
            lower, upper = box
            widest = jnp.arange(len(lower)) == jnp.argmax(upper - lower)
            middle, is_high = (lower + upper) / 2, (number >> cut) % 2 == 1
            lower = jnp.where(widest & is_high, middle, lower)
            return (lower, jnp.where(widest & ~is_high, middle, upper)), None

        return lax.scan(halve, (lower, upper), jnp.arange(cuts))[0]

    return jax.vmap(cell)(jnp.arange(2**cuts))
