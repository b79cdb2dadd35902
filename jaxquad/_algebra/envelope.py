"""The derivative of the signed distance to an ellipsoid, by the envelope theorem.

With `g` for the normal at the nearest point y, it is `(g'dx + dPsi(y) / 2) / |g|`. The move of y
does not matter to first order, so this needs no linear solve.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import batched
from jaxquad._algebra.pullback import Change, Pullback
from jaxquad._algebra.secular import Spectrum
from jaxquad._batching.linear import linear
from jaxquad._native.calls import Operation
from jaxquad._numerics import divide, norm, transform, with_value
from jaxquad._sets.form import Form


class _At(NamedTuple):
    """Where the derivative is taken. The kernel reads the fields before `gain`, in this order."""

    table: Array
    rotated: Array
    distance: Array  # NaN after a failure, whose derivative is 0.
    gain: Array
    form: Form
    quadric: Spectrum


def by_envelope(form: Form, quadric: Spectrum, rotated: Array, distance: Array, d: Change) -> Array:
    """`form`, its change, and the nearest point are along the ellipsoid's axes."""
    table, distance = batched.pack_for_derivative(quadric), lax.stop_gradient(distance)
    pull_back = functools.partial(
        Pullback,
        Operation.ENVELOPE,
        _At._fields.index("gain"),
        len(rotated),
        form.is_diagonal,
        True,
    )
    push_forward = linear(_push_forward, lambda at, _: at.distance, pull_back)
    return push_forward(_At(table, rotated, distance, form.gain, form, quadric), d)


def _push_forward(at: _At, d: Change) -> Array:
    y = jnp.where(jnp.isnan(at.distance), 0, at.rotated)
    normal = with_value(at.form.normal(y), at.quadric.normal(y))
    length = norm(normal)
    dpsi = Form(d.matrix, d.half, d.constant, at.gain).value(y)
    dmove = jnp.sum(divide(normal, length) * transform(d.x - d.origin, at.quadric.vectors))
    return dmove + dpsi * divide(0.5, length)
