"""Keeping a sharded batch sharded."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import PartitionSpec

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
        automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes)
        return automatic(*leaves, out_sharding=PartitionSpec(*spec))
