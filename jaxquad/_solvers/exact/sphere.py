"""The nearest point on a sphere in the plain norm. A closed form needs no spectrum and no check."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.linear import self_adjoint
from jaxquad._numerics import divide, scaled_square, sqrt
from jaxquad._problem.outcome import Outcome, as_status
from jaxquad._reductions import reduce
from jaxquad._solution import Status
from jaxquad._solvers.exact.preparation import Prepared
from jaxquad._solvers.exact.solver import Query
from jaxquad._tolerances import rounding, tie_level


class _Ray(NamedTuple):
    """From the centre through a point."""

    end: Array  # On the sphere.
    radius: Array
    excess: Array  # The signed distance.
    is_kept: Array  # Whether the set is a solid that may hold the point.
    is_finite: Array


def point(quadric: Prepared, query: Query) -> Array:
    """The nearest point, or NaN, with one sum over the coordinates."""
    x, center = query.x, 0 if query.origin is None else query.origin
    ray = _ray(quadric, x - center)
    y = jnp.where(ray.is_kept, x, ray.end + center)
    return jnp.where(quadric.is_solvable & ray.is_finite, y, jnp.nan)


def signed_distance(quadric: Prepared, query: Query) -> Array:
    ray = _ray(quadric, query.x - (0 if query.origin is None else query.origin))
    return jnp.where(quadric.is_solvable & ray.is_finite, ray.excess, jnp.nan)


def solve(quadric: Prepared, x: Array) -> Outcome:
    """`x` is measured from the centre."""
    end, radius, excess, is_kept, is_finite = _ray(quadric, x)
    distance, error = lax.stop_gradient(jnp.where(is_kept, 0, jnp.abs(excess))), rounding(x)
    bound = jnp.maximum(distance * (1 - error) - 2 * error * radius, 0)
    return Outcome(
        point=jnp.where(is_kept, x, end),
        multiplier=jnp.where(is_kept, 0, divide(excess, radius)),
        steps=jnp.zeros((), jnp.int32),
        has_converged=is_finite,
        lower_bound=jnp.where(is_finite, bound, 0),
        failure=as_status(Status.OVERFLOW),
    )


def _ray(quadric: Prepared, x: Array) -> _Ray:
    form = quadric.form.times(1 / quadric.normalizer)
    radius = sqrt(-form.constant * form.gain)
    zoom, square = scaled_square(lax.stop_gradient(x))
    # At the centre the nearest point jumps, so it gets no derivative there.
    is_finite, is_tie = square < jnp.inf, jnp.sqrt(square) / zoom <= tie_level(x) * radius
    direction, length = _polar(x, zoom, square, is_tie)
    excess = form.gain * (length - radius)
    is_kept = (excess <= rounding(x) * radius / 2) & form.traits.is_solid
    return _Ray(radius * direction, radius, excess, is_kept, is_finite)


@jax.custom_jvp
def _polar(x: Array, zoom: Array, square: Array, is_tie: Array) -> tuple[Array, Array]:
    """The direction of `x`, or the first axis if it has none; and its length."""
    has_direction, length = (square > 0) & (square < jnp.inf), jnp.sqrt(square)
    first = (jnp.arange(len(x), dtype=jnp.int32) == 0).astype(x.dtype)
    direction = jnp.where(has_direction, x * zoom * (1 / length), first)
    return direction, jnp.where(has_direction, length / zoom, 0)


@_polar.defjvp
def _differentiate(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    (direction, length), dx = _polar(*primals), tangents[0]
    gain = jnp.where(primals[-1], 0, divide(1, length))
    across = self_adjoint(lambda direction, v: v - direction * reduce([direction * v])[0])
    along = jnp.sum(direction * dx)
    return (direction, length), (across(direction, gain * dx), along)
