"""A diagonal matrix with one border row and column, solved in O(n)."""

import jax.numpy as jnp
from jax import Array

from jaxquad._kernels.coordinates import Pieces, peak, total
from jaxquad._numerics import divide, unit_of


def solve_bordered(
    diagonal: Pieces,
    border: Pieces,
    is_pivot: Pieces,
    top: Pieces,
    bottom: Array,
    corner: Array | float = 0.0,
) -> tuple[Pieces, Array, Array]:
    """Solves `diagonal * v + border * w = top` and `border'v - corner * w = bottom`.

    The one entry that `is_pivot` marks may be zero or negative: it is solved for together with
    `w`. Where the system is singular, the unknowns that it leaves open are 0.

    Returns:
        `v`, `w`, and a number that is positive if the matrix is positive along the border's null
        space, given that the other diagonal entries are.
    """
    shrink = 1 / unit_of(peak(map(jnp.abs, border)))
    border, bottom = [g * shrink for g in border], bottom * shrink
    inverse = [divide(1, jnp.where(pivot, 0, d)) for d, pivot in zip(diagonal, is_pivot)]

    def at_pivot(pieces: Pieces) -> Array:
        return total(jnp.where(pivot, a, 0) for a, pivot in zip(pieces, is_pivot))

    d, g, t = at_pivot(diagonal), at_pivot(border), at_pivot(top)
    schur = total(g * g * r for g, r in zip(border, inverse)) + corner * shrink * shrink
    rest = bottom - total(g * t * r for g, t, r in zip(border, top, inverse))
    determinant = d * schur + g * g
    is_regular, scale = determinant != 0, divide(1, determinant)
    pivot_value = jnp.where(is_regular, (t * schur + g * rest) * scale, divide(t, d))
    w = jnp.where(is_regular, (g * t - d * rest) * scale, -divide(rest, schur))
    v = [
        jnp.where(pivot, pivot_value, (t - g * w) * r)
        for pivot, t, g, r in zip(is_pivot, top, border, inverse)
    ]
    return v, w * shrink, determinant
