"""Work that few entries of a batch need: its cost follows their number, on every platform."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import any_in_batch, if_any, loop
from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.staging import Batch, Level, Target, staged
from jaxquad._numerics import select

T = TypeVar("T")

# On an accelerator, a chunk is this many times as large as on a CPU, and takes no longer.
ACCELERATOR_FACTOR = 64
# The entries that an accelerator searches together may take this much of its memory.
ACCELERATOR_BYTES = 2**30


def where_needed(
    function: Callable[..., T], chunk: int, accelerator_chunk: int | None = None
) -> Callable[..., T]:
    """A function of `(needed, state, *args)`: `function(state, *args)` if needed, else `state`.

    Under `vmap`, each device gathers its entries that need it, a chunk at a time. No derivative
    passes through the result, and `function` must not close over arrays.
    """
    schedule = _Gathering(chunk, accelerator_chunk or ACCELERATOR_FACTOR * chunk)
    return staged(functools.partial(_if_needed, function), schedule)


def fitting_an_accelerator(bytes_per_entry: int) -> int:
    """How many entries of this size an accelerator works on together: all that its budget holds."""
    return max(ACCELERATOR_BYTES // bytes_per_entry, 1)


def _if_needed(function: Callable[..., T], needed: Array, state: T, *args: Any) -> T:
    return select(needed, function(state, *args), state)


def _if_any_needs(batch: Batch, leaves: Sequence[Array]) -> Sequence[Array]:
    needed, *state = _flag_and_state(batch, leaves)
    return if_any(jnp.any(needed), lambda: list(batch.at_once(leaves)), state)


class _Progress(NamedTuple):
    results: list[Array]
    done: Array


@dataclasses.dataclass(frozen=True)
class _Gathering:
    cpu_chunk: int
    accelerator_chunk: int

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        chunk = self.cpu_chunk if target.is_cpu else self.accelerator_chunk
        if batch.is_symbolic(leaves):
            return _in_chunks(chunk, batch, leaves)
        if batch.levels and math.prod(batch.sizes(leaves)) >= chunk:
            return batch.per_shard(functools.partial(_in_chunks, chunk), leaves, target.devices)
        return _if_any_needs(batch, leaves)


def all_in_chunks(chunk: int, batch: Batch, leaves: Sequence[Array]) -> Sequence[Array]:
    """Every entry, `chunk` at a time. Unlike slicing, this takes a batch of symbolic size."""
    state = [jnp.ones((), bool), *(jnp.zeros(a.shape, a.dtype) for a in batch.outputs)]
    levels = tuple(a._replace(owners=(False,) * len(state) + a.owners) for a in batch.levels)
    whole = Batch(lambda *args: batch.function(*args[len(state) :]), batch.outputs, levels)
    return _in_chunks(chunk, whole, vary_alike([*state, *leaves]))


def _flag_and_state(batch: Batch, leaves: Sequence[Array]) -> list[Array]:
    """The first leaves, with every axis of the batch."""
    sizes = batch.sizes(leaves)

    def whole(index: int) -> Array:
        leaf = batch.with_every_axis(leaves, index)
        return jnp.broadcast_to(leaf, (*sizes, *leaf.shape[len(sizes) :]))

    return [whole(index) for index in range(1 + len(batch.outputs))]


def _in_chunks(chunk: int, batch: Batch, leaves: Sequence[Array]) -> Sequence[Array]:
    sizes = batch.sizes(leaves)
    total = math.prod(sizes)
    needed, *state = (lax.collapse(a, 0, len(sizes)) for a in _flag_and_state(batch, leaves))
    owners = list(zip(*(level.owners for level in batch.levels)))
    count, queue = jnp.sum(needed, dtype=jnp.int32), jnp.arange(total, dtype=jnp.int32)
    if any(owners[0]):
        queue = lax.sort(jnp.where(needed, queue, total - 1), is_stable=False)
    chunk = chunk if jax.export.is_symbolic_dim(total) else min(chunk, total)
    first = 1 + len(state)  # Of the other arguments.
    level = Level((True,) * first + tuple(map(any, owners[first:])))
    flat = dataclasses.replace(batch, levels=(level,) if chunk > 1 else ())

    def run_chunk(progress: _Progress) -> _Progress:
        # A chunk that is not full is padded with copies of its last entry. Any other padding might
        # need more steps than the real entries, and a batched loop runs until all are done.
        places = progress.done + (jnp.arange(chunk, dtype=jnp.int32) if chunk > 1 else 0)
        chosen = queue[jnp.clip(places, 0, jnp.maximum(count - 1, 0))]
        index = [chosen // math.prod(sizes[depth + 1 :]) % n for depth, n in enumerate(sizes)]
        # The state is read from the results, so that XLA need not keep a copy of it.
        taken = [jnp.ones(chosen.shape, bool), *(a[chosen] for a in progress.results)]
        taken += [
            a[tuple(i for i, owns in zip(index, own) if owns)]
            for a, own in zip(leaves[first:], owners[first:])
        ]
        results = [a.at[chosen].set(new) for a, new in zip(progress.results, flat.at_once(taken))]
        return _Progress(results, progress.done + chunk)

    start = _Progress(state, jnp.zeros((), jnp.int32))
    results = loop(lambda now: any_in_batch(now.done < count), run_chunk, start).results
    return [a.reshape(*sizes, *a.shape[1:]) for a in results]
