"""From one problem to a batch.

Every solver is written for a single problem. `map_batch` vectorizes it with `jax.vmap`, so a
batched call and a user's own `vmap` are one program, and the other functions here keep that
program as fast as one written for batches.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# For each level of `vmap`, outermost first: which leaves have that axis.
Levels = tuple[tuple[bool, ...], ...]


def batch_shapes(leaves: Sequence[Any], core_ranks: Sequence[int]) -> list[tuple[int, ...]]:
    """The axes of each leaf that come before its last `core_rank` ones."""
    return [jnp.shape(a)[: max(jnp.ndim(a) - rank, 0)] for a, rank in zip(leaves, core_ranks)]


def map_batch(function: Callable[..., T], args: tuple[Any, ...], core_ranks: Sequence[int]) -> T:
    """Applies `function` over the broadcast batch axes of the leaves of `args`.

    Unlike `jnp.vectorize` it takes pytrees. A leaf that is shared along an axis is not copied
    along it, so work on that leaf alone is done once.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes = batch_shapes(leaves, core_ranks)
    batch = jnp.broadcast_shapes(*shapes)
    padded = [(1,) * (len(batch) - len(shape)) + shape for shape in shapes]

    def mapped(*leaves: Array) -> T:
        return function(*structure.unflatten(leaves))

    for axis in reversed(range(len(batch))):
        in_axes = tuple(None if shape[axis] == 1 else 0 for shape in padded)
        mapped = jax.vmap(mapped, in_axes, axis_size=batch[axis])
    shared = [[axis for axis, size in enumerate(shape) if size == 1] for shape in shapes]
    return mapped(*(jnp.squeeze(leaf, axes) for leaf, axes in zip(leaves, shared)))


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Whether `flag` holds for any entry of any enclosing `vmap`.

    The answer has no batch axis, so a `lax.cond` on it runs one branch and not both.
    """
    return flag


@any_in_batch.def_vmap
def _reduce_batch(axis_size: int, in_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flag)), False


def loop(keep_going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    return lax.while_loop(keep_going, step, state)


def tiled(function: Callable[..., T], tile: int) -> Callable[..., T]:
    """`function`, except that on a CPU a `vmap` of it runs `tile` entries at a time.

    A tile stays in cache, and its loops stop when its own entries are done. No derivative passes
    through the result.
    """

    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(lax.stop_gradient(args))

        @jax.jit  # Each level of `vmap` traces the function again; this makes it a cache hit.
        def single(*leaves: Array) -> T:
            return function(*structure.unflatten(leaves))

        return _under_vmaps(single, (), tile)(*leaves)

    return call


def _under_vmaps(function: Callable[..., T], levels: Levels, tile: int) -> Callable[..., T]:
    @custom_vmap
    def call(*leaves: Array) -> T:
        whole = _vectorize(function, levels)
        # Slicing a sharded axis would gather it, and a trace cannot see every sharding.
        if jax.device_count() > 1 or math.prod(_sizes(levels, leaves)) <= tile:
            return whole(*leaves)
        in_tiles = functools.partial(_run_in_tiles, function, levels, tile)
        return lax.platform_dependent(*leaves, cpu=in_tiles, default=whole)

    @call.def_vmap
    def add_level(axis_size: int, in_batched: list[bool], *leaves: Array) -> tuple[T, Any]:
        result = _under_vmaps(function, (tuple(in_batched), *levels), tile)(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call


def _vectorize(function: Callable[..., T], levels: Levels) -> Callable[..., T]:
    for level in reversed(levels):
        function = jax.vmap(function, tuple(0 if batched else None for batched in level))
    return function


def _sizes(levels: Levels, leaves: Sequence[Array]) -> list[int]:
    owners = [level.index(True) for level in levels]
    return [
        leaves[owner].shape[sum(level[owner] for level in levels[:depth])]
        for depth, owner in enumerate(owners)
    ]


def _run_in_tiles(function: Callable[..., T], levels: Levels, tile: int, *leaves: Array) -> T:
    sizes = _sizes(levels, leaves)
    if math.prod(sizes) <= tile:
        return _vectorize(function, levels)(*leaves)
    outer, inner = levels[0], levels[1:]
    if inner and inner[0] == outer:
        merged = (lax.collapse(a, 0, 2) if batched else a for a, batched in zip(leaves, outer))
        result = _run_in_tiles(function, inner, tile, *merged)
        return jax.tree.map(lambda a: a.reshape(*sizes[:2], *a.shape[1:]), result)

    def part(take: Callable[[Array], Array]) -> list[Array]:
        return [take(a) if batched else a for a, batched in zip(leaves, outer)]

    rows = tile // math.prod(sizes[1:])
    if rows <= 1:
        return lax.map(
            lambda row: _run_in_tiles(function, inner, tile, *part(lambda a: a[row])),
            jnp.arange(sizes[0]),
        )

    count = -(-sizes[0] // rows)
    rows = -(-sizes[0] // count)
    whole = _vectorize(function, levels)

    def fill(index: Array, result: T) -> T:
        # The last tile overlaps the one before it, which spares padding and copying the batch.
        start = jnp.minimum(index * rows, sizes[0] - rows)
        piece = whole(*part(lambda a: lax.dynamic_slice_in_dim(a, start, rows)))
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), result, piece
        )

    shapes = jax.eval_shape(whole, *part(lambda a: a[:rows]))
    blank = jax.tree.map(lambda a: jnp.empty((sizes[0], *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(0, count, fill, blank)
