"""A diagonal matrix with one border row and column, solved in O(n)."""

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide, unit_of
from jaxquad._reductions import reduce


def solve_bordered(
    diagonal: Array,
    border: Array,
    pivot: Array,
    top: Array,
    bottom: Array,
    corner: Array | float = 0.0,
) -> tuple[Array, Array, Array]:
    """Solves `diagonal * v + border * w = top` and `border'v - corner * w = bottom`.

    The entry with index `pivot` may be zero or negative: it is solved for together with `w`.
    Where the system is singular, the unknowns that it leaves open are 0.

    Returns:
        `v`, `w`, and a number that is positive if `diagonal + border border' / corner` is positive
        definite, given that the other diagonal entries are positive.
    """
    is_pivot = jnp.arange(len(diagonal), dtype=pivot.dtype) == pivot
    shrink = 1 / unit_of(reduce(peaks=[jnp.abs(border)])[0])
    border, bottom = border * shrink, bottom * shrink
    inverse = divide(1, jnp.where(is_pivot, 0, diagonal))
    at_pivot = [jnp.where(is_pivot, a, 0) for a in (diagonal, border, top)]
    d, g, t, schur, known = reduce([*at_pivot, border * border * inverse, border * top * inverse])
    schur, rest = schur + corner * shrink * shrink, bottom - known
    determinant = d * schur + g * g
    is_regular = determinant != 0
    at = divide(
        jnp.where(is_regular, t * schur + g * rest, t), jnp.where(is_regular, determinant, d)
    )
    w = divide(
        jnp.where(is_regular, g * t - d * rest, -rest), jnp.where(is_regular, determinant, schur)
    )
    return jnp.where(is_pivot, at, (top - border * w) * inverse), w * shrink, determinant
