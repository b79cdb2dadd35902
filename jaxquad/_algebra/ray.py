"""Where a ray first meets a quadric.

Along the ray, Psi is `a t**2 + 2 b t + c`. Near the surface c cancels, along an asymptote a does,
and for a grazing ray the discriminant. So all of them are worked out with twice the digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._compensated import Wide
from jaxquad._numerics import divide, finite_or, largest, matmul, sqrt, unit_of, with_value


class Terms(NamedTuple):
    """Psi is `r'(matrix r + linear) + constant - radius**2`, for `r = (rows z - target) / lengths`.

    These are the user's own numbers. `None` leaves a part out, and a vector is a diagonal matrix.
    """

    rows: Array | None = None
    target: Array | None = None
    lengths: Array | None = None
    radius: Array | None = None
    matrix: Array | None = None
    linear: Array | None = None
    constant: Array | None = None

    def value(self, z: Array) -> Array:
        r = z if self.rows is None else matmul(self.rows, z)
        r = r if self.target is None else r - self.target
        r = r if self.lengths is None else r / self.lengths
        if self.matrix is None:
            return jnp.sum(r * r) - self.radius**2  # type: ignore[operator]
        image = matmul(self.matrix, r) if self.matrix.ndim == 2 else self.matrix * r
        return jnp.sum(r * (image + self.linear)) + self.constant  # type: ignore[operator]

    def residual(self, z: Wide, is_direction: bool = False) -> Wide:
        if self.rows is not None:
            offset = None if self.target is None or is_direction else Wide.of(-self.target)
            z = Wide.of(self.rows).dot(z.for_each(self.rows), offset)
        return z if self.lengths is None else z.times(Wide.reciprocal(self.lengths))

    def image(self, r: Wide, offset: Array | None = None) -> Wide:
        """`matrix r + offset`."""
        if self.matrix is None:
            return r
        matrix, more = Wide.of(self.matrix), None if offset is None else Wide.of(offset)
        return (
            matrix.dot(r.for_each(self.matrix), more)
            if self.matrix.ndim == 2
            else matrix.times(r, more)
        )


class Hit(NamedTuple):
    t: Array  # Infinite for a miss.
    point: Array  # From the centre, with the digits of the quadric's own size.
    slope: Array  # Of Psi along the ray.
    psi: Array  # At the ray's origin, up to a positive factor.


def cast(origin: Array, direction: Array, center: Array, terms: Terms, sign: int) -> Array:
    """The least t >= 0, with derivatives. `sign` is that of a solid, or 0 for a surface."""
    stride = unit_of(largest(direction))
    direction = direction / stride
    hit = _first_hit(*lax.stop_gradient((origin, direction, center, terms)))
    is_within = sign * hit.psi < 0
    moves = jnp.isfinite(hit.t) & ~is_within
    hit = jax.tree.map(lambda a: jnp.where(moves, a, 0), hit)
    t = _with_derivative(origin - center, direction, terms, hit) / stride
    return jnp.where(moves, t, jnp.where(is_within, 0, jnp.inf))


def _first_hit(origin: Array, direction: Array, center: Array, given: Terms) -> Hit:
    start = Wide.of(origin).times(Wide.of(jnp.ones_like(origin)), Wide.of(-center))
    terms, r, w, unit, pace, factor = _in_units(given, start, Wide.of(direction))
    half = None if terms.linear is None else terms.linear / 2
    if terms.radius is None:
        assert terms.constant is not None
        level = Wide.of(terms.constant)
    else:
        level = Wide.of(terms.radius).times(Wide.of(-terms.radius))

    def expand_at(r: Wide) -> tuple[Wide, Wide]:
        return w.dot(terms.image(r, half)), r.dot(terms.image(r, terms.linear), level)

    a, (b, c) = w.dot(terms.image(w)), expand_at(r)
    # Seen from afar the discriminant cancels; seen from the parabola's vertex it does not.
    a0, b0, c0 = a.rounded(), b.rounded(), c.rounded()
    vertex = jnp.where(a0 * c0 > b0 * b0 / 2, -divide(b0, a0), 0)
    near_b, near_c = expand_at(w.times(Wide.of(jnp.full_like(w.high, vertex)), r))
    discriminant = near_b.times(near_b, a.times(Wide(-near_c.high, -near_c.low))).rounded()

    # Neither form of a root cancels, and the first does not divide by `a`, which may be 0.
    root = jnp.where(b0 < 0, -sqrt(discriminant), sqrt(discriminant))
    roots = jnp.stack([-c0 / (b0 + root), -(b0 + root) / a0])
    roots = (
        jnp.where((roots >= 0) & (discriminant >= 0), roots, jnp.inf)
        .at[0]
        .min(jnp.where(c0 == 0, 0, jnp.inf))
    )
    t, slope = jnp.min(roots), jnp.where(roots[0] <= roots[1], root, -root)
    beyond = jnp.where(vertex == 0, finite_or(t, 0), divide(slope - near_b.rounded(), a0))
    length = unit / pace
    base = Wide.of(direction).times(Wide.of(jnp.full_like(direction, vertex * length)), start)
    point = base.rounded() + (beyond * length) * direction
    return Hit(t * length, point, 2 * slope * (unit * pace) / factor, c0)


def _in_units(
    terms: Terms, start: Wide, direction: Wide
) -> tuple[Terms, Wide, Wide, Array, Array, Array]:
    """The terms, the residual at the start and its rate along the ray, all about 1 at most; then
    the units of the last two, and the factor on Psi."""
    r, w = terms.residual(start), terms.residual(direction, is_direction=True)
    size = largest(r.rounded())
    pace = unit_of(largest(w.rounded()))
    factor = jnp.ones_like(w.high[0])
    if terms.radius is not None:
        unit = unit_of(jnp.maximum(size, terms.radius))
        terms = terms._replace(radius=terms.radius / unit)
    else:
        matrix, linear, constant = terms.matrix, terms.linear, terms.constant
        assert matrix is not None and linear is not None and constant is not None
        # The surface is at about this distance from the origin, or farther.
        slope = jnp.maximum(
            largest(linear), jnp.sqrt(largest(matrix)) * jnp.sqrt(jnp.abs(constant))
        )
        unit = unit_of(jnp.maximum(size, divide(jnp.abs(constant), slope)))
        factor = 1 / unit_of(jnp.maximum(largest(matrix), largest(linear) / unit))
        scaled = matrix * factor, linear * factor / unit, constant / unit * factor / unit
        terms = Terms(None, None, None, None, *scaled)
    return (
        terms,
        Wide(r.high / unit, r.low / unit),
        Wide(w.high / pace, w.low / pace),
        unit,
        pace,
        factor,
    )


@jax.custom_jvp
def _with_derivative(start: Array, direction: Array, terms: Terms, hit: Hit) -> Array:
    return hit.t


@_with_derivative.defjvp
def _stay_on_surface(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """A ray that only touches has no derivative, and gets 0."""
    t, (start, direction, terms, hit) = _with_derivative(*primals), primals

    def psi(start: Array, direction: Array, terms: Terms, t: Array) -> Array:
        return terms.value(with_value(start + t * direction, hit.point))

    _, slope = jax.jvp(lambda t: psi(start, direction, terms, t), (t,), (jnp.ones_like(t),))
    _, change = jax.jvp(lambda *args: psi(args[0], args[1], args[2], t), primals[:3], tangents[:3])
    return t, -change * divide(1, with_value(slope, hit.slope))
