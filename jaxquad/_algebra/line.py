"""Where a line meets a quadric, and where its centre is, without an eigendecomposition."""

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._linalg import LU
from jaxquad._numerics import divide, largest, sqrt, unit_of
from jaxquad._sets.form import Form
from jaxquad._tolerances import rounding_level


def center_of(form: Form) -> tuple[Array, Array]:
    """The centre of symmetry, and whether there is exactly one. If not, the point is 0."""
    if form.is_diagonal:
        exists = jnp.all(form.matrix != 0)
        return jnp.where(exists, -divide(form.half, form.diagonal()), 0), exists
    # Balancing the rows makes the test for a singular matrix blind to the units of coordinates.
    matrix = lax.stop_gradient(form.matrix)
    balance = 1 / unit_of(jnp.max(jnp.abs(matrix), axis=1))
    factors, order = LU.of(matrix * balance[:, None])
    exists = jnp.min(jnp.abs(jnp.diagonal(factors))) > 16 * rounding_level(balance)
    factors = jnp.where(exists, factors, jnp.eye(len(matrix), dtype=matrix.dtype))
    center = lax.custom_linear_solve(
        form._replace(gain=jnp.ones_like(form.gain)).apply,
        -form.normal(jnp.zeros_like(form.half)) / form.gain,
        lambda _, rhs: LU(factors, order).solve(rhs * balance),
        symmetric=True,
    )
    return jnp.where(exists, center, 0), exists


def step_to_surface(form: Form, v: Array, direction: Array) -> tuple[Array, Array]:
    """The shorter step along a line to the surface, and whether the line meets it."""
    direction = direction / unit_of(largest(direction))
    a, b, c = _along_line(form, v, direction)
    t, exists = _smaller_root(a, b, c, _sign(b))
    return t * direction, exists


def meet(form: Form, v: Array, direction: Array) -> tuple[Array, Array]:
    """The end of that step, for a normalized quadric that may be far away; or else `v`."""
    direction = direction / unit_of(largest(direction))
    a, b, c = _along_line(form, v, direction)
    side = _sign(b)
    # Seen from afar the discriminant cancels; seen from the parabola's vertex it does not.
    cancels = a * c > 0.75 * b * b
    base = v - divide(b, jnp.where(cancels, a, 0)) * direction
    _, b, c = _along_line(form, base, direction)
    t, exists = _smaller_root(a, b, c, side)
    point = base + t * direction
    hits = (exists | (c == 0)) & jnp.isfinite(b * b - a * c) & jnp.all(jnp.isfinite(point))
    return jnp.where(hits, point, v), hits


def _along_line(form: Form, v: Array, direction: Array) -> tuple[Array, Array, Array]:
    """Psi at `v + t * direction` is `a t**2 + 2 b t + c`."""
    a, b = jnp.sum(direction * form.apply(direction)), jnp.sum(direction * form.normal(v))
    return a, b, form.value(v)


def _sign(b: Array) -> Array:
    return jnp.where(b < 0, -1, 1).astype(b.dtype)


def _smaller_root(a: Array, b: Array, c: Array, side: Array) -> tuple[Array, Array]:
    """The root of `a t^2 + 2 b t + c` that `side` picks, and whether it exists.

    This formula does not divide by `a`, which is 0 along an asymptote.
    """
    discriminant = b * b - a * c
    denominator = b + side * sqrt(discriminant)
    return -divide(c, denominator), (discriminant >= 0) & (denominator != 0)
