"""Lower bounds on the distance to one quadric. docs/method.md derives them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad import _linalg
from jaxquad._algebra import secular
from jaxquad._numerics import divide, epsilon, largest, matmul, norm, sqrt
from jaxquad._problem.objective import Objective
from jaxquad._sets.classify import along_axes
from jaxquad._sets.eigenbasis import Eigenbasis
from jaxquad._sets.form import Form
from jaxquad._sets.norm import remaining_radius
from jaxquad._solvers.exact.preparation import Prepared
from jaxquad._tolerances import (
    default_tolerance,
    factorization_error,
    pole_allowances,
    pole_margin,
    rounding,
    rounding_level,
)


class Bound(NamedTuple):
    proved: Array  # With rounding counted against it.
    likely: Array  # With rounding counted for it: the bound for some data within rounding.


def by_spectrum(quadric: Prepared, x: Array, root: secular.Root, tol: Array) -> Array:
    """In the whitener's unit, if the spectrum is that of the quadric to rounding."""
    spectrum, form, start = quadric.spectrum, quadric.form, quadric.whiten(x)
    y = root.point if quadric.whitener is None else spectrum.unrotate(root.rotated)
    # Along the surface, an error of the point only lengthens the move.
    distance = norm(jnp.maximum(jnp.abs(y - start) - 2 * epsilon(x.dtype) * jnp.abs(y), 0))
    error = spectral_error(spectrum, root.rotated, form, tol > default_tolerance(x.dtype))
    if spectrum.vectors is not None:  # A tie may have taken the wrong side of an axis.
        error += jnp.where(root.slack <= tol, 2 * jnp.max(spectrum.tie_widths()) * distance, 0)
    if form.is_fitted:
        error += along_axes(form)[2]
    share = rounding_level(y) if form.frame is None else 2 * form.frame.error
    return jnp.where(root.is_inside, 0, distance * (1 - share) - error)


def spectral_error(
    spectrum: secular.Spectrum, y: Array, form: Form | None = None, is_loose: Array | bool = False
) -> Array:
    """How far from `y`, in the eigenbasis, rounding could put the surface of `form`.

    If `y` `is_loose`, it was not sought to the last digit, and what is left of Psi counts too.
    """
    is_norm = form is not None and form.is_constructed
    unit = jnp.maximum(norm(y), spectrum.length + jnp.sqrt(spectrum.level_error))
    if is_norm:  # Its terms are those of its level, however long some axes are.
        own = jnp.sqrt(jnp.abs(spectrum.level) + spectrum.level_error)
        unit = jnp.where(own > 0, own, norm(y))
    y, half, eps = divide(y, unit), divide(spectrum.half, unit), epsilon(y.dtype)
    values = jnp.abs(spectrum.values)
    terms = jnp.sum(jnp.abs(y) * (values * jnp.abs(y) + 2 * jnp.abs(half)))
    psi_error = 4 * eps * terms if is_norm else jnp.sum(spectrum.uncertainty * y * y) + eps * terms
    psi_error += divide(divide(spectrum.level_error, unit), unit)
    psi = jnp.sum(y * (spectrum.values * y + 2 * half)) + divide(
        divide(spectrum.constant, unit), unit
    )
    psi_error += jnp.where(is_loose, 2 * jnp.abs(psi), 0)
    slope = norm(spectrum.values * y + half)
    least = jnp.min(jnp.where(values > 0, values, jnp.inf))
    bend = jnp.where(spectrum.is_flat | is_norm, least, jnp.max(values))
    error = divide(psi_error, slope + jnp.hypot(slope, jnp.sqrt(bend) * jnp.sqrt(psi_error)))
    if spectrum.vectors is not None:
        # A rotation rounds each coordinate by the size of all those that it mixes.
        is_oblique = Eigenbasis(values, spectrum.vectors).is_oblique()
        share = 2 * eps if form is None or form.frame is None else form.frame.error
        error += share * norm(jnp.where(is_oblique, y, 0))
    return unit * jnp.where(error > 0, error, 0)


class _Term(NamedTuple):
    """A function that vanishes on the set, at a point: its value and slope, with their errors."""

    value: Array
    value_error: Array
    slope: Array
    slope_error: Array

    @staticmethod
    def of(form: Form, v: Array, mu: Array) -> "_Term":
        (value, normal), sizes, noise = form.evaluate(v), form.terms(v), rounding(v) * jnp.abs(mu)
        return _Term(mu * value / 2, noise * sizes[0] / 2, mu * normal, noise * sizes[1])


def _least(objective: Objective, v: Array, term: _Term, factor: Array, slack: Array) -> Bound:
    """The least of `objective + term`, if its Hessian is above `slack inv(factor'factor)`.

    This is the bound of proofs/certificate.py where there is no box, and the minimum is explicit.
    """
    t, sizes = v - objective.x, objective.gradient_size(v)
    value = jnp.sum(t * objective.apply(t)) / 2 + term.value
    error = rounding(v) * jnp.sum(jnp.abs(t) * sizes) / 2 + term.value_error
    slope, slope_error = objective.apply(t) + term.slope, rounding(v) * sizes + term.slope_error
    if factor.ndim == 1:
        miss, miss_error = norm(factor * slope), norm(factor * slope_error)
    else:
        miss = norm(matmul(factor, slope))
        miss_error = jnp.sum(jnp.sqrt(jnp.sum(factor**2, axis=0)) * slope_error)
    fall = (miss + miss_error) ** 2 / slack / 2
    # `factor` has been rounded too, which may double the fall.
    return Bound(sqrt(2 * (value - error - 2 * fall)), sqrt(2 * (value + error - fall)))


