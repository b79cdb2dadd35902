"""Vectors in the form that XLA compiles best under `vmap`.

A short vector becomes a list of scalars. Batched, each is a contiguous row, and a whole formula,
sums over coordinates included, fuses into one vectorized loop. A long vector stays one array.
"""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import UNROLL_LIMIT, matmul

Pieces = list[Array]


def split(v: Array) -> Pieces:
    return [v[i] for i in range(len(v))] if len(v) <= UNROLL_LIMIT else [v]


def join(pieces: Pieces) -> Array:
    return pieces[0] if pieces[0].ndim else jnp.stack(pieces)


def total(pieces: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, (jnp.sum(a) if a.ndim else a for a in pieces))


def peak(pieces: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(a) if a.ndim else a for a in pieces))


def transform(matrix: Array | None, pieces: Pieces) -> Pieces:
    """`v @ matrix`; `None` stands for the identity."""
    if matrix is None:
        return pieces
    if len(matrix) > 4:
        return split(matmul(join(pieces), matrix))
    return [total(a * matrix[i, j] for i, a in enumerate(pieces)) for j in range(len(pieces))]


def tile_size(n: int) -> int:
    """How many points of `n` coordinates to work on at a time."""
    return 4096 if n <= UNROLL_LIMIT else max(65536 // n, 1)
