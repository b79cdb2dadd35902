"""Shortening the compilation of calls outside `jit`, where the arguments are concrete.

Batches of similar sizes share one program, and what few problems need, such as the search, is
compiled only once one does. Neither changes a result by more than rounding.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._batching.mapping import batch_shapes
from jaxquad._sets.inputs import allowing_infinity, is_local

T = TypeVar("T")

# A batch is padded to one of four sizes per doubling. Below the first limit few sizes share one,
# and above the second, in numbers, the copies would cost more than a compilation now and then.
LEAST_PADDED, MOST_PADDED = 16, 2**18
# On a CPU, entries go to the search in groups of at most this many entries and numbers.
MOST_SEARCHED, SEARCHED_NUMBERS = 64, 2**16


class Program(NamedTuple):
    """A function of `(*options, *args, is_quick)`, for a batch of `args`.

    An entry whose first leaf is NaN fails, and costs little. If `is_quick`, the function leaves out
    what few problems need: the search, or the check of a badly scaled quadric. It then also returns
    which entries are *unsettled*, and must be solved again by the full program.
    """

    function: Callable[..., Any]
    options: tuple[Any, ...]
    core_ranks: Sequence[int]  # Of the leaves of `args`.
    has_quick_form: bool
    # How many numbers the search of one entry works on. It is `None` if the rare work is for the
    # set, and so for the whole batch at once.
    workspace: int | None


def run(program: Program, *args: Any) -> Any:
    with allowing_infinity():
        # A small call would notice the time that it takes to look at the other arguments.
        if program.has_quick_form or _is_long(jax.tree.leaves(args[0])[0], program.core_ranks[0]):
            return _run(program, args)
        return program.function(*program.options, *args)


def _is_long(leaf: Any, core_rank: int) -> bool:
    """Whether it is concrete, and has a single batch axis that is long enough to be padded."""
    return np.ndim(leaf) == core_rank + 1 and is_local(leaf) and len(leaf) > LEAST_PADDED


def _run(program: Program, args: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten(args)
    # Padding and unsettled results are NaN: `jax.debug_nans` would take them for faults.
    if jax.debug_nans.value or not all(map(is_local, leaves)):
        return program.function(*program.options, *args)
    padded = _padded(leaves, program.core_ranks)
    if padded is None:
        return _in_stages(program, args)
    return _first_rows(_in_stages(program, jax.tree.unflatten(structure, padded)), len(leaves[0]))


def _padded(leaves: Sequence[Any], core_ranks: Sequence[int]) -> list[Any] | None:
    """The leaves with a batch size that similar ones share; `None` if they stay as they are."""
    if not _is_long(leaves[0], core_ranks[0]):
        return None
    count = len(leaves[0])
    shapes, spare = batch_shapes(leaves, core_ranks), -count % 2 ** (count.bit_length() - 3)
    if (
        not spare
        or set(shapes) - {(), (count,)}
        or sum(np.size(a) for a, shape in zip(leaves, shapes) if shape) > MOST_PADDED
        or not jnp.issubdtype(leaves[0].dtype, jnp.floating)
    ):
        return None
    return [
        _pad(a, count + spare, index == 0) if shape else a
        for index, (a, shape) in enumerate(zip(leaves, shapes))
    ]


def _pad(leaf: Any, size: int, with_nan: bool) -> Any:
    """`leaf` with more rows: of NaN, or else copies of the last."""
    if not isinstance(leaf, np.ndarray):
        return _pad_on_device(leaf, size, with_nan)
    padded = np.empty((size, *leaf.shape[1:]), leaf.dtype)
    padded[: len(leaf)], padded[len(leaf) :] = leaf, np.nan if with_nan else leaf[-1]
    return padded


@functools.partial(jax.jit, static_argnums=(1, 2))
def _pad_on_device(leaf: Array, size: int, with_nan: bool) -> Array:
    row = jnp.full_like(leaf[-1], jnp.nan) if with_nan else leaf[-1]
    return jnp.concatenate([leaf, jnp.broadcast_to(row, (size - len(leaf), *row.shape))])


@functools.partial(jax.jit, static_argnums=1)
def _first_rows(tree: T, count: int) -> T:
    return jax.tree.map(lambda a: lax.slice_in_dim(a, 0, count), tree)


def _in_stages(program: Program, args: tuple[Any, ...]) -> Any:
    solve = functools.partial(program.function, *program.options)
    if not program.has_quick_form:
        return solve(*args)
    results, flags = solve(*args, is_quick=True)
    # Concrete arguments may still be within someone's `jit`.
    if isinstance(flags, jax.core.Tracer):
        return solve(*args)
    # `jax.device_get` would take a tenth of a small call.
    with jax.transfer_guard_device_to_host("allow"):
        is_open = np.asarray(flags)
    if not np.count_nonzero(is_open):
        return results
    # An accelerator's program gathers the entries itself, as many at once as its memory allows.
    if program.workspace is None or not is_open.shape or jax.default_backend() != "cpu":
        return solve(*args)
    leaves, structure = jax.tree.flatten(args)
    size = max(min(SEARCHED_NUMBERS // program.workspace, MOST_SEARCHED), 1)
    shapes, entries = tuple(batch_shapes(leaves, program.core_ranks)), np.flatnonzero(is_open)
    # The last group is filled up with an index beyond the end.
    groups = np.full((math.ceil(len(entries) / size), size), is_open.size, np.int32)
    groups.flat[: len(entries)] = entries
    for group in groups:
        # The user's guard would refuse to send these indices, and `jax.device_put` is slow.
        with jax.transfer_guard_host_to_device("allow"):
            taken = _take(leaves, group, shapes)
            taken = [old if new is None else new for old, new in zip(leaves, taken)]
            found = solve(*jax.tree.unflatten(structure, taken))
            results = _put(results, found, group, is_open.shape)
    return results


@functools.partial(jax.jit, static_argnums=2)
def _take(
    leaves: Sequence[Array], entries: Array, shapes: tuple[tuple[int, ...], ...]
) -> list[Array | None]:
    """The leaves at these flat indices, `None` if shared. Beyond the end, the first is NaN."""
    batch = np.broadcast_shapes(*shapes)
    index = jnp.unravel_index(entries, batch)

    def take(leaf: Array, shape: tuple[int, ...]) -> Array:
        own = tuple(0 if n == 1 else i for i, n in zip(index[len(batch) - len(shape) :], shape))
        return jnp.asarray(leaf)[own]

    first = take(leaves[0], shapes[0])
    others = [take(leaf, shape) if shape else None for leaf, shape in zip(leaves[1:], shapes[1:])]
    core = jnp.shape(leaves[0])[len(shapes[0]) :]
    is_real = (entries < math.prod(batch)).reshape(-1, *[1] * len(core))
    return [jnp.where(is_real, jnp.broadcast_to(first, (len(entries), *core)), jnp.nan), *others]


@functools.partial(jax.jit, static_argnums=3, donate_argnums=0)
def _put(results: T, group: T, entries: Array, batch: tuple[int, ...]) -> T:
    def put(old: Array, new: Array) -> Array:
        return lax.collapse(old, 0, len(batch)).at[entries].set(new, mode="drop").reshape(old.shape)

    return jax.tree.map(put, results, group)
