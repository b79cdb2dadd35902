"""The linear constraints of a problem, other than its bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import finite_or, matmul, norm, unit_of


def scale_bound(bound: Array, factor: Array, shift: Array | float = 0.0) -> Array:
    """`(bound - shift) * factor`. An infinite bound stays so, and stays out of the derivative."""
    return jnp.where(jnp.isfinite(bound), (finite_or(bound, 0) - shift) * factor, bound)


class DenseRows(NamedTuple):
    """`G v <= limits` and `A v = targets`, with rows of length about 1."""

    G: Array
    limits: Array
    A: Array
    targets: Array

    @staticmethod
    def normalized(G: Array, limits: Array, A: Array, targets: Array) -> "DenseRows":
        g, a = (1 / unit_of(jax.vmap(norm)(lax.stop_gradient(rows))) for rows in (G, A))
        return DenseRows(G * g[:, None], scale_bound(limits, g), A * a[:, None], targets * a)

    @staticmethod
    def none(like: Array) -> "DenseRows":
        rows, sides = jnp.zeros((0, len(like)), like.dtype), jnp.zeros(0, like.dtype)
        return DenseRows(rows, sides, rows, sides)

    def apply(self, v: Array) -> Array:
        return matmul(self.G, v)

    def transpose(self, z: Array) -> Array:
        return matmul(z, self.G)

    def in_units_of(self, length: Array) -> "DenseRows":
        limits = scale_bound(self.limits, 1 / length)
        return self._replace(limits=limits, targets=self.targets / length)


class Ramps(NamedTuple):
    """Limits on the change from each block of `v` to the next, which keep Newton systems banded."""

    rise_and_fall: Array  # (2, blocks - 1, size)

    @property
    def limits(self) -> Array:
        return self.rise_and_fall.ravel()

    @property
    def A(self) -> Array:
        _, changes, size = self.rise_and_fall.shape
        return jnp.zeros((0, (changes + 1) * size), self.rise_and_fall.dtype)

    @property
    def targets(self) -> Array:
        return jnp.zeros(0, self.rise_and_fall.dtype)

    def apply(self, v: Array) -> Array:
        change = jnp.diff(v.reshape(-1, self.rise_and_fall.shape[-1]), axis=0).ravel()
        return jnp.concatenate([change, -change])

    def transpose(self, z: Array) -> Array:
        rise, fall = z.reshape(self.rise_and_fall.shape)
        return -jnp.diff(jnp.pad(rise - fall, ((1, 1), (0, 0))), axis=0).ravel()

    def in_units_of(self, length: Array) -> "Ramps":
        return Ramps(scale_bound(self.rise_and_fall, 1 / length))


Linear = DenseRows | Ramps
