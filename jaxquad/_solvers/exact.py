"""The exact projection onto any quadric: the default method without a box or polytope."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._kernels import secular
from jaxquad._kernels.sensitivity import with_derivative
from jaxquad._numerics import epsilon, norm
from jaxquad._sets.form import Form
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._solvers.problem import Outcome
from jaxquad._tiling import tiled


class Prepared(NamedTuple):
    """A quadric after the work that does not depend on the point."""

    form: Form  # Normalized.
    normalizer: Array
    spectrum: secular.Spectrum


def prepare(form: Form) -> Prepared:
    normalizer = form.normalizer()
    form = form.times(normalizer)
    return Prepared(form._replace(basis=None), normalizer, secular.spectrum(form))


def solve(
    quadric: Prepared, x: Array, tol: Array | None = None, max_steps: int | None = None
) -> Outcome:
    nearest = functools.partial(secular.nearest, max_steps=max_steps or secular.MAX_STEPS)
    tol = jnp.zeros((), x.dtype) if tol is None else tol
    root = tiled(nearest)(x, quadric.spectrum, tol)
    return outcome_of(quadric, x, root)


def outcome_of(quadric: Prepared, x: Array, root: secular.Root) -> Outcome:
    """Gives a root its derivative and its status."""
    spectrum = quadric.spectrum
    root = root._replace(multiplier=penalty_if_flat(spectrum, root.multiplier))
    point, multiplier = with_derivative(x, quadric.form, spectrum, root)
    status = first_failure(
        status_if(spectrum.is_empty, Status.EMPTY), status_if(~root.converged, Status.MAX_STEPS)
    )
    return Outcome(
        point=point,
        multiplier=jnp.where(spectrum.is_flat, 0, multiplier * quadric.normalizer),
        steps=root.steps,
        status=status,
        lower_bound=jnp.where(status == 0, norm(lax.stop_gradient(point - x)), 0),
        certified=status == 0,
    )


def penalty_if_flat(spectrum: secular.Spectrum, multiplier: Array) -> Array:
    """A flat has no multiplier. It is the limit of a penalty, so a stiff one stands in for it."""
    side = -spectrum.poles[0]
    stiff = epsilon(side.dtype) ** -0.75 * jnp.max(secular.by_side(side, spectrum.inverse_gaps))
    return jnp.where(spectrum.is_flat, jnp.where(side < 0, -stiff, stiff), multiplier)
