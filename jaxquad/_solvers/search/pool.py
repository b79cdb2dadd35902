"""The cells that may still hold a better point, in an array of fixed size."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import finite_or
from jaxquad._problem.outcome import MAX_STEPS
from jaxquad._problem.problem import Problem
from jaxquad._solvers.proofs import relaxation
from jaxquad._solvers.proofs.relaxation import Cell, Goal
from jaxquad._solvers.proofs.window import Window, least_rise

# With the default `max_steps`: how many cells the pool holds, and how many a round cuts. A search
# that overflows the pool would seldom end within those steps anyway.
CAPACITY, BATCH = 512, 16
# Large problems get fewer cells, so that those hold about this many numbers.
NUMBERS = 2**17


class Size(NamedTuple):
    capacity: int
    batch: int

    @staticmethod
    def of(problem: Problem, max_steps: int) -> "Size":
        more = max(max_steps / MAX_STEPS, 1)
        numbers = len(problem.x) * len(problem.is_inequality)
        # Beyond this, finding the lowest cells would take longer than bounding them.
        capacity = min(min(CAPACITY, max(NUMBERS // numbers, 8)) * more, 128 * CAPACITY)
        return Size(int(capacity), math.ceil(BATCH * math.sqrt(capacity / CAPACITY)))


class Pool(NamedTuple):
    cells: Cell  # Stacked. A free place has an infinite bound.
    dropped: Array  # The least bound of all that has been left out.

    @staticmethod
    def of(problem: Problem, capacity: int) -> "Pool":
        """One cell, which is the whole box, and is not cut before it has been bounded."""
        v, zero = problem.clip(problem.lowest()), jnp.zeros((), jnp.int32)
        multipliers = jnp.zeros(len(problem.is_inequality), v.dtype)
        root = Cell(problem.lower, problem.upper, least_rise(problem), v, multipliers, zero - 1)
        cells = jax.tree.map(lambda a: jnp.broadcast_to(a, (capacity, *a.shape)), root)
        least = jnp.where(jnp.arange(capacity) == 0, cells.least, jnp.inf)
        return Pool(cells._replace(least=least), jnp.full_like(v[0], jnp.inf))

    def lowest(self) -> Cell:
        return jax.tree.map(lambda a: a[jnp.argmin(self.cells.least)], self.cells)

    def least(self) -> Array:
        return jnp.min(self.cells.least)

    def hull(self, window: Window, cutoff: Array) -> Window:
        """The part of `window` that the cells below `cutoff` span."""
        is_alive = (self.cells.least < cutoff)[:, None]
        lower = jnp.min(jnp.where(is_alive, self.cells.lower, jnp.inf), axis=0)
        upper = jnp.max(jnp.where(is_alive, self.cells.upper, -jnp.inf), axis=0)
        lower, upper = (jnp.clip(a, window.lower, window.upper) for a in (lower, upper))
        return window._replace(lower=lower, upper=upper)


def branch(problem: Problem, goal: Goal, window: Window, batch: int, pool: Pool) -> Pool:
    """One round: the lowest cells are halved, and their halves bounded."""
    # XLA selects quickly only in float32.
    keys = (pool.cells.least - finite_or(pool.least(), 0)).astype(jnp.float32)
    _, lowest = lax.top_k(-keys, batch)
    _, highest = lax.top_k(keys.at[lowest].set(-jnp.inf), batch)
    places = jnp.concatenate([lowest, highest])

    parents = jax.tree.map(lambda a: a[jnp.tile(lowest, 2)], pool.cells)
    is_second = jnp.arange(2 * batch) >= batch
    halves = jax.vmap(_half, (None, None, 0, 0))(problem, window, parents, is_second)
    children = relaxation.relax(problem, goal, halves)

    # A second half takes a free place. If there is none, it or the highest cell is dropped.
    evicted = jnp.where(is_second, pool.cells.least[places], jnp.inf)
    places = jnp.where(children.least <= evicted, places, len(keys))
    cells = jax.tree.map(lambda a, new: a.at[places].set(new, mode="drop"), pool.cells, children)
    dropped = jnp.minimum(jnp.min(jnp.maximum(children.least, evicted)), goal.cutoff)
    return Pool(cells, jnp.minimum(pool.dropped, dropped))


def _half(problem: Problem, window: Window, cell: Cell, is_second: Array) -> Cell:
    lower, upper = jnp.maximum(cell.lower, window.lower), jnp.minimum(cell.upper, window.upper)
    is_void = jnp.any(lower > upper) | (is_second & (cell.axis < 0))
    middle, _ = relaxation.core(problem, lower, upper)
    is_cut = jnp.arange(len(middle), dtype=jnp.int32) == cell.axis
    return cell._replace(
        lower=jnp.where(is_cut & is_second, middle, lower),
        upper=jnp.where(is_cut & ~is_second, middle, upper),
        least=jnp.where(is_void, jnp.inf, cell.least),
    )
