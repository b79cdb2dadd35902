"""The nearest point on a sphere in the plain norm. A closed form needs no spectrum and no check."""

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra.linearized import tie_level
from jaxquad._numerics import default_tolerance, divide, largest, sqrt, unit_of
from jaxquad._problem import verdict
from jaxquad._problem.outcome import Outcome
from jaxquad._sets.form import Form


def solve(form: Form, x: Array) -> Outcome:
    """`x` is measured from the centre."""
    radius, unit = sqrt(-form.constant * form.gain), unit_of(largest(x))
    scaled = x * (1 / unit)
    length = sqrt(jnp.sum(scaled * scaled))
    is_first = jnp.arange(len(x), dtype=jnp.int32) == 0
    direction = jnp.where((length == 0) & is_first, 1, scaled * divide(1, length))
    length *= unit
    # At the centre the nearest point jumps, so it gets no derivative there.
    is_tie = length <= tie_level(x) * radius
    point = radius * jnp.where(is_tie, lax.stop_gradient(direction), direction)
    excess, noise = form.gain * (length - radius), verdict.rounding(x) * radius
    # A solid keeps every point that may be within it.
    is_kept = (excess <= noise / 2) & form.traits.is_solid
    distance = lax.stop_gradient(jnp.where(is_kept, 0, jnp.abs(excess)))
    bound = jnp.maximum(distance * (1 - verdict.rounding(x)) - 2 * noise, 0)
    tol, zero = jnp.asarray(default_tolerance(x.dtype), x.dtype), jnp.zeros((), jnp.int32)
    return Outcome(
        point=jnp.where(is_kept, x, point),
        multiplier=jnp.where(is_kept, 0, divide(excess, radius)),
        steps=zero,
        status=zero,
        lower_bound=bound,
        certified=verdict.is_nearest(distance, bound, radius, tol),
    )
