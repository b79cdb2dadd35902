"""Updates that `optax.apply_updates` turns into a given point, despite its rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._api.parts import parts_of
from jaxquad._batching.mapping import map_batch
from jaxquad._numerics import with_value
from jaxquad._sets.base import Region


class Target(NamedTuple):
    """A point and its bounds, all of one shape."""

    point: Array
    lower: Array
    upper: Array

    @staticmethod
    def on(region: Region, point: Array) -> "Target":
        def bounds(point: Array, region: Region) -> tuple[Array, Array]:
            return parts_of(region, point).tightest_bounds() or (point - jnp.inf, point + jnp.inf)

        args = jnp.zeros(point.shape[-1], point.dtype), region._astype(point.dtype)
        found = map_batch(bounds, args, [1, *region._core_ranks()])
        lower, upper = (jnp.broadcast_to(a, point.shape) for a in found)
        return Target(point, *lax.stop_gradient((lower, upper)))

    def or_unmoved(self, stays: Array, start: Array) -> "Target":
        """`start` where it `stays`, with the derivative of the projection."""
        point = with_value(self.point, jnp.where(stays, start, self.point))
        lower, upper = (jnp.where(stays, lax.stop_gradient(start), a) for a in self[1:])
        return Target(point, lower, upper)


@jax.jit
def update_toward(param: Array, target: Target) -> Array:
    """The update, in the dtype of `param`, whose sum with it is nearest within the bounds."""
    dtype, wide = param.dtype, target.point.dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        return target.point.astype(dtype) - param

    def rounded(a: Array) -> Array:
        # Without the barrier, XLA may keep the digits that half precision drops.
        return lax.optimization_barrier(a.astype(dtype)).astype(wide)

    def stepped_inside(a: Array, result: Array) -> Array:
        """`a`, or its neighbour in the direction that brings `result` back within the bounds."""
        toward = jnp.where(result < target.lower, jnp.inf, -jnp.inf).astype(dtype)
        is_beyond = (result < target.lower) | (result > target.upper)
        return jnp.where(is_beyond, jnp.nextafter(a.astype(dtype), toward).astype(wide), a)

    start, point = lax.stop_gradient((param.astype(wide), target.point))
    # The dtype may not hold a bound, and a long update has too few digits to hit any point.
    goal = stepped_inside(rounded(point), rounded(point))
    update = rounded(goal - start)
    update = jnp.where(rounded(start + update) == goal, update, rounded(point - start))
    update = stepped_inside(update, rounded(start + update))
    return with_value(target.point - param.astype(wide), update).astype(dtype)
