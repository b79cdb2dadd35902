"""Updates that `optax.apply_updates` turns into a given point, despite its rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import with_value
from jaxquad._sets.base import Region
from jaxquad._sets.intersection import Convex, Intersection


class Target(NamedTuple):
    """A point and its bounds, all of one shape."""

    point: Array
    lower: Array
    upper: Array

    @staticmethod
    def on(region: Region, point: Array) -> "Target":
        convex = region.convex if isinstance(region, Intersection) else region
        bounds = (convex.lower, convex.upper) if isinstance(convex, Convex) else (None, None)
        lower, upper = (
            jnp.broadcast_to(jnp.asarray(absent if a is None else a, point.dtype), point.shape)
            for a, absent in zip(bounds, (-jnp.inf, jnp.inf))
        )
        return Target(point, *lax.stop_gradient((lower, upper)))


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
