"""Two solid ellipsoids, and the gap between them along a direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import if_any
from jaxquad._linalg import LU
from jaxquad._numerics import divide, epsilon, matmul, sqrt, transform
from jaxquad._reductions import reduce
from jaxquad._tolerances import half_precision


class Body(NamedTuple):
    """The points `axes @ z` with `|z| <= 1`. A vector of `axes` stands for a diagonal matrix."""

    axes: Array
    shortest: Array  # At most its shortest semi-axis.
    longest: Array  # At least its longest; infinite if its rotation is singular.

    @staticmethod
    def of(semi_axes: Array, rotation: Array | None) -> "Body":
        """The set that `Quadric.ellipsoid` defines, even if its rotation is skew."""
        least, most = lax.stop_gradient((jnp.min(semi_axes), jnp.max(semi_axes)))
        if rotation is None:
            return Body(semi_axes, least, most)
        given = lax.stop_gradient(rotation)
        skew = _product(given.T, given) - jnp.eye(len(given), dtype=given.dtype)
        (error,) = reduce([jnp.abs(skew).ravel()])
        # One step of Schulz's iteration squares the error.
        is_skew, inverse = error > half_precision(error.dtype), given - _product(given, skew)

        def inverted() -> tuple[Array, Array]:
            exact = jax.vmap(LU.of(given).solve)(jnp.eye(len(given), dtype=given.dtype))
            stretch = jnp.sqrt(jnp.sum(exact**2))
            # A singular rotation gives an unbounded body. Its axes stay finite, for the gradients.
            is_regular = stretch < 1 / epsilon(error.dtype)
            exact = jnp.where(is_regular, exact, jnp.eye(len(given), dtype=given.dtype))
            stretch = jnp.where(is_regular, stretch, jnp.inf)
            return jnp.where(is_skew, exact, inverse), jnp.where(is_skew, stretch, 1 + error)

        inverse, stretch = if_any(is_skew, inverted, (inverse, 1 + error))
        axes = _as_inverse_transpose(rotation, inverse) * semi_axes[None]
        return Body(axes, least * lax.rsqrt(1 + error), most * stretch)

    def dense(self) -> Array:
        return self.axes if self.axes.ndim == 2 else jnp.diag(self.axes)

    def along_axes(self, u: Array) -> Array:
        return transform(u, self.axes) if self.axes.ndim == 2 else self.axes * u

    def extent(self, u: Array) -> Array:
        """How far it reaches along a unit vector: its support function."""
        return length(self.along_axes(u))

    def farthest(self, u: Array) -> Array:
        """The point that reaches that far."""
        return self.from_ball(self.along_axes(u) * divide(1, self.extent(u)))

    def from_ball(self, z: Array) -> Array:
        return transform(z, self.axes.T) if self.axes.ndim == 2 else self.axes * z


class Pair(NamedTuple):
    """Two bodies in a unit of length that makes the longer one about 1."""

    offset: Array  # From the first centre to the second.
    first: Body
    second: Body

    def gap(self, u: Array) -> Array:
        """Between the planes across `u` that touch them. The signed distance is its maximum."""
        return dot(u, self.offset) - self.first.extent(u) - self.second.extent(u)

    def link(self, u: Array) -> Array:
        """From where the first plane touches to where the second does. It is the gap's gradient."""
        return self.offset - self.first.farthest(u) - self.second.farthest(u)

    def reach(self) -> Array:
        """The size of the terms of the gap."""
        return reduce([jnp.abs(self.offset)])[0] + self.first.longest + self.second.longest


def dot(u: Array, w: Array) -> Array:
    return reduce([u * w])[0]


def length(u: Array) -> Array:
    """In the units of a `Pair`, no square of an extent overflows."""
    return sqrt(dot(u, u))


def _product(a: Array, b: Array) -> Array:
    return jax.vmap(transform, (0, None))(a, b)


@jax.custom_jvp
def _as_inverse_transpose(matrix: Array, inverse: Array) -> Array:
    return inverse


@_as_inverse_transpose.defjvp
def _differentiate(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    inverse = _as_inverse_transpose(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0].T), inverse)
