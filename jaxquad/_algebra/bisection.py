"""The root of a falling function, kept within a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import loop, repeat
from jaxquad._numerics import as_bits


class Bracket(NamedTuple):
    """The root lies between these."""

    low: Array
    high: Array

    def narrowed(self, trial: Array, is_before: Array) -> "Bracket":
        """After a `trial` that `is_before` the root, or is not."""
        return Bracket(
            jnp.where(is_before, trial, self.low), jnp.where(is_before, self.high, trial)
        )

    def middle(self) -> Array:
        """Halfway in the bits of two floats that are not negative.

        Bisecting there needs no scale, and only as many steps as there are bits.
        """
        low, high = as_bits(self.low), as_bits(self.high)
        return lax.bitcast_convert_type(low + (high - low) // 2, self.low.dtype)


def bisect_bits(is_before: Callable[[Array], Array], top: Array, steps: int) -> Bracket:
    """For each entry, two numbers from 0 to `top` between which `is_before` turns false."""

    def halve(bracket: Bracket) -> Bracket:
        middle = bracket.middle()
        return bracket.narrowed(middle, is_before(middle))

    return repeat(steps, halve, Bracket(jnp.zeros_like(top), top))


class RootSearch(NamedTuple):
    """The state of `find_root`."""

    trial: Array
    bracket: Bracket
    is_met: Array  # Whether the function is as near to 0 as was asked.
    is_done: Array
    steps: Array


def find_root(
    step: Callable[[RootSearch], RootSearch], start: Array, bracket: Bracket, max_steps: Array | int
) -> RootSearch:
    """Newton's method, or any other `step` that narrows the bracket and chooses the next trial."""
    no, zero = jnp.zeros_like(start, bool), jnp.zeros_like(start, jnp.int32)
    return loop(
        lambda search: ~search.is_done & (search.steps < max_steps),
        lambda search: step(search)._replace(steps=search.steps + 1),
        RootSearch(start, bracket, no, no, zero),
    )
