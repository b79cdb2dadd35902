"""The cells that may still hold a better point, in an array of fixed size."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._batching.control import loop, stored
from jaxquad._batching.staging import Batch, Target, staged
from jaxquad._numerics import finite_or
from jaxquad._problem.outcome import MAX_STEPS
from jaxquad._problem.problem import Problem
from jaxquad._solvers.proofs import relaxation
from jaxquad._solvers.proofs.relaxation import Cells, Goal
from jaxquad._solvers.proofs.window import Window, least_rise

# With the default `max_steps`: how many cells the pool holds, and how many a round cuts. A search
# that overflows the pool would seldom end within those steps anyway.
CAPACITY, BATCH = 256, 16
# A round counts as this many of `max_steps`.
STEPS_PER_ROUND = 8
# Beyond so many coordinates, cells seldom prove anything and mostly serve as starts.
FEW_COORDINATES, LEAST_CAPACITY = 16, 8
# Beyond this, finding the lowest cells would take longer than bounding them.
MOST_CAPACITY = 2**15
# Once the pool has overflowed, the search ends after this many descents that find nothing better.
PATIENCE = 3


class Size(NamedTuple):
    """What a search may spend. `max_steps` buys more of each."""

    capacity: int
    batch: int
    patience: int
    # Whether the search goes on cutting after an overflow, for as long as that raises its bound.
    is_thorough: bool

    @staticmethod
    def of(problem: Problem, max_steps: int) -> "Size":
        more, share = max(max_steps / MAX_STEPS, 1), min(FEW_COORDINATES / len(problem.x), 1) ** 2
        usual = max(CAPACITY * share, LEAST_CAPACITY)
        batch = math.ceil(BATCH * math.sqrt(min(usual * more, MOST_CAPACITY) / CAPACITY))
        # The default pool fills within a twentieth of its steps. Someone who pays for more wants
        # them used, so the pool grows much faster than the steps, up to all that they can fill.
        capacity = min(usual * more**3, batch * max_steps / STEPS_PER_ROUND, MOST_CAPACITY)
        capacity = max(capacity, min(usual * more, MOST_CAPACITY))
        return Size(int(capacity), batch, int(PATIENCE * more), more > 1)

    def numbers(self, problem: Problem, workspace: int) -> int:
        """At most about how many one search holds, given the `workspace` of a factorization.

        The factors count copies, and benchmarks/gpu_counts.py holds them against XLA's own plan.
        """
        n, constraints = len(problem.x), len(problem.is_inequality)
        pool, models = self.capacity * (3 * n + constraints), self.batch * n * (constraints + 1)
        return 4 * pool + 64 * models + 32 * workspace


class Pool(NamedTuple):
    table: Array  # A row for each cell. A free one has an infinite bound.
    dropped: Array  # The least bound of all that has been left out.

    @staticmethod
    def of(problem: Problem, capacity: int) -> "Pool":
        """One cell, which is the whole box, and is not cut before it has been bounded."""
        v = problem.clip(problem.lowest())
        multipliers = jnp.zeros(len(problem.is_inequality), v.dtype)
        root = Cells(
            problem.lower, problem.upper, v, multipliers, least_rise(problem), jnp.int32(-1)
        )
        row = _packed(jax.tree.map(lambda a: a[..., None], root))
        table = jnp.where(jnp.arange(capacity)[:, None] == 0, row, jnp.inf)
        return Pool(table, jnp.full_like(v[0], jnp.inf))

    @property
    def bounds(self) -> Array:
        return self.table[:, -2]

    def cells(self, problem: Problem, places: Array | slice) -> Cells:
        n, columns = len(problem.x), self.table[places].T
        lower, upper, point, rest = jnp.split(columns, [n, 2 * n, 3 * n])
        return Cells(lower, upper, point, rest[:-2], rest[-2], rest[-1].astype(jnp.int32))

    def hull(self, problem: Problem, window: Window, cutoff: Array) -> Window:
        """The part of `window` that the cells below `cutoff` span."""
        cells = self.cells(problem, slice(None))
        is_alive = (cells.least < cutoff)[None]
        lower = jnp.min(jnp.where(is_alive, cells.lower, jnp.inf), axis=1)
        upper = jnp.max(jnp.where(is_alive, cells.upper, -jnp.inf), axis=1)
        lower, upper = (jnp.clip(a, window.lower, window.upper) for a in (lower, upper))
        return window._replace(lower=lower, upper=upper)


def _packed(cells: Cells) -> Array:
    return jnp.vstack([*cells[:-1], cells.axis.astype(cells.least.dtype)]).T


class _Progress(NamedTuple):
    pool: Pool
    rounds: Array


def branch(
    batch: int, problem: Problem, goal: Goal, window: Window, pool: Pool, target: Array, most: Array
) -> tuple[Pool, Array]:
    """The pool after `most` rounds, or once no bound is below `target`; and how many that took."""

    def goes_on(now: _Progress) -> Array:
        return (jnp.min(now.pool.bounds) < target) & (now.rounds < most)

    def step(problem: Problem, goal: Goal, window: Window, now: _Progress) -> _Progress:
        return _Progress(_round(batch, problem, goal, window, now.pool), now.rounds + 1)

    return loop(goes_on, step, _Progress(pool, jnp.zeros_like(most)), problem, goal, window)


def _round(batch: int, problem: Problem, goal: Goal, window: Window, pool: Pool) -> Pool:
    """The lowest cells are halved, and their halves bounded."""
    keys = (pool.bounds - finite_or(goal.cutoff, 0)).astype(jnp.float32)
    lowest = _top(-keys, batch)
    highest = _top(keys.at[lowest].set(-jnp.inf), batch)
    places, is_second = jnp.concatenate([lowest, highest]), np.arange(2 * batch) >= batch
    halves = _halves(problem, window, stored(pool.cells(problem, jnp.tile(lowest, 2))), is_second)
    children = stored(relaxation.relax(problem, goal, halves))

    # A second half takes a free place. If there is none, it or the highest cell is dropped.
    evicted = jnp.where(is_second, pool.bounds[places], jnp.inf)
    places = jnp.where(children.least <= evicted, places, len(keys))
    dropped = jnp.minimum(jnp.min(jnp.maximum(children.least, evicted)), goal.cutoff)
    table = pool.table.at[places].set(_packed(children), mode="drop")
    return Pool(table, jnp.minimum(pool.dropped, dropped))


def _top(keys: Array, count: int) -> Array:
    """Where the largest keys are. `top_k` is quick in float32, but XLA cannot shard it."""

    def by_sorting(keys: Array) -> list[Array]:
        return [jnp.argsort(-keys)[:count].astype(jnp.int32)]

    def schedule(batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        is_whole = target.devices == 1 and not target.is_export
        return (batch if is_whole else dataclasses.replace(batch, function=by_sorting)).at_once(
            leaves
        )

    return staged(lambda keys: lax.top_k(keys, count)[1], schedule)(keys)


def _halves(problem: Problem, window: Window, cells: Cells, is_second: np.ndarray) -> Cells:
    lower = jnp.maximum(cells.lower, window.lower[:, None])
    upper = jnp.minimum(cells.upper, window.upper[:, None])
    is_void = jnp.any(lower > upper, axis=0) | (is_second & (cells.axis < 0))
    middle, _ = relaxation.core(problem, lower, upper)
    is_cut = jnp.arange(len(middle), dtype=jnp.int32)[:, None] == cells.axis[None]
    return cells._replace(
        lower=jnp.where(is_cut & is_second[None], middle, lower),
        upper=jnp.where(is_cut & ~is_second[None], middle, upper),
        least=jnp.where(is_void, jnp.inf, cells.least),
    )
