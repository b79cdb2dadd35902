"""Branches and loops that stay cheap under `vmap`, and work under `shard_map`."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxquad._batching.sharding import vary_alike

T = TypeVar("T")

# A scan runs to its end once begun, so each level of `scan_while` is at most about this long.
LONGEST_SCAN = 32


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


def repeat(count: int, step: Callable[[T], T], state: T) -> T:
    """`step`, `count` times over, compiled once."""
    state = vary_alike(state)
    return lax.fori_loop(0, count, lambda _, now: vary_alike(step(now), state), state)


def scan_while(keep_going: Callable[[T], Array], step: Callable[[T], T], state: T, limit: int) -> T:
    """A loop of `limit` steps or a few more that reverse-mode differentiation can pass through.

    It is a nest of short scans, each skipped once the whole batch is done, so time and memory
    follow the steps taken and only the logarithm of `limit`.
    """
    depth = next(depth for depth in itertools.count(1) if LONGEST_SCAN**depth >= limit)
    length = math.ceil(limit ** (1 / depth)) + (depth > 1)

    def nest(inner: Callable[[T], T]) -> Callable[[T], T]:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def guarded(state: T, _: None) -> tuple[T, None]:
            return if_any(keep_going(state), lambda: inner(state), state), None

        return lambda state: lax.scan(guarded, state, length=length)[0]

    for _ in range(depth):
        step = nest(step)
    return step(state)
