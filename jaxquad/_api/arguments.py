"""Checking the arguments of the verbs, and mapping over their batch."""

import math
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._api.parts import constraint_numbers
from jaxquad._batching.mapping import map_batch
from jaxquad._batching.recomputing import recomputed_in_tiles
from jaxquad._numerics import require_dense_fits
from jaxquad._problem.objective import Weighting
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.quadric import Quadric

T = TypeVar("T")

# XLA folds constants at about a microsecond a number for each operation.
FOLDED_NUMBERS = 2**11
# If one point's constraints take up to this many numbers, the forward pass stores them for the
# gradient. If they take more, the backward pass solves the problem again, to save memory.
MANY_NUMBERS = 256


def accept_region(x: ArrayLike, region: Any, name: str = "region", kind: type = Region) -> Any:
    """`x` as an array, once it and `region` are seen to fit each other."""
    if not isinstance(region, kind):
        expected = "a Quadric, Inside, Outside, Cone, Product, Box, Polytope, All or intersection"
        expected = expected if kind is Region else f"a {kind.__name__}"
        hint = " The point comes first." if isinstance(x, Region) else ""
        raise TypeError(f"`{name}` must be {expected}; got {type(region).__name__}.{hint}")
    return region._accept(x)  # type: ignore[attr-defined]


def accept_weights(weights: ArrayLike | None, n: int) -> Any:
    if weights is None:
        return None
    weights = inputs.as_argument("weights", weights)
    inputs.require_shape("weights", weights, n)
    hint = " (a matrix goes in `metric`)" if np.shape(weights) == (n, n) else ""
    inputs.require(
        lambda w: (w > 0) & (w < np.inf), f"`weights` must be positive and finite{hint}", weights
    )
    return weights


def accept_weighting(x: Array, weights: ArrayLike | None, metric: ArrayLike | None) -> Weighting:
    n = x.shape[-1]
    if metric is not None:
        if weights is not None:
            raise ValueError(
                "Give `weights` or `metric`, not both: weights are a metric's diagonal."
            )
        metric = inputs.as_argument("metric", metric)
        inputs.require_shape("metric", metric, n, n)
        return Weighting(metric=metric)
    weights = accept_weights(weights, n)
    is_square = n > 1 and x.ndim == 1 and np.shape(weights) == (n, n)
    if (
        is_square
        and inputs.is_concrete(weights)
        and inputs.holds(lambda w: abs(w - w.T) <= 1e-5 * w, weights)
    ):
        inputs.warn(
            f"`weights` of shape ({n}, {n}) are a batch of {n} sets of weights. To minimize "
            "(y - x)'W(y - x) for this symmetric matrix, pass it as `metric`."
        )
    return Weighting(weights)


def accept_tol(tol: ArrayLike | None) -> Any:
    if tol is None:
        return None
    tol = inputs.as_argument("tol", tol)
    if np.shape(tol):
        raise ValueError(f"`tol` must be a scalar; got shape {np.shape(tol)}.")
    if inputs.is_concrete(tol) and not 0 < float(tol) < 1:
        raise ValueError(f"`tol` is relative, and must be above 0 and below 1; got {tol}.")
    return tol


def accept_max_steps(max_steps: Any) -> int | None:
    if max_steps is None:
        return None
    if not isinstance(max_steps, numbers.Integral) or isinstance(max_steps, bool):
        raise TypeError(
            f"`max_steps` must be a Python int, static under `jit`; got {type(max_steps).__name__}."
        )
    if not 0 < int(max_steps) < 2**31:
        raise ValueError(f"`max_steps` must be a positive 32-bit integer; got {max_steps}.")
    return int(max_steps)


def result_dtype(*args: Any) -> np.dtype:
    return inputs.common_dtype(jax.tree.leaves(args))


def core_ranks(region: Region, weighting: Weighting) -> list[int]:
    """How many last axes belong to one problem, for each leaf of `(x, region, weighting)`."""
    return [
        1,
        *region._core_ranks(),
        *(rank for a, rank in zip(weighting, (1, 2)) if a is not None),
    ]


def for_each_problem(
    function: Callable[[Array, Any, Weighting], T], x: Array, region: Region, weighting: Weighting
) -> T:
    """Applies `function` to every single problem of the batch, in the working dtype."""
    dtype = inputs.working_dtype(jax.tree.leaves((x, region, weighting)))
    x, weighting = jax.tree.map(lambda a: jnp.asarray(a, dtype), (x, weighting))
    region, weighting = jax.tree.map(hide_if_large, (region._astype(dtype), weighting))
    shapes = {"x": x.shape[:-1], "region": region.batch_shape}
    if weighting.weights is not None:
        shapes["weights"] = weighting.weights.shape[:-1]
        _require_room_for_weights(region, weighting.weights)
    if weighting.metric is not None:
        shapes["metric"] = weighting.metric.shape[:-2]
    inputs.require_broadcast(shapes)
    return map_batch(function, (x, region, weighting), core_ranks(region, weighting))


def in_bounded_memory(function: Callable[..., T], region: Region, n: int) -> Callable[..., T]:
    """`function` of one problem on `region`. If that has many constraints, a batch runs in tiles,
    since each point has some numbers for each of them."""
    numbers = constraint_numbers(region)
    return (
        recomputed_in_tiles(function, numbers) if numbers > max(MANY_NUMBERS, 8 * n) else function
    )


def hide_if_large(leaf: Array, limit: int = FOLDED_NUMBERS) -> Array:
    """Keeps XLA from folding a large constant, as a set that `jit` closes over is: that is slow."""
    is_large = jax.export.is_symbolic_dim(leaf.size) or leaf.size > limit
    return lax.optimization_barrier(leaf) if is_large else leaf


def _require_room_for_weights(region: Region, weights: Array) -> None:
    """Each distinct set of weights turns a dense quadric into another."""
    count = math.prod(weights.shape[:-1])
    for part in jax.tree.leaves(region, lambda a: isinstance(a, Quadric)):
        is_dense = isinstance(part, Quadric) and 2 in part._core_ranks()
        if is_dense and weights.ndim > 1 and not jax.export.is_symbolic_dim(count):
            remedy = "Split the batch, or share the weights."
            purpose = "A dense quadric with batched `weights`"
            require_dense_fits(part.dim, weights.dtype, purpose, remedy, count)
