"""The exact projection onto any quadric: the default method without a box or polytope."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import if_any
from jaxquad._batching.tiling import tiled
from jaxquad._kernels import secular
from jaxquad._kernels.sensitivity import with_derivative
from jaxquad._numerics import default_tolerance, divide, epsilon, largest, matmul, norm, select
from jaxquad._problem import verdict
from jaxquad._problem.outcome import Outcome
from jaxquad._sets.eigenbasis import Eigenbasis, is_graded, rounding_level
from jaxquad._sets.form import Form
from jaxquad._solution import Status, first_failure, status_if


class Prepared(NamedTuple):
    """A quadric after the work that does not depend on the point."""

    given: Form
    form: Form  # Normalized.
    normalizer: Array
    spectrum: secular.Spectrum
    status: Array  # The verdict on the quadric.
    is_delicate: Array  # Whether its eigenbasis may have lost something, so each point is checked.


def prepare(form: Form) -> Prepared:
    given, normalizer = lax.stop_gradient(form.diagonalized()), form.normalizer()
    basis = given.eigenbasis() if given.basis is None else given.basis
    has_failed = ~jnp.isfinite(
        jnp.sum(basis.values * 0) + (0 if basis.vectors is None else jnp.sum(basis.vectors))
    )
    if given.basis is not None:
        basis = select(
            has_failed, Eigenbasis(jnp.ones_like(form.half), jnp.zeros_like(form.matrix)), basis
        )
        form = form._replace(basis=basis)
    form = form.times(normalizer)
    spectrum = secular.spectrum(form)

    # Beside the largest coefficient, the squares of much smaller ones underflow.
    least = float(jnp.finfo(normalizer.dtype).tiny) ** 0.25
    pairs = (
        (basis.values, spectrum.values),
        (given.half, form.half),
        (given.constant, form.constant),
    )
    is_lost = functools.reduce(jnp.logical_or, (jnp.any((a != 0) & (b == 0)) for a, b in pairs))
    is_delicate = is_lost | jnp.any(
        (spectrum.values != 0) & (jnp.abs(spectrum.values) < least * largest(spectrum.values))
    )
    if not form.is_diagonal:
        graded = is_graded(given.grades())
        is_delicate |= graded
        is_lost |= if_any(
            graded & spectrum.is_empty, lambda: graded & ~_is_faithful(given, basis), graded & False
        )
    status = first_failure(
        status_if(has_failed, Status.DECOMPOSITION_FAILED),
        status_if(spectrum.is_empty & is_lost, Status.ILL_CONDITIONED),
        status_if(spectrum.is_empty, Status.EMPTY),
    )
    return Prepared(
        given._replace(basis=None),
        form._replace(basis=None),
        normalizer,
        spectrum,
        status,
        is_delicate,
    )


def _is_faithful(form: Form, basis: Eigenbasis) -> Array:
    """Whether `basis` gives back each entry of the matrix to the digits of its own grade."""
    grades, (values, vectors) = form.grades(), basis
    assert vectors is not None
    error = jnp.abs(matmul(vectors * values[None], vectors.T) - form.matrix)
    return jnp.all(
        error <= 16 * rounding_level(values) * largest(form.matrix) * jnp.outer(grades, grades)
    )


def solve(
    quadric: Prepared, x: Array, tol: Array | None = None, max_steps: int | None = None
) -> Outcome:
    nearest = functools.partial(secular.nearest, max_steps=max_steps or secular.MAX_STEPS)
    tol = jnp.zeros((), x.dtype) if tol is None else tol
    return outcome_of(quadric, x, tiled(nearest)(x, quadric.spectrum, tol), tol)


def outcome_of(quadric: Prepared, x: Array, root: secular.Root, tol: Array) -> Outcome:
    """Gives a root its derivative, its status and its proof."""
    spectrum, constant = quadric.spectrum, lax.stop_gradient((quadric, x))
    checked = functools.partial(_checked, *constant, root, tol)
    point, is_sound = if_any(
        quadric.is_delicate, checked, (root.point, jnp.ones_like(root.converged))
    )
    root = root._replace(point=point, multiplier=penalty_if_flat(spectrum, root.multiplier))
    point, multiplier = with_derivative(x, quadric.form, spectrum, root)
    status = first_failure(
        quadric.status,
        status_if(~root.converged & ~quadric.is_delicate, Status.MAX_STEPS),
        status_if(~(is_sound & root.converged), Status.ILL_CONDITIONED),
    )
    distance, blur = norm(root.point - constant[1]), _blur(spectrum, root.rotated)
    noise = epsilon(x.dtype) * (norm(constant[1]) + norm(root.point))
    return Outcome(
        point=point,
        multiplier=jnp.where(spectrum.is_flat, 0, multiplier * quadric.normalizer),
        steps=root.steps,
        status=status,
        lower_bound=jnp.where(status == 0, jnp.fmax(distance - blur - 2 * noise, 0), 0),
        certified=(status == 0)
        & (blur <= verdict.gap_tolerance(tol) * (distance + norm(root.rotated))),
    )


def _checked(quadric: Prepared, x: Array, root: secular.Root, tol: Array) -> tuple[Array, Array]:
    """The point after a Newton step onto the given quadric, and whether it is then a solution."""
    form, y, tol = quadric.given, root.point, jnp.maximum(tol, default_tolerance(x.dtype))
    normal, psi = form.normal(y), form.value(y)
    is_near = jnp.abs(psi) <= 16 * verdict.gap_tolerance(tol) * form.magnitude(y)
    is_met = verdict.are_met(jnp.abs(psi), form.magnitude(y), tol)
    y -= jnp.where(
        is_met | ~is_near | ~quadric.is_delicate, 0, divide(psi / 2, norm(normal))
    ) * divide(normal, norm(normal))
    is_met = verdict.are_met(jnp.abs(form.value(y)), form.magnitude(y), 4 * tol)
    # The move to the point is along the normal.
    mu, terms = root.multiplier * quadric.normalizer, form.absolute().normal(jnp.abs(y))
    is_normal = norm(y - x + mu * form.normal(y)) <= verdict.gap_tolerance(tol) * norm(
        abs(y) + abs(x) + abs(mu) * terms
    )
    return y, (is_met & (is_normal | quadric.spectrum.is_flat)) | ~quadric.is_delicate


def _blur(spectrum: secular.Spectrum, y: Array) -> Array:
    """How far from `y`, in the eigenbasis, the rounding of the coefficients could put the surface."""
    unit = jnp.maximum(norm(y), spectrum.length)
    values, y, half = jnp.abs(spectrum.values), divide(y, unit), divide(spectrum.half, unit)
    terms = jnp.sum(jnp.abs(y) * (values * jnp.abs(y) + 2 * jnp.abs(half)))
    doubt = (
        jnp.sum(spectrum.blur * y * y)
        + epsilon(y.dtype) * terms
        + divide(divide(spectrum.doubt, unit), unit)
    )
    slope = norm(spectrum.values * y + half)
    bend = jnp.where(
        spectrum.is_flat, jnp.min(jnp.where(values > 0, values, jnp.inf)), jnp.max(values)
    )
    return unit * divide(doubt, slope + jnp.hypot(slope, jnp.sqrt(bend) * jnp.sqrt(doubt)))


def penalty_if_flat(spectrum: secular.Spectrum, multiplier: Array) -> Array:
    """A flat has no multiplier. It is the limit of a penalty, so a stiff one stands in for it."""
    side = -spectrum.poles[0]
    stiff = epsilon(side.dtype) ** -0.75 * jnp.max(secular.by_side(side, spectrum.inverse_gaps))
    return jnp.where(spectrum.is_flat, jnp.where(side < 0, -stiff, stiff), multiplier)
