"""The exact projection in the eigenbasis: one root of one monotone function.

Flip the sign of the equation so that Psi(x) > 0, and let `pole = max(-min(values), 0)`. With
`gaps = values + pole` and `pull = pole * x - half`, the nearest point lies on the path

    y(u) = (x + u pull) / (1 + u gaps),    mu = u / (1 + u pole),    u >= 0,

along which Psi falls. No denominator cancels, however near `mu` comes to `1 / pole`.
docs/method.md derives the start and the step.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxquad._algebra.bisection import bisect_bits
from jaxquad._batching.control import any_in_batch, if_any, loop, stored
from jaxquad._numerics import (
    divide,
    epsilon,
    first_where,
    largest,
    power_of_two,
    select,
    transform,
    unit_of,
)
from jaxquad._reductions import reduce
from jaxquad._sets.classify import canonical
from jaxquad._sets.eigenbasis import Eigenbasis
from jaxquad._sets.form import Form, Traits
from jaxquad._tolerances import negligible, rounding_level

# Rational steps before bisection takes over; the slowest of a million random points needs 7.
RATIONAL_STEPS = 14
MAX_STEPS = RATIONAL_STEPS + 64
# All but about one point in a thousand are done after this many steps, by the size of the dtype.
USUAL_STEPS = {4: 4, 8: 5}
# One step may multiply or divide u by at most this factor.
STEP_LIMIT = 6
# A point counts as on an axis if it is off it by at most this many rounding errors of `eigh`.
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
    center: Array
    level: Array  # Psi at `center`.
    is_flat: Array
    is_empty: Array
    uncertainty: Array  # See `Canonical`, for this and the next.
    level_error: Array
    # A solid also keeps a point that would move by less than this share of its size.
    least_move: Array
    traits: Traits
    table: Array | None = None  # All this as the kernel reads it, if that has been prepared.

    @property
    def poles(self) -> Array:
        """The value of `pole` for a point with Psi(x) >= 0, and for one with Psi(x) < 0.

        The next two properties have the same two halves.
        """
        return jnp.maximum(-jnp.min(self._signed_values(), axis=1), 0)

    @property
    def inverse_gaps(self) -> Array:
        return divide(1, self._signed_values() + self.poles[:, None])

    @property
    def pivots(self) -> Array:
        """The first coordinate with the least gap."""
        signed = self._signed_values()
        return first_where(signed == jnp.min(signed, axis=1, keepdims=True))

    def _signed_values(self) -> Array:
        return jnp.stack([self.values, -self.values])

    @property
    def inverse_axes(self) -> Array:
        """For an ellipsoid, the normal times these is the point's share of each semi-axis."""
        return divide(1, jnp.sqrt(jnp.abs(self.values)) * jnp.sqrt(jnp.abs(self.level)))

    @property
    def noise(self) -> tuple[Array, Array]:
        """The rounding error of Psi at y is the first of these times `y**2`, plus the second times
        `|y|`.
        """
        eps, values, half = epsilon(self.values.dtype), jnp.abs(self.values), jnp.abs(self.half)
        # A solid leaves alone every point that rounding could have put outside it. A surface leaves
        # a point alone only if no step could bring it nearer.
        if self.traits.is_solid:
            return 4 * eps * values + self.uncertainty / 2, 8 * eps * half
        return jnp.zeros_like(half), eps / 4 * half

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
        is_oblique = Eigenbasis(self.values, self.vectors).is_oblique()
        is_pivot = jnp.arange(len(self.values), dtype=jnp.int32)[None] == self.pivots[:, None]
        is_oblique = jnp.any(is_pivot & is_oblique[None], axis=1)
        return is_oblique.astype(self.values.dtype) * (TIE_WIDTH * rounding_level(self.values))


def spectrum(form: Form, is_exact: Array, recenter: bool = True) -> Spectrum:
    """The spectrum of a normalized form.

    If its coefficients are known to be exact, by `is_exact`, an eigenvalue of 0 is taken to be
    exactly 0.
    """
    basis = form.eigenbasis()
    shape = canonical(form, basis, recenter, serves_zero=True)
    constant = shape.constant
    uncertainty = jnp.where(is_exact & (shape.values == 0), 0, shape.uncertainty)
    length = jnp.maximum(largest(shape.half), jnp.sqrt(jnp.abs(constant)))
    scale, least_move = jnp.ones_like(constant), jnp.zeros_like(constant)
    if form.is_constructed:
        # A norm's eigenvalues lie on both sides of 1, and the large ones use up the headroom.
        greatest = jnp.maximum(largest(shape.values), 1)
        scale, length = 1 / greatest, length * jnp.minimum(greatest, _headroom(constant))
    if form.frame is not None:
        least_move = jnp.where(jnp.any(basis.is_oblique()), rounding_level(uncertainty), least_move)
    return Spectrum(
        basis.vectors,
        shape.origin if recenter and not form.is_constructed else None,
        shape.values,
        shape.half,
        constant,
        length=length,
        scale=scale,
        center=shape.center,
        level=shape.level,
        is_flat=shape.is_flat,
        is_empty=shape.is_empty,
        uncertainty=uncertainty,
        level_error=jnp.where(shape.is_flat | form.is_constructed, shape.level_error, 0),
        least_move=least_move,
        traits=form.traits,
    )


