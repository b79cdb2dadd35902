"""Which kind of surface a quadric is."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._batching.control import if_any
from jaxquad._compensated import leading_bits
from jaxquad._numerics import divide, epsilon, largest, matmul, norm, select, with_value
from jaxquad._sets.eigenbasis import Eigenbasis
from jaxquad._sets.form import Form
from jaxquad._sets.norm import remaining_radius
from jaxquad._tolerances import rounding_level

# If Psi at the centre is this many times less than at 0, the centre is the better origin.
CANCELLATION = 16
# The origin stays, though, if the centre is uncertain by more than this many rounding errors.
CENTER_ERROR = 1024


class Canonical(NamedTuple):
    """A quadric with its squares completed: in its eigenbasis, and measured from `origin`."""

    values: Array
    uncertainty: Array  # How far rounding may have moved each of `values`.
    origin: Array  # In the given coordinates. It is 0, unless terms cancel around the centre.
    half: Array
    constant: Array
    center: Array  # 0 along the directions without curvature.
    level: Array  # Psi at `center`.
    is_parabolic: Array  # Whether Psi is unbounded along a direction without curvature.
    level_error: Array  # How far rounding may have moved `level`, where that may matter; or else 0.

    @property
    def may_be_singular(self) -> Array:
        """Whether `level` may be just rounding."""
        return (self.level_error > 0) & (jnp.abs(self.level) <= self.level_error)

    @property
    def is_semidefinite(self) -> Array:
        return jnp.all(self.values >= 0) | jnp.all(self.values <= 0)

    @property
    def is_flat(self) -> Array:
        """Whether Psi touches 0 without changing sign: a point, a line, a doubled plane."""
        return self.is_semidefinite & ~self.is_parabolic & (self.level == 0)

    @property
    def is_empty(self) -> Array:
        keeps_sign = jnp.all(self.values * jnp.sign(self.level) >= 0)
        return keeps_sign & ~self.is_parabolic & (self.level != 0)


def canonical(
    form: Form, basis: Eigenbasis, recenter: bool = True, serves_zero: bool = False
) -> Canonical:
    """Completes the squares of a normalized form. One with a `norm` must be `diagonalized`.

    If it `serves_zero`, the origin stays where the surface passes near 0: measured from a far
    centre, the points there would lose their digits.
    """
    form, values = lax.stop_gradient(form), basis.values
    if form.norm is not None:
        return _of_norm(form, basis)
    uncertainty, half = form.uncertainty(basis), basis.rotate(form.half)
    center, zero = -divide(half, values), jnp.zeros_like(form.constant)
    # `eigh` is exact for a matrix that is off by `uncertainty`, which matters most at a far centre.
    slope_noise = 4 * jnp.sqrt(uncertainty) * largest(jnp.sqrt(uncertainty) * center)
    is_parabolic = jnp.any((values == 0) & (jnp.abs(half) > slope_noise))
    level = form.constant + jnp.sum(half * center)
    plain = Canonical(
        values,
        uncertainty,
        jnp.zeros_like(half),
        half,
        form.constant,
        center,
        level,
        is_parabolic,
        zero,
    )
    if form.traits.is_ellipsoid or not recenter:
        return plain
    size, center_noise = jnp.abs(form.constant), jnp.sum(uncertainty * center * center)
    cancels = cancels_at_center(level, form.constant)
    is_placed = center_noise < CENTER_ERROR * rounding_level(values) * size
    if serves_zero:
        is_placed &= jnp.sum(jnp.abs(half * center)) < 2 * CANCELLATION * size
    noise = rounding_level(values[:4]) * size + center_noise
    return if_any(
        cancels,
        lambda: select(cancels, _recentered(form, basis, plain, noise, is_placed), plain),
        plain,
    )


def _of_norm(form: Form, basis: Eigenbasis) -> Canonical:
    """Along its principal axes, a residual is `roots * y - target`, and a part that is fixed."""
    assert form.norm is not None and form.frame is not None
    radius, roots, zeros = form.radius(), form.frame.roots, jnp.zeros_like(form.half)
    if form.traits.is_ellipsoid:
        constant, no = form.constant, jnp.zeros((), bool)
        uncertainty = form.uncertainty(basis)
        return Canonical(
            basis.values, uncertainty, zeros, zeros, constant, zeros, constant, no, zeros[0]
        )
    target, least, _ = along_axes(form)
    room = jnp.where(
        form.norm.exceeds(radius),
        (radius - least) * (radius + least),
        remaining_radius(radius, least) ** 2,
    )
    return Canonical(
        values=basis.values,
        uncertainty=form.uncertainty(basis),
        origin=zeros,
        half=-form.gain * roots * target,
        constant=form.gain * (jnp.sum(target**2) - room),
        center=divide(target, roots),
        level=-form.gain * room,
        is_parabolic=jnp.zeros((), bool),
        level_error=rounding_level(roots) * jnp.abs(form.gain) * radius * norm(form.norm.target),
    )


def along_axes(form: Form) -> tuple[Array, Array, Array]:
    """The target of a residual in its frame, the length of its fixed part, and a distance.

    A set may be thinner than the rounding of its origin, and then the target would swamp the
    radius. Such a target is made 0, which moves the set by that distance.
    """
    assert form.norm is not None and form.frame is not None
    reduced, least = form.norm.reduced()
    roots = form.frame.roots
    target = jnp.where(roots == 0, 0, matmul(reduced.target, form.frame.left))
    # The origin has fitted every part that was beyond twice the radius.
    is_rounding = jnp.abs(target) > 4 * len(roots) ** 0.5 * remaining_radius(form.radius(), least)
    error = jnp.abs(target) + rounding_level(roots) * norm(target)
    shift = norm(jnp.where(is_rounding, divide(error, roots), 0))
    return jnp.where(is_rounding, 0, target), least, shift


def in_frame(form: Form) -> Form:
    """A `diagonalized` norm along its principal axes, for derivatives.

    Its matrix is diagonal there, but a change of that matrix is not. Each entry of the change has
    the digits of its own size, which in the given coordinates would be lost.
    """
    assert form.norm is not None and form.frame is not None
    (factor, target, _, span), (roots, right, left, _) = form.norm, form.frame
    left = left if span is None else matmul(span, left)
    factor = with_value(matmul(factor, right), left * roots[None])
    if span is not None:
        rest = target - matmul(span, matmul(target, span))
        target = with_value(target, matmul(left, along_axes(form)[0]) + rest)
    return Form(
        matmul(factor.T, factor),
        -form.gain * matmul(target, factor),
        form.gain * jnp.sum(target**2) + form.constant,
        form.gain,
        traits=dataclasses.replace(form.traits, is_in_frame=True),
    )


class Analysis(NamedTuple):
    """A quadric, and its shape in the coordinates `v / lengths` after a factor of `normalizer`."""

    form: Form
    lengths: Array
    normalizer: Array
    basis: Eigenbasis
    shape: Canonical


def analyze(form: Form) -> Analysis:
    """The shape in units that balance the matrix."""
    lengths = form.balancing_lengths()
    balanced = form.in_coordinates(lengths)
    normalizer = balanced.normalizer()
    balanced = balanced.times(normalizer).diagonalized(fixes_ties=False)
    basis = balanced.eigenbasis()
    return Analysis(form, lengths, normalizer, basis, canonical(balanced, basis))


def cancels_at_center(level: Array, constant: Array) -> Array:
    return jnp.abs(level) < jnp.abs(constant) / CANCELLATION


def _recentered(
    form: Form, basis: Eigenbasis, plain: Canonical, noise: Array, is_placed: Array
) -> Canonical:
    """`plain` again with twice the digits. Rounding the coefficients moves its level by `noise`."""
    origin = basis.unrotate(plain.center)
    moved = form.measured_from(origin)
    half = jnp.where(plain.is_parabolic | (plain.values != 0), basis.rotate(moved.half), 0)
    center = -divide(half, plain.values)
    level = moved.constant + jnp.sum(half * center)
    level = jnp.where(jnp.abs(level) <= 16 * epsilon(level.dtype) * noise, 0, level)
    is_noise = (jnp.abs(level) <= noise) & ~plain.is_parabolic
    is_uncertain, is_exact = jnp.any(plain.uncertainty > 0), has_short_coefficients(form)
    shape = plain._replace(
        level=level, level_error=jnp.where(is_noise & ~is_exact, jnp.abs(level), 0)
    )
    # Rounding must not make a point or a line empty, nor widen a rotated line into a thin cylinder.
    is_flat = (shape.level_error > 0) & shape.is_semidefinite & (shape.is_empty | is_uncertain)
    shape = shape._replace(level=jnp.where(is_flat, 0, level))
    at_center = shape._replace(origin=origin, half=half, constant=moved.constant, center=center)
    # A cone or flat goes through its centre exactly.
    zeros = jnp.zeros_like(half)
    at_apex = shape._replace(
        origin=origin + basis.unrotate(center), half=zeros, constant=zeros[0], center=zeros
    )
    is_singular = (shape.level == 0) & ~plain.is_parabolic
    return select(is_placed, select(is_singular, at_apex, at_center), shape)


def has_short_coefficients(form: Form) -> Array:
    """Whether the coefficients use only half their digits, as small integers do.

    Such coefficients are unlikely to have been rounded, and are taken as exact.
    """
    bits = jnp.finfo(form.half.dtype).nmant // 2 + 2
    matrix, half = (jnp.all(leading_bits(a, bits) == a) for a in (form.matrix, form.half))
    return matrix & half


@jax.jit
def _shape_to_name(form: Form) -> tuple[Canonical, Array]:
    """The shape without what may be rounding, and the error of its eigenvalues."""
    form = form.normalized().diagonalized(fixes_ties=False)
    basis = form.eigenbasis()
    noise = rounding_level(basis.values) * largest(basis.values)
    values = jnp.where(jnp.abs(basis.values) <= form.uncertainty(basis), 0, basis.values)
    shape = canonical(form, basis._replace(values=values))
    return shape._replace(level=jnp.where(shape.may_be_singular, 0, shape.level)), noise


def name_surface(form: Form) -> str:
    """The usual name of a concrete quadric."""
    shape, noise = _shape_to_name(form)
    if shape.is_empty:
        return "empty set"

    values = np.asarray(shape.values)
    n = len(values)
    signs = np.sign(values) * (-1 if shape.level > 0 else 1)
    rank, positive = int(np.sum(signs != 0)), int(np.sum(signs > 0))
    mixed = 0 < positive < rank
    flats = ("point", "line", "plane")
    hyperplane = flats[n - 1] if n <= 3 else "hyperplane"

    if shape.is_flat:
        if rank == 1 and n > 1:
            return f"doubled {hyperplane}"
        return flats[n - rank] if n - rank < 3 else "affine subspace"
    if shape.is_parabolic:
        if rank == 0:
            return hyperplane
        if rank < n - 1:
            return "parabolic cylinder"
        return "parabola" if n == 2 else f"{'hyperbolic' if mixed else 'elliptic'} paraboloid"
    if shape.level == 0:
        if rank == 2:
            return f"pair of intersecting {hyperplane}s"
        return "cone" if rank == n else "conical cylinder"
    if rank == 1:
        return "pair of points" if n == 1 else f"pair of parallel {hyperplane}s"
    if rank < n:
        return f"{'hyperbolic' if mixed else 'elliptic'} cylinder"
    if mixed:
        sheets = "two sheets" if positive == 1 else "one sheet"
        return "hyperbola" if n == 2 else f"hyperboloid of {sheets}"
    if np.ptp(values) <= 4 * noise:
        return "circle" if n == 2 else "sphere"
    return "ellipse" if n == 2 else "ellipsoid"
