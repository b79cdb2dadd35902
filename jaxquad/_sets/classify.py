"""Which kind of surface a quadric is."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._numerics import divide, largest
from jaxquad._sets.form import Eigenbasis, Form, rounding_level


class Canonical(NamedTuple):
    """A quadric with its squares completed, in its eigenbasis. What is only rounding is 0."""

    values: Array
    half: Array  # The linear coefficient, as it came.
    center: Array  # 0 along the directions without curvature.
    level: Array  # Psi at `center`.
    is_parabolic: Array  # Whether Psi is unbounded along a direction without curvature.

    @property
    def is_flat(self) -> Array:
        """Whether Psi touches 0 without changing sign: a point, a line, a doubled plane."""
        semidefinite = jnp.all(self.values >= 0) | jnp.all(self.values <= 0)
        return semidefinite & ~self.is_parabolic & (self.level == 0)

    @property
    def is_empty(self) -> Array:
        keeps_sign = jnp.all(self.values * jnp.sign(self.level) >= 0)
        return keeps_sign & ~self.is_parabolic & (self.level != 0)


def canonical(form: Form, basis: Eigenbasis) -> Canonical:
    """Completes the squares of a normalized form."""
    form = lax.stop_gradient(form)
    values, half = basis.values, basis.rotate(form.half)
    rounding, oblique = rounding_level(values), basis.is_oblique()
    center = -divide(half, values)
    # `eigh` is exact for a matrix that is off by `blur`; that blurs everything at the centre.
    blur = rounding * largest(values)
    reach = jnp.where(oblique, center, 0)
    slope_noise = jnp.where(oblique, 4 * blur * largest(reach), 0)
    is_parabolic = jnp.any((values == 0) & (jnp.abs(half) > slope_noise))
    level = form.constant + jnp.sum(half * center)
    terms = jnp.abs(form.constant) + jnp.sum(jnp.abs(half * center))
    level_noise = min(rounding, rounding_level(values[:4])) * terms / 2 + blur * jnp.sum(reach**2)
    # If the constant is far from its counterpart, the level is real however uncertain it is.
    is_noise = (jnp.abs(level) <= level_noise) & (jnp.abs(level) <= terms / 16)
    level = jnp.where(is_noise & jnp.isfinite(level), 0, level)
    return Canonical(values, half, center, level, is_parabolic)


def name_surface(form: Form) -> str:
    """The usual name of a concrete quadric."""
    form = form.normalized()
    basis = form.eigenbasis()
    noise = rounding_level(basis.values) * largest(basis.values)
    values = jnp.where(basis.is_oblique() & (jnp.abs(basis.values) <= noise), 0, basis.values)
    shape = canonical(form, basis._replace(values=values))
    if shape.is_empty:
        return "empty set"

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
    if jnp.ptp(values) <= 4 * noise:
        return "circle" if n == 2 else "sphere"
    return "ellipse" if n == 2 else "ellipsoid"
