"""Where a line meets a quadric, and where its centre is, without an eigendecomposition."""

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._linalg import LU
from jaxquad._numerics import divide, largest, sqrt, unit_of
from jaxquad._sets.eigenbasis import rounding_level
from jaxquad._sets.form import Form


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


def meet(form: Form, v: Array, direction: Array) -> tuple[Array, Array]:
    """The nearer point where the line through `v` meets a normalized quadric, and whether it does.

    Along the line, Psi is `a t**2 + 2 b t + c`.
    """
    direction = direction / unit_of(largest(direction))
    a = jnp.sum(direction * form.apply(direction))

    def expand_at(base: Array) -> tuple[Array, Array]:
        return jnp.sum(direction * form.normal(base)), form.value(base)

    b, c = expand_at(v)
    side = jnp.where(b < 0, -1, 1).astype(v.dtype)
    # Seen from afar the discriminant cancels; seen from the parabola's vertex it does not.
    cancels = a * c > 0.75 * b * b
    base = v - divide(b, jnp.where(cancels, a, 0)) * direction
    b, c = expand_at(base)
    discriminant = b * b - a * c
    # This form of the smaller root does not divide by `a`, which is 0 along an asymptote.
    denominator = b + side * sqrt(discriminant)
    point = base - divide(c, denominator) * direction
    hits = ((discriminant >= 0) & (denominator != 0)) | (c == 0)
    hits &= jnp.isfinite(discriminant) & jnp.all(jnp.isfinite(point))
    return jnp.where(hits, point, v), hits
