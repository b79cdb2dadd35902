"""What all sets share: being an immutable pytree with batch axes."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.mapping import batch_shapes
from jaxquad._sets import indexing, inputs
from jaxquad._sets.motion import Motion


class Record:
    """An immutable pytree of arrays with leading batch axes.

    Rebuilding a pytree skips `__init__`, since JAX and optax fill the leaves with gradients, axis
    numbers and placeholders that no constructor would accept.
    """

    # Each child and the number of its last axes that are not batch axes. The names are the keys
    # in users' checkpoints: never rename or reorder them.
    _fields: ClassVar[dict[str, int]] = {}
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        fields, static = tuple(cls._fields), cls._static
        keys = [jax.tree_util.GetAttrKey(name) for name in fields]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            values = record.__dict__
            return [values[name] for name in fields], tuple(values[name] for name in static)

        def flatten_with_keys(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            children, metadata = flatten(record)
            return list(zip(keys, children)), metadata

        def unflatten(metadata: tuple[Any, ...], children: Any) -> Record:
            return cls._of(**dict(zip(fields + static, (*children, *metadata))))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _of(cls, **values: Any) -> Self:
        record = object.__new__(cls)
        record.__dict__.update(values)
        return record

    def _store(self, **values: Any) -> None:
        self.__dict__.update(values)
        _ = self.batch_shape  # Raises unless the fields broadcast.

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(
            f"{type(self).__name__} is immutable: cannot assign to `{name}`."
        )

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(
            f"{type(self).__name__} is immutable: cannot delete `{name}`."
        )

    def __repr__(self) -> str:
        shown = (name for name in self._fields if self.__dict__[name] is not None)
        fields = ", ".join(f"{name}={_brief(self.__dict__[name])}" for name in shown)
        return f"{self._constructor()}({fields})"

    def _constructor(self) -> str:
        return type(self).__name__

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, broadcast over all fields."""
        names = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(self)]
        shapes = batch_shapes(jax.tree.leaves(self), self._core_ranks())
        return inputs.require_broadcast(dict(zip(names, shapes)))

    def _core_ranks(self) -> list[int]:
        """For each leaf, how many of its last axes belong to one set."""
        ranks: list[int] = []
        for name, rank in self._fields.items():
            value = self.__dict__[name]
            # Most fields are plain arrays, and flattening each would slow down a small call.
            if isinstance(value, Array):
                ranks.append(rank)
                continue
            for child in jax.tree.leaves(value, lambda a: isinstance(a, Record)):
                inner = child._core_ranks() if isinstance(child, Record) else [0]
                ranks += [rank + extra for extra in inner]
        return ranks

    def _astype(self, dtype: np.dtype) -> Any:
        def cast(child: Any) -> Any:
            return child._astype(dtype) if isinstance(child, Record) else jnp.asarray(child, dtype)

        return jax.tree.map(cast, self, is_leaf=lambda a: a is not self and isinstance(a, Record))


class Region(Record):
    """A set that `project` takes, or a batch of them."""

    @property
    def dim(self) -> int | None:
        """The number of coordinates; `None` for a box that fits any."""
        raise NotImplementedError

    @property
    def is_convex(self) -> bool:
        """Whether its constructors make it convex. Then no program for it holds the search.

        The numbers play no part: `Inside(Quadric(B, b, c))` is not, even if `B` is definite.
        """
        return False

    def __getitem__(self, index: Any) -> Self:
        """Entries of a batch of sets, by NumPy's rules along the batch axes, also under `jit`.

        What the batch shares stays shared. A traced index out of range gives an invalid set.

        Examples:
            >>> discs = jq.Inside(jq.Quadric.sphere([[0, 0], [5, 0]], 1))
            >>> (discs & jq.Box(-9, 9))[1]
            Inside(Quadric.sphere(center=[5, 0], radius=1)) & Box(lower=-9, upper=9)
        """
        leaves, structure = jax.tree.flatten(self)
        with inputs.allowing_infinity():
            taken = indexing.take(leaves, self._core_ranks(), self.batch_shape, index)
        return jax.tree.unflatten(structure, taken)

    def __iter__(self) -> Iterator[Self]:
        """The sets along the first batch axis."""
        if not self.batch_shape:
            raise TypeError(f"A single {type(self).__name__} has no entries to iterate over.")
        return (self[index] for index in range(self.batch_shape[0]))

    def transform(
        self, rotation: inputs.ArrayLike | None = None, translation: inputs.ArrayLike | None = None
    ) -> "Region":
        """The set `{rotation @ x + translation : x in self}`. The batch axes of all broadcast.

        It keeps its kind where it can, and a convex set stays convex by construction. A rotated
        `Box` becomes a `Polytope`, and a rotated `Product` an intersection.

        Args:
            rotation: An orthogonal matrix, shape `(..., n, n)`. Under `jit`, that is not checked.
            translation: Shape `(..., n)`.

        Examples:
            >>> jq.Quadric.sphere([1, 0], 2).transform([[0, -1], [1, 0]], [0, 3])
            Quadric.sphere(center=[0, 4], radius=2)
        """
        given = {"rotation": rotation, "translation": translation}
        parts = {name: inputs.as_argument(name, a) for name, a in given.items() if a is not None}
        n, shapes = self.dim, {"region": self.batch_shape}
        for name, part in parts.items():
            rank = 2 if name == "rotation" else 1
            inputs.require_shape(name, part, *[n or "n"] * rank)
            n, shapes[name] = part.shape[-1], part.shape[:-rank]
            inputs.require_shape(name, part, *[n] * rank)
        inputs.require_broadcast(shapes)
        dtype = inputs.common_dtype(jax.tree.leaves((self, parts)))
        parts = {name: jnp.asarray(part, dtype) for name, part in parts.items()}
        inputs.require_finite(**parts)
        if rotation is not None:
            inputs.require_orthogonal(parts["rotation"])
        with inputs.allowing_infinity():
            return self._astype(dtype)._moved(Motion(*map(parts.get, given))) if parts else self

    def _moved(self, motion: Motion) -> "Region":
        raise NotImplementedError

    def _accept(self, x: inputs.ArrayLike) -> Any:
        """`x` as an array of points that fits this set."""
        x = inputs.as_argument("x", x)
        inputs.require_shape("x", x, self.dim or "n")
        return x

    def _status(self) -> Array:
        """The run-time verdict on a single set whose constructor may have seen only tracers."""
        raise NotImplementedError

    def _violation(self, x: Array) -> Array:
        """The largest violation of a constraint of a single set."""
        raise NotImplementedError


def _brief(value: Any) -> str:
    if not isinstance(value, Array | np.ndarray):
        return repr(value)
    if value.size > 16 or not inputs.is_concrete(value):
        return f"{value.dtype}{list(value.shape)}"

    def nested(item: Any) -> str:
        return f"[{', '.join(map(nested, item))}]" if isinstance(item, list) else f"{item:.7g}"

    return nested(np.asarray(value).tolist())
