"""The nearest point from the spectrum, with its derivative and a bound on its distance."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import batched, secular
from jaxquad._algebra.sensitivity import with_derivative
from jaxquad._batching.control import any_in_batch
from jaxquad._batching.gathering import where_needed
from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import default_tolerance, epsilon, finite_or, norm, select, with_value
from jaxquad._problem.outcome import Outcome, as_status
from jaxquad._sets.classify import along_axes, in_frame
from jaxquad._sets.eigenbasis import rounding_level
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._solvers.exact.bounds import spectral_error
from jaxquad._solvers.exact.checking import Answer, check
from jaxquad._solvers.exact.preparation import Prepared

T = TypeVar("T")

# Checking goes in chunks of up to this many numbers: XLA splits larger sums into several kernels.
CHECKED_NUMBERS = 4000


def solve(
    quadric: Prepared,
    x: Array,
    tol: Array | None = None,
    max_steps: int | None = None,
    needs_proof: bool = True,
) -> Outcome:
    """Unless it `needs_proof`, success means only that the point is on the quadric."""
    return outcome_of(quadric, x, find(quadric, x, tol, max_steps, needs_proof))


def find(
    quadric: Prepared, x: Array, tol: Array | None, max_steps: int | None, needs_proof: bool = True
) -> Answer:
    tol = jnp.zeros((), x.dtype) if tol is None else tol
    max_steps = max_steps or secular.MAX_STEPS
    root = batched.nearest(quadric.whiten(x), quadric.spectrum, tol, max_steps=max_steps)
    # Bisection finds every root that the dtype can hold.
    _, bisections = secular.step_limits(max_steps, x.dtype)
    if_unconverged = Status.ILL_CONDITIONED if bisections else Status.MAX_STEPS
    return answer_from(quadric, x, root, tol, if_unconverged, needs_proof)


def answer_from(
    quadric: Prepared,
    x: Array,
    root: secular.Root,
    tol: Array,
    if_unconverged: Status,
    needs_proof: bool = True,
) -> Answer:
    """The answer from a root in the coordinates of `quadric.form`."""
    needs_check, tol = quadric.needs_check, jnp.maximum(tol, default_tolerance(x.dtype))
    quadric, x = lax.stop_gradient((quadric, x))
    unchecked = functools.partial(_from_spectrum, quadric, x, root, tol)
    checked = functools.partial(check, needs_proof)
    if needs_check is None:
        answer = unchecked()
    elif needs_check is True:
        answer = checked(unchecked(), quadric, x, tol)
    else:
        answer = where_checked(checked, quadric, unchecked, quadric, x, tol)
    is_cut_short = ~root.converged & (if_unconverged == Status.MAX_STEPS)
    status = first_failure(quadric.status, status_if(is_cut_short, Status.MAX_STEPS), answer.status)
    root = answer.root._replace(converged=(status == 0) & ~quadric.is_empty)
    return answer._replace(root=root, status=status)


def where_checked(
    function: Callable[..., T], quadric: Prepared, unchecked: Callable[[], T], *args: Any
) -> T:
    """`unchecked()`, and `function` of that and `args` where `quadric` needs its check.

    Without the branch, XLA would lift work out of a loop that never runs. And each side computes
    `unchecked()` itself, so that XLA neither copies it nor keeps what only the check reads.
    """
    needed, n = jnp.asarray(quadric.needs_check), len(quadric.form.half)
    # The points of a chunk may share factorizations, which cost as much as n of them.
    in_chunks = where_needed(function, max(CHECKED_NUMBERS // n, 4 * n))
    return lax.cond(
        any_in_batch(needed),
        lambda: in_chunks(needed, unchecked(), *args),
        lambda: vary_alike(unchecked(), args),
    )


def differentiable(
    quadric: Prepared, x: Array, root: secular.Root, origin: Array | None = None
) -> tuple[Array, Array]:
    """The point and the multiplier of `root`, with their derivatives: see `with_derivative`."""
    form, spectrum = quadric.form, quadric.spectrum
    root = root._replace(multiplier=penalty_if_flat(spectrum, root.multiplier))
    if form.norm is not None:
        form = in_frame(form)
    if form.traits.is_in_frame and not form.traits.is_ellipsoid:
        # The penalty stops a hair short of a flat. That hair gives the direction of the force.
        start = spectrum.rotate(lax.stop_gradient(x if origin is None else x - origin))
        short = start / (1 + root.multiplier * spectrum.values)
        root = root._replace(rotated=jnp.where(spectrum.is_flat, short, root.rotated))
    return with_derivative(x, origin, form, spectrum, root)


def outcome_of(quadric: Prepared, x: Array, answer: Answer) -> Outcome:
    """`answer` in the given coordinates, with its derivative."""
    root, bound, success = answer.root, answer.lower_bound, answer.root.converged
    point, multiplier = differentiable(quadric, quadric.whiten(x), root)
    multiplier = jnp.where(quadric.spectrum.is_flat, 0, multiplier * quadric.normalizer)
    if quadric.whitener is not None:
        unit = quadric.whitener.unit
        point, bound = with_value(quadric.restore(point), answer.point), bound * unit
        multiplier = multiplier * unit * unit
    if quadric.form.traits.is_solid:
        point, multiplier = select(root.is_inside, (x, jnp.zeros_like(bound)), (point, multiplier))
    bound = jnp.where(success, finite_or(jnp.maximum(bound, 0), 0), 0)
    failure = first_failure(answer.status, as_status(Status.ILL_CONDITIONED))
    outcome = Outcome(point, multiplier, root.steps, success, bound, failure)
    return outcome.or_empty(quadric.is_empty)


def _from_spectrum(quadric: Prepared, x: Array, root: secular.Root, tol: Array) -> Answer:
    """The answer, if the spectrum is that of the quadric to rounding."""
    spectrum, start = quadric.spectrum, quadric.whiten(x)
    if spectrum.traits.is_solid:
        is_inside = root.is_inside | quadric.is_everywhere()
        point, multiplier = select(
            is_inside, (start, jnp.zeros_like(tol)), (root.point, root.multiplier)
        )
        root = root._replace(point=point, multiplier=multiplier, is_inside=is_inside)
    y, form = root.point, quadric.form
    # Along the surface, an error of the point only lengthens the move.
    distance = norm(jnp.maximum(jnp.abs(y - start) - 2 * epsilon(x.dtype) * jnp.abs(y), 0))
    error = spectral_error(spectrum, root.rotated, form)
    if spectrum.vectors is not None:  # A tie may have taken the wrong side of an axis.
        error += jnp.where(root.slack <= tol, 2 * jnp.max(spectrum.tie_widths()) * distance, 0)
    if form.is_fitted:
        error += along_axes(form)[2]
    share = rounding_level(y) if form.frame is None else 2 * form.frame.error
    bound = distance * (1 - share) - error
    point = y if quadric.whitener is None else quadric.restore(y)
    if quadric.whitener is not None:
        point = jnp.where(quadric.whitener.is_unmoved(y, start), x, point)
    status = status_if(~root.converged, Status.ILL_CONDITIONED)
    return Answer(point, root, status, bound)


def penalty_if_flat(spectrum: secular.Spectrum, multiplier: Array) -> Array:
    """A flat has no multiplier. It is the limit of a penalty, so a stiff one stands in for it."""
    side = -spectrum.poles[0]
    stiff = epsilon(side.dtype) ** -0.75 * jnp.max(secular.by_side(side, spectrum.inverse_gaps))
    return jnp.where(spectrum.is_flat, jnp.where(side < 0, -stiff, stiff), multiplier)
