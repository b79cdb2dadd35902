"""Parameters as points of a set: the whole pytree as one, or each vector along an axis."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.sharding import shard_like
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.reading import as_real


def require_fit(region: Region, axis: int | None) -> None:
    """Checks what can be checked without the parameters."""
    if not isinstance(region, Region):
        raise TypeError(f"The set must be one that `project` takes; got {type(region).__name__}.")
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral | None):
        raise TypeError(f"`axis` must be None or an integer; got {axis!r}.")
    if axis is None and region.batch_shape:
        raise ValueError(f"A pytree needs a single set; got batch shape {region.batch_shape}.")


def map_vectors(function: Callable[..., Any], region: Region, axis: int | None, *trees: Any) -> Any:
    """`function(*points)` of pytrees that are alike, as leaves in the working dtype.

    `function` takes arrays of shape `(..., n)`, and returns a pytree of such; in the result, each
    of those has become a list of leaves.
    """
    named, _ = jax.tree.flatten_with_path(trees[0])
    dtype = inputs.working_dtype(jax.tree.leaves((trees, region)))
    columns = [
        [jnp.asarray(as_real("a leaf", leaf), dtype) for leaf in jax.tree.leaves(tree)]
        for tree in trees
    ]
    if axis is None:
        return _as_one_vector(function, region, columns)
    results = []
    for (path, _), *leaves in zip(named, *columns):
        _require_rows(f"The parameter {jax.tree_util.keystr(path)}", leaves[0].shape, region, axis)
        results.append(function(*(jnp.moveaxis(leaf, axis, -1) for leaf in leaves)))
    return jax.tree.map(lambda *rows: [jnp.moveaxis(a, -1, axis) for a in rows], *results)


def _as_one_vector(function: Callable[..., Any], region: Region, columns: list[list[Array]]) -> Any:
    sizes = [leaf.size for leaf in columns[0]]
    if region.dim not in (None, sum(sizes)):
        raise ValueError(
            f"The pytree must hold {region.dim} numbers, one for each coordinate of the set; it "
            f"holds {sum(sizes)}. To constrain each row of each leaf, pass `axis=-1`."
        )

    def split(vector: Array) -> list[Array]:
        parts = zip(jnp.split(vector, np.cumsum(sizes)[:-1]), columns[0])
        return [shard_like(part.reshape(leaf.shape), leaf) for part, leaf in parts]

    # The vector is one problem, which no sharding of single leaves can split.
    vectors = (jnp.concatenate([shard_like(a).ravel() for a in column]) for column in columns)
    return jax.tree.map(split, function(*vectors))


def _require_rows(name: str, shape: tuple[int, ...], region: Region, axis: int) -> None:
    remedy = "`optax.masked` leaves a parameter out."
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"{name} of shape {shape} has no axis {axis}. {remedy}")
    if region.dim not in (None, shape[axis]):
        raise ValueError(
            f"{name} of shape {shape} must have {region.dim} numbers along axis {axis}, one for "
            f"each coordinate of the set. {remedy}"
        )
    rows = tuple(np.delete(shape, axis).tolist())
    batch = inputs.require_broadcast({"region": region.batch_shape, "params": rows})
    if len(batch) > len(rows) or math.prod(batch) != math.prod(rows):
        raise ValueError(f"{name} has {rows} vectors, too few for sets of batch shape {batch}.")
