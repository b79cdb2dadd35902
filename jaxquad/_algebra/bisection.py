"""Bisection on the bits of a float: it needs no scale, and as many steps as there are bits."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import repeat
from jaxquad._numerics import as_bits


class Bracket(NamedTuple):
    low: Array
    high: Array


def bisect_bits(is_before: Callable[[Array], Array], top: Array, steps: int) -> Bracket:
    """For each entry, two numbers from 0 to `top` between which `is_before` turns false."""

    def number(bits: Array) -> Array:
        return lax.bitcast_convert_type(bits, top.dtype)

    def halve(bits: Bracket) -> Bracket:
        low, high = bits
        middle = low + (high - low) // 2
        goes_up = is_before(number(middle))
        return Bracket(jnp.where(goes_up, middle, low), jnp.where(goes_up, high, middle))

    whole = Bracket(jnp.zeros_like(as_bits(top)), as_bits(top))
    return Bracket(*map(number, repeat(steps, halve, whole)))
