"""The one shape in which solvers see a quadric, whichever constructor made it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._compensated import dot_plus_in_parts
from jaxquad._numerics import (
    divide,
    epsilon,
    largest,
    matmul,
    norm,
    power_of_two,
    sqrt,
    transform,
    unit_of,
    with_value,
)
from jaxquad._sets import frame
from jaxquad._sets.eigenbasis import Eigenbasis, decompose, decompose_where, grades_of, is_graded
from jaxquad._sets.frame import Frame
from jaxquad._sets.norm import Norm
from jaxquad._tolerances import rounding_level

# A norm is thin if its rows, which are its axes, differ in size by more than this factor.
THIN = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of a quadric at trace time."""

    is_solid: bool = False  # The set is `value <= 0`, not `value == 0`.
    is_negated: bool = False  # The function is minus the one that the user gave.
    is_ellipsoid: bool = False  # The matrix is definite, and the centre is the origin.
    is_sphere: bool = False  # In the user's coordinates, the matrix is the identity.
    is_whitened: bool = False  # The coordinates are not the user's, but those of a weighted norm.
    is_nearly_plane: bool = False  # Within the bounds, the normal hardly turns.
    is_in_frame: bool = False  # The coordinates are those along its principal axes.
    is_circular: bool = False  # It is from `Cone.circular`.
    is_free: bool = False  # It holds every point, and stands for a block that has only bounds.


