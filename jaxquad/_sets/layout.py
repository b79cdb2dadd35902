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
    """Consecutive blocks of a vector, sorted into groups that run as one batch each."""

    group_of_block: tuple[int, ...]
    size_of_group: tuple[int, ...]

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

    @property
    def dim(self) -> int:
        return sum(self.size_of_group[group] for group in self.group_of_block)

    def split(self, v: Array) -> list[Array]:
        """One `(blocks, size)` array per group, from one entry per coordinate."""
        counts = np.bincount(self.group_of_block)
        parts = _cut(_permute(v, self._coordinate_order), counts * self.size_of_group)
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
        """One matrix from a `(blocks, size, size)` array per group."""
        matrices = []
        for part in parts:
            count, size, _ = part.shape
            placed = jnp.where(np.eye(count, dtype=bool)[:, None, :, None], part[:, :, None, :], 0)
            matrices.append(placed.reshape(count * size, count * size))
        order = np.argsort(self._coordinate_order)
        matrix = matrices[0] if len(parts) == 1 else jax.scipy.linalg.block_diag(*matrices)
        return _permute(_permute(matrix, order).T, order).T


def _permute(v: Array, order: np.ndarray) -> Array:
    return v if np.array_equal(order, np.arange(len(order))) else v[order]


def _cut(v: Array, lengths: np.ndarray) -> list[Array]:
    return [v] if len(lengths) == 1 else jnp.split(v, np.cumsum(lengths)[:-1])
