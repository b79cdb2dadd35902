"""The one shape in which solvers see a quadric, whichever constructor made it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._compensated import dot_plus, dot_plus_in_parts
from jaxquad._numerics import divide, largest, matmul, power_of_two, unit_of, with_value
from jaxquad._sets.eigenbasis import (
    Eigenbasis,
    decompose,
    decompose_square,
    decompose_where,
    grades_of,
    is_graded,
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of a quadric at trace time."""

    is_solid: bool = False  # The set is `value <= 0`, not `value == 0`.
    is_negated: bool = False  # The function is minus the one that the user gave.
    is_ellipsoid: bool = False  # The matrix is definite, and the centre is the origin.
    is_sphere: bool = False  # In the user's coordinates, the matrix is the identity.
    is_nearly_plane: bool = False  # Within the bounds, the normal hardly turns.


class Form(NamedTuple):
    """The function `gain * z'Mz + 2 half'z + constant` of a single quadric, at `z = v - center`.

    Rescaling changes `gain` and not `matrix`, so a matrix that a batch shares stays shared.
    """

    matrix: Array  # Symmetric (n, n), or its diagonal (n,).
    half: Array
    constant: Array
    gain: Array
    basis: Eigenbasis | None = None  # Of `matrix`, where it is known.
    traits: Traits = Traits()
    factor: Array | None = None  # F with `matrix = F'F`, which has twice the digits of `matrix`.
    center: Array | None = None  # Only for several quadrics: one alone is measured from its own.

    @property
    def is_diagonal(self) -> bool:
        return self.matrix.ndim == self.half.ndim

    @property
    def is_constructed(self) -> bool:
        """Whether a constructor has made the coefficients, and so the matrix is semidefinite."""
        return self.traits.is_ellipsoid or self.factor is not None

    @property
    def is_convex(self) -> bool:
        """Whether the set is, by construction."""
        return self.is_constructed and self.traits.is_solid and not self.traits.is_negated

    def apply(self, z: Array) -> Array:
        """The quadratic coefficient times `z`."""
        if self.factor is not None:
            return self.gain * matmul(matmul(self.factor, z), self.factor)
        return self.gain * (self.matrix * z if self.is_diagonal else matmul(z, self.matrix))

    def _offset(self, v: Array) -> Array:
        return v if self.center is None else v - self.center

    def normal(self, v: Array) -> Array:
        """Half the gradient."""
        return self.apply(self._offset(v)) + self.half

    def evaluate(self, v: Array) -> tuple[Array, Array]:
        """The value and the normal."""
        z, normal = self._offset(v), self.normal(v)
        if self.factor is None:
            return jnp.sum(z * (normal + self.half)) + self.constant, normal
        square = self.gain * jnp.sum(matmul(self.factor, z) ** 2)
        return square + 2 * jnp.sum(z * self.half) + self.constant, normal

    def value(self, v: Array) -> Array:
        return self.evaluate(v)[0]

    def absolute(self) -> "Form":
        """The form with the size of each coefficient."""
        matrix, half, constant, gain = map(jnp.abs, self[:4])
        return Form(matrix, half, constant, gain, traits=self.traits)

    def terms(self, v: Array) -> tuple[Array, Array]:
        """The size of the terms of `evaluate(v)`, which no change of units alters."""
        z, sizes = self._offset(v), self.absolute()
        if self.factor is None:
            value, normal = sizes.evaluate(jnp.abs(z))
        else:
            sizes = sizes._replace(factor=jnp.abs(self.factor))
            images = jnp.abs(matmul(self.factor, z)) * matmul(jnp.abs(self.factor), jnp.abs(z))
            value = (
                sizes.gain * jnp.sum(images) + 2 * jnp.sum(jnp.abs(z * self.half)) + sizes.constant
            )
            normal = sizes.normal(jnp.abs(z))
        if self.center is None:
            return value, normal
        # The point itself is rounded by its distance from 0.
        return value + jnp.sum(jnp.abs(self.normal(v) * v)), normal + sizes.apply(jnp.abs(v))

    def magnitude(self, v: Array) -> Array:
        return self.terms(v)[0]

    def least_curvature(self) -> Array:
        """A diagonal below the quadratic coefficient, if that is semidefinite."""
        if self.is_diagonal:
            return self.diagonal()
        if self.basis is None:
            return jnp.zeros_like(self.half)
        least = jnp.min(self.basis.values - 2 * self.blur(self.basis))
        return jnp.full_like(self.half, self.gain * jnp.maximum(least, 0))

    def diagonal(self) -> Array:
        return self.gain * (self.matrix if self.is_diagonal else jnp.diagonal(self.matrix))

    def dense(self) -> Array:
        return self.gain * (jnp.diag(self.matrix) if self.is_diagonal else self.matrix)

    def grades(self) -> Array:
        """See `grades_of`."""
        if not self.is_diagonal:
            return grades_of(self.matrix)
        roots = jnp.sqrt(jnp.abs(lax.stop_gradient(self.matrix)))
        return divide(roots, jnp.max(roots))

    def blur(self, basis: Eigenbasis) -> Array:
        """How far rounding may move each eigenvalue of its `basis`."""
        return basis.blur(self.grades()) if self.factor is None else basis.blur_of_squares()

    def balancing_lengths(self) -> Array:
        """Powers of two, as units in which the matrix is not graded."""
        grades = self.grades()
        return jnp.where(is_graded(grades) & (grades > 0), 1 / power_of_two(grades), 1)

    def diagonalized(self, needed: Array | None = None, fixes_ties: bool = True) -> "Form":
        """The form with its `basis`; which is meaningless for an entry that has not `needed` it."""
        if self.is_diagonal or self.basis is not None:
            return self
        if self.factor is not None:
            return self._replace(basis=decompose_square(self.factor, fixes_ties))
        matrix = self.matrix
        basis = decompose(matrix, fixes_ties) if needed is None else decompose_where(needed, matrix)
        return self._replace(basis=basis)

    def eigenbasis(self) -> Eigenbasis:
        """The eigenbasis of the quadratic coefficient, `gain` included."""
        basis = self.diagonalized(fixes_ties=False).basis or Eigenbasis(self.matrix, None)
        return lax.stop_gradient(basis._replace(values=self.gain * basis.values))

    def times(self, factor: Array) -> "Form":
        """The form with its equation multiplied by `factor`."""
        return self._replace(
            half=self.half * factor, constant=self.constant * factor, gain=self.gain * factor
        )

    def as_solid(self, sign: int) -> "Form":
        """The set where `sign` times this function is not positive."""
        traits = dataclasses.replace(self.traits, is_solid=True, is_negated=sign < 0)
        return self.times(jnp.full_like(self.gain, sign))._replace(traits=traits)

    def normalized(self) -> "Form":
        return self.times(self.normalizer())

    def in_units_of(self, length: Array) -> "Form":
        """The function `value(length * z) / length**2`."""
        shrink = 1 / length
        center = None if self.center is None else self.center * shrink
        constant = self.constant * shrink * shrink
        return self._replace(half=self.half * shrink, constant=constant, center=center)

    def in_coordinates(self, lengths: Array) -> "Form":
        """The function `value(lengths * z)`."""
        rows = lengths if self.is_diagonal else lengths[:, None]
        gain, factor = jnp.ones_like(self.gain), None
        if self.factor is not None:
            gain, factor = self.gain, self.factor * lengths[None]
        matrix = self.matrix if self.factor is not None else self.gain * self.matrix
        matrix = (matrix * rows) * (lengths if self.is_diagonal else lengths[None])
        center = None if self.center is None else self.center / lengths
        return Form(
            matrix, self.half * lengths, self.constant, gain, None, self.traits, factor, center
        )

    def measured_from(self, origin: Array) -> "Form":
        """The function `value(origin + z)`, with coefficients that keep their digits.

        No derivative passes through `origin`.
        """
        origin = lax.stop_gradient(origin)
        z, (value, normal) = self._offset(origin), self.evaluate(origin)
        if self.factor is None:
            rows = self.gain * (self.matrix[:, None] if self.is_diagonal else self.matrix)
            columns = z[:, None] if self.is_diagonal else z[None]
            leading, rest = dot_plus_in_parts(rows, columns, self.half)
            half = leading + rest
            linear = dot_plus_in_parts(self.half, z, self.constant)
            square = dot_plus_in_parts(leading, z, jnp.sum(z * rest))
            constant = (linear[0] + square[0]) + (linear[1] + square[1])
        else:
            constant = dot_plus(self.half, z, self.constant)
            image = dot_plus(self.factor, z[None], jnp.zeros_like(self.factor[:, 0]))
            half = self.gain * matmul(image, self.factor) + self.half
            constant += jnp.sum(z * self.half) + self.gain * jnp.sum(image**2)
        return self._replace(
            half=with_value(normal, half), constant=with_value(value, constant), center=None
        )

    def normalizer(self) -> Array:
        """A power of two that makes the quadratic coefficient about 1, unless the others, which
        then measure lengths, would come near overflow."""
        exponent = jnp.finfo(self.half.dtype).maxexp
        size = jnp.maximum(
            largest(self.half) * 2.0 ** -(exponent // 4),
            jnp.abs(self.constant) * 2.0 ** -(3 * exponent // 4),
        )
        return 1 / power_of_two(jnp.maximum(size, jnp.abs(self.gain) * largest(self.matrix)))

    def size(self) -> Array:
        """A power of two near the largest coefficient."""
        quadratic = jnp.abs(self.gain) * largest(self.matrix)
        return unit_of(jnp.maximum(jnp.maximum(quadratic, largest(self.half)), abs(self.constant)))