def by_tangent(objective: Objective, form: Form, v: Array, force: Array, factor: Array) -> Bound:
    """For a norm seen from outside, by the plane that touches it where its reduced residual is
    along `force`. That takes no square, so it is as sharp for any ratio of the axes."""
    assert form.norm is not None
    (reduced, least), radius = form.norm.reduced(), form.radius()
    room, noise, sizes = remaining_radius(radius, least), rounding(v), jnp.abs(force)
    spare = remaining_radius(radius, least - rounding_level(v) * norm(form.norm.target)) - room
    term = _Term(
        jnp.sum(force * reduced.residual(v)) - room * norm(force),
        noise * jnp.sum(sizes * reduced.terms(v))
        + (noise * room + jnp.where(least > 0, spare, 0)) * norm(force),
        matmul(force, reduced.factor),
        noise * matmul(sizes, reduced.sizes),
    )
    return _least(objective, v, term, factor, jnp.ones_like(room))


def is_separable(objective: Objective, form: Form) -> bool:
    return form.is_diagonal and objective.metric is None


def _pencil(objective: Objective, form: Form, weight: Array, mu: Array, side: Array | int) -> Array:
    """`weight W + mu B`, or its diagonal, moved by its own rounding to the `side` given."""
    weights, bending = weight * objective.diagonal(), mu * form.diagonal()
    sizes = side * (weights + jnp.abs(bending))
    if is_separable(objective, form):
        return weights + bending + rounding(sizes) * sizes
    margin = 2 * factorization_error(len(sizes), sizes) * sizes
    return weight * objective.dense() + mu * form.dense() + jnp.diag(margin)


def proved_poles(objective: Objective, form: Form, poles: Array, greatest: Array) -> Array:
    """Numbers `p` for which `p W + B` and `p W - B` are semidefinite: a little above `poles`.

    `greatest` is the largest eigenvalue of the pencil, in size.
    """
    signs = jnp.array([1, -1], poles.dtype)
    shares, floors = (jnp.array(a, poles.dtype)[:, None] for a in pole_allowances(poles.dtype))
    tries = poles[None] * (1 + shares) + floors * greatest

    def or_infinite(pole: Array, sign: Array) -> Array:
        is_proved = _linalg.is_definite(_pencil(objective, form, pole, sign, -1))
        return jnp.where(is_proved, pole, jnp.inf)

    return jnp.min(jax.vmap(jax.vmap(or_infinite), (0, None))(tries, signs), axis=0)


def by_poles(
    objective: Objective, form: Form, v: Array, mu: Array, factor: Array, poles: Array
) -> Bound:
    """In O(n^2), from `proved_poles`. `factor'factor` is the inverse of W."""
    pole, least = secular.by_side(mu, poles), pole_margin(v.dtype)
    share = jnp.where(mu == 0, 0, jnp.abs(mu) * pole)
    mu, slack = mu / jnp.maximum(share / (1 - least), 1), jnp.maximum(1 - share, least)
    return _least(objective, v, _Term.of(form, v, mu), factor, slack)


def by_factorization(objective: Objective, form: Form, v: Array, mu: Array) -> Bound:
    """As sharp in any units, but O(n^3) unless it `is_separable`."""
    mu, one = mu * (1 - 2 * pole_margin(v.dtype)), jnp.ones_like(mu)

    def bound(side: Array) -> Bound:
        matrix = _pencil(objective, form, one, mu, side)
        factor = (
            lax.rsqrt(matrix)
            if matrix.ndim == 1
            else _linalg.invert_lower(_linalg.cholesky(matrix))
        )
        return _least(objective, v, _Term.of(form, v, mu), factor, one)

    both = jax.vmap(bound)(jnp.array([-1, 1], v.dtype))
    return Bound(both.proved[0], both.likely[1])


def to_flat(
    objective: Objective,
    flat: secular.Spectrum,
    lengths: Array,
    v: Array,
    pull: Array,
    factor: Array,
) -> Bound:
    """For a flat with this spectrum in the coordinates `v / lengths`.

    The bound is that of a plane through it, whose normal is about `pull`.
    """
    basis, is_curved = Eigenbasis(flat.values, flat.vectors), flat.values != 0
    sizes = Eigenbasis(flat.values, None if flat.vectors is None else jnp.abs(flat.vectors))
    z, pull = basis.rotate(v / lengths), pull * lengths
    multipliers = jnp.where(is_curved, -basis.rotate(pull), 0)
    term = _Term(
        jnp.sum(multipliers * (z - flat.center)),
        norm(multipliers) * (spectral_error(flat, z) + rounding(v) * largest(flat.center)),
        basis.unrotate(multipliers) / lengths,
        rounding(v) * sizes.unrotate(sizes.rotate(jnp.abs(pull))) / lengths,
    )
    return _least(objective, v, term, factor, jnp.ones_like(term.value))
