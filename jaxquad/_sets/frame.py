"""The principal axes of a `Norm`, each with the digits of its own length.

They are the singular vectors of its factor. One-sided Jacobi turns pairs of rows until all are
orthogonal, and rounds each by its own size, however much the sizes differ (Demmel and Veselic).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad import _linalg
from jaxquad._batching.control import any_in_batch, loop, repeat
from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import divide, epsilon, finite_or, largest, matmul, norm, select, unit_of
from jaxquad._sets.eigenbasis import Eigenbasis, standard_basis
from jaxquad._sets.norm import Norm
from jaxquad._tolerances import rounding_level

# About five sweeps over all pairs of rows are usual, and more than twelve very rare.
MOST_SWEEPS = 30
# With more rows than this, LAPACK does the first sweeps' work several times faster.
MOST_WITHOUT_LAPACK = 32


class Frame(NamedTuple):
    """`factor = left @ diag(roots) @ right.T`, for the factor of `Norm.reduced`."""

    roots: Array  # One for each coordinate: the singular values, and 0 where there is none.
    right: Array  # Orthogonal.
    left: Array  # A column for each root.
    error: Array  # The frame may be off by this share of a point's distance from the origin.


def of_ellipsoid(axes: Eigenbasis) -> Frame:
    """The frame that the constructor was given, unless training has left its rotation skew."""
    values, rotation = lax.stop_gradient(axes)
    assert rotation is not None
    identity, level = jnp.eye(len(values), dtype=values.dtype), rounding_level(values)
    skew = jnp.abs(matmul(rotation.T, rotation) - identity)
    error, is_skew = jnp.max(jnp.sum(skew, axis=1)) + level / 2, largest(skew) > 2 * level

    # Each branch replaces the rotation's bad entries itself, which spares an accelerator a copy.
    def as_given() -> Frame:
        return vary_alike(Frame(jnp.sqrt(values), finite_or(rotation, 0), identity, error), axes)

    def of_sheared() -> Frame:
        given = as_given()
        residual = Norm.of(given.right.T * given.roots[:, None])
        return select(is_skew, of_norm(residual, fixes_ties=False), given)

    return lax.cond(any_in_batch(is_skew), of_sheared, as_given)


def of_norm(residual: Norm, fixes_ties: bool = True) -> Frame:
    """The roots come in ascending order. See `standard_basis` for what `fixes_ties` means."""
    reduced, _ = lax.stop_gradient(residual).reduced()
    count, n = reduced.factor.shape
    rows, turns = orthogonalized(reduced.factor)
    roots = jax.vmap(norm)(rows)
    order = jnp.argsort(-roots)
    roots, left = roots[order], turns[order].T
    right = divide(rows[order], roots[:, None]).T
    # A row that came from longer ones carries their rounding.
    growth = largest(divide(matmul(jax.vmap(norm)(reduced.sizes), jnp.abs(left)), roots))
    if residual.span is not None:
        right = _linalg.completed(right)
    roots, left = jnp.pad(roots, (0, n - count)), jnp.pad(left, ((0, 0), (0, n - count)))

    roots, stacked = roots[::-1], jnp.vstack([right, left])[:, ::-1]
    level = rounding_level(roots)
    is_oblique = Eigenbasis(roots, stacked[:n]).is_oblique()
    uncertainty = jnp.where(is_oblique, level * roots, 0) if fixes_ties else None
    roots, stacked = standard_basis(roots, stacked, uncertainty)
    return Frame(roots, stacked[:n], stacked[n:], level * (1 + growth) / 2)


class _Sweeps(NamedTuple):
    rows: Array  # Each row of the matrix, and then its combination of the given rows.
    sweeps: Array


def orthogonalized(matrix: Array) -> tuple[Array, Array]:
    """`turns @ matrix` with orthogonal rows, and the orthogonal matrix `turns`."""
    (count, n), level = matrix.shape, rounding_level(matrix)
    turns = jnp.eye(count, dtype=matrix.dtype)
    if count == 1:
        return matrix, turns
    if count > MOST_WITHOUT_LAPACK:
        sizes = jnp.max(jnp.abs(matrix), axis=1)
        order = jnp.argsort(-sizes)
        guess = _linalg.svd(matrix[order])[0][jnp.argsort(order)].T
        # LAPACK's rotations add a rounding error of the longest row to every row. They are used
        # only if that is small beside the shortest.
        is_safe = jnp.all((sizes == 0) | (sizes > level * jnp.max(sizes)))
        turns = jnp.where(is_safe, guess, turns)
        matrix = matmul(turns, matrix)

    def is_skew(state: _Sweeps) -> Array:
        directions = _directions(state.rows[:, :n])[0]
        cosines = jnp.triu(matmul(directions, directions.T), 1)
        return (largest(cosines) > level) & (state.sweeps < MOST_SWEEPS)

    def sweep(state: _Sweeps) -> _Sweeps:
        rows = repeat(len(state.rows) - 1, lambda rows: _turn_pairs(rows, n), state.rows)
        return _Sweeps(rows, state.sweeps + 1)

    # A row of zeros makes an odd number of them even. After a sweep, each is back in its place.
    rows = jnp.pad(jnp.hstack([matrix, turns]), ((0, count % 2), (0, 0)))
    rows = loop(is_skew, sweep, _Sweeps(rows, jnp.zeros((), jnp.int32))).rows[:count]
    return rows[:, :n], rows[:, n:]


def _directions(rows: Array) -> tuple[Array, Array]:
    """The rows at unit length, and their lengths. No square overflows or underflows."""
    lengths = jax.vmap(norm)(rows)
    return divide(rows, lengths[:, None]), lengths


def _turn_pairs(rows: Array, n: int) -> Array:
    """Makes each row of the first half orthogonal to its partner in the second, and then moves all
    rows but the first on by one seat, as in a round-robin tournament."""
    directions, lengths = _directions(rows[:, :n])
    (first, second), (a, b) = jnp.split(rows, 2), jnp.split(lengths, 2)
    cosines = jnp.sum(jnp.multiply(*jnp.split(directions, 2)), axis=1)
    unit = unit_of(jnp.maximum(a, b))
    a, b = a / unit, b / unit
    gap = (b - a) * (b + a)
    product = jnp.where(jnp.abs(cosines) > epsilon(rows.dtype), 2 * a * b * cosines, 0)
    root = jnp.hypot(gap, product)
    tangent = divide(product, gap + jnp.where(gap < 0, -root, root))[:, None]
    cosine = 1 / jnp.sqrt(1 + tangent**2)
    first, second = cosine * (first - tangent * second), cosine * (second + tangent * first)
    if len(first) == 1:
        return jnp.vstack([first, second])
    return jnp.vstack([first[:1], second[:1], first[1:-1], second[1:], first[-1:]])
