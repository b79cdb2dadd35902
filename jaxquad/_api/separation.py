"""`separation`: the distance between two bodies, or the depth of their overlap."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._api import compile_options
from jaxquad._batching.mapping import map_batch
from jaxquad._numerics import epsilon, finite_or, largest, norm, select, unit_of, with_value
from jaxquad._problem import verdict
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.convex import Polytope
from jaxquad._sets.quadric import Ellipsoid, Sphere
from jaxquad._sets.solid import Inside
from jaxquad._solution import Separation, Status, first_failure, status_if
from jaxquad._solvers.separation import contact, search
from jaxquad._solvers.separation.bodies import Body, Pair
from jaxquad._tolerances import negligible

Round = Sphere | Ellipsoid


def separation(first: Region, second: Region) -> Separation:
    """The distance between two solid bodies; where they overlap, minus the depth.

    The depth is the length of the shortest move that parts them. All results are differentiable in
    both bodies, and smooth through contact. The batch axes of the two broadcast.

    Args:
        first: A `Quadric.sphere` or a `Quadric.ellipsoid`, or its `Inside`: both mean the solid.
            One of the two may be a half-space, which is a `Polytope` of one row.
        second: Likewise.

    Examples:
        >>> flat = jq.Quadric.ellipsoid([0, 0], [2, 1])
        >>> tall = jq.Quadric.ellipsoid([[3, 3], [0.5, 0.1]], [1, 3])
        >>> print(jq.separation(flat, tall).check().distance)
        [ 0.5686 -2.4993]
    """
    bodies = _accept("first", first), _accept("second", second)
    if all(isinstance(body, Polytope) for body in bodies):
        raise TypeError(f"At most one of the bodies may be a half-space. {_RECIPE}")
    if first.dim != second.dim:
        raise ValueError(
            f"The bodies must have one dimension, but they have {first.dim} and {second.dim} "
            "coordinates."
        )
    inputs.require_broadcast({"first": first.batch_shape, "second": second.batch_shape})
    with inputs.allowing_infinity():
        return _run(*bodies)


_RECIPE = (
    "For the distance between other convex sets, see the recipe with `minimize` in docs/recipes.md."
)


def _accept(name: str, region: Any) -> Round | Polytope:
    body: Any = region.quadric if isinstance(region, Inside) else region
    is_one_row = isinstance(body, Polytope) and body.G is not None and body.G.shape[-2] == 1
    if isinstance(body, Round) or (is_one_row and len(jax.tree.leaves(body)) == 2):
        return body
    raise TypeError(
        f"`{name}` must be a `Quadric.sphere` or a `Quadric.ellipsoid`, its `Inside`, or a "
        f"`Polytope` of one inequality; got {type(body).__name__}. `to_ellipsoid()` converts a "
        f"quadric that is one. {_RECIPE}"
    )


@compile_options.jit()
def _run(first: Round | Polytope, second: Round | Polytope) -> Separation:
    leaves = jax.tree.leaves((first, second))
    bodies = tuple(body._astype(inputs.working_dtype(leaves)) for body in (first, second))
    result = map_batch(_separate, bodies, first._core_ranks() + second._core_ranks())
    dtype = inputs.common_dtype(leaves)
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, result)


def _separate(first: Any, second: Any) -> Separation:
    if isinstance(first, Polytope):
        other = _separate(second, first)
        points = other.second_point, other.first_point
        return Separation(other.distance, 0 - other.normal, *points, other.status, other.certified)
    status = first_failure(first._status(), second._status())
    solve = _from_half_space if isinstance(second, Polytope) else _between_ellipsoids
    found, claims = solve(first, second, status)
    # A failed entry adds nothing to a gradient, whether or not the user masks it.
    found = select(
        claims.status == 0, found, jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), found)
    )
    return Separation(**found._asdict(), status=claims.status, certified=claims.certified)


def _semi_axes(quadric: Round, is_valid: Array) -> Array:
    given = (
        quadric.semi_axes
        if isinstance(quadric, Ellipsoid)
        else jnp.full(quadric.dim, quadric.radius)
    )
    return jnp.where(is_valid, given, 1)


def _unit_for(size: Array) -> Array:
    """The unit of length for a body of this size.

    A point has size 0, so the size is raised to the least radius that a sphere may have.
    """
    return unit_of(jnp.maximum(size, float(jnp.finfo(size.dtype).tiny) ** 0.5))


def _body(quadric: Round, semi_axes: Array, is_valid: Array) -> Body:
    # A point has no normal. A ball too small to be noticed stands in for it.
    semi_axes = with_value(semi_axes, jnp.maximum(semi_axes, negligible(semi_axes.dtype)))
    if isinstance(quadric, Sphere) or quadric.rotation is None:
        return Body.of(semi_axes, None)
    identity = jnp.eye(quadric.dim, dtype=semi_axes.dtype)
    return Body.of(semi_axes, jnp.where(is_valid, quadric.rotation, identity))


def _status_of(body: Body) -> Array:
    return status_if(body.longest == jnp.inf, Status.ILL_CONDITIONED)


def _between_ellipsoids(
    first: Round, second: Round, status: Array
) -> tuple[contact.Contact, verdict.Verdict]:
    is_valid = status == 0
    axes = [_semi_axes(quadric, is_valid) for quadric in (first, second)]
    centers = first._origin(), second._origin()
    offset = finite_or(centers[1] - centers[0], 0)
    # Bodies that are tiny beside their distance must not make its square overflow.
    size = jnp.maximum(largest(jnp.maximum(*axes)), epsilon(offset.dtype) * largest(offset))
    unit = _unit_for(size)
    bodies = (_body(a, own / unit, is_valid) for a, own in zip((first, second), axes))
    pair = Pair(offset / unit, *bodies)

    status = first_failure(status, _status_of(pair.first), _status_of(pair.second))
    best = search.find(pair)
    distance, normal, *points = contact.contact(pair, finite_or(best.normal, 0))
    ends = [center + unit * point for center, point in zip(centers, points)]
    found = contact.Contact(unit * distance, normal, *ends)
    overflows = ~jnp.isfinite(found.distance + jnp.sum(0 * (centers[1] - centers[0])))
    status = first_failure(status, status_if(overflows & best.has_converged, Status.OVERFLOW))
    evidence = distance, best.upper_bound, pair.reach(), best.has_converged
    return found, verdict.check_separation(status, *lax.stop_gradient(evidence))


def _from_half_space(
    first: Round, second: Polytope, status: Array
) -> tuple[contact.Contact, verdict.Verdict]:
    """The row gives the direction, so there is nothing to search for."""
    assert second.G is not None and second.h is not None
    is_plane = jnp.any(second.G != 0) & jnp.isfinite(second.h[0])
    status = first_failure(status, status_if(~is_plane, Status.INVALID_SET))
    row, limit = jnp.where(status == 0, second.G[0], 1), jnp.where(status == 0, second.h[0], 0)
    axes, center, u = _semi_axes(first, status == 0), first._origin(), -row / norm(row)
    unit = _unit_for(largest(axes))
    body = _body(first, axes / unit, status == 0)
    status = first_failure(status, _status_of(body))
    distance = -jnp.sum(u * center) - limit / norm(row) - unit * body.extent(u)
    point = center + unit * body.farthest(u)
    status = first_failure(status, status_if(~jnp.isfinite(distance), Status.OVERFLOW))
    gap = lax.stop_gradient(distance)
    claims = verdict.check_separation(status, gap, gap, jnp.abs(gap), status == 0)
    return contact.Contact(distance, u, point, point + distance * u), claims
