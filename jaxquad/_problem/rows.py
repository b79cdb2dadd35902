"""The linear constraints of a problem, other than its bounds: `row'v <= limit`, or `= limit`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._compensated import dot_plus
from jaxquad._numerics import epsilon, finite_or, largest, matmul, unit_of, with_value


def scale_bound(bound: Array, factor: Array | float, shift: Array | float = 0.0) -> Array:
    """`(bound - shift) * factor`. An infinite bound stays so, and stays out of the derivative."""
    return jnp.where(jnp.isfinite(bound), (finite_or(bound, 0) - shift) * factor, bound)


def row_factors(matrix: Array, limits: Array) -> Array:
    """For each row, a power of two that brings it near 1, and neither overflows nor underflows."""
    entries, sizes = lax.stop_gradient((jnp.abs(matrix), jnp.abs(finite_or(limits, 0))))
    greatest, room = jnp.max(entries, axis=1), 2.0 ** (jnp.finfo(limits.dtype).maxexp * 3 // 4)
    least = jnp.min(jnp.where(entries > 0, entries, jnp.inf), axis=1)
    size = jnp.maximum(jnp.minimum(greatest, least * room), sizes / room)
    return 1 / unit_of(jnp.where(greatest > 0, size, 0))


def _switched(limits: Array) -> tuple[Array, Array]:
    """Finite limits and each row's gain: a row without a limit becomes `0 <= 1`."""
    return finite_or(limits, 1), jnp.isfinite(limits).astype(limits.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseRows:
    """The rows of `diag(gains) @ matrix @ diag(lengths)`: the inequalities, then the equalities.

    Rescaling changes the two vectors, so a matrix that a batch shares stays shared.
    """

    matrix: Array
    limits: Array
    gains: Array
    lengths: Array
    inequalities: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(G: Array, h: Array, A: Array, b: Array) -> "DenseRows":
        """Each row is multiplied by its `row_factors`."""
        matrix, limits = jnp.concatenate([G, A]), jnp.concatenate([h, b])
        sizes = jnp.abs(lax.stop_gradient(finite_or(limits, 0)))
        shrink = row_factors(matrix, limits)
        # Generated models have rows of zeros whose limit should be 0, and is a rounding error.
        is_void = jnp.all(matrix == 0, axis=1) & (sizes < epsilon(h.dtype) * largest(sizes))
        limits = jnp.where(is_void & jnp.isfinite(limits), 0, limits)
        limits, gains = _switched(scale_bound(limits, shrink))
        return DenseRows(
            matrix * shrink[:, None], limits, gains, jnp.ones(G.shape[1], G.dtype), len(h)
        )

    @staticmethod
    def none(like: Array) -> "DenseRows":
        return DenseRows(
            jnp.zeros((0, len(like)), like.dtype),
            jnp.zeros(0, like.dtype),
            jnp.zeros(0, like.dtype),
            jnp.ones_like(like),
            0,
        )

    @property
    def is_inequality(self) -> np.ndarray:
        return np.arange(len(self.limits)) < self.inequalities

    def has_impossible_row(self) -> Array:
        """Whether a row of zeros has a limit that 0 does not meet."""
        misses = jnp.where(self.is_inequality, self.limits < 0, self.limits != 0)
        return jnp.any(misses & jnp.all(self.matrix == 0, axis=1))

    def apply(self, v: Array) -> Array:
        return self.gains * matmul(self.matrix, v * self.lengths)

    def transpose(self, z: Array) -> Array:
        return matmul(z * self.gains, self.matrix) * self.lengths

    def dense(self) -> Array:
        return self.gains[:, None] * self.matrix * self.lengths[None]

    def factors(self) -> tuple[Array, Array]:
        """A matrix that a batch may share, and the gain of each of its rows."""
        return self.matrix * self.lengths[None], self.gains

    def gram(self, weights: Array) -> Array:
        """The sum of the rows' outer products, with these weights."""
        weighted = self.matrix.T * (weights * self.gains * self.gains)[None]
        return matmul(weighted, self.matrix) * self.lengths[:, None] * self.lengths[None]

    def map(self, function: Callable[[Array], Array]) -> Self:
        """The rows with `abs` or `square` of every number."""
        return jax.tree.map(function, self)

    def times(self, factors: Array) -> Self:
        return dataclasses.replace(self, limits=self.limits * factors, gains=self.gains * factors)

    def in_units_of(self, length: Array) -> Self:
        return dataclasses.replace(self, limits=self.limits / length)

    def in_coordinates(self, lengths: Array) -> Self:
        return dataclasses.replace(self, lengths=self.lengths * lengths)

    def measured_from(self, origin: Array) -> Self:
        if not len(self.limits):
            return self
        limits = dot_plus(self.dense(), -origin[None], self.limits)
        return dataclasses.replace(
            self, limits=with_value(self.limits - self.apply(origin), limits)
        )

    def leading(self, count: int) -> Self:
        """Without the equalities after the first `count` rows."""
        parts = {name: getattr(self, name)[:count] for name in ("matrix", "limits", "gains")}
        return dataclasses.replace(self, **parts)

    def with_equalities(self, matrix: Array, targets: Array, gains: Array) -> Self:
        """These rows, and then `gains * (matrix @ v) = targets`."""
        return dataclasses.replace(
            self,
            matrix=jnp.concatenate([self.matrix * self.lengths[None], matrix]),
            limits=jnp.concatenate([self.limits, targets]),
            gains=jnp.concatenate([self.gains, gains]),
            lengths=jnp.ones_like(self.lengths),
        )


class Ramps(NamedTuple):
    """Rows `earlier * v[t] + later * v[t + 1]` over blocks `t`, which keep systems banded."""

    earlier: Array  # (2, blocks - 1, size): for the rises, and for the falls.
    later: Array
    limits: Array  # Flat.

    @staticmethod
    def of(rise_and_fall: Array) -> "Ramps":
        limits, gains = _switched(rise_and_fall)
        later = gains * jnp.array([1, -1], gains.dtype)[:, None, None]
        return Ramps(-later, later, limits.ravel())

    @property
    def size(self) -> int:
        return self.later.shape[-1]

    @property
    def is_inequality(self) -> np.ndarray:
        return np.ones(len(self.limits), bool)

    def apply(self, v: Array) -> Array:
        blocks = v.reshape(1, -1, self.size)
        return (self.earlier * blocks[:, :-1] + self.later * blocks[:, 1:]).ravel()

    def transpose(self, z: Array) -> Array:
        z = z.reshape(self.later.shape)
        earlier, later = jnp.sum(self.earlier * z, axis=0), jnp.sum(self.later * z, axis=0)
        return (jnp.pad(earlier, ((0, 1), (0, 0))) + jnp.pad(later, ((1, 0), (0, 0)))).ravel()

    def factors(self) -> tuple[Array, Array]:
        """As for `DenseRows`, while all coordinates have one unit."""
        count, dtype = self.later[0].size, self.later.dtype
        later, earlier = (jnp.eye(count, count + self.size, k, dtype) for k in (self.size, 0))
        return jnp.tile(later - earlier, (2, 1)), self.later.ravel()

    def map(self, function: Callable[[Array], Array]) -> "Ramps":
        return jax.tree.map(function, self)

    def times(self, factors: Array) -> "Ramps":
        shaped = factors.reshape(self.later.shape)
        return Ramps(self.earlier * shaped, self.later * shaped, self.limits * factors)

    def in_units_of(self, length: Array) -> "Ramps":
        return self._replace(limits=self.limits / length)

    def in_coordinates(self, lengths: Array) -> "Ramps":
        blocks = lengths.reshape(1, -1, self.size)
        return self._replace(
            earlier=self.earlier * blocks[:, :-1], later=self.later * blocks[:, 1:]
        )


Rows = DenseRows | Ramps
