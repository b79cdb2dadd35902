"""The signed distance that is read off a root, with its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra.batched import Request
from jaxquad._algebra.envelope import by_envelope
from jaxquad._algebra.pullback import Change
from jaxquad._algebra.secular import Root
from jaxquad._batching.control import if_any
from jaxquad._numerics import divide, largest, norm, transform, with_derivative_of, with_value
from jaxquad._sets.classify import in_frame
from jaxquad._sets.form import Form
from jaxquad._solvers.exact import sphere
from jaxquad._solvers.exact.preparation import SMALL_SHARE, Prepared
from jaxquad._solvers.exact.solver import Query, find
from jaxquad._solvers.exact.views import in_own_coordinates
from jaxquad._tolerances import rounding


def signed_distance(quadric: Prepared, query: Query) -> Array:
    """The distance to a surface with the sign of Psi, or NaN."""
    return (sphere.signed_distance if quadric.is_sphere else _signed_distance)(quadric, query)


@jax.custom_jvp
def _signed_distance(quadric: Prepared, query: Query) -> Array:
    return _with_digits_of_psi(quadric, query.x, _root(quadric, query, "distance").distance)


def _root(quadric: Prepared, query: Query, *fields: str) -> Root:
    return find(quadric, query, Request(fields=frozenset(fields))).root


class _Contact(NamedTuple):
    """Where the surface is nearest, in the coordinates of `Prepared.form`."""

    distance: Array
    rotated: Array


def _contact(quadric: Prepared, query: Query) -> _Contact:
    """With derivatives to any order, from those of the nearest point."""
    root, spectrum = _root(quadric, query, *Root._fields), quadric.spectrum
    x, origin, y, _ = in_own_coordinates(quadric, query, root)
    distance = _with_digits_of_psi(*lax.stop_gradient((quadric, query.x, root.distance)))
    centered = jnp.where(root.converged, y if origin is None else y - origin, 0)
    # The normal is also the direction of `x - y`. Near the surface that difference cancels, so its
    # derivative is taken from the gradient of Psi.
    is_near = (jnp.abs(root.multiplier) * largest(spectrum.values) <= 1) & ~spectrum.is_flat
    outward = jnp.where(root.converged, jnp.where(root.distance < 0, y - x, x - y), 0)
    outward = jnp.where(is_near, quadric.form.normal(centered), outward)
    normal = with_value(divide(outward, norm(outward)), root.normal)
    rotated = with_value(transform(centered, spectrum.vectors), root.rotated)
    return _Contact(_along(distance, quadric.unit * (x - y), normal), rotated)


@_signed_distance.defjvp
def _differentiate(primals: tuple[Prepared, Query], tangents: Any) -> tuple[Array, Array]:
    quadric, traits = primals[0], primals[0].form.traits
    if traits.is_sphere or not traits.is_ellipsoid:
        return jax.jvp(lambda *args: _contact(*args).distance, primals, tangents)

    # An ellipsoid has no flat and no apex, so the envelope theorem holds.
    def first_order(quadric: Prepared, query: Query) -> _Contact:
        root = _root(quadric, query, *_Contact._fields)
        return _Contact(root.distance, root.rotated)

    distance, rotated = with_derivative_of(_contact, first_order)(*primals)
    (form, _, _), (dform, dx, dorigin) = jax.jvp(_plain_terms, primals, tangents)
    change = Change(dx, dorigin, dform.half, dform.constant, dform.matrix)
    return distance, quadric.unit * by_envelope(form, quadric.spectrum, rotated, distance, change)


def _plain_terms(quadric: Prepared, query: Query) -> tuple[Form, Array, Array]:
    """The ellipsoid along its axes; and `x` and the centre, where the norm is the plain one."""
    form = quadric.form if quadric.form.norm is None else in_frame(quadric.form)
    if quadric.whitener is None and query.origin is not None:
        return form, query.x, query.origin
    return form, quadric.whiten(query.centered()), jnp.zeros(len(query.x), query.x.dtype)


@jax.custom_jvp
def _along(length: Array, move: Array, direction: Array) -> Array:
    """The value `length`, with the derivative of the component of `move` along `direction`."""
    return length


@_along.defjvp
def _project(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return _along(*primals), jnp.sum(primals[2] * tangents[1])


def _with_digits_of_psi(quadric: Prepared, x: Array, distance: Array) -> Array:
    """The signed distance, with the digits that Psi has and the eigenbasis lacks.

    An eigenbasis rounds small coordinates by the large ones. Very near the surface, the distance is
    known better: it is that to the tangent plane, within an error that the curvature bounds.
    """
    if quadric.given.is_constructed or quadric.given.is_diagonal:
        return distance
    form, whitener = quadric.given.normalized(), quadric.whitener
    greatest = jnp.abs(form.gain) * largest(form.matrix)
    # Psi has more digits only if its terms can be far less than its largest coefficients imply.
    has_more = jnp.any(jnp.abs(form.diagonal()) < SMALL_SHARE * greatest)
    has_more |= SMALL_SHARE * largest(form.half) ** 2 > greatest * jnp.abs(form.constant)
    has_more |= quadric.needs_check if quadric.needs_check is not None else False

    def refined() -> Array:
        (psi, slope), terms = form.evaluate(x), form.terms(x)
        noise, slope_noise = (rounding(x) * a for a in terms)
        if whitener is not None:
            sizes = jax.tree.map(jnp.abs, whitener)
            slope, slope_noise = whitener.gradient(slope), sizes.gradient(slope_noise)
        bend = largest(quadric.spectrum.values) * (quadric.own_normalizer() / quadric.normalizer)
        linear, length = divide(jnp.abs(psi) / 2, norm(slope)), jnp.abs(distance)
        # The share by which the slope may differ on the way to the surface. The error bound below
        # needs that to be small.
        change = (2 * bend * linear + norm(slope_noise)) / norm(slope)
        error = quadric.unit * (noise / norm(slope) + change * linear)
        linear = quadric.unit * linear
        is_better = (change < 1 / 4) & (2 * error < jnp.abs(length - linear))
        # The sign is that of Psi, unless Psi is only rounding or has overflowed or underflowed.
        side = jnp.where(jnp.abs(psi) > noise, psi, distance)
        better = jnp.copysign(jnp.where(is_better, linear, length), side)
        return jnp.where(has_more, better, distance)

    return if_any(has_more, refined, distance)
