"""Keeping parameters on a set while optax trains them."""

from typing import Any

import chex
import jax
import optax
from jax.flatten_util import ravel_pytree

from jaxquad._api.project import project
from jaxquad._batching.sharding import shard_like
from jaxquad._problem.outcome import Method
from jaxquad._sets.base import Region
from jaxquad._sets.inputs import Numbers

__all__ = ["keep_params_on", "projection_quadric"]


def projection_quadric(tree: Any, quadric: Region) -> Any:
    """Minimizes `|p - tree|**2` over pytrees `p` on `quadric`, like `optax.projections`.

    The whole pytree is one vector: its leaves, flattened, in the order of `jax.tree.leaves`. Any
    other set that `project` takes works too. If the projection fails, every entry is NaN.

    Example:
        >>> tree = {"a": jnp.array([3.0]), "b": jnp.array([4.0])}
        >>> on_circle = jq.optax.projection_quadric(tree, jq.Quadric.sphere([0, 0], 1))
        >>> print(on_circle["a"], on_circle["b"])
        [0.6] [0.8]
    """
    return _project_tree(tree, quadric)


def keep_params_on(
    region: Region,
    *,
    method: Method | None = None,
    tol: Numbers = None,
    max_steps: int | None = None,
) -> optax.GradientTransformation:
    """Changes the updates so that the updated parameters lie on `region`. Put it last in a chain.

    The parameters are one vector, as for `projection_quadric`; `optax.masked` selects a part of
    them. The other arguments are those of `project`.

    Example:
        >>> import optax
        >>> circle = jq.Quadric.sphere([0, 0], 1)
        >>> optimizer = optax.chain(optax.sgd(1), jq.optax.keep_params_on(circle))
        >>> params = jnp.array([1.0, 0.0])
        >>> updates, _ = optimizer.update(jnp.array([-2.0, -4.0]), optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0.6 0.8]
    """
    _require_single(region)

    def update(
        updates: Any, state: optax.OptState, params: Any = None
    ) -> tuple[Any, optax.OptState]:
        if params is None:
            raise ValueError(
                "`keep_params_on` needs the current parameters: pass `params` to `update`."
            )
        # A parameter whose update is None is frozen, and no part of the vector.
        params = jax.tree.map(
            lambda u, p: None if u is None else p, updates, params, is_leaf=lambda u: u is None
        )
        moved = optax.apply_updates(params, updates)
        projected = _project_tree(moved, region, method=method, tol=tol, max_steps=max_steps)
        return optax.tree.sub(projected, params), state

    return optax.GradientTransformation(lambda params: optax.EmptyState(), update)


def _require_single(region: Any) -> None:
    if not isinstance(region, Region):
        raise TypeError(f"The set must be one that `project` takes; got {type(region).__name__}.")
    if region.batch_shape:
        raise ValueError(f"A pytree needs a single set; got batch shape {region.batch_shape}.")


def _project_tree(tree: Any, region: Region, **options: Any) -> Any:
    _require_single(region)
    # The vector is one problem, which no sharding of single leaves can split.
    given, tree = tree, jax.tree.map(shard_like, tree)
    vector, unravel = ravel_pytree(tree)
    if region.dim not in (None, len(vector)):
        raise ValueError(
            f"The pytree must hold {region.dim} numbers, one for each coordinate of the set; "
            f"it holds {len(vector)}."
        )
    if not jax.numpy.issubdtype(vector.dtype, jax.numpy.inexact):
        vector, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf * 1.0, tree))
    projected = project(vector, region, **options)
    chex.assert_equal_shape([projected, vector])
    return jax.tree.map(shard_like, unravel(projected.astype(vector.dtype)), given)
