"""The derivative of the exact projection, from its optimality conditions.

With `g = By + half`, differentiating `y - x + mu g = 0` and `Psi(y) = 0` gives

    [ I + mu B   g ] [ dy  ]   [ dx - mu (dB y + dhalf)         ]
    [    g'      0 ] [ dmu ] = [ -(y'dB y + 2 dhalf'y + dc) / 2 ]

The system is stated in the original coordinates and solved in the eigenbasis. Only the statement
is ever differentiated again: the derivative of `eigh` is NaN at repeated eigenvalues.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import batched
from jaxquad._algebra.secular import Root, Spectrum
from jaxquad._sets.form import Form


@jax.custom_jvp
def with_derivative(x: Array, form: Form, quadric: Spectrum, root: Root) -> tuple[Array, Array]:
    """The point and multiplier of `root`, as differentiable functions of `x` and `form`."""
    return root.point, root.multiplier


@with_derivative.defjvp
def _differentiate(
    primals: tuple[Array, Form, Spectrum, Root], tangents: tuple[Array, Form, Spectrum, Root]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (_, form, quadric, root), (dx, dform, _, _) = primals, tangents
    y, mu = with_derivative(*primals)
    dnormal = dform._replace(gain=form.gain, factor=None).normal(y)
    dvalue = jnp.sum(y * (dnormal + dform.half)) + dform.constant

    def multiply(v: Array) -> Array:
        dy, dmu, normal = v[:-1], v[-1], form.normal(y)
        return jnp.append(dy + mu * form.apply(dy) + dmu * normal, jnp.sum(normal * dy))

    # One array and not a pair: a pair cannot be transposed when only x is differentiated.
    rhs = jnp.append(dx - mu * dnormal, -dvalue / 2)
    solve = functools.partial(batched.solve_linearized, quadric, root)
    v = lax.custom_linear_solve(multiply, rhs, lambda _, rhs: solve(rhs), symmetric=True)
    return (y, mu), (v[:-1], v[-1])
