"""The distance and the points of contact along the best direction, with their derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import divide, finite_or, largest
from jaxquad._reductions import reduce
from jaxquad._sets.eigenbasis import decompose
from jaxquad._solvers.separation.bodies import Pair, dot
from jaxquad._tolerances import rounding_level

# A curvature of the gap within this many rounding errors of 0 is that of a tie.
TIE_WIDTH = 4
# Two needles that cross have two. Each takes a step, and the second body takes what is left.
MOST_FLAT_DIRECTIONS = 3


class Contact(NamedTuple):
    distance: Array
    normal: Array
    first_point: Array  # Each from the centre of its body.
    second_point: Array


def contact(pair: Pair, best: Array) -> Contact:
    u = _normal(pair, best)
    distance = _widest_gap(pair, u)
    # On a flat side, a rounding error in `u` moves the point of contact a long way along it.
    first, second = (body.farthest(u) for body in pair[1:])
    slide = pair.offset - first - second - distance * u
    share = _first_share(*lax.stop_gradient((pair, u, slide)))
    return Contact(distance, u, first + share, share - slide - second)


def _first_share(pair: Pair, u: Array, slide: Array) -> Array:
    """The part of `slide` that the first point takes back. Each body gives way along its flat
    directions, and conjugate gradients find the tilt for which both together make up the whole."""

    # Sums that are taken together are stored. XLA would compute a single one again for each use.
    extents = jnp.sqrt(jnp.stack(reduce([body.along_axes(u) ** 2 for body in pair[1:]])))

    def give(tilt: Array) -> list[Array]:
        pairs = zip(pair[1:], extents)
        return [body.from_ball(body.along_axes(tilt)) * divide(1, own) for body, own in pairs]

    share, direction = jnp.zeros_like(slide), slide
    for _ in range(min(len(u) - 1, MOST_FLAT_DIRECTIONS)):
        first, second = give(direction)
        square, curvature = reduce([slide * slide, direction * (first + second)])
        step = divide(square, curvature)
        share, slide = share + step * first, slide - step * (first + second)
        direction = slide + divide(dot(slide, slide), square) * direction
    return finite_or(share, 0)


@jax.custom_jvp
def _widest_gap(pair: Pair, u: Array) -> Array:
    return pair.gap(u)


@_widest_gap.defjvp
def _by_envelope(primals: tuple[Pair, Array], tangents: Any) -> tuple[Array, Array]:
    """At its maximum, the gap does not change with `u`."""
    pair, u = primals
    return _widest_gap(pair, u), jax.jvp(lambda pair: pair.gap(u), (pair,), tangents[:1])[1]


@jax.custom_jvp
def _normal(pair: Pair, u: Array) -> Array:
    """`u`, as a function of `pair`."""
    return u


@_normal.defjvp
def _keep_stationary(primals: tuple[Pair, Array], tangents: Any) -> tuple[Array, Array]:
    """The link stays along the normal. The normal does not turn among directions that tie."""
    normal = _normal(*primals)
    pair, u = vary_alike((primals[0], normal))
    _, change = jax.jvp(lambda pair: pair.link(u), (pair,), vary_alike(tangents[:1], u))

    def across(t: Array) -> Array:
        return t - dot(u, t) * u

    def stiffness(t: Array) -> Array:
        """The term along `u` only makes it regular."""
        _, bend = jax.jvp(pair.link, (u,), (t,))
        return pair.gap(u) * across(t) - bend + dot(u, t) * u

    def solve(stiffness: Any, rhs: Array) -> Array:
        matrix = jax.vmap(stiffness)(vary_alike(jnp.eye(len(rhs), dtype=rhs.dtype), rhs))
        basis = decompose(matrix / 2 + matrix.T / 2, fixes_ties=False)
        is_tie = jnp.abs(basis.values) <= TIE_WIDTH * rounding_level(rhs) * largest(basis.values)
        return basis.unrotate(basis.rotate(rhs) * divide(1, jnp.where(is_tie, 0, basis.values)))

    return normal, lax.custom_linear_solve(stiffness, across(change), solve, symmetric=True)
