"""Taking entries from a batch whose arrays each have only some of its axes."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._sets import inputs


def take(
    leaves: Sequence[Array], ranks: Sequence[int], batch: tuple[int, ...], index: Any
) -> list[Array]:
    """Each leaf at NumPy's `index` of the `batch`. An axis that a leaf shares stays shared."""
    parts = _one_for_each_axis(index, batch)
    return [_take(leaf, rank, batch, parts) for leaf, rank in zip(leaves, ranks)]


def _one_for_each_axis(index: Any, batch: tuple[int, ...]) -> list[Any]:
    """The parts of an index, without masks or an ellipsis. NumPy checks them."""
    parts = [_as_part(part) for part in (index if isinstance(index, tuple) else (index,))]
    stand_ins = [a if inputs.is_concrete(a) else np.zeros(a.shape, int) for a in parts]
    try:
        np.broadcast_to(False, batch)[tuple(stand_ins)]
    except IndexError as error:
        raise IndexError(f"The index does not fit the batch shape {batch}: {error}") from None
    expanded: list[Any] = []
    for part in parts:
        is_mask = isinstance(part, np.ndarray) and part.dtype == bool
        expanded += np.nonzero(part) if is_mask else [part]
    missing = len(batch) - sum(part is not None and part is not ... for part in expanded)
    place = next((k for k, part in enumerate(expanded) if part is ...), len(expanded))
    return [*expanded[:place], *[slice(None)] * missing, *expanded[place + 1 :]]


def _as_part(part: Any) -> Any:
    if part is None or part is ... or isinstance(part, slice):
        return part
    if inputs.is_concrete(part):
        return np.asarray(part) if np.size(part) else np.zeros(np.shape(part), int)
    if part.dtype == bool:
        raise IndexError("A mask must be concrete. Under `jit`, index by integers.")
    return part


def _take(leaf: Array, rank: int, batch: tuple[int, ...], parts: list[Any]) -> Array:
    own = np.shape(leaf)[: max(np.ndim(leaf) - rank, 0)]
    if batch and not own:
        return leaf
    leaf = jnp.expand_dims(leaf, range(len(batch) + rank - np.ndim(leaf)))
    sizes, index = zip(leaf.shape, batch), []
    for part in parts:
        size, whole = (1, 1) if part is None else next(sizes)
        if size == whole:
            index.append(part)
        else:
            index.append(slice(None) if isinstance(part, slice) else np.zeros([1] * part.ndim, int))
    if all(map(inputs.is_concrete, index)):
        return leaf[tuple(index)]
    # JAX would clamp a traced index that is out of range. NaN makes that set invalid instead.
    return leaf.at[tuple(index)].get(mode="fill", fill_value=np.nan)
