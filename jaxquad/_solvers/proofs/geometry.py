"""What the search knows of each quadric, from its eigenvalues in units that balance its matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import largest, norm
from jaxquad._problem.problem import Problem
from jaxquad._sets.classify import Analysis, analyze, has_short_coefficients
from jaxquad._solvers.proofs.sheets import Sheets, find_sheets


class Geometry(NamedTuple):
    centered: Problem  # In the coordinates `v - origin`, where its terms do not cancel.
    origin: Array
    is_empty: Array  # Whether some quadric is.
    extremes: Array  # Diagonals below and above the blocks' matrices, as two rows.
    sheets: Sheets | None = None


def analyses_of(problem: Problem) -> tuple[Analysis, ...] | None:
    """One for each group of blocks; `None` if they would tell the search nothing new."""
    blocks = problem.blocks
    if not problem.may_be_singular or (_is_round(problem) and blocks.are_diagonal):
        return None
    return blocks.prepare(analyze)


def _is_round(problem: Problem) -> bool:
    return all(form.traits.is_ellipsoid for form in problem.blocks.forms)


def survey(problem: Problem, analyses: tuple[Analysis, ...] | None) -> Geometry:
    blocks, near = problem.blocks, problem.clip(problem.lowest())
    discs = blocks.discs(near)
    plain = Geometry(problem, jnp.zeros_like(near), jnp.zeros((), bool), discs)
    if analyses is None:
        return plain
    shapes = blocks.map(_shape_of, near, items=analyses)
    extremes = discs if blocks.are_diagonal else jnp.stack([shapes.least, shapes.greatest])
    geometry = plain._replace(is_empty=jnp.any(shapes.is_empty), extremes=extremes)
    if _is_round(problem) or blocks.are_overlaid:
        return geometry
    moved = blocks.transform(
        lambda form, half, constant: form._replace(half=half, constant=constant[0]),
        shapes.half,
        blocks.spread(shapes.constant),
    )
    return geometry._replace(
        centered=problem.measured_from(shapes.origin)._replace(blocks=moved),
        origin=shapes.origin,
        sheets=find_sheets(problem, analyses),
    )


class _Shape(NamedTuple):
    origin: Array  # See `Canonical`. The next two are the coefficients from there.
    half: Array
    constant: Array
    least: Array
    greatest: Array
    is_empty: Array


def _shape_of(analysis: Analysis, near: Array) -> _Shape:
    form, lengths, normalizer, basis, shape = analysis
    uncertainty = jnp.where(
        has_short_coefficients(form) & (shape.values == 0), 0, shape.uncertainty
    )
    # Along a direction whose curvature may be rounding, Psi may reach 0 after all.
    is_straight, reach = shape.values == 0, norm(near / lengths)
    offset = jnp.abs(shape.level) + largest(jnp.where(is_straight, shape.half, 0)) * reach
    may_touch = offset < largest(jnp.where(is_straight, uncertainty, 0)) * reach**2
    may_touch &= shape.is_empty | (shape.is_parabolic & shape.is_semidefinite)
    # If rounding leaves open whether this is a cone or a narrow hyperboloid, the origin is not
    # moved to the centre. The terms of Psi then stay large enough for the apex to pass as feasible.
    is_apex = ~shape.is_parabolic & ((shape.level == 0) | ~shape.is_semidefinite)
    moves = jnp.any(shape.origin != 0) & ~(may_touch | (is_apex & shape.may_be_singular))
    is_everywhere = form.traits.is_solid & jnp.all(shape.values <= 0) & (shape.level <= 0)
    return _Shape(
        origin=jnp.where(moves, shape.origin * lengths, 0),
        half=jnp.where(moves, basis.unrotate(shape.half) / lengths / normalizer, form.half),
        constant=jnp.where(moves, shape.constant / normalizer, form.constant),
        least=jnp.min(shape.values - uncertainty) / normalizer / lengths / lengths,
        greatest=jnp.max(shape.values + uncertainty) / normalizer / lengths / lengths,
        is_empty=shape.is_empty & ~(may_touch | is_everywhere),
    )
