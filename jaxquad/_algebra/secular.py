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
from jax.typing import DTypeLike

from jaxquad._algebra.bisection import bisect_bits
from jaxquad._algebra.reductions import reduce, transform
from jaxquad._batching.control import any_in_batch, if_any, loop
from jaxquad._batching.gathering import rarely
from jaxquad._numerics import divide, epsilon, first_where, largest, power_of_two
from jaxquad._sets.classify import canonical
from jaxquad._sets.eigenbasis import Eigenbasis, rounding_level
from jaxquad._sets.form import Form, Traits

# Rational steps before bisection takes over; the slowest of a million random points needs 7.
RATIONAL_STEPS = 14
MAX_STEPS = RATIONAL_STEPS + 64
# How far one step may stretch or shrink, as a factor.
STEP_LIMIT = 6
# Within this many errors of `eigh` from an axis, a point counts as on it.
TIE_WIDTH = 4


class Spectrum(NamedTuple):
    """A normalized quadric in its eigenbasis, and all that the points of a batch can share."""

    vectors: Array | None
    origin: Array | None  # Where the rest is measured from, in the given coordinates.
    values: Array
    half: Array
    constant: Array
    length: Array  # The size of the coefficients, as a length.
    scale: Array  # The u at which the most curved coordinate has gone half its way, or else 1.
    poles: Array  # For Psi(x) >= 0 and for Psi(x) < 0, like the next two.
    inverse_gaps: Array
    pivots: Array  # The first coordinate with the least gap.
    stiffness: Array  # 1 / sqrt(|values level|)
    center: Array
    level: Array  # Psi at `center`.
    is_flat: Array
    is_empty: Array
    noise: Array  # Times y**2 and |y|, these two rows add up to a Psi that counts as 0.
    blur: Array  # See `Canonical`, for this and the next.
    doubt: Array
    # A solid also keeps a point that would move by less than this share of its size.
    least_move: Array
    traits: Traits

    def rotate(self, x: Array) -> Array:
        """A point in the eigenbasis."""
        return transform(x if self.origin is None else x - self.origin, self.vectors)

    def unrotate(self, y: Array) -> Array:
        point = transform(y, None if self.vectors is None else self.vectors.T)
        return point if self.origin is None else point + self.origin

    def normal(self, y: Array) -> Array:
        """Half the gradient, for a point in the eigenbasis."""
        return self.values * y + self.half

    def tie_widths(self) -> Array:
        """For each side, the relative offset from an axis that may be the rotation's rounding."""
        is_oblique = Eigenbasis(self.values, self.vectors).is_oblique()[self.pivots]
        return is_oblique.astype(self.values.dtype) * (TIE_WIDTH * rounding_level(self.values))


def spectrum(form: Form, is_exact: Array, recenter: bool = True) -> Spectrum:
    """The spectrum of a normalized form. If it `is_exact`, so is each eigenvalue of 0."""
    basis = form.eigenbasis()
    shape = canonical(form, basis, recenter, serves_zero=True)
    constant = shape.constant
    signed = jnp.stack([shape.values, -shape.values])
    poles = jnp.maximum(-jnp.min(signed, axis=1), 0)
    blur = jnp.where(is_exact & (shape.values == 0), 0, shape.blur)
    eps, sizes = epsilon(constant.dtype), jnp.abs(jnp.stack([shape.values, shape.half]))
    # A solid keeps every point that may be within it. A surface, one that no step improves.
    noise = jnp.stack([4 * eps * sizes[0] + blur / 2, 8 * eps * sizes[1]])
    if not form.traits.is_solid:
        noise = jnp.stack([jnp.zeros_like(blur), eps / 4 * sizes[1]])
    length = jnp.maximum(largest(shape.half), jnp.sqrt(jnp.abs(constant)))
    scale, least_move = jnp.ones_like(constant), jnp.zeros_like(constant)
    if form.is_constructed:
        # A norm's eigenvalues lie on both sides of 1, and the large ones use up the headroom.
        greatest = jnp.maximum(largest(shape.values), 1)
        scale, length = 1 / greatest, length * jnp.minimum(greatest, _headroom(constant))
    if form.frame is not None:
        least_move = jnp.where(jnp.any(basis.is_oblique()), rounding_level(sizes), least_move)
    return Spectrum(
        basis.vectors,
        shape.origin if recenter and not form.is_constructed else None,
        shape.values,
        shape.half,
        constant,
        length=length,
        scale=scale,
        poles=poles,
        inverse_gaps=divide(1, signed + poles[:, None]),
        pivots=first_where(signed == jnp.min(signed, axis=1, keepdims=True)),
        stiffness=divide(1, jnp.sqrt(sizes[0]) * jnp.sqrt(jnp.abs(shape.level))),
        center=shape.center,
        level=shape.level,
        is_flat=shape.is_flat,
        is_empty=shape.is_empty,
        noise=noise,
        blur=blur,
        doubt=jnp.where(shape.is_flat | form.is_constructed, shape.doubt, 0),
        least_move=least_move,
        traits=form.traits,
    )


