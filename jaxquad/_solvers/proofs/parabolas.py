"""Sums of one parabola for each coordinate, whose least value on a cell is explicit.

The arrays of `Parabolas` hold many cells along their last axis, which XLA vectorizes; before that
come the coordinates. A side without a bound is the largest float, so that no product is NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import stored
from jaxquad._numerics import divide, epsilon
from jaxquad._tolerances import rounding


class Parabolas(NamedTuple):
    """The functions `value + sum(slope * t + curvature * t**2 / 2)`."""

    value: Array  # (..., 1, cells)
    slope: Array  # (..., n, cells)
    curvature: Array

    def __neg__(self) -> "Parabolas":
        return Parabolas(*(-a for a in self))

    def terms_at(self, t: Array) -> Array:
        return t * (self.slope + self.curvature * t / 2)

    def at(self, t: Array) -> Array:
        return self.value + total(self.terms_at(t))

    def lowest(self, low: Array, high: Array) -> Array:
        """Where each parabola is least, for `low <= t <= high`."""
        rises = self.slope + self.curvature * (low / 2 + high / 2) > 0
        vertex = jnp.clip(-self.slope / self.curvature, low, high)
        return jnp.where(self.curvature > 0, vertex, jnp.where(rises, low, high))

    def swing(self, radius: Array) -> Array:
        """How far each term can be from 0, for `|t| <= radius`."""
        return radius * (jnp.abs(self.slope) + jnp.abs(self.curvature) * radius / 2)

    def narrow(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The least values, and the intervals outside which the functions are positive.

        `low <= 0 <= high`. The errors of the coefficients are the caller's to allow for.
        """
        eps = epsilon(low.dtype)
        lowest = stored(self.terms_at(self.lowest(low, high)) * (1 + 8 * eps))
        # Subtracting one term from the sum of all must not lose the rest.
        is_endless = ~(lowest > -(float(jnp.finfo(low.dtype).max) ** 0.75))
        lowest, endless = jnp.where(is_endless, 0, lowest), total(is_endless.astype(low.dtype))
        least = self.value + total(lowest)
        room = lowest - least + 2 * eps * (jnp.abs(self.value) + jnp.abs(least - self.value))
        room = jnp.where(endless > is_endless.astype(low.dtype), jnp.inf, room)

        # Each parabola falls through its room at one root, and rises through it at the other.
        slope, curvature = self.slope, self.curvature
        root = jnp.sqrt(slope * slope + 2 * curvature * room)
        larger = -slope - jnp.where(slope < 0, -root, root)
        near, far = -2 * room / larger, larger / curvature
        falls, rises = jnp.where(slope < 0, near, far), jnp.where(slope < 0, far, near)
        # A root that has underflowed or overflowed says nothing.
        is_known = (root > float(jnp.finfo(low.dtype).tiny) ** 0.4) & (root < jnp.inf)
        return (
            jnp.where(endless > 0, -jnp.inf, least),
            jnp.where(is_known & (self.terms_at(low) > room) & (falls < jnp.inf), falls, low),
            jnp.where(is_known & (self.terms_at(high) > room) & (rises > -jnp.inf), rises, high),
        )


def total(terms: Array) -> Array:
    """The sum over the coordinates."""
    return jnp.sum(terms, axis=-2, keepdims=True)


@jax.jit
def least_of_parabolas(
    slope: Array, noise: Array, curvature: Array, low: Array, high: Array
) -> Array:
    """The least sum of `slope t - noise |t| + curvature t**2 / 2` with each `t` in its interval.

    This is for a single box, whose sides may be infinite, and whose slopes are off by `noise`.
    """

    def at(t: Array) -> Array:
        t_finite = jnp.where(jnp.isfinite(t), t, 0)
        value = t_finite * (slope + curvature * t_finite / 2) - noise * jnp.abs(t_finite)
        rises = (curvature > 0) | ((curvature == 0) & (slope * jnp.sign(t) >= noise))
        return jnp.where(jnp.isfinite(t), value, jnp.where(rises, jnp.inf, -jnp.inf))

    vertex = -divide(slope + jnp.where(slope < 0, -noise, noise), curvature)
    mirrored = -divide(slope - jnp.where(slope < 0, -noise, noise), curvature)
    inner = jnp.minimum(at(jnp.clip(vertex, low, high)), at(jnp.clip(mirrored, low, high)))
    least = jnp.minimum(jnp.minimum(at(low), at(high)), inner)
    total = jnp.sum(least) - rounding(slope) * jnp.sum(jnp.abs(least))
    return jnp.where(jnp.isnan(total), -jnp.inf, total)
