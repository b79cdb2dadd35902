"""Where the search's next descent begins.

The lowest cell changes little from stage to stage, and so would the way that a descent from it
fails. So the odd stages try other ways.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import finite_or, select
from jaxquad._problem.problem import Problem
from jaxquad._solvers.local.kkt import Candidate
from jaxquad._solvers.proofs import relaxation
from jaxquad._solvers.search.pool import Pool
from jaxquad._tolerances import half_precision

# A smaller trust region would take longer to leave than it saves.
LEAST_RADIUS = 2.0**-8
# A coordinate this many times the distance counts as far from the origin.
FAR = 16
# The fractional parts of its multiples spread evenly.
GOLDEN = (5**0.5 - 1) / 2


class Start(NamedTuple):
    candidate: Candidate
    radius: Array  # Of its cell.
    is_pinned: Array  # The coordinates that the descent leaves where they are.
    only_polishes: Array


def choose(problem: Problem, guess: Candidate, pool: Pool, stage: Array, has_point: Array) -> Start:
    """`guess` takes the place of the first start, unless it is NaN."""
    # The lowest cells may all lie where the constraints nearly meet but do not. So some stages
    # start from a higher cell.
    share = jnp.where(stage % 4 == 1, (stage // 4).astype(pool.bounds.dtype) * GOLDEN % 1, 0)
    lowest, highest = jnp.min(pool.bounds), jnp.max(finite_or(pool.bounds, -jnp.inf))
    level = finite_or(lowest + share * (highest - lowest), 0)
    cell = pool.cells(problem, jnp.argmin(jnp.abs(pool.bounds - level))[None])
    middle, radius = (a[:, 0] for a in relaxation.core(problem, cell.lower, cell.upper))
    # Where the objective has a slope, its lowest point is just a corner.
    v = cell.point[:, 0] if not problem.objective.is_cost else middle
    is_pinned = (stage % 2 == 0) & (stage > 0) & _is_on_flat(problem, middle, radius)
    v = jnp.where(is_pinned, jnp.where(jnp.abs(middle) <= radius, 0, middle), v)
    takes_guess = (stage == 0) & jnp.isfinite(guess.v[0])
    candidate = select(takes_guess, guess, Candidate.at(problem, v))
    # Where the constraints meet at a small angle, the objective draws a descent off the set.
    return Start(candidate, radius, is_pinned, takes_guess | (~has_point & (stage % 4 == 3)))


def trust_radius(problem: Problem, v: Array, radius: Array) -> Array:
    """That of the first trust region for a cell of this `radius`, in a scaled problem."""
    size, objective = 1 + jnp.abs(v), problem.objective
    # Far from the origin, all the local minima may lie within a small share of the size.
    distance = jnp.sqrt(2 * objective.rise(problem.lowest(), v) / objective.diagonal())
    size = jnp.fmax(jnp.fmin(FAR * distance, size), half_precision(v.dtype) * size)
    return 2 * radius + LEAST_RADIUS * size


def _is_on_flat(problem: Problem, middle: Array, radius: Array) -> Array:
    """The coordinates along which a cell has shrunk around a zero of a quadric's normal.

    A descent would only halve its distance to that zero in each step, and run out of steps before
    the other coordinates converge.
    """
    blocks = problem.blocks
    is_level = jnp.abs(blocks.normals(middle)) < 2 * blocks.absolute().apply(radius)
    is_thin = radius <= LEAST_RADIUS * (jnp.abs(middle) + LEAST_RADIUS)
    return is_thin & (blocks.layout.fold(is_level.astype(radius.dtype)) > 0)