def _headroom(like: Array) -> float:
    """Lengths are scaled to about this, near the top of the dtype's range. No square overflows
    there, and a surface far smaller than its distance does not underflow."""
    return 2.0 ** (jnp.finfo(like.dtype).maxexp * 3 // 8)


def by_side(side: Array, pair: Array) -> Array:
    """Of a field of `Spectrum` with a half for each sign of Psi, the half for that of `side`."""
    return jnp.where(side < 0, pair[1], pair[0])


class Root(NamedTuple):
    """The nearest point, and all that the verbs and their derivatives read off it."""

    point: Array  # In the coordinates of x. It is x itself, bit for bit, if that `is_inside`.
    rotated: Array  # `point` in the eigenbasis.
    distance: Array  # With the sign of Psi(x); NaN unless it has `converged`.
    normal: Array  # The gradient of `distance`: of length 1, or 0 where there is none.
    multiplier: Array
    slack: Array  # 1 - |multiplier| pole, with all its digits.
    steps: Array
    converged: Array  # False if x or the point is not finite, or the quadric is empty.
    is_inside: Array  # Whether the quadric is solid, and holds x.

    def finished(self, x: Array, has_failed: Array) -> "Root":
        """This root with what the fields promise for a solid and for a failure."""
        point = jnp.where(self.is_inside, x, self.point)
        # The sum is NaN unless every number is finite. XLA stores a reduction with two results,
        # and would compute one with a single result again for each coordinate.
        probe = jnp.add(*reduce([0 * x, 0 * point]))
        converged = self.converged & ~has_failed & (probe == 0)
        zero = jnp.zeros_like(probe)
        multiplier, distance = select(
            self.is_inside, (zero, zero), (self.multiplier, self.distance)
        )
        return self._replace(
            point=point,
            distance=jnp.where(converged, distance, jnp.nan),
            normal=jnp.where(converged, self.normal, 0),
            multiplier=multiplier,
            converged=converged,
        )

    def with_nan_if_failed(self) -> "Root":
        return self._replace(point=jnp.where(self.converged, self.point, jnp.nan))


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

    def heading(self, u: Array) -> Array:
        """`(x - y(u)) (1 + scale / u)`. It keeps its digits as u nears 0."""
        # Across a very thin ellipsoid, the damping itself underflows.
        shrink = 1 / (self.quadric.scale + u)
        share = 1 / (shrink + (u * shrink) * self.gaps())
        return self.x() * (self.gaps() * share) - self.pull * share

    def psi(
        self, y: Array, sums: tuple[Array, ...] = (), peaks: tuple[Array, ...] = ()
    ) -> list[Array]:
        """Psi(y), followed by the other reductions that can share its pass over the data."""
        # From y itself: Psi(x) minus a sum would cancel for far points.
        terms = y * (self.quadric.values * y + (2 * self.zoom) * self.quadric.half)
        total, *others = reduce([terms, *sums], peaks)
        return [self.sign * (total + self.quadric.constant * self.zoom * self.zoom), *others]


class _Iteration(NamedTuple):
    u: Array  # Negated once it is final: with one array to carry, a step is one fused loop.
    steps: Array
    rounds: int  # Of the whole batch.


# From a path and whether it needs a root: the path that was taken, u, the steps, and convergence.
_RootFinder = Callable[[_Path, Array], tuple[_Path, Array, Array, Array]]


def nearest(x: Array, quadric: Spectrum, tol: Array, *, max_steps: int) -> Root:
    """The nearest point to `x`, in the original coordinates."""
    root = _nearest(x, quadric, functools.partial(_find_root, tol, max_steps))
    # XLA would compute the point once to see that it is finite, and again to return it.
    return root._replace(point=stored(root.point)).finished(x, quadric.is_empty)


def nearest_if_usual(x: Array, quadric: Spectrum, tol: Array, *, max_steps: int) -> Root:
    """`nearest` without a loop or a branch. It does not converge for a point that needs one."""
    root = _nearest(x, quadric, functools.partial(_take_usual_steps, tol, max_steps))
    return root.finished(x, quadric.is_empty)


def _nearest(given: Array, quadric: Spectrum, find_root: _RootFinder) -> Root:
    x, (quadratic_noise, linear_noise) = quadric.rotate(given), quadric.noise
    (extent,) = reduce(peaks=[jnp.abs(x)])
    unit = power_of_two(jnp.maximum(extent, quadric.length) * (1 / _headroom(x)))
    zoom, one = 1 / unit, jnp.ones_like(unit)
    # XLA stores the results of a reduction that has two. If Psi were the only one, XLA would
    # compute it again for each use and might round it differently, so that a point on the surface
    # would seem to be on both sides of it.
    noise = jnp.abs(x * zoom) * (quadratic_noise * jnp.abs(x * zoom) + linear_noise * zoom)
    psi, noise = _Path(quadric, x, x, zoom, one, one).psi(x * zoom, (noise,))
    # Far from a very thin ellipsoid, Psi and its rounding error both overflow. The point is then
    # outside.
    noise = jnp.minimum(noise, float(jnp.finfo(x.dtype).max) / 8)
    sign, pole = jnp.where(psi < 0, -one, one), by_side(psi, quadric.poles)
    pull = (pole * zoom) * x + jnp.where(psi < 0, zoom * quadric.half, -zoom * quadric.half)

    is_inside = (psi <= noise) & quadric.traits.is_solid
    wanted = (jnp.abs(psi) > noise) & ~(quadric.is_flat | quadric.is_empty | is_inside)
    path, u, steps, converged = find_root(_Path(quadric, x, pull, zoom, sign, pole), wanted)
    y = jnp.where(quadric.is_flat & (quadric.values != 0), quadric.center, path.point(u) * unit)
    if quadric.traits.is_solid and quadric.vectors is not None:
        # Turning a point of a thin solid into its frame may have rounded it to the outside.
        (move,) = reduce(peaks=[jnp.abs(y - x)])
        is_inside |= ~quadric.is_empty & converged & (move < quadric.least_move * extent)
    heading = jnp.where(quadric.is_flat, x - y, path.heading(u))
    share = jnp.where(quadric.is_flat, 1, u / (quadric.scale + u) * unit)
    # On either side of a flat, Psi has the sign of its curvature.
    side = jnp.where(quadric.is_flat, jnp.where(quadric.poles[0] > 0, -one, one), sign)
    size = unit_of(reduce(peaks=[jnp.abs(heading)])[0])
    length = jnp.sqrt(reduce([(heading * (1 / size)) ** 2])[0])
    normal = quadric._replace(origin=None).unrotate(heading * (1 / size) * divide(side, length))
    distance, slack = side * length * (size * share), 1 / (1 + u * pole)
    point, multiplier = quadric.unrotate(y), sign * u * slack
    return Root(point, y, distance, normal, multiplier, slack, steps, converged, is_inside)


class _Start(NamedTuple):
    """What gives a lower bound on the root, tight for far points and for points near an axis."""

    excess: Array  # The limit of Psi for large u, without the terms of the coordinates at the pole.
    slope: Array  # The sum of the squares of `pull` at the pole.
    offset: Array  # From the axis.
    far: Array  # The bound for an ellipsoid seen from outside.
    is_near_axis: Array

    def iteration(self, pole: Array, wanted: Array) -> _Iteration:
        # The coordinates at the pole must cancel the excess: a quadratic equation in u.
        ratio = divide(self.excess, self.slope)
        is_ellipsoid = (pole == 0) & (self.slope == 0) & (self.far > 0)
        u = jnp.where(is_ellipsoid, self.far, ratio / (1 + jnp.sqrt(1 + ratio * pole)))
        u = jnp.where(wanted, jnp.where(u < jnp.inf, u, 1) + float(jnp.finfo(u.dtype).tiny), 0)
        return _Iteration(u, jnp.zeros_like(u, jnp.int32), 0)


def _start(path: _Path) -> _Start:
    quadric, pole = path.quadric, path.pole
    inverse_gaps = by_side(path.sign, quadric.inverse_gaps)
    at_pole = inverse_gaps == 0
    off_axis = jnp.where(at_pole, jnp.abs(path.pull), 0)
    # On an ellipsoid, each coordinate must come within its semi-axis.
    reach = jnp.abs(quadric.values * path.unscaled + quadric.half) * quadric.inverse_axes
    rest, slope, offset, far = path.psi(
        jnp.where(at_pole, path.x(), path.pull * inverse_gaps),
        sums=(off_axis**2,),
        peaks=(off_axis, (reach - 1) * inverse_gaps),
    )
    excess = jnp.where(rest > 0, rest, 0)
    width = TIE_WIDTH * rounding_level(quadric.values)
    is_near = (excess * pole > 0) & (offset**2 <= excess * pole * width**2)
    return _Start(excess, slope, offset, far, is_near)


def _off_the_axis(path: _Path, start: _Start) -> tuple[Array, Array]:
    """`pull` and `slope`, after a move by far less than a rounding error of the distance.

    On an axis the root is at infinity. This brings it back, so the iteration needs no other case.
    """
    (excess, slope, offset, _, is_near), pull = start, path.pull
    quadric, info, move = path.quadric, jnp.finfo(excess.dtype), jnp.sqrt(excess * path.pole)
    least = move * (float(info.eps) / 16)
    is_tie = offset <= least * (4 * float(info.tiny))
    if quadric.vectors is not None:
        size = jnp.max(jnp.abs(path.pole * path.x()) + jnp.abs(path.zoom * quadric.half))
        is_tie |= offset < by_side(path.sign, quadric.tie_widths()) * jnp.minimum(move, size)
    boost = jnp.where(is_tie, 0, jnp.maximum(least / jnp.where(is_tie, 1, offset), 1))
    is_pivot = jnp.arange(len(pull), dtype=jnp.int32) == by_side(path.sign, quadric.pivots)
    moved = boost * pull + jnp.where(is_pivot & is_tie, least, 0)
    pull = jnp.where(by_side(path.sign, quadric.inverse_gaps) == 0, moved, pull)
    slope = jnp.maximum(jnp.where(is_tie, 0, slope), least**2)
    return select(is_near, (pull, slope), (path.pull, start.slope))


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


def _advance(path: _Path, small: Array, state: _Iteration) -> _Iteration:
    (u, steps, rounds), tiny = state, float(jnp.finfo(small.dtype).tiny)
    # The barrier keeps XLA from sharing the scaled vectors between steps, through the memory.
    zoom, sign, pole, u = lax.optimization_barrier((path.zoom, path.sign, path.pole, u))
    step = _rational_step(path._replace(zoom=zoom, sign=sign, pole=pole), jnp.abs(u))
    least = u / STEP_LIMIT + tiny
    going = jnp.where(u + step > least, u + step, least)
    is_small = jnp.abs(step) <= small * (u + path.quadric.scale / 2)
    moved = jnp.where(is_small, -jnp.maximum(u + step, 0), going)
    return _Iteration(jnp.where(u > 0, moved, u), jnp.where(u > 0, steps + 1, steps), rounds + 1)


def _largest_root(like: Array) -> float:
    """Beyond this, the surface is so small beside its distance that Psi underflows."""
    return 2.0 ** (jnp.finfo(like.dtype).maxexp * 13 // 16)


def _take_usual_steps(
    tol: Array, max_steps: int, path: _Path, wanted: Array
) -> tuple[_Path, Array, Array, Array]:
    start = _start(path)
    state = start.iteration(path.pole, wanted)
    for _ in range(min(USUAL_STEPS[tol.dtype.itemsize], max_steps)):
        state = _advance(path, small_step(tol), state)
    converged = (state.u <= 0) & (-state.u < _largest_root(tol)) & ~start.is_near_axis
    return path, jnp.abs(state.u), state.steps, converged


def _find_root(
    tol: Array, max_steps: int, path: _Path, wanted: Array
) -> tuple[_Path, Array, Array, Array]:
    info, start = jnp.finfo(tol.dtype), _start(path)
    small, (limit, bisections) = small_step(tol), step_limits(max_steps, tol.dtype)
    moved = functools.partial(_off_the_axis, path, start)
    pull, slope = if_any(start.is_near_axis, moved, (path.pull, start.slope))
    path = path._replace(pull=pull)

    u, steps, _ = loop(
        lambda state: any_in_batch(state.u > 0) & (state.rounds < limit),
        functools.partial(_advance, path, small),
        start._replace(slope=slope).iteration(path.pole, wanted),
    )
    is_left = u > 0

    def bisect() -> Array:
        top = jnp.full_like(u, float(info.max) / 8)
        low, _ = bisect_bits(lambda trial: path.psi(path.point(trial))[0] > 0, top, bisections)
        return jnp.where(is_left, low, -u)

    if not bisections:
        return path, jnp.abs(u), steps, ~is_left
    u, most = if_any(is_left, bisect, -u), _largest_root(u)
    # The limit does not apply to a path that ends at a pole, as it does for a point on the edge of
    # the region of ties.
    converged = (u < most) | (path.pole > 1 / most / negligible(u.dtype))
    return path, jnp.minimum(u, most), jnp.where(is_left, steps + bisections, steps), converged
