"""Running a `vmap` in tiles on a CPU: a tile stays in cache, and its loops stop on their own."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# Numbers per tile: enough for XLA to use its threads, few enough for the cache.
TILE_NUMBERS = 2**18
# XLA does not vectorize a loop that its threads cannot share evenly, which doubles the time.
EVEN_SPLIT = 48

# For each level of `vmap`, outermost first: which leaves have that axis.
Levels = tuple[tuple[bool, ...], ...]


def tiled(function: Callable[..., T], workspace: int = 0) -> Callable[..., T]:
    """`function`, except that on a CPU a `vmap` of it runs a few entries at a time.

    No derivative passes through the result, and `function` must not close over arrays.

    Args:
        function: Takes and returns pytrees of arrays.
        workspace: How many numbers one entry works on, where its arguments do not show that.
    """

    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(lax.stop_gradient(args))

        @jax.jit  # Each level of `vmap` traces the function again; this makes it a cache hit.
        def single(*leaves: Array) -> T:
            return function(*jax.tree.unflatten(structure, leaves))

        return _Tiling(single, (), workspace).interceptor()(*leaves)

    return call


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """`tiled` with tiles of one entry, for work that few entries need and that takes them long."""
    return tiled(function, workspace=TILE_NUMBERS + 1)


def differentiably_tiled(function: Callable[..., T]) -> Callable[..., T]:
    """`tiled` when only evaluated, and plain `function` when differentiated."""
    call = jax.custom_jvp(tiled(function))
    call.defjvp(functools.partial(jax.jvp, function))
    return call


@dataclasses.dataclass(frozen=True)
class _Tiling:
    """A function of one entry under some levels of `vmap`."""

    function: Callable[..., Any]
    levels: Levels
    workspace: int

    def interceptor(self) -> Callable[..., Any]:
        """The batched function. A further `vmap` adds a level instead of batching the tiles."""

        @custom_vmap
        def call(*leaves: Array) -> Any:
            # Slicing a sharded axis would gather it, and a trace cannot see every sharding.
            is_one_cpu = jax.device_count() == 1 and jax.default_backend() == "cpu"
            return self.in_tiles(*leaves) if is_one_cpu else self.at_once(*leaves)

        @call.def_vmap
        def add_level(axis_size: int, in_batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
            wider = dataclasses.replace(self, levels=(tuple(in_batched), *self.levels))
            result = wider.interceptor()(*leaves)
            return result, jax.tree.map(lambda _: True, result)

        return call

    def sizes(self, leaves: Sequence[Array]) -> list[int]:
        """The length of each level's axis."""
        owners = [level.index(True) for level in self.levels]
        return [
            leaves[owner].shape[sum(level[owner] for level in self.levels[:depth])]
            for depth, owner in enumerate(owners)
        ]

    def rows_per_tile(self, leaves: Sequence[Array]) -> int:
        """How many entries of the outermost level make a tile."""
        sizes = self.sizes(leaves)
        inner = math.prod(sizes[1:])
        widest = max(math.prod(a.shape[1:]) for a, own in zip(leaves, self.levels[0]) if own)
        return TILE_NUMBERS // max(widest, inner * self.workspace, inner, 1)

    def fits(self, leaves: Sequence[Array]) -> bool:
        if not self.levels or 0 in self.sizes(leaves):
            return True
        return self.sizes(leaves)[0] <= self.rows_per_tile(leaves)

    def at_once(self, *leaves: Array) -> Any:
        function = self.function
        for level in reversed(self.levels):
            function = jax.vmap(function, tuple(0 if own else None for own in level))
        return function(*leaves)

    def in_tiles(self, *leaves: Array) -> Any:
        if self.fits(leaves):
            return self.at_once(*leaves)
        sizes, outer = self.sizes(leaves), self.levels[0]
        inner = dataclasses.replace(self, levels=self.levels[1:])

        def part(take: Callable[[Array], Array]) -> list[Array]:
            return [take(a) if own else a for a, own in zip(leaves, outer)]

        if inner.levels[:1] == (outer,):
            result = inner.in_tiles(*part(lambda a: lax.collapse(a, 0, 2)))
            return jax.tree.map(lambda a: a.reshape(*sizes[:2], *a.shape[1:]), result)

        count = -(-sizes[0] // max(self.rows_per_tile(leaves), 1))
        rows = -(-sizes[0] // count)
        if rows > 8 * EVEN_SPLIT:
            rows += -rows % EVEN_SPLIT

        def run(take: Callable[[Array], Array]) -> Any:
            if rows > 1:
                return self.at_once(*part(take))
            return jax.tree.map(lambda a: a[None], inner.in_tiles(*part(lambda a: take(a)[0])))

        shapes = jax.eval_shape(lambda: run(lambda a: a[:rows]))
        blank = jax.tree.map(lambda a: jnp.zeros((sizes[0], *a.shape[1:]), a.dtype), shapes)

        def fill(index: Array, result: Any) -> Any:
            # The last tile overlaps the one before it, which spares padding and copying the batch.
            start = jnp.minimum(index * rows, sizes[0] - rows)
            piece = run(lambda a: lax.dynamic_slice_in_dim(a, start, rows))
            place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(place, result, piece)

        return lax.fori_loop(0, count, fill, blank)