def _headroom(like: Array) -> float:
    """Lengths are scaled to about this, near the top of the dtype's range. No square overflows
    there, and a surface far smaller than its distance does not underflow."""
    return 2.0 ** (jnp.finfo(like.dtype).maxexp * 3 // 8)


def by_side(side: Array, pair: Array) -> Array:
    """The half of a field of `Spectrum` for a point where Psi has the sign of `side`."""
    return jnp.where(side < 0, pair[1], pair[0])


class Root(NamedTuple):
    point: Array
    rotated: Array  # `point` in the eigenbasis.
    multiplier: Array
    slack: Array  # 1 - |multiplier| pole, with all its digits.
    steps: Array
    converged: Array
    is_inside: Array  # Whether the quadric is solid, and holds x.


class _Path(NamedTuple):
    """y(u) for one point. Its methods scale on the fly, which is cheaper than storing vectors."""

    quadric: Spectrum
    unscaled: Array
    pull: Array
    zoom: Array  # The factor on lengths.
    sign: Array  # Of Psi(x).
    pole: Array

    def x(self) -> Array:
        return self.unscaled * self.zoom

    def gaps(self) -> Array:
        return self.sign * self.quadric.values + self.pole

    def normal(self) -> Array:
        """Half the gradient of Psi at x."""
        return self.gaps() * self.x() - self.pull

    def damping(self, u: Array) -> Array:
        return 1 / (1 + u * self.gaps())

    def point(self, u: Array) -> Array:
        damping = self.damping(u)
        return self.x() * damping + self.pull * (u * damping)

    def psi(
        self, y: Array, sums: tuple[Array, ...] = (), peaks: tuple[Array, ...] = ()
    ) -> list[Array]:
        """Psi(y), followed by the other reductions that can share its pass over the data."""
        # From y itself: Psi(x) minus a sum would cancel for far points.
        terms = y * (self.quadric.values * y + (2 * self.zoom) * self.quadric.half)
        total, *others = reduce([terms, *sums], peaks)
        return [self.sign * (total + self.quadric.constant * self.zoom * self.zoom), *others]


def nearest(x: Array, quadric: Spectrum, tol: Array, *, max_steps: int) -> Root:
    """The nearest point to `x`, in the original coordinates."""
    x = quadric.rotate(x)
    (extent,) = reduce(peaks=[jnp.abs(x)])
    unit = power_of_two(jnp.maximum(extent, quadric.length) * (1 / _headroom(x)))
    zoom, one = 1 / unit, jnp.ones_like(unit)
    # Two results make XLA store them. Psi alone it would work out afresh for each use, rounded
    # differently, and a point on the surface would then be on both sides of it.
    noise = jnp.abs(x * zoom) * (quadric.noise[0] * jnp.abs(x * zoom) + quadric.noise[1] * zoom)
    psi, noise = _Path(quadric, x, x, zoom, one, one).psi(x * zoom, (noise,))
    # Far from a very thin ellipsoid both overflow, and then Psi must win.
    noise = jnp.minimum(noise, float(jnp.finfo(x.dtype).max) / 8)
    sign, pole = jnp.where(psi < 0, -one, one), by_side(psi, quadric.poles)
    pull = (pole * zoom) * x + jnp.where(psi < 0, zoom * quadric.half, -zoom * quadric.half)
    path, start = _start(_Path(quadric, x, pull, zoom, sign, pole))

    is_inside = (psi <= noise) & quadric.traits.is_solid
    wanted = (jnp.abs(psi) > noise) & ~(quadric.is_flat | quadric.is_empty | is_inside)
    u, steps, converged = _find_root(path, start, wanted, tol, max_steps)
    y = jnp.where(quadric.is_flat & (quadric.values != 0), quadric.center, path.point(u) * unit)
    if quadric.traits.is_solid and quadric.vectors is not None:
        # Turning a point of a thin solid into its frame may have rounded it to the outside.
        (move,) = reduce(peaks=[jnp.abs(y - x)])
        is_inside |= ~quadric.is_empty & converged & (move < quadric.least_move * extent)
    slack = 1 / (1 + u * pole)
    return Root(quadric.unrotate(y), y, sign * u * slack, slack, steps, converged, is_inside)


def _start(path: _Path) -> tuple[_Path, Array]:
    """A lower bound on the root, tight for far points and for points near an axis."""
    quadric, pole = path.quadric, path.pole
    inverse_gaps = by_side(path.sign, quadric.inverse_gaps)
    at_pole = inverse_gaps == 0
    off_axis = jnp.where(at_pole, jnp.abs(path.pull), 0)
    # On an ellipsoid, each coordinate must come within its semi-axis.
    reach = jnp.abs(quadric.values * path.unscaled + quadric.half) * quadric.stiffness
    # `rest` is what is left of Psi once the coordinates off the pole have run their course.
    rest, slope, offset, far = path.psi(
        jnp.where(at_pole, path.x(), path.pull * inverse_gaps),
        sums=(off_axis**2,),
        peaks=(off_axis, (reach - 1) * inverse_gaps),
    )
    excess = jnp.where(rest > 0, rest, 0)
    width = TIE_WIDTH * rounding_level(quadric.values)
    is_near = (excess * pole > 0) & (offset**2 <= excess * pole * width**2)
    pull, slope = rarely(_off_the_axis)(is_near, (path.pull, slope), path, excess, offset)

    # The coordinates at the pole must cancel the excess: a quadratic equation in u.
    ratio = divide(excess, slope)
    is_ellipsoid = (pole == 0) & (slope == 0) & (far > 0)
    start = jnp.where(is_ellipsoid, far, ratio / (1 + jnp.sqrt(1 + ratio * pole)))
    return path._replace(pull=pull), start


def _off_the_axis(
    before: tuple[Array, Array], path: _Path, excess: Array, offset: Array
) -> tuple[Array, Array]:
    """`pull` and `slope`, after a move by far less than a rounding error of the distance.

    On an axis the root is at infinity. This brings it back, so the iteration needs no other case.
    """
    quadric, info, move = path.quadric, jnp.finfo(excess.dtype), jnp.sqrt(excess * path.pole)
    (pull, slope), least = before, move * (float(info.eps) / 16)
    is_tie = offset <= least * (4 * float(info.tiny))
    if quadric.vectors is not None:
        size = jnp.max(jnp.abs(path.pole * path.x()) + jnp.abs(path.zoom * quadric.half))
        is_tie |= offset < by_side(path.sign, quadric.tie_widths()) * jnp.minimum(move, size)
    boost = jnp.where(is_tie, 0, jnp.maximum(least / jnp.where(is_tie, 1, offset), 1))
    is_pivot = jnp.arange(len(pull), dtype=jnp.int32) == by_side(path.sign, quadric.pivots)
    moved = boost * pull + jnp.where(is_pivot & is_tie, least, 0)
    pull = jnp.where(by_side(path.sign, quadric.inverse_gaps) == 0, moved, pull)
    return pull, jnp.maximum(jnp.where(is_tie, 0, slope), least**2)


def _rational_step(path: _Path, u: Array) -> Array:
    """The step to the root of a model with one pole that matches Psi to second order.

    The model is exact for spheres and planes.
    """
    damping, pole, stretch = path.damping(u), path.pole, path.quadric.scale + u
    # The factor `stretch` keeps the cubes from underflowing.
    weights = (path.normal() * damping) ** 2 * (damping * stretch)
    psi, slope, bend = path.psi(path.point(u), (weights, weights * (path.gaps() * damping)))
    slack, inverse_slope = 1 / (1 + u * pole), 1 / jnp.where(slope > 0, slope, 1)
    bend, ratio = bend * inverse_slope, psi * inverse_slope * (stretch * slack)
    root = 1 + jnp.sqrt(jnp.maximum(1 + ratio * (pole * slack - bend), 0))
    step = ratio / jnp.maximum(root - ratio * bend, root / STEP_LIMIT)
    return jnp.where((slope > 0) & (slope < jnp.inf), step, -u - 1)


def small_step(tol: Array) -> Array:
    """Convergence is cubic, so a relative step this small leaves an error below `tol`."""
    return jnp.minimum(jnp.maximum(tol, epsilon(tol.dtype)), 1e-3) ** (1 / 3) / 2


def step_limits(max_steps: int, dtype: DTypeLike) -> tuple[int, int]:
    """The rational steps and the bisections that fit. Bisecting is of use only to the last bit."""
    rational, bits = min(max_steps, RATIONAL_STEPS), jnp.finfo(dtype).bits - 1
    return rational, bits if max_steps - rational >= bits else 0


class _Iteration(NamedTuple):
    u: Array  # Negated once it is final: with one array to carry, a step is one fused loop.
    steps: Array
    rounds: int  # Of the whole batch.


def _find_root(
    path: _Path, start: Array, wanted: Array, tol: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    info = jnp.finfo(start.dtype)
    tiny = float(info.tiny)
    small, (limit, bisections) = small_step(tol), step_limits(max_steps, start.dtype)

    def advance(state: _Iteration) -> _Iteration:
        u, steps, rounds = state
        # The barrier keeps XLA from hoisting the scaled vectors out of the loop, and into memory.
        zoom, sign, pole, u = lax.optimization_barrier((path.zoom, path.sign, path.pole, u))
        step = _rational_step(path._replace(zoom=zoom, sign=sign, pole=pole), jnp.abs(u))
        going = jnp.where(u + step > u / STEP_LIMIT, u + step, u / STEP_LIMIT) + tiny
        is_small = jnp.abs(step) <= small * (u + path.quadric.scale / 2)
        moved = jnp.where(is_small, -jnp.maximum(u + step, 0), going)
        return _Iteration(
            jnp.where(u > 0, moved, u), jnp.where(u > 0, steps + 1, steps), rounds + 1
        )

    u = jnp.where(wanted, jnp.where(start < jnp.inf, start, 1) + tiny, 0)
    u, steps, _ = loop(
        lambda state: any_in_batch(state.u > 0) & (state.rounds < limit),
        advance,
        _Iteration(u, jnp.zeros_like(u, jnp.int32), 0),
    )

    is_left = u > 0

    def bisect() -> Array:
        top = jnp.full_like(u, float(info.max) / 8)
        low, _ = bisect_bits(lambda trial: path.psi(path.point(trial))[0] > 0, top, bisections)
        return jnp.where(is_left, low, -u)

    if not bisections:
        return jnp.abs(u), steps, ~is_left
    u = if_any(is_left, bisect, -u)
    # Beyond this the surface is so small beside its distance that Psi underflows; unless the path
    # has ended at a pole, as it does where a tie just begins.
    most = 2.0 ** (info.maxexp * 13 // 16)
    converged = (u < most) | (path.pole > 1 / most / float(info.eps) ** 2)
    return jnp.minimum(u, most), jnp.where(is_left, steps + bisections, steps), converged
