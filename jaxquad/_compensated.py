"""Sums of products with twice the dtype's digits, for the few places where they cancel.

Factors are split so that their products are exact (Dekker), and the terms are split on one grid so
that their leading parts add exactly (Rump, Ogita and Oishi). Neither step depends on the order of
a sum or on fused multiply-adds, so XLA may rearrange both.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import as_bits, epsilon, matmul, power_of_two

# How many parts of each factor `precise_matmul` multiplies exactly. With two, a long sum in float32
# would gain only half the dtype's digits.
SLICES = 3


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
    leading = [_on_grid(terms, grid[..., None]) for terms in products]
    exact = jnp.sum(sum(leading), axis=-1) + _on_grid(offset, grid)
    rest = jnp.sum(sum(p - q for p, q in zip(products, leading)), axis=-1)
    return exact, rest + (offset - _on_grid(offset, grid))


class Wide(NamedTuple):
    """Numbers with twice the digits, each the sum of two. No derivative passes through them."""

    high: Array
    low: Array

    @staticmethod
    def of(a: Array) -> "Wide":
        return Wide(a, jnp.zeros_like(a))

    @staticmethod
    def reciprocal(a: Array) -> "Wide":
        high = 1 / a
        return Wide(high, -dot_plus(a[..., None], high[..., None], -jnp.ones_like(a)) * high)

    def rounded(self) -> Array:
        return self.high + self.low

    def for_each(self, rows: Array) -> "Wide":
        return Wide(*(jnp.broadcast_to(a, rows.shape) for a in self))

    def dot(self, other: "Wide", offset: "Wide | None" = None) -> "Wide":
        """`sum(self * other, axis=-1) + offset`."""
        offset = offset or Wide.of(jnp.zeros_like(self.high[..., 0]))
        high, low = dot_plus_in_parts(self.high, other.high, offset.high)
        rest = jnp.sum(self.high * other.low + self.low * other.rounded(), axis=-1)
        # After a cancellation, the low part may be the greater. This moves its leading bits over.
        low += rest + offset.low
        moved = _on_grid(low, power_of_two(jnp.abs(high + low) * (4 * epsilon(low.dtype))))
        return Wide(high + moved, low - moved)

    def times(self, other: "Wide", offset: "Wide | None" = None) -> "Wide":
        """`self * other + offset`."""
        first, second = (Wide(a.high[..., None], a.low[..., None]) for a in (self, other))
        return first.dot(second, offset)


def precise_matmul(a: Array, b: Array) -> Array:
    """`a @ b` for two matrices, with about twice the digits. No derivative passes through it.

    Each factor is cut into slices with so few bits that ordinary matrix products of them round
    nothing (Ozaki, Ogita, Oishi and Rump).
    """
    a, b = lax.stop_gradient((a, b))
    bits = (jnp.finfo(a.dtype).nmant + 1 - math.ceil(math.log2(SLICES * len(b)))) // 2

    def cut(matrix: Array, axis: int) -> tuple[list[Array], list[Array]]:
        """The slices, and what is left of the matrix after none of them, one, two and so on."""
        grid = 2 * power_of_two(jnp.max(jnp.abs(matrix), axis=axis, keepdims=True))
        slices, rests = [], [matrix]
        for _ in range(SLICES):
            grid = power_of_two(grid * 2.0**-bits)
            slices.append(_on_grid(rests[-1], grid))
            rests.append(rests[-1] - slices[-1])
        return slices, rests

    def paired(lefts: list[Array], rights: list[Array]) -> Array:
        """The first of `lefts` times the last of `rights`, plus the second times..., and so on."""
        return matmul(jnp.hstack(lefts), jnp.vstack(rights[::-1]))

    (a_slices, a_rests), (b_slices, b_rests) = cut(a, 1), cut(b, 0)
    exact = [paired(a_slices[:count], b_slices[:count]) for count in range(1, SLICES + 1)]
    return sum(exact[1:], exact[0]) + paired([*a_slices, a_rests[-1]], b_rests)


def _on_grid(terms: Array, grid: Array) -> Array:
    return jnp.round(terms / grid) * grid
