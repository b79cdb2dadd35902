"""The point and the outcome that are read off a root, with their derivatives."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra.batched import Request
from jaxquad._algebra.secular import MAX_STEPS, Root, Spectrum, by_side
from jaxquad._algebra.sensitivity import with_derivative
from jaxquad._batching.staging import on_leaves, staged
from jaxquad._batching.tiling import Tiles
from jaxquad._native.calls import Native, Operation, Shortcut
from jaxquad._numerics import (
    finite_or,
    select,
    with_derivative_of,
    with_value,
)
from jaxquad._problem.outcome import Outcome, as_status
from jaxquad._sets.classify import in_frame
from jaxquad._solution import Status, first_failure
from jaxquad._solvers.exact import bounds, sphere
from jaxquad._solvers.exact.checking import Answer
from jaxquad._solvers.exact.preparation import Prepared
from jaxquad._solvers.exact.solver import Query, find
from jaxquad._tolerances import infinite_multiplier


def point(quadric: Prepared, query: Query, max_steps: int | None = None) -> Array:
    """The nearest point, or NaN. This and the signed distance alone skip `verdict.check`.

    A root in an eigenbasis that has lost nothing is on the quadric to rounding, and any other has
    passed the checker's test already. tests/test_checker.py holds this against the checker.
    """
    request = Request(max_steps or MAX_STEPS, fails_with_nan=True)

    def alone(quadric: Prepared, query: Query) -> Array:
        return find(quadric, query, replace(request, fields=frozenset(["point"]))).root.point

    def differentiable(quadric: Prepared, query: Query) -> Array:
        root = find(quadric, query, replace(request, fields=request.fields - {"steps"})).root
        return _point_and_multiplier(quadric, query, root)[0]

    if not quadric.is_sphere:
        return with_derivative_of(differentiable, alone)(quadric, query)
    # In XLA a sphere's closed form beats the root, but the kernel's root beats both.
    kernel = Native(Tiles(), Operation.NEAREST, 0, len(query.x))
    schedule = Shortcut(kernel, on_leaves(alone, quadric, query))
    evaluate = staged(sphere.point, schedule, lambda _, query: query.x)
    return with_derivative_of(sphere.point, evaluate)(quadric, query)


def solve(
    quadric: Prepared,
    x: Array,
    tol: Array | None = None,
    max_steps: int | None = None,
    needs_proof: bool = True,
) -> Outcome:
    """The evidence for the checker. `x` is finite, and measured as the quadric is."""
    if quadric.is_sphere:
        return sphere.solve(quadric, x)
    query = Query(x, tol=tol)
    answer = find(quadric, query, Request(max_steps or MAX_STEPS), needs_proof)
    return outcome_of(quadric, query, answer)


def outcome_of(quadric: Prepared, query: Query, answer: Answer) -> Outcome:
    root = answer.root
    y, multiplier = _point_and_multiplier(quadric, query, root)
    bound = lower_bound(quadric, query, answer)
    failure = first_failure(answer.status, as_status(Status.ILL_CONDITIONED))
    outcome = Outcome(y, multiplier, root.steps, root.converged, bound, failure)
    return outcome.or_empty(quadric.is_empty)


def lower_bound(quadric: Prepared, query: Query, answer: Answer) -> Array:
    """On the distance, for a query without an origin."""
    quadric, query, root = lax.stop_gradient((quadric, query, answer.root))
    bound = bounds.by_spectrum(quadric, query.x, root, query.tolerance())
    if quadric.needs_check is not None:
        bound = jnp.where(quadric.needs_check, answer.lower_bound, bound)
    return jnp.where(root.converged, finite_or(jnp.maximum(bound * quadric.unit, 0), 0), 0)


def _point_and_multiplier(quadric: Prepared, query: Query, root: Root) -> tuple[Array, Array]:
    """Those of `root` in the user's terms, with their derivatives."""
    _, _, y, multiplier = in_own_coordinates(quadric, query, root)
    multiplier = multiplier * quadric.normalizer * quadric.unit * quadric.unit
    if quadric.whitener is not None:
        y = quadric.restore(y) + (0 if query.origin is None else query.origin)
        y = with_value(jnp.where(root.is_inside, query.x, y), root.point)
    return y, jnp.where(quadric.spectrum.is_flat, 0, multiplier)


def in_own_coordinates(
    quadric: Prepared, query: Query, root: Root
) -> tuple[Array, Array | None, Array, Array]:
    """`x`, the origin of `quadric.form`, the nearest point and its multiplier, all differentiable,
    in the coordinates where the norm is the plain one."""
    form, spectrum, (x, origin, _) = quadric.form, quadric.spectrum, query
    if quadric.whitener is not None:
        x, origin = quadric.whiten(query.centered()), None
        root = root._replace(point=finite_or(spectrum.unrotate(root.rotated), 0))
    root = root._replace(multiplier=penalty_if_flat(spectrum, root.multiplier))
    if form.norm is not None:
        form = in_frame(form)
    if form.traits.is_in_frame and not form.traits.is_ellipsoid:
        # With a finite penalty, the point stops just short of the flat. That small offset gives the
        # direction of the force.
        start = spectrum.rotate(lax.stop_gradient(x if origin is None else x - origin))
        short = start / (1 + root.multiplier * spectrum.values)
        root = root._replace(rotated=jnp.where(spectrum.is_flat, short, root.rotated))
    return x, origin, *with_derivative(x, origin, form, spectrum, root)


def penalty_if_flat(spectrum: Spectrum, multiplier: Array) -> Array:
    """A flat has no multiplier. It is the limit of a penalty, so a stiff one stands in for it."""
    if spectrum.traits.is_ellipsoid and not spectrum.traits.is_sphere:
        return multiplier
    side = -spectrum.poles[0]
    stiff = infinite_multiplier(side.dtype) * jnp.max(by_side(side, spectrum.inverse_gaps))
    return select(spectrum.is_flat, jnp.where(side < 0, -stiff, stiff), multiplier)
