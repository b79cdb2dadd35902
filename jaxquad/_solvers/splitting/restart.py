"""The restart by reflection (section 3.6 of the paper)."""

import jax.numpy as jnp
from jax import Array

from jaxquad._algebra.line import center_of
from jaxquad._numerics import finite_or
from jaxquad._problem.problem import Problem

MAX_RESTARTS = 8


def reflect(problem: Problem, on_quadric: Array, restarts: Array) -> Array:
    """Where to go on from after getting stuck at `on_quadric`.

    First through the quadric's centre, which leads to a hyperboloid's other sheet; next through
    the centre of the bounds. So as not to repeat these, later rounds mirror fewer coordinates, and
    the last ones move the others to the middle of their bounds.
    """
    blocks, inside = problem.blocks, problem.clip(on_quadric)
    center, has_center = blocks.map(center_of)
    bounded = jnp.isfinite(problem.lower) & jnp.isfinite(problem.upper)
    middle = finite_or(problem.lower, 0) / 2 + finite_or(problem.upper, 0) / 2
    through_box = jnp.where(bounded, 2 * middle - inside, 2 * inside - on_quadric)

    through_center = blocks.spread(has_center) & (restarts % 2 == 0)
    mirrored = jnp.where(through_center, 2 * center - on_quadric, through_box)
    place = jnp.arange(len(inside), dtype=restarts.dtype)
    is_outside = inside != on_quadric
    turn = restarts // 2
    chosen = (turn == 0) | jnp.where(turn == 1, is_outside, place % 2 == turn % 2)
    start = jnp.where(chosen, mirrored, jnp.where(bounded & (turn > 1), middle, on_quadric))
    if problem.has_rows:
        return start
    # Bounds do not couple the blocks of a product, so those that are done stay.
    is_stuck = blocks.spread(blocks.total(is_outside.astype(inside.dtype))) > 0
    return jnp.where(is_stuck, start, on_quadric)
