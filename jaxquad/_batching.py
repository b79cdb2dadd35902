"""From one problem to a batch.

Every solver is written for a single problem. `map_batch` vectorizes it with `jax.vmap`, so a
batched call and a user's own `vmap` are one program.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxquad._sharding import keep_sharding, vary_alike

T = TypeVar("T")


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
        return function(*jax.tree.unflatten(structure, leaves))

    for axis in reversed(range(len(batch))):
        in_axes = tuple(None if shape[axis] == 1 else 0 for shape in padded)
        mapped = jax.vmap(mapped, in_axes, axis_size=batch[axis])
    shared = [[axis for axis, size in enumerate(shape) if size == 1] for shape in shapes]
    return keep_sharding(
        lambda *leaves: mapped(*map(jnp.squeeze, leaves, shared)), leaves, list(map(len, shapes))
    )


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Whether `flag` holds for any entry of any enclosing `vmap`.

    The answer has no batch axis, so a `lax.cond` on it runs one branch and not both.
    """
    return flag


@any_in_batch.def_vmap
def _reduce_batch(axis_size: int, in_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flag)), False


@custom_vmap
def any_sharing(flag: Array, shared: Array) -> Array:
    """Whether `flag` holds for any entry that has the same `shared` array as this one."""
    return flag


@any_sharing.def_vmap
def _reduce_sharers(
    axis_size: int, in_batched: list[bool], flag: Array, shared: Array
) -> tuple[Array, bool]:
    if not in_batched[1]:
        return any_sharing(jnp.any(flag, axis=0), shared), False
    return any_sharing(
        flag if in_batched[0] else jnp.broadcast_to(flag, (axis_size, *flag.shape)), shared
    ), True


def if_any(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` for the whole batch if any entry needs it. If none does, it does not run."""
    return lax.cond(
        any_in_batch(needed),
        lambda: vary_alike(compute(), needed),
        lambda: vary_alike(otherwise, needed),
    )


def loop(keep_going: Callable[[T], ArrayLike], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, with constants allowed in the first state under `shard_map` too."""
    state = vary_alike(state)
    return lax.while_loop(keep_going, lambda now: vary_alike(step(now), state), state)


def scan_while(keep_going: Callable[[T], Array], step: Callable[[T], T], state: T, limit: int) -> T:
    """A loop of `limit` steps or a few more that reverse-mode differentiation can pass through.

    It is a nest of short scans, each skipped once the whole batch is done, so time and memory
    follow the steps taken and only the logarithm of `limit`.
    """
    depth = max(math.ceil(math.log(limit, 32) - 1e-9), 1)
    length = math.ceil(limit ** (1 / depth)) + (depth > 1)

    def repeat(inner: Callable[[T], T]) -> Callable[[T], T]:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def guarded(state: T, _: None) -> tuple[T, None]:
            return if_any(keep_going(state), lambda: inner(state), state), None

        return lambda state: lax.scan(guarded, state, length=length)[0]

    for _ in range(depth):
        step = repeat(step)
    return step(state)
