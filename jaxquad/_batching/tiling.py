"""Running a `vmap` in tiles on a CPU: a tile stays in cache, and its loops stop on their own."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.gathering import all_in_chunks
from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.staging import Batch, Target, staged
from jaxquad._numerics import with_derivative_of

T = TypeVar("T")

# Numbers per tile: enough for XLA to use its threads, few enough for the cache.
TILE_NUMBERS = 2**18
# XLA does not vectorize a loop that its threads cannot share evenly, which doubles the time.
EVEN_SPLIT = 48
# A batch of symbolic size may be small, and still pays for a whole tile.
MOST_IF_SYMBOLIC = 64


def tiled(function: Callable[..., T], workspace: int = 0) -> Callable[..., T]:
    """`function`, except that on a CPU a `vmap` of it runs a few entries at a time.

    No derivative passes through the result, and `function` must not close over arrays.

    Args:
        function: Takes and returns pytrees of arrays.
        workspace: How many numbers one entry works on, where its arguments do not show that.
    """
    return staged(function, Tiles(workspace))


def differentiably_tiled(function: Callable[..., T]) -> Callable[..., T]:
    """`tiled` when only evaluated, and plain `function` when differentiated."""
    return with_derivative_of(function, tiled(function))


@dataclasses.dataclass(frozen=True)
class Tiles:
    """The schedule of `tiled`."""

    workspace: int = 0

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        if target.is_cpu and self.workspace and batch.is_symbolic(leaves):
            # The guard against LAPACK's deadlock must hold whatever the size turns out to be.
            chunk = min(max(TILE_NUMBERS // self.workspace, 1), MOST_IF_SYMBOLIC)
            return all_in_chunks(chunk, batch, leaves)
        if not target.is_cpu or batch.is_symbolic(leaves) or self._fits(batch, leaves):
            return batch.at_once(leaves)
        return batch.per_shard(self._in_tiles, leaves, target.devices)

    def _rows_per_tile(self, batch: Batch, leaves: Sequence[Array]) -> int:
        """How many entries of the outermost level make a tile."""
        inner = math.prod(batch.sizes(leaves)[1:])
        owned = (a for a, owns in zip(leaves, batch.levels[0].owners) if owns)
        widest = max(math.prod(a.shape[1:]) for a in owned)
        return TILE_NUMBERS // max(widest, inner * self.workspace, inner, 1)

    def _fits(self, batch: Batch, leaves: Sequence[Array]) -> bool:
        sizes = batch.sizes(leaves)
        return math.prod(sizes) <= 1 or sizes[0] <= self._rows_per_tile(batch, leaves)

    def _in_tiles(self, batch: Batch, leaves: Sequence[Array]) -> Sequence[Array]:
        if self._fits(batch, leaves):
            return batch.at_once(leaves)
        sizes, owners = batch.sizes(leaves), batch.levels[0].owners
        inner = dataclasses.replace(batch, levels=batch.levels[1:])

        def part(take: Callable[[Array], Array]) -> list[Array]:
            return [take(a) if owns else a for a, owns in zip(leaves, owners)]

        if inner.levels and inner.levels[0].owners == owners:
            results = self._in_tiles(inner, part(lambda a: lax.collapse(a, 0, 2)))
            return [a.reshape(*sizes[:2], *a.shape[1:]) for a in results]

        most = max(self._rows_per_tile(batch, leaves), 1)
        count = -(-sizes[0] // most)
        rows = -(-sizes[0] // count)
        if rows > 8 * EVEN_SPLIT:
            rows += -rows % EVEN_SPLIT

        def fill(index: Array, results: list[Array]) -> list[Array]:
            # The last tile overlaps the one before it, which spares padding and copying the batch.
            start = jnp.minimum(index * rows, sizes[0] - rows)
            if rows > 1:
                tile = batch.at_once(part(lambda a: lax.dynamic_slice_in_dim(a, start, rows)))
            else:
                row = part(lambda a: lax.dynamic_index_in_dim(a, start, keepdims=False))
                tile = [a[None] for a in self._in_tiles(inner, row)]
            return [lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in zip(results, tile)]

        blank = [jnp.zeros((*sizes, *a.shape), a.dtype) for a in batch.outputs]
        return lax.fori_loop(0, count, fill, vary_alike(blank, leaves))
