"""The algebra of the cone `{u : |u[1:]| <= u[0]}`, as an interior-point method needs it.

The formulas are those of Vandenberghe's notes on the cone solvers of CVXOPT. Each function takes
cones along the first axis, and their entries along the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide


def dot(u: Array, w: Array) -> Array:
    return jnp.sum(u * w, axis=-1, keepdims=True)


def joined(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head, tail], axis=-1)


def mirrored(u: Array) -> Array:
    return joined(u[:, :1], -u[:, 1:])


def radius(u: Array) -> Array:
    """The length of the tail."""
    return jnp.sqrt(dot(u[:, 1:], u[:, 1:]))


def depth(u: Array) -> Array:
    """The lesser eigenvalue: how far `u` is within the cone."""
    return u[:, :1] - radius(u)


def direction(u: Array) -> Array:
    """The tail at unit length. Any unit vector serves for a tail of 0."""
    length, first = radius(u), jnp.arange(u.shape[1] - 1, dtype=jnp.int32)[None] == 0
    return jnp.where(length > 0, divide(u[:, 1:], length), first.astype(u.dtype))


def edges(n: Array, u: Array) -> tuple[Array, Array]:
    """How far `u` is within the side of the cone that the unit vector `n` points to, and within the
    opposite side."""
    along = dot(n, u[:, 1:])
    return u[:, :1] - along, u[:, :1] + along


def inward(n: Array) -> Array:
    """The normal of the side that `n` points to. A multiplier there is a multiple of it."""
    return joined(jnp.ones_like(n[:, :1]), -n)


class Stiffness(NamedTuple):
    """A symmetric matrix, by its eigenvalues. Two eigenvectors are normals of opposite sides."""

    n: Array
    near: Array  # Along `inward(n)`.
    far: Array  # Along `inward(-n)`.
    across: Array  # Along all others.

    def apply(self, u: Array) -> Array:
        near, far = edges(self.n, u)
        rest = u[:, 1:] - (far - near) / 2 * self.n
        near, far = self.near * near / 2, self.far * far / 2
        return joined(near + far, (far - near) * self.n + self.across * rest)


def size(u: Array) -> Array:
    """The geometric mean of the two eigenvalues."""
    return jnp.sqrt(depth(u) * (2 * u[:, :1] - depth(u)))


def product(u: Array, w: Array) -> Array:
    """The Jordan product. It is 0 where a slack and its multiplier are complementary."""
    return joined(dot(u, w), u[:, :1] * w[:, 1:] + w[:, :1] * u[:, 1:])


class Scaling(NamedTuple):
    """Nesterov and Todd's matrix W, with `W dual = inv(W) slack`. That vector is `middle`."""

    gain: Array
    axis: Array  # Of size 1. The square of W is `gain**2 (2 axis axis' - diag(1, -1, ..., -1))`.
    middle: Array
    size: Array  # Of `middle`.

    @staticmethod
    def of(slack: Array, dual: Array) -> "Scaling":
        a, b = size(slack), size(dual)
        s, z = slack / a, dual / b
        cosh = jnp.sqrt((1 + jnp.maximum(dot(s, z), 1)) / 2)
        tail = (cosh + z[:, :1]) * s[:, 1:] + (cosh + s[:, :1]) * z[:, 1:]
        middle = joined(cosh, tail / (s[:, :1] + z[:, :1] + 2 * cosh))
        mean = jnp.sqrt(a * b)
        return Scaling(jnp.sqrt(a / b), (s + mirrored(z)) / (2 * cosh), mean * middle, mean)

    def stiffness(self) -> Stiffness:
        """The inverse of the square of W."""
        across, stretch = self.gain**-2, (self.axis[:, :1] + radius(self.axis)) ** 2
        return Stiffness(direction(self.axis), across * stretch, across / stretch, across)

    def apply(self, u: Array) -> Array:
        return self.gain * _boost(self.axis, u)

    def solve(self, u: Array) -> Array:
        return _boost(mirrored(self.axis), u) / self.gain

    def quotient(self, w: Array) -> Array:
        """The u with `product(middle, u) = w`."""
        head = dot(mirrored(self.middle), w) / self.size**2
        return joined(head, (w[:, 1:] - head * self.middle[:, 1:]) / self.middle[:, :1])

    def shrinkage(self, change: Array) -> Array:
        """One over the multiple of `change` that takes `middle` to the side of the cone."""
        return -depth(_boost(mirrored(self.middle) / self.size, change)) / self.size


def _boost(axis: Array, u: Array) -> Array:
    """The hyperbolic rotation that takes `(1, 0, ..., 0)` to `axis`."""
    along = dot(axis[:, 1:], u[:, 1:])
    tail = u[:, 1:] + (u[:, :1] + along / (1 + axis[:, :1])) * axis[:, 1:]
    return joined(axis[:, :1] * u[:, :1] + along, tail)
