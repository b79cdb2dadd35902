"""The Cartesian product of quadrics."""

from collections.abc import Callable, Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.mapping import batch_shapes
from jaxquad._batching.sharding import shard_like
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.cone import Cone
from jaxquad._sets.convex import Box
from jaxquad._sets.intersection import QuadraticSet
from jaxquad._sets.layout import Layout
from jaxquad._sets.motion import Motion
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.several import All, Conjunction
from jaxquad._sets.solid import Solid, surface_of

Block = Quadric | Solid | Cone | Box


class Product(QuadraticSet):
    """Consecutive blocks of `x`, of any sizes, each on its own quadric or in its own set.

    A block is a `Quadric`, a solid, a `Cone`, or a `Box` whose bounds give its size.
    Blocks of one size and constructor are stacked into one of `groups`, with the block as the
    last batch axis. Each group runs as one batch, so compile time does not grow with its length.

    Examples:
        >>> circle, pair = jq.Quadric.sphere([0, 0], 1), jq.Quadric.sphere([0], 2)
        >>> print(jq.project([3.0, 4.0, -1.0], jq.Product([circle, pair])))
        [ 0.6  0.8 -2. ]
    """

    _fields: ClassVar = {"groups": 1}
    _static: ClassVar = ("group_of_block",)
    groups: tuple[Block, ...]
    group_of_block: tuple[int, ...]

    def __init__(self, quadrics: Iterable[Block]):
        if isinstance(quadrics, Region) or not isinstance(quadrics, Iterable):
            raise TypeError(
                f"`quadrics` must be a list of blocks; got one {type(quadrics).__name__}. For a "
                "block from each entry of a batch, pass `list(batch)`."
            )
        blocks = list(quadrics)
        if found := sorted({type(q).__name__ for q in blocks if not _is_block(q)}):
            raise TypeError(
                "`quadrics` must list Quadrics, the solids of single Quadrics, Cones or Boxes; got "
                f"{', '.join(found)}."
            )
        if any(block.dim is None and not _has_one_coordinate(block) for block in blocks):
            raise ValueError(
                "A Box in a Product needs a bound with an entry for each of its coordinates, such "
                "as `Box([0, 0], 1)`."
            )
        blocks = [_with_whole_bounds(q) if isinstance(q, Box) else q for q in blocks]
        if not blocks:
            raise ValueError("`quadrics` must hold at least one Quadric; got none.")
        keys = [(jax.tree.structure(quadric), quadric.dim) for quadric in blocks]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        inputs.require_broadcast({f"quadrics[{i}]": q.batch_shape for i, q in enumerate(blocks)})
        self._store(
            groups=tuple(_stack([q for q, k in zip(blocks, keys) if k == key]) for key in numbers),
            group_of_block=tuple(numbers[key] for key in keys),
        )

    def __repr__(self) -> str:
        counts = np.bincount(self.group_of_block)
        groups = (f"{count} x {group!r}" for count, group in zip(counts, self.groups))
        return f"Product({', '.join(groups)})"

    @property
    def dim(self) -> int:
        """The number of coordinates, over all blocks."""
        return self._layout().dim

    @property
    def is_convex(self) -> bool:
        return all(group.is_convex for group in self.groups)

    def diagonalize(self) -> "Product":
        """The same set with every block diagonalized; see `Quadric.diagonalize`."""
        groups = tuple(a.diagonalize() if isinstance(a, QuadraticSet) else a for a in self.groups)
        return Product._of(groups=groups, group_of_block=self.group_of_block)

    def _layout(self) -> Layout:
        return Layout(self.group_of_block, tuple(group.dim or 1 for group in self.groups))

    def _moved(self, motion: Motion) -> Region:
        """A rotation mixes the blocks, so each becomes a set on all coordinates."""
        (frame, translation), places = motion, self._layout().coordinates()
        if frame is None:
            assert translation is not None
            each = (
                a._moved(Motion(None, translation[..., own])) for a, own in zip(self.groups, places)
            )
            return self._of(groups=tuple(each), group_of_block=self.group_of_block)
        shift = motion.for_members().translation
        frames = (jnp.moveaxis(frame[..., own], -2, -3) for own in places)
        parts = [All(a._moved(Motion(own, shift))) for a, own in zip(self.groups, frames)]
        return parts[0] if len(parts) == 1 else Conjunction(tuple(parts))

    def _per_block(self, function: Callable[[Block, Array], Array], x: Array) -> Array:
        layout = self._layout()
        return layout.join_blocks(list(map(jax.vmap(function), self.groups, layout.split(x))))

    def _value(self, x: Array) -> Array:
        return self._per_block(lambda block, x: block._value(x), x)

    def _evaluate(self, x: Array) -> Array:
        return self._per_block(lambda block, x: block._evaluate(x), x)

    def _violation(self, x: Array) -> Array:
        return jnp.max(self._per_block(lambda block, x: block._violation(x), x))

    def _status(self) -> Array:
        statuses = [jax.vmap(lambda quadric: quadric._status())(group) for group in self.groups]
        return jnp.max(jnp.concatenate(statuses))


def _is_block(block: object) -> bool:
    return isinstance(surface_of(block), Quadric | Cone | Box)


def _has_one_coordinate(box: Block) -> bool:
    """Elsewhere, a bound of length 1 stands for any number of coordinates."""
    return any(np.ndim(bound) for bound in jax.tree.leaves(box))


def _with_whole_bounds(box: Box) -> Box:
    """A scalar bound becomes a vector, so that it can be stacked."""

    def whole(bound: Array) -> Array:
        xp = np if inputs.is_local(bound) else jnp
        return xp.broadcast_to(xp.asarray(bound, dtype), (*np.shape(bound)[:-1], box.dim or 1))

    dtype = inputs.common_dtype(jax.tree.leaves(box))
    return jax.tree.map(whole, box)


def _stack(quadrics: list[Block]) -> Block:
    """One quadric whose last batch axis runs over the given ones."""
    stacked = []
    for rank, *leaves in zip(quadrics[0]._core_ranks(), *map(jax.tree.leaves, quadrics)):
        batch = jnp.broadcast_shapes(*batch_shapes(leaves, [rank] * len(leaves)))
        shape = batch + np.shape(leaves[0])[np.ndim(leaves[0]) - rank :]
        dtype = inputs.common_dtype(leaves)
        # NumPy stacks concrete blocks without compiling anything, but would gather sharded ones.
        xp = np if all(map(inputs.is_local, leaves)) else jnp
        parts = [xp.broadcast_to(xp.asarray(leaf, dtype), shape) for leaf in leaves]
        parts = parts if xp is np else [shard_like(part, *parts) for part in parts]
        stacked += inputs.as_floats(quadrics=xp.stack(parts, len(batch)))
    return jax.tree.unflatten(jax.tree.structure(quadrics[0]), stacked)
