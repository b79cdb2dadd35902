"""The eigendecomposition of a quadric's matrix, and how far it can be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad import _linalg
from jaxquad._batching.control import any_sharing, if_any
from jaxquad._batching.gathering import where_needed
from jaxquad._batching.staging import staged
from jaxquad._batching.tiling import Tiles
from jaxquad._native.calls import Native, Operation
from jaxquad._numerics import divide, first_where, largest, matmul, power_of_two, unit_of
from jaxquad._tolerances import rounding_level

# A matrix is graded if the sizes of its entries differ by more than this factor from one coordinate
# to another, as they do in mixed units. Otherwise the error of `eigh` is small in every
# coordinate's own unit.
GRADED = 16
# When the largest component of a vector is sought, squares within this factor count as equal, and
# the first of them is taken.
LEADING = 0.99


class Eigenbasis(NamedTuple):
    """Eigenvalues, and eigenvectors as columns; `None` stands for the coordinate axes."""

    values: Array
    vectors: Array | None

    def rotate(self, v: Array) -> Array:
        return v if self.vectors is None else matmul(v, self.vectors)

    def unrotate(self, v: Array) -> Array:
        return v if self.vectors is None else matmul(v, self.vectors.T)

    def is_oblique(self) -> Array:
        """Which eigenvectors mix coordinates, and so carry the rounding of the matrix."""
        if self.vectors is None:
            return jnp.zeros_like(self.values, bool)
        return jnp.sum(self.vectors != 0, axis=0, dtype=jnp.int32) > 1

    def uncertainty(self, grades: Array) -> Array:
        """How far rounding may move each eigenvalue of a matrix with these `grades_of`."""
        if self.vectors is None:
            return jnp.zeros_like(self.values)
        share = jnp.minimum(jnp.sum(jnp.abs(self.vectors) * grades[:, None], axis=0) ** 2, 1)
        size = largest(self.values) * jnp.where(is_graded(grades), share, 1)
        return jnp.where(self.is_oblique(), rounding_level(self.values) * size, 0)


def grades_of(matrix: Array) -> Array:
    """The scale of each coordinate in a symmetric matrix, as a number `s[i]` up to 1.

    Each `|matrix[i, j]|` is at most about `s[i] s[j]` times the largest entry.
    """
    entries = jnp.abs(lax.stop_gradient(matrix))
    rows = jnp.max(entries, axis=1)
    return divide(jnp.max(divide(entries, jnp.sqrt(rows)[None]), axis=1), jnp.sqrt(jnp.max(rows)))


def is_graded(grades: Array) -> Array:
    return jnp.any((grades > 0) & (grades < GRADED**-0.5))


def decompose(matrix: Array, fixes_ties: bool = True) -> Eigenbasis:
    """The eigenbasis of a symmetric matrix, NaN if that fails. No derivative passes through it.

    Unless it `fixes_ties`, the eigensolver chooses the vectors of a repeated eigenvalue.
    """
    matrix = lax.stop_gradient(matrix)
    unit, grades = unit_of(largest(matrix)), grades_of(matrix)
    schedule = Native(Tiles(), Operation.EIGH, 1, len(matrix))
    values, vectors = staged(_by_lapack, schedule)(matrix / unit, grades)
    # Rounding must not turn a cylinder into a hyperboloid, nor an empty set into a distant one.
    uncertainty = Eigenbasis(values, vectors).uncertainty(grades)
    cleaned = jnp.where(jnp.abs(values) <= uncertainty, 0, values)
    semidefinite = jnp.all(cleaned >= 0) | jnp.all(cleaned <= 0)
    values = jnp.where(semidefinite, cleaned, values)
    values, vectors = standard_basis(values, vectors, uncertainty if fixes_ties else None)
    return Eigenbasis(values * unit, vectors)


def standard_basis(values: Array, vectors: Array, uncertainty: Array | None) -> tuple[Array, Array]:
    """Ascending `values` and their vectors, with signs that no eigensolver has chosen.

    Given the `uncertainty` of the values, the vectors of a repeated one are fixed too. Rows of
    `vectors` beyond the first n play no part in that, and are changed like the others.
    """
    if uncertainty is not None:
        values, vectors = _with_fixed_ties(values, vectors, uncertainty)
    leaders = jax.vmap(_leader, 1, 1)(vectors[: len(values)] ** 2)
    signs = jnp.sign(jnp.sum(leaders * vectors[: len(values)], axis=0, keepdims=True))
    return values, vectors * signs


def _with_fixed_ties(values: Array, vectors: Array, uncertainty: Array) -> tuple[Array, Array]:
    """The same basis, with no choice left to the eigensolver. `values` are in ascending order.

    A tie steps along the first eigenvector of the most negative or the most positive eigenvalue.
    So those that equal it to rounding are merged, and that vector is turned toward a fixed axis.
    """
    ends, margins = (jnp.stack([a[0], a[-1]])[:, None] for a in (values, uncertainty))
    is_pole = jnp.array([[-1], [1]], values.dtype) * ends > 4 * margins
    clusters = is_pole & (jnp.abs(values[None] - ends) <= uncertainty[None] + margins)

    def merged() -> tuple[Array, Array]:
        counts = jnp.sum(clusters, axis=1, keepdims=True, dtype=values.dtype)
        spreads = jnp.sum(jnp.where(clusters, values[None] - ends, 0), axis=1, keepdims=True)
        means = ends + divide(spreads, counts)
        turns = jax.vmap(_reflector, (None, 0))(vectors[: len(values)], clusters)
        gains = divide(2, jnp.sum(turns**2, axis=1, keepdims=True))
        turned = vectors - matmul(matmul(vectors, turns.T), turns * gains)
        return jnp.where(clusters[0], means[0], jnp.where(clusters[1], means[1], values)), turned

    return if_any(jnp.any(jnp.sum(clusters, axis=1) > 1), merged, (values, vectors))


def _leader(squares: Array) -> Array:
    """1 at the first of the largest `squares`, and 0 elsewhere."""
    first = first_where(squares >= LEADING * jnp.max(squares))
    return (jnp.arange(len(squares), dtype=first.dtype) == first).astype(squares.dtype)


def _reflector(vectors: Array, cluster: Array) -> Array:
    """The normal of a mirror that takes the cluster's first vector to the nearest to an axis."""
    members = jnp.where(cluster[None], vectors, 0)
    axis = matmul(_leader(jnp.sum(members**2, axis=1)), members)
    first = _leader(cluster.astype(vectors.dtype))
    # At unit length, a mirror that only swaps two vectors rounds nothing.
    normal = divide(axis, jnp.sqrt(jnp.sum(axis**2))) + jnp.where(axis < 0, -first, first)
    return jnp.where(jnp.sum(cluster) > 1, normal, 0)


def _by_lapack(matrix: Array, grades: Array) -> tuple[Array, Array]:
    """LAPACK keeps the small eigenvalues of a graded matrix if its large entries come first."""
    key = jnp.where(is_graded(grades), -power_of_two(grades), 0)
    # A stable sort by counting, which XLA runs several times faster on short rows.
    index = jnp.arange(len(key), dtype=jnp.int32)
    is_earlier = (key[None] == key[:, None]) & (index[None] < index[:, None])
    place = jnp.sum((key[None] < key[:, None]) | is_earlier, axis=1, dtype=jnp.int32)
    order = jnp.sum(jnp.where(place[None] == index[:, None], index[None], 0), axis=1)
    values, vectors = _linalg.eigh(matrix[order[:, None], order[None]])
    return values, vectors[place]


def decompose_where(needed: Array, matrix: Array) -> Eigenbasis:
    """`decompose`. A matrix that no entry of the batch needs gets zeros instead."""
    matrix = lax.stop_gradient(matrix)
    blank = Eigenbasis(jnp.zeros_like(matrix[0]), jnp.zeros_like(matrix))
    decompose_some = where_needed(lambda _, matrix: decompose(matrix), chunk=1)
    return decompose_some(any_sharing(needed, matrix), blank, matrix)
