"""Where the search's next descent begins.

The lowest cell changes little from stage to stage, and so would the way that a descent from it
fails. So every other stage does without the usual guesses.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import epsilon
from jaxquad._problem.problem import Problem
from jaxquad._solvers.proofs import relaxation
from jaxquad._solvers.search.pool import Pool

# A smaller trust region would take longer to leave than it saves.
LEAST_RADIUS = 2.0**-8
# A coordinate this many times the distance counts as far from the origin.
FAR = 16
# A prime, with which the turns spread over the pool.
STRIDE = 37


class Start(NamedTuple):
    v: Array
    radius: Array  # Of its cell.
    is_pinned: Array  # The coordinates that the descent leaves where they are.


def choose(problem: Problem, pool: Pool, stage: Array, has_point: Array) -> Start:
    is_usual, other = stage % 2 == 0, stage * STRIDE % len(pool.bounds)
    # The lowest cells may lie where the constraints only nearly meet, so others get turns too.
    takes_lowest = is_usual | has_point | (pool.bounds[other] == jnp.inf)
    place = jnp.where(takes_lowest, jnp.argmin(pool.bounds).astype(other.dtype), other)
    cell = pool.cells(problem, place[None])
    middle, radius = (a[:, 0] for a in relaxation.core(problem, cell.lower, cell.upper))
    # Where the objective has a slope, its lowest point is just a corner.
    v = cell.point[:, 0] if problem.objective.slope is None else middle
    is_pinned = is_usual & (stage > 0) & _is_on_flat(problem, middle, radius)
    on_flat = jnp.where(jnp.abs(middle) <= radius, 0, middle)
    return Start(jnp.where(is_pinned, on_flat, v), radius, is_pinned)


def trust_radius(problem: Problem, v: Array, radius: Array) -> Array:
    """That of the first trust region for a cell of this `radius`, in a scaled problem."""
    size, objective = 1 + jnp.abs(v), problem.objective
    # Far from the origin, all the local minima may lie within a small share of the size.
    distance = jnp.sqrt(2 * objective.rise(problem.lowest(), v) / objective.diagonal())
    size = jnp.fmax(jnp.fmin(FAR * distance, size), epsilon(v.dtype) ** 0.5 * size)
    return 2 * radius + LEAST_RADIUS * size


def _is_on_flat(problem: Problem, middle: Array, radius: Array) -> Array:
    """The coordinates along which a cell has shrunk around a zero of a quadric's normal.

    A descent would approach that by halves, and meanwhile leave the others unsettled.
    """
    blocks = problem.blocks
    is_level = jnp.abs(blocks.normals(middle)) < 2 * blocks.absolute().apply(radius)
    is_thin = radius <= LEAST_RADIUS * (jnp.abs(middle) + LEAST_RADIUS)
    return is_thin & (blocks.layout.fold(is_level.astype(radius.dtype)) > 0)
