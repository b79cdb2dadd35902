"""The one shape in which solvers see a quadric, whichever constructor made it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching import any_sharing, if_any
from jaxquad._numerics import epsilon, largest, matmul, power_of_two, unit_of
from jaxquad._tiling import one_by_one


class Eigenbasis(NamedTuple):
    """Eigenvalues, and eigenvectors as columns; `None` stands for the coordinate axes."""

    values: Array
    vectors: Array | None

    def rotate(self, v: Array) -> Array:
        return v if self.vectors is None else matmul(v, self.vectors)

    def unrotate(self, v: Array) -> Array:
        return v if self.vectors is None else matmul(v, self.vectors.T)

    def is_oblique(self) -> Array:
        """Which eigenvectors mix coordinates, and so carry the rounding of the whole matrix."""
        if self.vectors is None:
            return jnp.zeros_like(self.values, bool)
        return jnp.sum(self.vectors != 0, axis=0) > 1


def rounding_level(values: Array) -> float:
    """The error of `eigh`, relative to the largest of these eigenvalues."""
    return 2 * (1 + math.sqrt(values.shape[-1])) * epsilon(values.dtype)


def decompose(matrix: Array) -> Eigenbasis:
    """The eigenbasis of a symmetric matrix. No derivative passes through it."""
    matrix = lax.stop_gradient(matrix)
    unit = unit_of(largest(matrix))
    values, vectors = jnp.linalg.eigh(matrix / unit, symmetrize_input=False)
    # Ties step along an eigenvector, so its sign must not be LAPACK's whim.
    leading = jnp.argmax(jnp.abs(vectors), axis=0)[None] == jnp.arange(len(values))[:, None]
    vectors = vectors * jnp.sign(jnp.sum(jnp.where(leading, vectors, 0), axis=0, keepdims=True))
    # Rounding must not turn a cylinder into a hyperboloid, nor an empty set into a distant one.
    noise = jnp.abs(values) <= rounding_level(values) * largest(values)
    cleaned = jnp.where(noise & Eigenbasis(values, vectors).is_oblique(), 0, values)
    semidefinite = jnp.all(cleaned >= 0) | jnp.all(cleaned <= 0)
    return Eigenbasis(jnp.where(semidefinite, cleaned, values) * unit, vectors)


def decompose_where(needed: Array, matrix: Array) -> Eigenbasis:
    """`decompose`. A matrix that no entry of the batch needs may get zeros instead."""

    def decompose_if(needed: Array, matrix: Array) -> Eigenbasis:
        blank = Eigenbasis(jnp.zeros_like(matrix[0]), jnp.zeros_like(matrix))
        return if_any(needed, lambda: decompose(matrix), blank)

    return one_by_one(decompose_if)(any_sharing(needed, lax.stop_gradient(matrix)), matrix)


def _row_norms(matrix: Array) -> Array:
    matrix = lax.stop_gradient(matrix)
    unit = unit_of(largest(matrix))
    return unit * jnp.linalg.norm(matrix / unit, axis=1)


class Form(NamedTuple):
    """The function `gain * z'Mz + 2 half'z + constant` of a single quadric.

    Rescaling changes `gain` and not `matrix`, so a matrix that a batch shares stays shared.
    """

    matrix: Array  # Symmetric (n, n), or its diagonal (n,).
    half: Array
    constant: Array
    gain: Array
    basis: Eigenbasis | None = None  # Of `matrix`, where it is known.
    row_norms: Array | None = None  # Likewise.

    @property
    def is_diagonal(self) -> bool:
        return self.matrix.ndim == self.half.ndim

    def apply(self, z: Array) -> Array:
        """The quadratic coefficient times `z`."""
        return self.gain * (self.matrix * z if self.is_diagonal else matmul(z, self.matrix))

    def normal(self, z: Array) -> Array:
        """Half the gradient."""
        return self.apply(z) + self.half

    def value(self, z: Array) -> Array:
        return jnp.sum(z * (self.normal(z) + self.half)) + self.constant

    def diagonal(self) -> Array:
        return self.gain * (self.matrix if self.is_diagonal else jnp.diagonal(self.matrix))

    def row_sizes(self) -> Array:
        """The length of each row of the quadratic coefficient."""
        if self.is_diagonal:
            return jnp.abs(self.diagonal())
        return self.gain * (_row_norms(self.matrix) if self.row_norms is None else self.row_norms)

    def measured(self) -> "Form":
        """The same form with `row_norms` kept, so that a loop does not work them out each step."""
        if self.is_diagonal or self.row_norms is not None:
            return self
        return self._replace(row_norms=_row_norms(self.matrix))

    def magnitude(self, z: Array) -> Array:
        """The size of the terms of `value(z)`, which its rounding error follows."""
        terms = jnp.abs(self.apply(z)) + self.row_sizes() * jnp.abs(z) + 2 * jnp.abs(self.half)
        return jnp.sum(jnp.abs(z) * terms) + jnp.abs(self.constant)

    def diagonalized(self, needed: Array | None = None) -> "Form":
        """The form with its `basis`; which is meaningless for an entry that has not `needed` it."""
        if self.is_diagonal or self.basis is not None:
            return self
        matrix = self.matrix
        basis = decompose(matrix) if needed is None else decompose_where(needed, matrix)
        return self._replace(basis=basis)

    def eigenbasis(self) -> Eigenbasis:
        """The eigenbasis of the quadratic coefficient, `gain` included."""
        basis = self.diagonalized().basis or Eigenbasis(self.matrix, None)
        return lax.stop_gradient(basis._replace(values=self.gain * basis.values))

    def times(self, factor: Array) -> "Form":
        """The same set, with its equation multiplied by a positive `factor`."""
        return self._replace(
            half=self.half * factor, constant=self.constant * factor, gain=self.gain * factor
        )

    def normalized(self) -> "Form":
        return self.times(self.normalizer())

    def in_units_of(self, length: Array) -> "Form":
        """The function `value(length * z) / length**2`."""
        shrink = 1 / length
        return self._replace(half=self.half * shrink, constant=self.constant * shrink * shrink)

    def stretched(self, stretch: Array) -> "Form":
        """The function `value(z / stretch)`."""
        shrink = 1 / stretch
        both = shrink**2 if self.is_diagonal else jnp.outer(shrink, shrink)
        return Form(self.matrix * both, self.half * shrink, self.constant, self.gain)

    def normalizer(self) -> Array:
        """A power of two that makes the quadratic coefficient about 1, unless the others, which
        then measure lengths, would come near overflow."""
        exponent = jnp.finfo(self.half.dtype).maxexp
        size = jnp.maximum(
            largest(self.half) * 2.0 ** -(exponent // 4),
            jnp.abs(self.constant) * 2.0 ** -(3 * exponent // 4),
        )
        return 1 / power_of_two(jnp.maximum(size, self.gain * largest(self.matrix)))
