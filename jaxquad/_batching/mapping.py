"""Broadcasting over batch axes. A batched call and a user's own `vmap` are one program."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.sharding import keep_sharding

T = TypeVar("T")


def batch_shapes(leaves: Sequence[Any], core_ranks: Sequence[int]) -> list[tuple[int, ...]]:
    """The axes of each leaf that come before its last `core_rank` ones."""
    return [jnp.shape(a)[: -rank or None] for a, rank in zip(leaves, core_ranks)]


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
        return function(*jax.tree.unflatten(structure, leaves))

    for axis in reversed(range(len(batch))):
        in_axes = tuple(None if shape[axis] == 1 else 0 for shape in padded)
        mapped = jax.vmap(mapped, in_axes, axis_size=batch[axis])
    shared = [[axis for axis, size in enumerate(shape) if size == 1] for shape in shapes]
    return keep_sharding(
        lambda *leaves: mapped(*map(jnp.squeeze, leaves, shared)), leaves, list(map(len, shapes))
    )