class Form(NamedTuple):
    """The function `gain * z'Mz + 2 half'z + constant` of a single quadric, at `z = v - center`.

    With a `norm`, the squared length of that residual takes the place of `z'Mz`. M is then the
    square of its factor, and serves only where half the digits are enough.

    With a `head` too it is a cone, whose function is the residual's length less the head.

    Rescaling changes `gain` and not `matrix`, so a matrix that a batch shares stays shared.
    """

    matrix: Array  # Symmetric (n, n), or its diagonal (n,).
    half: Array
    constant: Array
    gain: Array
    basis: Eigenbasis | None = None  # Of `matrix`; for an ellipsoid, the axes as they were given.
    traits: Traits = Traits()
    norm: Norm | None = None
    center: Array | None = None  # `None` if the coordinates are measured from the centre already.
    frame: Frame | None = None  # Of `norm`, once it is `diagonalized`.
    head: Norm | None = None  # Of one row.

    @staticmethod
    def free(like: Array) -> "Form":
        zeros, one = jnp.zeros_like(like), jnp.ones((), like.dtype)
        traits = Traits(is_solid=True, is_ellipsoid=True, is_free=True)
        return Form(zeros, zeros, -one, one, traits=traits)

    @staticmethod
    def centered(values: Array, constant: Array) -> "Form":
        """An ellipsoid along the coordinate axes, for positive `values`."""
        gain, traits = jnp.ones((), values.dtype), Traits(is_ellipsoid=True)
        return Form(values, jnp.zeros_like(values), constant, gain, traits=traits)

    @staticmethod
    def cone(A: Array, y: Array, c: Array, d: Array, is_circular: bool = False) -> "Form":
        """`|Av - y| - c'v - d`."""
        tail = Norm(A, y, jnp.abs(lax.stop_gradient(A)))
        head = Norm(c[None], -d[None], jnp.abs(lax.stop_gradient(c[None])))
        zeros, one = jnp.zeros(len(c), c.dtype), jnp.ones((), c.dtype)
        traits = Traits(is_solid=True, is_circular=is_circular)
        return Form(matmul(A.T, A), zeros, 0 * one, one, traits=traits, norm=tail, head=head)

    @property
    def is_diagonal(self) -> bool:
        return self.matrix.ndim == self.half.ndim

    @property
    def is_constructed(self) -> bool:
        """Whether a constructor has made the coefficients, and so the matrix is semidefinite."""
        return self.traits.is_ellipsoid or self.norm is not None

    @property
    def is_fitted(self) -> bool:
        """Whether it is from `Quadric.from_norm`, and so may be a cylinder, a flat or empty."""
        return self.norm is not None and self.head is None and not self.traits.is_ellipsoid

    @property
    def is_convex(self) -> bool:
        """Whether the set is, by construction."""
        return self.is_constructed and self.traits.is_solid and not self.traits.is_negated

    def is_thin(self) -> Array:
        """Whether it is a norm whose square would lose digits that matter."""
        if self.norm is None:
            return jnp.zeros((), bool)
        lengths = jnp.max(jnp.abs(self.norm.factor), axis=1)
        return jnp.any((lengths > 0) & (THIN * lengths < jnp.max(lengths)))

    def radius(self) -> Array:
        """Of a constructed quadric: the length of its residual on the surface."""
        return sqrt(-self.constant / self.gain)

    def apply(self, z: Array) -> Array:
        """The quadratic coefficient times `z`."""
        if self.norm is not None:
            return self.gain * matmul(matmul(self.norm.factor, z), self.norm.factor)
        return self.gain * (self.matrix * z if self.is_diagonal else transform(z, self.matrix))

    def offset(self, v: Array) -> Array:
        return v if self.center is None else v - self.center

    def normal(self, v: Array) -> Array:
        """Half the gradient."""
        if self.head is not None:
            return self.evaluate(v)[1]
        if self.norm is None:
            return self.apply(self.offset(v)) + self.half
        return self.gain * matmul(self.norm.residual(self.offset(v)), self.norm.factor) + self.half

    def evaluate(self, v: Array) -> tuple[Array, Array]:
        """The value and the normal."""
        z = self.offset(v)
        if self.head is not None and self.norm is not None:
            residual = self.norm.residual(z)
            outward = matmul(divide(residual, norm(residual)), self.norm.factor)
            return norm(residual) - self.head.residual(z)[0], (outward - self.head.factor[0]) / 2
        normal = self.normal(v)
        if self.norm is None:
            return jnp.sum(z * (normal + self.half)) + self.constant, normal
        square = self.gain * jnp.sum(self.norm.residual(z) ** 2)
        return square + 2 * jnp.sum(z * self.half) + self.constant, normal

    def value(self, v: Array) -> Array:
        return self.evaluate(v)[0]

    def absolute(self) -> "Form":
        """The form with the size of each coefficient."""
        matrix, half, constant, gain = map(jnp.abs, self[:4])
        return Form(matrix, half, constant, gain, traits=self.traits)

    def terms(self, v: Array) -> tuple[Array, Array]:
        """The size of the terms of `evaluate(v)`.

        An error divided by this size is the same in whatever units the user works.
        """
        z, sizes = self.offset(v), self.absolute()
        if self.head is not None and self.norm is not None:
            z = jnp.abs(z) + (0 if self.center is None else jnp.abs(v))
            slopes = jnp.sum(self.norm.sizes, axis=0) + self.head.sizes[0]
            return norm(self.norm.terms(z)) + self.head.terms(z)[0], slopes / 2
        if self.norm is None:
            value, normal = sizes.evaluate(jnp.abs(z))
        else:
            terms = self.norm.terms(z)
            # The residual itself may be no more than the rounding of its terms.
            longest = jnp.abs(self.norm.residual(z)) + epsilon(z.dtype) * terms
            linear = 2 * jnp.sum(jnp.abs(z) * sizes.half) + sizes.constant
            value = sizes.gain * jnp.sum(longest * terms) + linear
            normal = sizes.gain * matmul(terms, self.norm.sizes) + sizes.half
            sizes = sizes._replace(norm=self.norm._replace(factor=self.norm.sizes))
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
        if self.basis is None or self.basis.vectors is None:
            return jnp.zeros_like(self.half)
        # Gershgorin's discs bound the least singular value of a rotation that may be skew.
        values, rotation = self.basis.values, self.basis.vectors
        squares = matmul(rotation.T, rotation)
        share = jnp.min(2 * jnp.diagonal(squares) - jnp.sum(jnp.abs(squares), axis=1))
        least = jnp.min(values) * jnp.maximum(share - len(values) * rounding_level(values), 0)
        return jnp.full_like(self.half, self.gain * least)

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

    def uncertainty(self, basis: Eigenbasis) -> Array:
        """How far rounding may move each eigenvalue of its `basis`."""
        if self.frame is None:
            return basis.uncertainty(self.grades())
        return jnp.where(basis.is_oblique(), rounding_level(basis.values) * abs(basis.values), 0)

    def balancing_lengths(self) -> Array:
        """Powers of two, as units in which the matrix is not graded."""
        grades = self.grades()
        return jnp.where(is_graded(grades) & (grades > 0), 1 / power_of_two(grades), 1)

    def diagonalized(self, needed: Array | None = None, fixes_ties: bool = True) -> "Form":
        """The form with its `basis`. Where that is not `needed`, it may be zeros instead."""
        if self.norm is not None and self.frame is None:
            axes = (
                frame.of_norm(self.norm, fixes_ties)
                if self.basis is None
                else frame.of_ellipsoid(self.basis)
            )
            return self._replace(basis=Eigenbasis(axes.roots**2, axes.right), frame=axes)
        if self.is_diagonal or self.basis is not None:
            return self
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
        own = self.norm and self.norm._replace(target=self.norm.target * shrink)
        return self._replace(half=self.half * shrink, constant=constant, center=center, norm=own)

    def in_coordinates(self, lengths: Array) -> "Form":
        """The function `value(lengths * z)`."""
        rows = lengths if self.is_diagonal else lengths[:, None]
        gain, matrix = jnp.ones_like(self.gain), self.gain * self.matrix
        if self.is_constructed:
            # The checker takes this matrix's root, so an outside's negative gain must stay apart.
            gain, matrix = self.gain, self.matrix
        matrix = (matrix * rows) * (lengths if self.is_diagonal else lengths[None])
        center = None if self.center is None else self.center / lengths
        own = self.norm and self.norm.times(lengths)
        return Form(
            matrix, self.half * lengths, self.constant, gain, None, self.traits, own, center
        )

    def as_norm(self) -> Norm:
        """The residual of a constructed quadric, even of a diagonal one, which keeps none."""
        return self.norm or Norm.of(jnp.diag(jnp.sqrt(self.matrix)))

    def with_norm(self, norm: Norm) -> "Form":
        """The constructed quadric with another residual, of the same length on the surface."""
        matrix = matmul(norm.factor.T, norm.factor)
        return self._replace(matrix=matrix, norm=norm, basis=None, frame=None)

    def measured_from(self, origin: Array) -> "Form":
        """The function `value(origin + z)`, with coefficients that keep their digits.

        No derivative passes through `origin`.
        """
        origin = lax.stop_gradient(origin)
        z = self.offset(origin)
        if self.norm is not None:
            constant = self.constant + 2 * jnp.sum(z * self.half)
            return self._replace(constant=constant, norm=self.norm.measured_from(z), center=None)
        value, normal = self.evaluate(origin)
        rows = self.gain * (self.matrix[:, None] if self.is_diagonal else self.matrix)
        columns = z[:, None] if self.is_diagonal else z[None]
        leading, rest = dot_plus_in_parts(rows, columns, self.half)
        linear = dot_plus_in_parts(self.half, z, self.constant)
        square = dot_plus_in_parts(leading, z, jnp.sum(z * rest))
        constant = (linear[0] + square[0]) + (linear[1] + square[1])
        return self._replace(
            half=with_value(normal, leading + rest),
            constant=with_value(value, constant),
            center=None,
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
