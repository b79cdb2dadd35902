"""Branches and loops that stay cheap under `vmap`, and work under `shard_map`."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxquad._batching.barrier import barrier_on_cpu
from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.staging import Batch, Target, staged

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


def loop(keep_going: Callable[[T], ArrayLike], step: Callable[..., T], state: T, *fixed: Any) -> T:
    """`lax.while_loop` over `step(*fixed, state)`. It takes constants under `shard_map` too."""
    state = vary_alike(state, fixed)
    return lax.while_loop(keep_going, lambda now: vary_alike(_tied(step, fixed, now), state), state)


def repeat(count: int, step: Callable[..., T], state: T, *fixed: Any) -> T:
    """`step`, `count` times over, compiled once."""
    state = vary_alike(state, fixed)
    return lax.fori_loop(0, count, lambda _, now: vary_alike(_tied(step, fixed, now), state), state)


def _tied(step: Callable[..., T], fixed: tuple[Any, ...], state: T) -> T:
    """Keeps XLA's CPU backend from moving work on `fixed` out of the loop. `barrier` says why."""
    if fixed:
        fixed, _ = barrier_on_cpu((fixed, jax.tree.leaves(state)[-1]))
    return step(*fixed, state)


def stored(tree: T) -> T:
    """`tree`, computed once and on its own. No derivative passes through it.

    XLA's CPU backend repeats a cheap operation for each of its users, and does not vectorize what
    it has fused with a sum or a join. It fuses nothing across a loop, even one that never runs.
    """
    return staged(lambda tree: tree, _through_loop)(tree)


def _through_loop(batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
    def step(state: tuple[Array, Sequence[Array]]) -> tuple[Array, Sequence[Array]]:
        return state[0], lax.optimization_barrier(state[1])

    results = batch.at_once(leaves)
    if not target.is_cpu:
        return results
    never = lax.optimization_barrier(jnp.zeros((), bool))
    return lax.while_loop(lambda state: state[0], step, (never, results))[1]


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
