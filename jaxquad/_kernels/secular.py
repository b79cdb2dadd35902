"""The exact projection in the eigenbasis: one root of one monotone function.

Flip the sign of the equation so that Psi(x) > 0, and let `pole = max(-min(values), 0)`. With
`gaps = values + pole` and `pull = pole * x - half`, the nearest point lies on the path

    y(u) = (x + u pull) / (1 + u gaps),    mu = u / (1 + u pole),    u >= 0,

along which Psi falls. No denominator cancels, however near `mu` comes to `1 / pole`.
docs/method.md derives the start and the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching import any_in_batch, loop
from jaxquad._kernels.coordinates import Pieces, join, peak, split, total, transform
from jaxquad._numerics import as_bits, divide, epsilon, largest, power_of_two
from jaxquad._sets.classify import canonical
from jaxquad._sets.form import Form

# Rational steps before bisection takes over; the slowest of a million random points needs 7.
RATIONAL_STEPS = 14
MAX_STEPS = RATIONAL_STEPS + 64
# How far one step may stretch or shrink, as a factor.
STEP_LIMIT = 6


class Spectrum(NamedTuple):
    """A normalized quadric in its eigenbasis, and all that the points of a batch can share."""

    vectors: Array | None
    values: Array
    half: Array
    constant: Array
    length: Array  # The size of the coefficients, as a length.
    poles: Array  # For Psi(x) >= 0 and for Psi(x) < 0, like the next two.
    inverse_gaps: Array
    tie_breakers: Array  # Marks the first coordinate at the pole.
    inverse_roots: Array
    center: Array
    is_flat: Array
    is_empty: Array


def spectrum(form: Form) -> Spectrum:
    """The spectrum of a normalized form."""
    basis = form.eigenbasis()
    shape, constant = canonical(form, basis), lax.stop_gradient(form.constant)
    values, half = shape.values, shape.half
    signed = jnp.stack([values, -values])
    poles = jnp.maximum(-jnp.min(signed, axis=1), 0)
    return Spectrum(
        basis.vectors,
        values,
        half,
        constant,
        length=jnp.maximum(largest(half), jnp.sqrt(jnp.abs(constant))),
        poles=poles,
        inverse_gaps=divide(1, signed + poles[:, None]),
        tie_breakers=jnp.argmin(signed, axis=1)[:, None] == jnp.arange(len(values))[None, :],
        inverse_roots=divide(1, jnp.sqrt(jnp.abs(values))),
        center=shape.center,
        is_flat=shape.is_flat,
        is_empty=shape.is_empty,
    )


def by_side(side: Array, pair: Array) -> Pieces:
    """The row of a field of `Spectrum` for a point where Psi has the sign of `side`."""
    return [jnp.where(side < 0, b, a) for a, b in zip(split(pair[0]), split(pair[1]))]


class Root(NamedTuple):
    point: Array
    rotated: Array  # `point` in the eigenbasis.
    multiplier: Array
    slack: Array  # 1 - |multiplier| pole, with all its digits.
    steps: Array
    converged: Array


class _Path(NamedTuple):
    x: Pieces
    pull: Pieces
    values: Pieces
    half: Pieces
    constant: Array
    pole: Array

    def psi(self, y: Pieces) -> Array:
        # From y itself: Psi(x) minus a sum would cancel for far points.
        terms = (y * (value * y + 2 * h) for y, value, h in zip(y, self.values, self.half))
        return total(terms) + self.constant

    def gaps(self) -> Pieces:
        return [value + self.pole for value in self.values]

    def normal(self) -> Pieces:
        """Half the gradient of Psi at x."""
        return [gap * x - pull for gap, x, pull in zip(self.gaps(), self.x, self.pull)]

    def damping(self, u: Array) -> Pieces:
        return [1 / (1 + u * gap) for gap in self.gaps()]

    def point(self, u: Array, damping: Pieces) -> Pieces:
        return [x * r + pull * (u * r) for x, pull, r in zip(self.x, self.pull, damping)]


def nearest(x: Array, quadric: Spectrum, tol: Array, *, max_steps: int) -> Root:
    """The nearest point to `x`, in the original coordinates."""
    pieces = transform(quadric.vectors, split(x))
    # Work near the top of the dtype's range: no square overflows, and a surface far smaller than
    # its distance does not underflow.
    size = jnp.maximum(peak(map(jnp.abs, pieces)), quadric.length)
    unit = power_of_two(size * 2.0 ** -(jnp.finfo(x.dtype).maxexp * 3 // 8))
    zoom = 1 / unit
    scaled = [a * zoom for a in pieces]
    values, half = split(quadric.values), [h * zoom for h in split(quadric.half)]
    constant = quadric.constant * zoom * zoom
    psi = _Path(scaled, scaled, values, half, constant, zoom).psi(scaled)

    sign = jnp.where(psi < 0, -1, 1).astype(x.dtype)
    pole = jnp.where(psi < 0, quadric.poles[1], quadric.poles[0])
    values, half = [sign * a for a in values], [sign * h for h in half]
    pull = [pole * x - h for x, h in zip(scaled, half)]
    path = _Path(scaled, pull, values, half, sign * constant, pole)
    inverse_gaps, first = by_side(psi, quadric.inverse_gaps), by_side(psi, quadric.tie_breakers)
    path, start = _start(path, inverse_gaps, first, split(quadric.inverse_roots))

    wanted = (psi != 0) & ~(quadric.is_flat | quadric.is_empty)
    u, steps, converged = _find_root(path, start, wanted, tol, max_steps)
    y = [
        jnp.where(quadric.is_flat & (value != 0), center, y * unit)
        for y, value, center in zip(
            path.point(u, path.damping(u)), split(quadric.values), split(quadric.center)
        )
    ]
    back = None if quadric.vectors is None else quadric.vectors.T
    slack = 1 / (1 + u * pole)
    return Root(join(transform(back, y)), join(y), sign * u * slack, slack, steps, converged)


def _start(
    path: _Path, inverse_gaps: Pieces, tie_breakers: Pieces, inverse_roots: Pieces
) -> tuple[_Path, Array]:
    """A lower bound on the root, tight for far points and for points near an axis."""
    info = jnp.finfo(path.pole.dtype)
    at_pole = [inverse == 0 for inverse in inverse_gaps]
    limit = zip(at_pole, path.x, path.pull, inverse_gaps)
    # What is left of Psi once every coordinate but those at the pole has run its course.
    rest = path.psi([jnp.where(at, x, pull * inverse) for at, x, pull, inverse in limit])
    excess = jnp.where(rest > 0, rest, 0)

    # On an axis the root is at infinity. Moving x off it by far less than a rounding error of the
    # distance brings the root back, so this case needs no code of its own.
    hair = peak(jnp.where(at, jnp.abs(pull), 0) for at, pull in zip(at_pole, path.pull))
    least = jnp.sqrt(excess * path.pole) * (float(info.eps) / 16)
    is_tie = hair <= least * float(info.tiny) * 4
    boost = jnp.maximum(least / jnp.where(is_tie, 1, hair), 1)
    pull = [
        jnp.where(is_tie & first & (least > 0), least, jnp.where(at & ~is_tie, boost * pull, pull))
        for at, first, pull in zip(at_pole, tie_breakers, path.pull)
    ]
    path = path._replace(pull=pull)

    # The coordinates at the pole must cancel the excess: a quadratic equation in u.
    slope = total(jnp.where(at, pull**2, 0) for at, pull in zip(at_pole, pull))
    ratio = divide(excess, slope)
    near_axis = ratio / (1 + jnp.sqrt(1 + ratio * path.pole))
    # On an ellipsoid, each coordinate must come within its semi-axis.
    scale = lax.rsqrt(jnp.where(rest < 0, -rest, 1))
    terms = zip(path.normal(), inverse_roots, inverse_gaps)
    far = peak((jnp.abs(g) * root * scale - 1) * inverse for g, root, inverse in terms)
    is_ellipsoid = (path.pole == 0) & (slope == 0) & (far > 0)
    return path, jnp.where(is_ellipsoid, far, near_axis)


def _rational_step(path: _Path, u: Array) -> Array:
    """The step to the root of a model with one pole that matches Psi to second order.

    The model is exact for spheres and planes.
    """
    damping = path.damping(u)
    psi = path.psi(path.point(u, damping))
    # The factor 1 + u keeps the cubes from underflowing.
    weights = [(g * r) ** 2 * (r * (1 + u)) for g, r in zip(path.normal(), damping)]
    slack, inverse_slope = 1 / (1 + u * path.pole), 1 / total(weights)
    bend = total(w * (gap * r) for w, gap, r in zip(weights, path.gaps(), damping)) * inverse_slope
    ratio = psi * inverse_slope * ((1 + u) * slack)
    root = 1 + jnp.sqrt(jnp.maximum(1 + ratio * (path.pole * slack - bend), 0))
    return ratio / jnp.maximum(root - ratio * bend, root / STEP_LIMIT)


def _find_root(
    path: _Path, start: Array, wanted: Array, tol: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    info = jnp.finfo(start.dtype)
    tiny = float(info.tiny)
    # Convergence is cubic, so a step this small leaves an error below `tol`.
    small = jnp.minimum(jnp.maximum(tol, epsilon(start.dtype)), 1e-3) ** (1 / 3) / 2

    # A finished entry is stored as -u: with one array to carry, a step is one fused loop.
    def advance(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        u, steps, count = state
        step = _rational_step(path, jnp.abs(u))
        going = jnp.where(u + step > u / STEP_LIMIT, u + step, u / STEP_LIMIT) + tiny
        moved = jnp.where(jnp.abs(step) <= small * (u + 0.5), -jnp.maximum(u + step, 0), going)
        return jnp.where(u > 0, moved, u), steps + (u > 0), count + 1

    u = jnp.where(wanted, jnp.where(start < jnp.inf, start, 1) + tiny, 0)
    limit = min(max_steps, RATIONAL_STEPS)
    u, steps, _ = loop(
        lambda state: any_in_batch(state[0] > 0) & (state[2] < limit),
        advance,
        (u, jnp.zeros_like(u, jnp.int32), 0),
    )

    # Bisecting the bits of u finds any root that is left, in as many steps as u has bits.
    def halve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        low, high, count = state
        middle = low + (high - low) // 2
        trial = lax.bitcast_convert_type(middle, u.dtype)
        is_before = path.psi(path.point(trial, path.damping(trial))) > 0
        return jnp.where(is_before, middle, low), jnp.where(is_before, high, middle), count + 1

    bisections = min(max_steps - limit, info.bits - 1)
    is_left = u > 0

    def bisect() -> Array:
        top = as_bits(jnp.full_like(u, float(info.max) / 8))
        low, _, _ = loop(lambda state: state[2] < bisections, halve, (jnp.zeros_like(top), top, 0))
        return jnp.where(is_left, lax.bitcast_convert_type(low, u.dtype), -u)

    if bisections < info.bits - 1:
        return jnp.abs(u), steps, ~is_left
    u = lax.cond(any_in_batch(is_left), bisect, lambda: -u)
    return u, jnp.where(is_left, steps + bisections, steps), jnp.ones_like(is_left)
