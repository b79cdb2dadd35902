"""Reading an ellipsoid's centre, semi-axes and rotation off its coefficients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._linalg import LU
from jaxquad._numerics import divide, matmul, sqrt, with_value
from jaxquad._sets.classify import canonical
from jaxquad._sets.eigenbasis import Eigenbasis
from jaxquad._sets.form import Form
from jaxquad._tolerances import rounding_level


class Axes(NamedTuple):
    center: Array
    semi_axes: Array  # NaN for any other surface.
    rotation: Array | None


def axes_of(form: Form) -> Axes:
    """The geometry of a single quadric, differentiable in its coefficients."""
    form = form.normalized()
    # With the positive sign, the eigenvalues rise and so the semi-axes fall.
    sign = jnp.where(jnp.sum(lax.stop_gradient(form.diagonal())) < 0, -1, jnp.ones_like(form.gain))
    form = form.times(sign)
    matrix = form.gain * form.matrix
    if form.norm is None:
        known = Form(matrix, form.half, form.constant, jnp.abs(sign)).eigenbasis()
    else:
        form = form.diagonalized(fixes_ties=False)
        known = form.eigenbasis()
    basis = Eigenbasis(matrix, None) if form.is_diagonal else _as_basis_of(matrix, known)
    constant = lax.stop_gradient(basis)
    shape = canonical(form, constant)
    is_ellipsoid = jnp.all(shape.values > shape.uncertainty) & (shape.level < 0)

    def solve(_: object, rhs: Array) -> Array:
        return constant.unrotate(divide(constant.rotate(rhs), constant.values))

    value, half = form.evaluate(jnp.zeros_like(form.half))
    center = lax.custom_linear_solve(form.apply, -half, solve, symmetric=True)
    center = with_value(center, shape.origin + constant.unrotate(shape.center))
    level = with_value(value + jnp.sum(half * center), shape.level)
    semi_axes = jnp.where(is_ellipsoid, divide(sqrt(-level), sqrt(basis.values)), jnp.nan)
    return Axes(
        center, semi_axes, None if basis.vectors is None else _without_reflection(basis.vectors)
    )


@jax.custom_jvp
def _as_basis_of(matrix: Array, basis: Eigenbasis) -> Eigenbasis:
    return basis


@_as_basis_of.defjvp
def _perturb(
    primals: tuple[Array, Eigenbasis], tangents: tuple[Array, Eigenbasis]
) -> tuple[Eigenbasis, Eigenbasis]:
    """First-order perturbation. Axes of equal length have no direction, and are held still."""
    values, vectors = basis = _as_basis_of(*primals)
    assert vectors is not None
    change = matmul(vectors.T, matmul(tangents[0], vectors))
    gaps, sizes = values[None] - values[:, None], jnp.abs(values[None]) + jnp.abs(values[:, None])
    gaps = jnp.where(jnp.abs(gaps) <= rounding_level(values) * sizes, 0, gaps)
    return basis, Eigenbasis(jnp.diagonal(change), matmul(vectors, change * divide(1, gaps)))


def _without_reflection(vectors: Array) -> Array:
    factors, order = LU.of(vectors)
    swaps = jnp.sum(jnp.triu(order[:, None] > order[None])) + jnp.sum(jnp.diagonal(factors) < 0)
    is_flipped = (swaps % 2 == 1) & (jnp.arange(len(order)) == len(order) - 1)
    return jnp.where(is_flipped[None], -vectors, vectors)
