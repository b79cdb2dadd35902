"""Rigid motions, and the arithmetic on batches of fields that moving a set takes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.mapping import map_batch
from jaxquad._numerics import matmul


def batched(function: Callable[..., Array], ranks: str, *fields: Array) -> Array:
    """`function` of fields with these numbers of core axes. The result has only the batch axes that
    they have, so what a batch of sets shares stays shared."""
    return map_batch(function, fields, list(map(int, ranks)))


class Motion(NamedTuple):
    """The map from `x` to `frame @ x + translation`. `None` leaves a part out.

    The `frame` is a rotation. For a block of a product it is the columns for that block, and then
    the moved set is `{x : frame'(x - translation) is in the block}`.
    """

    frame: Array | None
    translation: Array | None

    @property
    def is_onto(self) -> bool:
        """Whether the moved set has as many coordinates as the given one."""
        return self.frame is None or self.frame.shape[-1] == self.frame.shape[-2]

    def turned(self, vectors: Array) -> Array:
        return vectors if self.frame is None else batched(matmul, "21", self.frame, vectors)

    def moved(self, points: Array) -> Array:
        points = self.turned(points)
        return (
            points if self.translation is None else batched(jnp.add, "11", points, self.translation)
        )

    def turned_rows(self, rows: Array) -> Array:
        return rows if self.frame is None else batched(matmul, "22", rows, self.frame.mT)

    def moved_rows(self, rows: Array, limits: Array) -> tuple[Array, Array]:
        """The rows and limits that state `rows @ x - limits` for the moved set."""
        rows = self.turned_rows(rows)
        if self.translation is None:
            return rows, limits
        return rows, batched(
            lambda A, b, t: b + matmul(A, t), "211", rows, limits, self.translation
        )

    def for_members(self) -> "Motion":
        """The same for each set along one more batch axis."""
        frame, translation = self
        return Motion(
            None if frame is None else frame[..., None, :, :],
            None if translation is None else translation[..., None, :],
        )
