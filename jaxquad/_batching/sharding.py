"""Keeping a sharded batch sharded."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def vary_alike(tree: T, *others: Any) -> T:
    """Under `shard_map`, marks every leaf as differing between devices if any leaf here does.

    Loops and branches need that of their results. Elsewhere it does nothing.
    """

    def axes_of(leaf: Any) -> frozenset[Any]:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset().union(*map(axes_of, jax.tree.leaves((tree, others))))

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - axes_of(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def shard_like(leaf: Array, *models: Any) -> Array:
    """On a mesh with explicit axes, `leaf` sharded as the first of `models` that is sharded.

    If none is, it is replicated. Elsewhere it stays as it is.
    """
    candidates = (*models, leaf)
    sharded = [a for a in candidates if isinstance(a, Array) and any(jax.typeof(a).sharding.spec)]
    if not sharded:
        return leaf
    first: Any = sharded[0]
    # A concrete array has a mesh of devices, and so needs no mesh to be set.
    sharding = jax.typeof(first).sharding if isinstance(first, jax.core.Tracer) else first.sharding
    spec = sharding.spec if any(first is model for model in models) else PartitionSpec()
    return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, spec))


def keep_sharding(
    function: Callable[..., T], leaves: Sequence[Array], batch_ranks: Sequence[int]
) -> T:
    """`function(*leaves)`, with results that are sharded along the batch as the leaves are.

    On a mesh with explicit axes, JAX wants the sharding of every intermediate array spelled out.
    Inside, the compiler chooses instead.
    """
    # Left to JAX, a shared leaf would be cast where it is used. Its gradient would then be summed
    # over the devices inside a branch that only some of them take, and they would hang.
    leaves = vary_alike(leaves)
    shardings = [jax.typeof(leaf).sharding for leaf in leaves]
    mesh = next((s.mesh for s in shardings if s.mesh.explicit_axes), None)
    if mesh is None:
        return function(*leaves)
    spec: list[object] = [None] * max(batch_ranks)
    for sharding, rank in zip(shardings, batch_ranks):
        for axis, names in enumerate(tuple(sharding.spec)[:rank], start=len(spec) - rank):
            if spec[axis] is None and names not in spec:
                spec[axis] = names
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = functools.partial(
            jax.sharding.auto_axes(function, axes=mesh.explicit_axes),
            out_sharding=PartitionSpec(*spec),
        )
        # Within a `shard_map`, JAX cannot keep values of `auto_axes` for the backward pass, even
        # of `jnp.sin`. So there they are computed again.
        return (jax.checkpoint(automatic) if mesh.manual_axes else automatic)(*leaves)
