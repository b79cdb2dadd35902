"""A residual `Fz - t`, whose length defines an ellipsoid or `Quadric.from_norm`.

The matrix `F'F` of such a quadric has half the digits of F: its terms grow with the square of the
axes' ratio. So these sets are evaluated, tested and bounded through the residual. Each row of F is
then rounded by its own size, which moves the set no more than rounding the point would, provided
that the rows are far from parallel. An ellipsoid's are orthogonal; `fit` makes those of any matrix
nearly so.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad import _linalg
from jaxquad._batching.control import repeat
from jaxquad._compensated import dot_plus, precise_matmul
from jaxquad._numerics import (
    divide,
    epsilon,
    finite_or,
    largest,
    matmul,
    norm,
    select,
    sqrt,
    unit_of,
    with_value,
)
from jaxquad._tolerances import rounding_level

# A matrix whose condition number is at most this keeps its own rows, and so its exact zeros.
WELL_CONDITIONED = 8
# The second solve for the origin starts from a residual with twice the digits, and is the last
# that can gain any.
ORIGIN_SOLVES = 2
# With up to this many columns for each row, a basis of the whole space is cheap enough.
MOST_COMPLETED = 8


class Norm(NamedTuple):
    """The residual `factor @ z - target`."""

    factor: Array
    target: Array
    sizes: Array  # Each entry of `factor` may be off by a rounding error of the entry here.
    # Columns that span the range of `factor`, each of length 1 or 0. An ellipsoid's range is
    # everything, and it has `None`.
    span: Array | None = None

    @staticmethod
    def of(factor: Array) -> "Norm":
        """For a square, regular matrix whose entries have been rounded once at most."""
        return Norm(factor, jnp.zeros_like(factor[0]), jnp.abs(lax.stop_gradient(factor)))

    def residual(self, z: Array) -> Array:
        return matmul(self.factor, z) - self.target

    def terms(self, z: Array) -> Array:
        """The size of the terms of each entry of the residual."""
        return matmul(self.sizes, jnp.abs(z)) + largest(self.target)

    def times(self, matrix: Array) -> "Norm":
        """The residual at `matrix @ z`. A vector stands for a diagonal matrix."""
        product = matmul if matrix.ndim == 2 else lambda a, diagonal: a * diagonal[None]
        sizes = product(self.sizes, jnp.abs(lax.stop_gradient(matrix)))
        return self._replace(factor=product(self.factor, matrix), sizes=sizes)

    def measured_from(self, origin: Array) -> "Norm":
        """The residual at `origin + z`, with a target that keeps its digits."""
        target = -dot_plus(self.factor, origin[None], -self.target)
        return self._replace(target=with_value(-self.residual(origin), target))

    def reduced(self) -> tuple["Norm", Array]:
        """The part that `z` can change, with at most n rows; and the length of the rest."""
        if self.span is None:
            return self, jnp.zeros_like(self.target[0])
        target = matmul(self.target, self.span)
        sizes = matmul(jnp.abs(self.span.T), self.sizes)
        least = norm(self.target - matmul(self.span, target))
        return Norm(matmul(self.span.T, self.factor), target, sizes), least

    def exceeds(self, radius: Array) -> Array:
        """Whether every residual is longer than `radius`, beyond rounding."""
        return self.reduced()[1] - radius > rounding_level(self.factor) * norm(self.target)


class _Rows(NamedTuple):
    """`A = left @ triangle @ right`, with each row of `triangle` rounded by its own size."""

    left: Array  # Orthonormal columns.
    triangle: Array
    right: Array  # Orthonormal rows, times `units`.
    inverse: Array  # Of `right`.
    units: Array  # For each column of A; 0 for one that is 0.
    noise: Array  # For each row of `triangle`, the size of the entries of A that cancelled in it.


def _graded_rows(A: Array) -> _Rows:
    """LAPACK rounds all singular values by the size of the largest. But its right vectors leave
    the small ones in columns of their own, whose digits a precise product recovers."""
    units = unit_of(jnp.max(jnp.abs(A), axis=0))
    scaled = A / units[None]
    vectors = _linalg.svd(scaled)[2].T
    vectors = vectors if len(A) >= A.shape[1] else _spanning(scaled, vectors)
    # Householder's method keeps the digits of small rows if they come last.
    sizes = jnp.max(jnp.abs(scaled), axis=1)
    order = jnp.argsort(-sizes)
    left, triangle = _linalg.qr(precise_matmul(scaled[order], vectors))
    left, is_used = left[jnp.argsort(order)], jnp.any(A != 0, axis=0)
    right, inverse = (
        jnp.where(is_used[None], a, 0) for a in (vectors.T * units[None], vectors.T / units[None])
    )
    units, noise = jnp.where(is_used, units, 0), matmul(sizes, jnp.abs(left))
    return _Rows(left, triangle, right, inverse.T, units, noise)


def _spanning(wide: Array, vectors: Array) -> Array:
    """Orthonormal columns that span the rows of a `wide` matrix, and start with its `vectors`.

    The computed right singular vectors miss the rows by rounding, which matters for an
    ill-conditioned matrix. A full basis misses nothing, but takes O(n^2) memory. So a very wide
    matrix gets only one more column for each row: the part of it that `vectors` miss.
    """
    count, n = wide.shape
    if n <= MOST_COMPLETED * count:
        return _linalg.completed(vectors)
    rows = wide / unit_of(jnp.max(jnp.abs(wide), axis=1, keepdims=True))
    shares = jnp.hstack([jnp.eye(count, dtype=wide.dtype), -matmul(rows, vectors)])
    missed = precise_matmul(shares, jnp.vstack([rows, vectors.T]))
    return jnp.hstack([vectors, _linalg.qr(jnp.hstack([vectors, missed.T]))[0][:, count:]])


@jax.jit  # It is called once for each of its results, and traced only once.
def fit(A: Array, y: Array, radius: Array) -> tuple[Array, Norm]:
    """A point to measure the set `|Ax - y| = radius` from, and a residual of that length."""
    matrix, data, radius = lax.stop_gradient((A, y, radius))
    rows, level = _graded_rows(matrix), rounding_level(matrix)
    lengths, data_error = jnp.max(jnp.abs(rows.triangle), axis=1), level * norm(data)
    # With a radius of 0, the rows are equations. One that repeats others to rounding is redundant.
    is_redundant = (radius == 0) & (lengths <= level * rows.noise)
    is_redundant &= jnp.abs(matmul(data, rows.left)) <= data_error
    is_kept = (lengths > level**2 * rows.noise) & ~is_redundant
    span = jnp.where(is_kept[None], rows.left, 0)

    origin = _origin(matrix, data, radius, rows, is_kept)
    target = -dot_plus(matrix, origin[None], -data)
    # A set that is empty only by rounding keeps the points that fit best.
    rest = target - matmul(span, matmul(target, span))
    growth = 1 + epsilon(A.dtype) * largest(jnp.where(is_kept, divide(rows.noise, lengths), 0))
    excess = norm(rest) - radius
    is_near = (excess > 0) & (excess <= data_error + 4 * level * growth * norm(target))
    fitted = matmul(span, matmul(target, span)) + rest * divide(radius, norm(rest))
    target = with_value(y - matmul(A, origin), jnp.where(is_near, fitted, target))

    given = Norm(A, target, jnp.abs(matrix), span)
    turned = _turned(given, rows, is_kept)
    given = jax.tree.map(lambda a, like: _padded(a, len(like)), given, turned)
    is_plain = jnp.all(~is_kept | (WELL_CONDITIONED * lengths >= jnp.max(lengths)))
    return origin, select(is_plain, given, turned)


def _origin(A: Array, y: Array, radius: Array, rows: _Rows, is_kept: Array) -> Array:
    """The centre of an ill-conditioned fit is far beyond any answer. So the origin fits only those
    parts of `y` that every point of the surface must fit."""
    count, span = len(is_kept), jnp.where(is_kept[None], rows.left, 0)
    square = jnp.where(is_kept[:, None], rows.triangle[:, :count], jnp.eye(count, dtype=A.dtype))
    inverse = matmul(rows.inverse[:, :count], finite_or(_linalg.invert_lower(square.T).T, 0))

    def improve(origin: Array) -> Array:
        misfit = -dot_plus(A, origin[None], -y)
        parts = matmul(misfit, span)
        room = remaining_radius(radius, norm(misfit - matmul(span, parts)))
        return origin + matmul(inverse, jnp.where(jnp.abs(parts) > 2 * room, parts, 0))

    return repeat(ORIGIN_SOLVES, improve, 0 * A[0] + 0 * y[0] + 0 * radius)


def remaining_radius(radius: Array, least: Array) -> Array:
    """What is left of `radius` beside a part of the residual whose length is fixed at `least`."""
    return sqrt(radius - least) * sqrt(radius + least)


def _turned(given: Norm, rows: _Rows, is_kept: Array) -> Norm:
    """The same residual along `rows.left`; and for a tall matrix, then its part across them.

    That part is constant, but its derivative in the matrix is not.
    """
    count, is_tall = len(is_kept), len(given.factor) > len(is_kept)

    def turn(a: Array) -> Array:
        along = matmul(rows.left.T, a)
        return jnp.concatenate([along, a - matmul(rows.left, along)]) if is_tall else along

    carrier, triangle = turn(given.factor), jnp.where(is_kept[:, None], rows.triangle, 0)
    factor = with_value(carrier, _padded(matmul(triangle, rows.right), len(carrier)))
    # Turning mixes the columns, so each entry is rounded by the length of its whole row.
    lengths = jax.vmap(norm)(triangle) + epsilon(factor.dtype) * rows.noise
    sizes = jnp.outer(_padded(lengths, len(factor)), rows.units)
    span = jnp.where(is_kept[None], jnp.eye(len(factor), count, dtype=factor.dtype), 0)
    return Norm(factor, turn(given.target), sizes, span)


def _padded(a: Array, rows: int) -> Array:
    return jnp.pad(a, [(0, rows - len(a)), *[(0, 0)] * (a.ndim - 1)])
