"""Sums of products with twice the dtype's digits, for the few places where they cancel.

Factors are split so that their products are exact (Dekker), and the terms are split on one grid so
that their leading parts add exactly (Rump, Ogita and Oishi). Neither step depends on the order of
a sum or on fused multiply-adds, so XLA may rearrange both.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import as_bits, epsilon, power_of_two


def leading_bits(a: Array, count: int) -> Array:
    """`a`, cut off after `count` significant bits."""
    dropped = jnp.finfo(a.dtype).nmant + 1 - count
    return lax.bitcast_convert_type(as_bits(a) >> dropped << dropped, a.dtype)


def dot_plus(a: Array, b: Array, offset: Array) -> Array:
    """`sum(a * b, axis=-1) + offset`, rounded once. No derivative passes through it."""
    return jnp.add(*dot_plus_in_parts(a, b, offset))


def dot_plus_in_parts(a: Array, b: Array, offset: Array) -> tuple[Array, Array]:
    """The same as two numbers, whose sum is not yet rounded."""
    a, b, offset = lax.stop_gradient((a, jnp.broadcast_to(b, a.shape), offset))
    half = (jnp.finfo(a.dtype).nmant + 1) // 2
    a_high, b_high = leading_bits(a, half), leading_bits(b, half)
    products = [p * q for p in (a_high, a - a_high) for q in (b_high, b - b_high)]
    size = jnp.sum(jnp.abs(a * b), axis=-1) + jnp.abs(offset)
    grid = power_of_two(size * (4 * epsilon(a.dtype)))

    def on_grid(terms: Array, grid: Array) -> Array:
        return jnp.round(terms / grid) * grid

    leading = [on_grid(terms, grid[..., None]) for terms in products]
    exact = jnp.sum(sum(leading), axis=-1) + on_grid(offset, grid)
    rest = jnp.sum(sum(p - q for p, q in zip(products, leading)), axis=-1)
    return exact, rest + (offset - on_grid(offset, grid))
