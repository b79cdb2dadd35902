"""The factorizations that the library calls. No derivative passes through them.

In jaxlib 0.10, a large batched LAPACK call blocks a thread of XLA's pool while other threads of
that pool do its work. As many such calls at once as there are cores wait for each other forever.
So there, a batch goes to LAPACK in pieces too small to be handed on.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.staging import Batch, Target, staged
from jaxquad._batching.tiling import TILE_NUMBERS, Tiles, tiled
from jaxquad._numerics import matmul
from jaxquad._versions import JAXLIB

T = TypeVar("T")

_CAN_DEADLOCK = JAXLIB < (0, 12)
# jaxlib hands on a batch of 200,000 operations, by the counts below. Tiles round up a little.
_INLINE_OPERATIONS = 170_000


def workspace_in_one_piece(operations: float) -> int:
    """The `workspace` of tiles so small that LAPACK gets each in one piece."""
    return -(-TILE_NUMBERS // max(int(_INLINE_OPERATIONS / max(operations, 1)), 1))


def _in_pieces(function: Callable[..., T], operations: float, *args: Array) -> T:
    if not _CAN_DEADLOCK:
        return function(*lax.stop_gradient(args))
    return tiled(function, workspace_in_one_piece(operations))(*args)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix; NaN if LAPACK fails."""

    def decompose(matrix: Array) -> tuple[Array, Array]:
        return tuple(jnp.linalg.eigh(matrix, symmetrize_input=False))

    return _in_pieces(decompose, 10 * len(matrix) ** 3, matrix)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition, with the right vectors as rows."""

    tiles = Tiles(workspace_in_one_piece(10 * matrix.size * min(matrix.shape)))

    def decompose(matrix: Array) -> tuple[Array, Array, Array]:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values, right

    def schedule(batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        batch = batch if target.is_cpu else dataclasses.replace(batch, function=svd_by_eigh)
        return tiles(batch, leaves, target)

    return staged(decompose, schedule)(matrix)


def svd_by_eigh(matrix: Array) -> tuple[Array, Array, Array]:
    """For accelerators: JAX cannot lower its own for a TPU under `shard_map`."""
    if len(matrix) < matrix.shape[1]:
        left, values, right = svd_by_eigh(matrix.T)
        return right.T, values, left.T
    n, square = matrix.shape[1], jnp.linalg.qr(matrix, mode="r")
    doubled = jnp.block([[0 * square, square.T], [square, 0 * square]])
    # The eigenvalues are the singular values with either sign. Near 0, their vectors mix.
    right, _ = jnp.linalg.qr(jnp.linalg.eigh(doubled)[1][:n, n:][:, ::-1])
    left, triangle = jnp.linalg.qr(matmul(matrix, right))
    values = jnp.diagonal(triangle)
    return jnp.where(values[None] < 0, -left, left), jnp.abs(values), right.T


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN unless `matrix` is positive definite."""

    def factorize(matrix: Array) -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    return _in_pieces(factorize, len(matrix) ** 3 / 3, matrix)


def is_definite(matrix: Array) -> Array:
    """Whether a symmetric matrix is positive definite, to the rounding of its factorization."""
    return jnp.all(jnp.diagonal(cholesky(matrix)) > 0)


def qr(matrix: Array, mode: str = "reduced") -> tuple[Array, Array]:
    """Orthonormal columns Q and an upper triangle R with `QR = matrix`."""

    def factorize(matrix: Array) -> tuple[Array, Array]:
        columns, triangle = jnp.linalg.qr(matrix, mode=mode)
        return columns, triangle

    width = len(matrix) if mode == "complete" else matrix.shape[1]
    return _in_pieces(factorize, 2 * matrix.size * width, matrix)


def triangle(matrix: Array) -> Array:
    """The R of `qr`, for a matrix with at least as many rows as columns."""

    def factorize(matrix: Array) -> Array:
        return jnp.linalg.qr(matrix, mode="r")

    return _in_pieces(factorize, 2 * matrix.size * matrix.shape[1], matrix)


def completed(columns: Array) -> Array:
    """An orthogonal matrix that starts with these orthonormal columns. The last ones may be 0."""
    padded = jnp.pad(columns, ((0, 0), (0, len(columns) - columns.shape[1])))
    return jnp.where(jnp.any(padded != 0, axis=0)[None], padded, qr(columns, "complete")[0])


def invert_lower(factor: Array) -> Array:
    def invert(factor: Array) -> Array:
        identity = jnp.eye(len(factor), dtype=factor.dtype)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    return _in_pieces(invert, len(factor) ** 3, factor)


@jax.custom_jvp
def as_inverse_cholesky(matrix: Array, inverse: Array) -> Array:
    """`inverse`, the lower triangular T with `T matrix T' = I`, as a function of `matrix`."""
    return inverse


@as_inverse_cholesky.defjvp
def _differentiate(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    inverse = as_inverse_cholesky(*primals)
    change = matmul(matmul(inverse, tangents[0]), inverse.T)
    return inverse, -matmul(jnp.tril(change) - jnp.diag(jnp.diagonal(change)) / 2, inverse)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    def solve(factor: Array, rhs: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), rhs)

    return _in_pieces(solve, len(factor) * rhs.size, factor, rhs)


class LU(NamedTuple):
    """A factorization with partial pivoting."""

    factors: Array
    order: Array

    @staticmethod
    def of(matrix: Array) -> "LU":
        def factorize(matrix: Array) -> LU:
            factors, _, order = lax.linalg.lu(matrix)
            return LU(factors, order)

        return _in_pieces(factorize, len(matrix) ** 3, matrix)

    def solve(self, rhs: Array) -> Array:
        def substitute(factors: Array, rhs: Array) -> Array:
            halfway = jax.scipy.linalg.solve_triangular(
                factors, rhs, lower=True, unit_diagonal=True
            )
            return jax.scipy.linalg.solve_triangular(factors, halfway)

        return _in_pieces(substitute, len(rhs) ** 2, self.factors, rhs[self.order])
