"""The quadric `|Ax - y| = radius`, in a form that does not square A."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad import _linalg
from jaxquad._compensated import dot_plus
from jaxquad._numerics import divide, epsilon, largest, matmul, norm, unit_of, with_value
from jaxquad._sets.eigenbasis import rounding_level
from jaxquad._sets.form import Form


@jax.jit  # A set asks for each of the two, and they then share a trace.
def origin_and_form(A: Array, y: Array, radius: Array) -> tuple[Array, Form]:
    """A point that the set is best measured from, and `|Ax - y|**2 - radius**2` from there.

    The centre is no such point: for an ill-conditioned A, it is far beyond the answer. So only the
    parts of `y` are fitted that every point of the surface must fit.
    """
    constant, target, size = lax.stop_gradient((A, y, radius))
    columns = unit_of(jnp.max(jnp.abs(constant), axis=0))
    left, values, right = _linalg.svd(constant / columns[None])
    level = rounding_level(columns)
    left = jnp.where(values[None] > level * largest(values), left, 0)
    parts = matmul(target, left)
    origin = matmul(jnp.where(jnp.abs(parts) > 2 * size, divide(parts, values), 0), right) / columns

    residual = with_value(matmul(A, origin) - y, dot_plus(A, origin[None], -y))
    squares, fixed = jnp.sum(residual**2), lax.stop_gradient(residual)
    # A set that is empty only by rounding keeps the points that fit best.
    unfitted = norm(fixed - matmul(left, matmul(fixed, left)))
    least = unfitted**2 + level * lax.stop_gradient(squares)
    is_inhabited = unfitted <= size + level * norm(target)
    square = with_value(radius**2, jnp.where(is_inhabited, jnp.maximum(size**2, least), size**2))
    # A radius below the rounding of `y` leaves the flat through the origin.
    is_flat = is_inhabited & (size <= epsilon(A.dtype) * norm(target))
    half, offset = (
        with_value(a, jnp.where(is_flat, 0, a)) for a in (matmul(residual, A), squares - square)
    )
    return origin, Form(matmul(A.T, A), half, offset, jnp.ones((), A.dtype), factor=A)
