"""The nearest point from the spectrum, with its derivative and what is claimed of it."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import batched, secular
from jaxquad._algebra.sensitivity import with_derivative
from jaxquad._batching.control import if_any
from jaxquad._batching.tiling import tiled
from jaxquad._numerics import default_tolerance, epsilon, norm, select, with_value
from jaxquad._problem import verdict
from jaxquad._problem.outcome import Outcome
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._solvers.exact.bounds import spectral_error
from jaxquad._solvers.exact.checking import Answer, check
from jaxquad._solvers.exact.preparation import Prepared

# The check keeps many vectors, so it runs in tiles; of enough points to share its factorizations.
CHECK_WORKSPACE = 256


def solve(
    quadric: Prepared,
    x: Array,
    tol: Array | None = None,
    max_steps: int | None = None,
    needs_proof: bool = True,
) -> Outcome:
    """Unless it `needs_proof`, success means only that the point is on the quadric."""
    tol = jnp.zeros((), x.dtype) if tol is None else tol
    max_steps = max_steps or secular.MAX_STEPS
    root = batched.nearest(quadric.whiten(x), quadric.spectrum, tol, max_steps=max_steps)
    # Bisection finds every root that the dtype can hold.
    _, bisections = secular.step_limits(max_steps, x.dtype)
    if_unconverged = Status.ILL_CONDITIONED if bisections else Status.MAX_STEPS
    return outcome_of(quadric, x, root, tol, if_unconverged, needs_proof)


def outcome_of(
    quadric: Prepared,
    x: Array,
    root: secular.Root,
    tol: Array,
    if_unconverged: Status,
    needs_proof: bool = True,
) -> Outcome:
    """Gives a root in the coordinates of `quadric.form` its derivative and its claims."""
    constant, start = lax.stop_gradient((quadric, x))
    spectrum, tol = quadric.spectrum, jnp.maximum(tol, default_tolerance(x.dtype))
    answer = _from_spectrum(constant, start, root, tol)
    if quadric.needs_check is not None:
        in_tiles = tiled(functools.partial(check, needs_proof=needs_proof), CHECK_WORKSPACE)
        checked = functools.partial(in_tiles, constant, start, answer, tol)
        answer = select(quadric.needs_check, if_any(quadric.needs_check, checked, answer), answer)
    root = answer.root._replace(multiplier=penalty_if_flat(spectrum, answer.root.multiplier))
    point, multiplier = with_derivative(quadric.whiten(x), quadric.form, spectrum, root)
    multiplier = jnp.where(spectrum.is_flat, 0, multiplier * quadric.normalizer)
    bound = answer.lower_bound
    if quadric.whitener is not None:
        unit = quadric.whitener.unit
        point, bound = with_value(quadric.restore(point), answer.point), bound * unit
        multiplier = multiplier * unit * unit
    if spectrum.traits.is_solid:
        point, multiplier = select(root.is_inside, (x, jnp.zeros_like(tol)), (point, multiplier))
    status = first_failure(
        quadric.status,
        status_if(~root.converged & (if_unconverged == Status.MAX_STEPS), Status.MAX_STEPS),
        status_if(~answer.is_sound, Status.ILL_CONDITIONED),
    )
    bound = jnp.where(status == 0, jnp.fmax(bound, 0), 0)
    return Outcome(point, multiplier, root.steps, status, bound, (status == 0) & answer.certified)


def _from_spectrum(quadric: Prepared, x: Array, root: secular.Root, tol: Array) -> Answer:
    """The answer, if the spectrum is that of the quadric to rounding."""
    spectrum, start = quadric.spectrum, quadric.whiten(x)
    is_everywhere = jnp.zeros_like(root.is_inside)
    if spectrum.traits.is_solid:
        own = quadric.own_shape().spectrum
        is_everywhere = (own.is_empty | own.is_flat) & (jnp.sum(own.values) + own.level < 0)
        is_inside = root.is_inside | is_everywhere
        point, multiplier = select(
            is_inside, (start, jnp.zeros_like(tol)), (root.point, root.multiplier)
        )
        root = root._replace(point=point, multiplier=multiplier, is_inside=is_inside)
    y, distance = root.point, norm(root.point - start)
    error = spectral_error(spectrum, root.rotated, root.is_inside)
    bound = distance - error - 2 * epsilon(x.dtype) * (norm(start) + norm(y))
    normal = jnp.where(spectrum.is_flat, start - y, quadric.form.normal(y))
    reach = jnp.where(jnp.any(normal != 0), verdict.reach_along(normal, y), norm(y))
    is_sharp = verdict.is_nearest(distance, distance - error, reach, tol)
    point = y if quadric.whitener is None else quadric.restore(y)
    if quadric.whitener is not None:
        point = jnp.where(quadric.whitener.is_unmoved(y, start), x, point)
    return Answer(point, root, root.converged, bound, is_sharp | is_everywhere)


def penalty_if_flat(spectrum: secular.Spectrum, multiplier: Array) -> Array:
    """A flat has no multiplier. It is the limit of a penalty, so a stiff one stands in for it."""
    side = -spectrum.poles[0]
    stiff = epsilon(side.dtype) ** -0.75 * jnp.max(secular.by_side(side, spectrum.inverse_gaps))
    return jnp.where(spectrum.is_flat, jnp.where(side < 0, -stiff, stiff), multiplier)
