"""What the search knows of each quadric, from its eigenvalues in units that balance its matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import largest, norm
from jaxquad._problem.problem import Problem
from jaxquad._sets.classify import Canonical, canonical, has_short_coefficients
from jaxquad._sets.eigenbasis import Eigenbasis
from jaxquad._sets.form import Form


class Analysis(NamedTuple):
    """A block, and its shape in the coordinates `v / lengths` after a factor of `normalizer`."""

    form: Form
    lengths: Array
    normalizer: Array
    basis: Eigenbasis
    shape: Canonical


class Geometry(NamedTuple):
    """The vectors have an entry for each coordinate, the flags one for each block."""

    origin: Array  # Where the quadrics are measured from: see `Canonical`.
    least: Array  # A diagonal below the matrix.
    greatest: Array  # And one above it.
    is_empty: Array
    is_flat: Array  # Whether the set is all singular points, where the normal vanishes.
    has_apex: Array  # Whether it has any.
    is_exact: Array  # Whether that holds beyond the doubt of rounding.


def analyze(form: Form, recenter: bool = True) -> Analysis:
    lengths = form.balancing_lengths()
    balanced = form.in_coordinates(lengths)
    normalizer = balanced.normalizer()
    balanced = balanced.times(normalizer)
    basis = balanced.eigenbasis()
    return Analysis(form, lengths, normalizer, basis, canonical(balanced, basis, recenter))


def extremes_of(problem: Problem) -> Array:
    """`Geometry.least` and `Geometry.greatest` alone."""
    if not problem.blocks.count:
        return jnp.zeros((2, len(problem.x)), problem.x.dtype)
    geometry = problem.blocks.map(
        lambda form, x: _survey_block(analyze(form, False), x)[0], problem.x
    )
    return jnp.stack([geometry.least, geometry.greatest])


def survey(problem: Problem, analyses: tuple[Analysis, ...]) -> tuple[Problem, Geometry]:
    """The problem measured from the better origin, and its geometry."""
    near = problem.clip(problem.lowest())
    geometry, half, constant = problem.blocks.map(_survey_block, near, items=analyses)
    blocks = problem.blocks.transform(
        lambda form, half, constant: form._replace(half=half, constant=constant[0]),
        half,
        problem.blocks.spread(constant),
    )
    return problem.measured_from(geometry.origin)._replace(blocks=blocks), geometry


def _survey_block(analysis: Analysis, near: Array) -> tuple[Geometry, Array, Array]:
    form, lengths, normalizer, basis, shape = analysis
    blur = jnp.where(has_short_coefficients(form) & (shape.values == 0), 0, shape.blur)
    # Along a direction whose curvature may be rounding, Psi may reach 0 after all.
    is_straight, reach = shape.values == 0, norm(near / lengths)
    offset = jnp.abs(shape.level) + largest(jnp.where(is_straight, shape.half, 0)) * reach
    may_touch = offset < largest(jnp.where(is_straight, blur, 0)) * reach**2
    may_touch &= shape.is_empty | (shape.is_parabolic & shape.is_semidefinite)
    shape = shape._replace(
        level=jnp.where(may_touch, 0, shape.level), is_parabolic=shape.is_parabolic & ~may_touch
    )
    is_doubtful = (shape.doubt > 0) | may_touch
    has_apex = ~shape.is_parabolic & ((shape.level == 0) | (is_doubtful & ~shape.is_semidefinite))
    # An apex that may be none is left where rounding hides it, so that it passes as feasible.
    moves = jnp.any(shape.origin != 0) & ~(has_apex & is_doubtful)
    half = jnp.where(moves, basis.unrotate(shape.half) / lengths / normalizer, form.half)
    constant = jnp.where(moves, shape.constant / normalizer, form.constant)

    is_everywhere = form.traits.is_solid & jnp.all(shape.values <= 0) & (shape.level <= 0)
    geometry = Geometry(
        origin=jnp.where(moves, shape.origin * lengths, 0),
        least=jnp.min(shape.values - blur) / normalizer / lengths / lengths,
        greatest=jnp.max(shape.values + blur) / normalizer / lengths / lengths,
        is_empty=shape.is_empty & ~is_everywhere,
        is_flat=shape.is_flat & ~is_everywhere,
        has_apex=has_apex & ~is_everywhere,
        is_exact=~is_doubtful & jnp.all((shape.values != 0) | (blur == 0)),
    )
    return geometry, half, constant
