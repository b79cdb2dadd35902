"""Running a batch in tiles to bound its memory, in the forward and the backward pass.

The forward pass stores nothing for the gradient, and the backward pass computes each tile again.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._batching.linear import Transpose, linear, transposed
from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.staging import Batch, Target
from jaxquad._batching.tiling import TILE_NUMBERS, Tiles, tiled

T = TypeVar("T")

# These tiles are for memory and not for the cache, so they hold this many times as much.
LARGER = 4


def recomputed_in_tiles(function: Callable[..., T], workspace: int) -> Callable[..., T]:
    """`function`, whose entries each work on `workspace` numbers. It must close over no array."""
    workspace = max(workspace // LARGER, 1)
    call = jax.custom_jvp(tiled(function, workspace))

    def floats(tree: Any) -> list[Array]:
        return [a for a in jax.tree.leaves(tree) if jnp.issubdtype(a.dtype, jnp.inexact)]

    @call.defjvp
    def differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        result = call(*primals)

        def push_forward(_: Any, primals: Any, tangents: Any) -> list[Array]:
            return floats(jax.jvp(function, primals, tangents)[1])

        pull_back = functools.partial(_TiledTranspose, workspace)
        push = linear(push_forward, lambda like, *_: like, pull_back, Tiles(workspace))
        changes = iter(push(floats(result), primals, tangents))

        def change_of(a: Array) -> Any:
            is_float = jnp.issubdtype(a.dtype, jnp.inexact)
            return next(changes) if is_float else np.zeros(a.shape, jax.dtypes.float0)

        return result, jax.tree.map(change_of, result)

    return call


@dataclasses.dataclass(frozen=True)
class _TiledTranspose:
    """A schedule that takes the outermost level in tiles, and adds up what its entries share."""

    workspace: int
    transpose: Transpose

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        forward, is_linear = self.transpose.forward, self.transpose.is_linear
        if batch.levels or not forward.levels or not target.is_cpu or target.devices > 1:
            return batch.at_once(leaves)
        entries = dataclasses.replace(batch, levels=self.transpose.entries(batch))
        sizes, owners = entries.sizes(leaves), entries.levels[0].owners
        if entries.is_symbolic(leaves):
            return batch.at_once(leaves)
        rows = max(TILE_NUMBERS // (self.workspace * math.prod(sizes[1:])), 1)
        if sizes[0] <= rows:
            return batch.at_once(leaves)
        is_own = list(itertools.compress(forward.levels[0].owners, is_linear))
        outputs = [
            a.update(shape=(rows, *a.shape[1:])) if own else a
            for a, own in zip(batch.outputs, is_own)
        ]
        first_cotangent = len(leaves) - sum(self.transpose.has_cotangent)

        def add_tile(index: Array, totals: list[Array]) -> list[Array]:
            # The last tile overlaps the one before it. Those entries have been counted already.
            start = jnp.minimum(index * rows, sizes[0] - rows)
            is_new = start + jnp.arange(rows, dtype=start.dtype) >= index * rows
            tile = [
                lax.dynamic_slice_in_dim(a, start, rows) if own else a
                for a, own in zip(leaves, owners)
            ]
            tile[first_cotangent:] = [
                jnp.where(jnp.expand_dims(is_new, range(1, a.ndim)), a, 0)
                for a in tile[first_cotangent:]
            ]

            def added(total: Array, part: Array, own: bool) -> Array:
                if not own:
                    return total + part
                part += lax.dynamic_slice_in_dim(total, start, rows)
                return lax.dynamic_update_slice_in_dim(total, part, start, 0)

            return list(map(added, totals, transposed(self.transpose, outputs, *tile), is_own))

        zeros = vary_alike([jnp.zeros(a.shape, a.dtype) for a in batch.outputs], leaves)
        return lax.fori_loop(0, -(-sizes[0] // rows), add_tile, zeros)
