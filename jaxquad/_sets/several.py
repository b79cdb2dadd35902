"""Intersections of any number of sets on the same coordinates."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.mapping import map_batch
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.motion import Motion
from jaxquad._solution import first_failure

T = TypeVar("T")


class Operand(Region):
    """A set that `&` takes."""

    def __and__(self, other: "Operand") -> "Operand":
        """The points that are in both sets."""
        if not isinstance(other, Operand):
            raise TypeError(
                f"`&` joins two sets; got {type(self).__name__} and {type(other).__name__}."
            )
        return Conjunction(self._operands() + other._operands())

    def __bool__(self) -> bool:
        inputs.warn(
            "A set is always true, so `a and b` is just `b`, and `a or b` just `a`. Write `a & b` "
            "for the intersection, and `a is None` to test for a missing set."
        )
        return True

    def _operands(self) -> tuple[Region, ...]:
        """The sets that `&` has joined into this one."""
        return (self,)


class Conjunction(Operand):
    """The points common to all `parts`: what `&` makes of anything but one quadric and one box."""

    _fields: ClassVar = {"parts": 0}
    parts: tuple[Region, ...]

    def __init__(self, parts: tuple[Region, ...]):
        dims = sorted({part.dim for part in parts if part.dim is not None})
        if len(dims) > 1:
            raise ValueError(
                f"The sets must have one dimension, but they have {dims[0]} and {dims[1]} "
                "coordinates."
            )
        self._store(parts=parts)

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))

    @property
    def dim(self) -> int | None:
        """The number of coordinates."""
        return next((part.dim for part in self.parts if part.dim is not None), None)

    @property
    def is_convex(self) -> bool:
        return all(part.is_convex for part in self.parts)

    def _operands(self) -> tuple[Region, ...]:
        return self.parts

    def _moved(self, motion: Motion) -> Region:
        return Conjunction(tuple(part._moved(motion) for part in self.parts))

    def _accept(self, x: ArrayLike) -> Any:
        for part in self.parts:
            x = part._accept(x)
        return x

    def _status(self) -> Array:
        return first_failure(*(part._status() for part in self.parts))

    def _violation(self, x: Array) -> Array:
        return jnp.max(jnp.stack([part._violation(x) for part in self.parts]))


class All(Operand):
    """The intersection of the sets along the last batch axis of `region`.

    The size of the compiled program does not depend on their number.

    Args:
        region: A batch of sets of any kind. Its other batch axes stay batch axes.

    Examples:
        >>> discs = jq.Inside(jq.Quadric.sphere([[-1, 0], [1, 0]], 2))
        >>> print(jq.project([0.0, 5.0], jq.All(discs)).round(4) + 0)
        [0.     1.7321]
    """

    _fields: ClassVar = {"region": 1}
    region: Region

    def __init__(self, region: Region):
        if not isinstance(region, Region):
            raise TypeError(
                f"`region` must be one batch of sets; got {type(region).__name__}. Join single "
                "sets with `&`."
            )
        if region.batch_shape[-1:] in ((), (0,)):
            raise ValueError(
                "`region` must have a last batch axis with at least one set; got batch shape "
                f"{region.batch_shape}."
            )
        self._store(region=region)

    def __repr__(self) -> str:
        return f"All({self.region!r})"

    @property
    def dim(self) -> int | None:
        """The number of coordinates."""
        return self.region.dim

    @property
    def is_convex(self) -> bool:
        return self.region.is_convex

    def _moved(self, motion: Motion) -> Region:
        return All(self.region._moved(motion.for_members()))

    def _map(self, function: Callable[[Region], T]) -> T:
        """`function` of each member of a single `All`, stacked."""
        return map_batch(function, (self.region,), self.region._core_ranks())

    def _status(self) -> Array:
        return jnp.max(self._map(lambda member: member._status()))

    def _violation(self, x: Array) -> Array:
        return jnp.max(self._map(lambda member: member._violation(x)))
