"""The derivative of the exact projection, from its optimality conditions.

With `g = By + half`, differentiating `y - x + mu g = 0` and `Psi(y) = 0` gives

    [ I + mu B   g ] [ dy  ]   [ dx - mu (dB y + dhalf)         ]
    [    g'      0 ] [ dmu ] = [ -(y'dB y + 2 dhalf'y + dc) / 2 ]

The system is stated in the original coordinates and solved in the eigenbasis. Only the statement
is ever differentiated again: the derivative of `eigh` is NaN at repeated eigenvalues. A norm
states it in its frame, where the large terms of a thin axis stay apart from the others.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import batched
from jaxquad._algebra.pullback import Change, Pullback
from jaxquad._algebra.secular import Root, Spectrum
from jaxquad._batching.linear import linear
from jaxquad._native.calls import Operation
from jaxquad._numerics import transform, with_value
from jaxquad._sets.form import Form


class At(NamedTuple):
    """Where the derivative is taken. The kernel reads the fields before `gain`, in this order."""

    table: Array
    rotated: Array
    stiffness: Array  # The same number as `multiplier`, without a derivative.
    slack: Array
    is_inside: Array
    success: Array
    gain: Array
    point: Array
    multiplier: Array
    origin: Array | None
    form: Form
    quadric: Spectrum


@jax.custom_jvp
def with_derivative(
    x: Array, origin: Array | None, form: Form, quadric: Spectrum, root: Root
) -> tuple[Array, Array]:
    """The point and multiplier of `root`, as differentiable functions of the first three.

    `form` and `quadric` are measured from `origin`, and `form` may be in the frame of `quadric`.
    Unless the root has `converged`, the derivative is 0.
    """
    return root.point, root.multiplier


@with_derivative.defjvp
def _differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (_, origin, form, quadric, root), (dx, dorigin, dform, _, _) = primals, tangents
    y, mu = with_derivative(*primals)
    table, flags = batched.pack_for_derivative(quadric), (root.is_inside, root.converged)
    first = table, root.rotated, root.multiplier, root.slack, *flags, form.gain
    dorigin = jnp.zeros(len(y), y.dtype) if origin is None else dorigin
    change = Change(dx, dorigin, dform.half, dform.constant, dform.matrix)
    pull_back = functools.partial(
        Pullback,
        Operation.PULLBACK,
        len(first) - 1,
        len(y),
        form.is_diagonal,
        form.traits.is_in_frame,
    )
    push_forward = linear(_push_forward, lambda at, _: (at.point, at.multiplier), pull_back)
    return (y, mu), push_forward(At(*first, y, mu, origin, form, quadric), change)


def _push_forward(at: At, d: Change) -> tuple[Array, Array]:
    form, y, table, quadric, dx = at.form, at.point, at.table, at.quadric, d.x - d.origin
    turn = quadric.vectors if form.traits.is_in_frame else None
    if turn is not None:
        y = with_value(transform(y if at.origin is None else y - at.origin, turn), at.rotated)
        table = table[: -turn.size]
        quadric = quadric._replace(vectors=None)
        dx = transform(dx, turn)
    elif at.origin is not None:  # Adding the origin has rounded the point.
        y = with_value(y - at.origin, quadric.unrotate(at.rotated))
    y, mu = jnp.where(at.success, y, 0), jnp.where(at.success & ~at.is_inside, at.multiplier, 0)
    dnormal = Form(d.matrix, d.half, d.constant, form.gain).normal(y)
    dvalue = jnp.sum(y * (dnormal + d.half)) + d.constant

    def multiply(v: Array) -> Array:
        dy, dmu, normal = v[:-1], v[-1], form.normal(y)
        return jnp.append(dy + mu * form.apply(dy) + dmu * normal, jnp.sum(normal * dy))

    def solve(_: object, rhs: Array) -> Array:
        v = batched.solve_linearized(table, quadric, at.rotated, at.stiffness, at.slack, rhs)
        if form.traits.is_solid:
            v = jnp.where(at.is_inside, jnp.where(jnp.arange(len(rhs)) < len(y), rhs, 0), v)
        return jnp.where(at.success, v, 0)

    # One array and not a pair: a pair cannot be transposed when only x is differentiated.
    rhs = jnp.append(dx - mu * dnormal, -dvalue / 2)
    v = lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)
    dy = v[:-1] if turn is None else transform(v[:-1], turn.T)
    return dy + jnp.where(at.success, d.origin, 0), v[-1]
