"""The one shape in which solvers see a quadric, whichever constructor made it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._compensated import dot_plus
from jaxquad._numerics import divide, largest, matmul, power_of_two, unit_of, with_value
from jaxquad._sets.eigenbasis import Eigenbasis, decompose, decompose_where, grades_of, is_graded


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of a quadric at trace time."""

    is_solid: bool = False  # The set is `value <= 0`, not `value == 0`.
    is_negated: bool = False  # The function is minus the one that the user gave.
    is_ellipsoid: bool = False  # The matrix is definite, and the centre is the origin.


class Form(NamedTuple):
    """The function `gain * z'Mz + 2 half'z + constant` of a single quadric.

    Rescaling changes `gain` and not `matrix`, so a matrix that a batch shares stays shared.
    """

    matrix: Array  # Symmetric (n, n), or its diagonal (n,).
    half: Array
    constant: Array
    gain: Array
    basis: Eigenbasis | None = None  # Of `matrix`, where it is known.
    traits: Traits = Traits()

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

    def absolute(self) -> "Form":
        """The form that, at `abs(z)`, adds up the sizes of this one's terms."""
        matrix, half, constant, gain = map(jnp.abs, self[:4])
        return Form(matrix, half, constant, gain, traits=self.traits)

    def magnitude(self, z: Array) -> Array:
        """The size of the terms of `value(z)`, which no change of units alters."""
        return self.absolute().value(jnp.abs(z))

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

    def balancing_lengths(self) -> Array | None:
        """Powers of two, as units in which the matrix is not graded; `None` if it needs none."""
        if self.is_diagonal or self.traits.is_ellipsoid:
            return None
        grades = self.grades()
        return jnp.where(is_graded(grades) & (grades > 0), 1 / power_of_two(grades), 1)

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
        return self._replace(half=self.half * shrink, constant=self.constant * shrink * shrink)

    def in_coordinates(self, lengths: Array) -> "Form":
        """The function `value(lengths * z)`."""
        rows = lengths if self.is_diagonal else lengths[:, None]
        matrix = (self.gain * self.matrix * rows) * (lengths if self.is_diagonal else lengths[None])
        one = jnp.ones_like(self.gain)
        return Form(matrix, self.half * lengths, self.constant, one, traits=self.traits)

    def measured_from(self, origin: Array) -> "Form":
        """The function `value(origin + z)`, with coefficients that keep their digits.

        No derivative passes through `origin`.
        """
        origin = lax.stop_gradient(origin)
        rows = self.gain * (self.matrix[:, None] if self.is_diagonal else self.matrix)
        half = dot_plus(rows, origin[:, None] if self.is_diagonal else origin[None], self.half)
        constant = dot_plus(self.half, origin, self.constant) + jnp.sum(origin * half)
        half, constant = (
            with_value(self.normal(origin), half),
            with_value(self.value(origin), constant),
        )
        return self._replace(half=half, constant=constant)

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
