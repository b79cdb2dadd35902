"""Where the blocks of a product lie in a vector."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Consecutive blocks of a vector, sorted into groups that run as one batch each.

    For quadrics on the same coordinates, the vector is several `copies` of a point, end to end.
    """

    group_of_block: tuple[int, ...]
    size_of_group: tuple[int, ...]
    copies: int = 1

    @staticmethod
    def overlay(layouts: Sequence["Layout"]) -> "Layout":
        blocks: tuple[int, ...] = ()
        sizes: tuple[int, ...] = ()
        for layout in layouts:
            blocks += tuple(len(sizes) + group for group in layout.group_of_block)
            sizes += layout.size_of_group
        return Layout(blocks, sizes, sum(layout.copies for layout in layouts))

    def repeated(self, times: int) -> "Layout":
        return Layout(self.group_of_block * times, self.size_of_group, self.copies * times)

    @property
    def count(self) -> int:
        return len(self.group_of_block)

    @functools.cached_property
    def _block_order(self) -> np.ndarray:
        return np.argsort(self.group_of_block, kind="stable")

    @functools.cached_property
    def _coordinate_order(self) -> np.ndarray:
        groups = np.array(self.group_of_block)
        return np.argsort(np.repeat(groups, np.array(self.size_of_group)[groups]), kind="stable")

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return np.array(self.size_of_group, int)[np.array(self.group_of_block, int)]

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return int(self._sizes.sum()) // self.copies

    def starts(self) -> np.ndarray:
        """The first coordinate of each block."""
        return (np.cumsum(self._sizes) - self._sizes) % max(self.dim, 1)

    def coordinates(self) -> list[np.ndarray]:
        """For each group, those of its blocks, as a `(blocks, size)` array."""
        groups = enumerate(self.size_of_group)
        return [
            self.starts()[np.equal(self.group_of_block, k), None] + np.arange(size)
            for k, size in groups
        ]

    def members(self) -> np.ndarray:
        """The place of each block in its group."""
        groups = np.array(self.group_of_block, int)
        return np.argsort(self._block_order) - np.searchsorted(groups[self._block_order], groups)

    def lift(self, v: Array) -> Array:
        """The copies of a point. A vector that has them already stays as it is."""
        return jnp.tile(v, self.copies) if self.copies > 1 and len(v) == self.dim else v

    def fold(self, v: Array) -> Array:
        """The sum of the copies."""
        return v if self.copies == 1 else v.reshape(self.copies, -1).sum(axis=0)

    def as_rows(self, v: Array) -> Array:
        """A row for each block, with its part of `v` on its own coordinates."""
        columns, starts = np.arange(self.dim)[None], self.starts()[:, None]
        is_own = (starts <= columns) & (columns < starts + self._sizes[:, None])
        rows = _permute(v.reshape(self.copies, -1), np.cumsum(starts == 0) - 1)
        return rows if is_own.all() else jnp.where(is_own, rows, 0)

    def rows_of(self, group: int, part: Array) -> Array:
        """Rows on all coordinates, from a group's `(blocks, rows, size)` array."""
        count, height, size = part.shape
        if size == self.dim:
            return part.reshape(-1, size)
        own = self.coordinates()[group]
        rows = jnp.zeros((count, self.dim, height), part.dtype)
        return rows.at[np.arange(count)[:, None], own].set(part.mT).mT.reshape(-1, self.dim)

    def split(self, v: Array) -> list[Array]:
        """One `(blocks, size)` array per group, from one entry per coordinate."""
        counts = np.bincount(self.group_of_block)
        parts = _cut(_permute(self.lift(v), self._coordinate_order), counts * self.size_of_group)
        return [part.reshape(-1, size) for part, size in zip(parts, self.size_of_group)]

    def join(self, parts: Sequence[Array]) -> Array:
        """The inverse of `split`."""
        flat = jnp.concatenate([part.ravel() for part in parts])
        return _permute(flat, np.argsort(self._coordinate_order))

    def split_blocks(self, v: Array) -> list[Array]:
        """One `(blocks,)` array per group, from one entry per block."""
        return _cut(_permute(v, self._block_order), np.bincount(self.group_of_block))

    def join_blocks(self, parts: Sequence[Array]) -> Array:
        """The inverse of `split_blocks`."""
        return _permute(jnp.concatenate(parts), np.argsort(self._block_order))

    def total(self, v: Array) -> Array:
        """The sum over each block."""
        return self.join_blocks([part.sum(axis=1) for part in self.split(v)])

    def spread(self, v: Array) -> Array:
        """Each block's entry, repeated for its coordinates."""
        parts = zip(self.split_blocks(v), self.size_of_group)
        return self.join([jnp.broadcast_to(a[:, None], (len(a), size)) for a, size in parts])

    def block_diagonal(self, parts: Sequence[Array]) -> Array:
        """One matrix from a `(blocks, size, size)` array per group; its copies are added."""
        if self.copies > 1:
            return functools.reduce(jnp.add, map(self._placed, range(len(parts)), parts))
        matrices = []
        for part in parts:
            count, size, _ = part.shape
            placed = jnp.where(np.eye(count, dtype=bool)[:, None, :, None], part[:, :, None, :], 0)
            matrices.append(placed.reshape(count * size, count * size))
        order = np.argsort(self._coordinate_order)
        matrix = matrices[0] if len(parts) == 1 else jax.scipy.linalg.block_diag(*matrices)
        return _permute(_permute(matrix, order).T, order).T

    def _placed(self, group: int, part: Array) -> Array:
        size = self.size_of_group[group]
        if size == self.dim:
            return part.sum(axis=0)
        own = self.coordinates()[group]
        return (
            jnp.zeros((self.dim, self.dim), part.dtype).at[own[:, :, None], own[:, None]].add(part)
        )


def _permute(v: Array, order: np.ndarray) -> Array:
    return v if np.array_equal(order, np.arange(len(v))) else v[order]


def _cut(v: Array, lengths: np.ndarray) -> list[Array]:
    return [v] if len(lengths) == 1 else jnp.split(v, np.cumsum(lengths)[:-1])
