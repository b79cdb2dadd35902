"""Where the search begins if descents are likely to fail: at the nearest point of a convex hull.

A descent seldom finds its way along a thin surface, or into several apexes at once. But a norm's
solid and one sheet of a cone are convex, and the conic method solves those. If its answer is in
the set itself, no descent can do better.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any
from jaxquad._numerics import divide, largest, select
from jaxquad._problem import verdict
from jaxquad._problem.blocks import Blocks
from jaxquad._problem.outcome import Effort
from jaxquad._problem.problem import Problem
from jaxquad._sets.classify import Analysis
from jaxquad._sets.form import Form
from jaxquad._solvers import convex
from jaxquad._solvers.local.descent import Minimum
from jaxquad._solvers.local.kkt import Candidate
from jaxquad._solvers.proofs import sheets


class Beginning(NamedTuple):
    guess: Candidate  # To polish in place of the first descent, unless it is NaN.
    best: Minimum


def choose(
    problem: Problem,
    analyses: tuple[Analysis, ...] | None,
    guess: Candidate,
    tol: Array,
    max_steps: Array,
) -> Beginning:
    """`guess` stays, unless it is NaN."""
    blocks, plain = problem.blocks, Beginning(guess, Minimum.none(problem))
    may_have_sheets = blocks.count > 1 and any(map(_may_be_cone, blocks.forms))
    is_wanted, is_thin = jnp.isnan(guess.v[0]) & (max_steps > 0), blocks.has_thin_norm()
    if analyses is None or not may_have_sheets:
        if not blocks.has_factor.any():
            return plain
        hull, scales = blocks.transform(_solid_or_free), jnp.ones(blocks.count, tol.dtype)
        return _from_hull(problem, hull, scales, tol, is_wanted & is_thin, plain)

    def from_cones() -> Beginning:
        hull, scales = _with_cones(problem, analyses)
        has_cone = jnp.any((scales != 0) & _is_cone(hull))
        return _from_hull(problem, hull, scales, tol, is_wanted & (is_thin | has_cone), plain)

    # Most quadrics have no sheets, and their searches skip the work of choosing one.
    has_sheets = jnp.any(blocks.map(sheets.has_sheets, items=analyses))
    return if_any(is_wanted & (is_thin | has_sheets), from_cones, plain)


def _from_hull(
    problem: Problem, hull: Blocks, scales: Array, tol: Array, is_needed: Array, plain: Beginning
) -> Beginning:
    """A beginning at the nearest point of `hull`, whose multipliers take the factors `scales`."""
    blocks, guess = problem.blocks, plain.guess

    def relax() -> Beginning:
        effort = Effort(is_valid=is_needed, needs_proof=False)
        found = convex.find(problem._replace(blocks=hull), tol, effort)
        v, multipliers = found.point, found.proposal.witness.multipliers
        own = multipliers[: blocks.count] * scales
        heights = hull.map(_height, v, jnp.full_like(v, tol * largest(v)))
        is_singular = (own != 0) & (heights == 0)
        witness = Candidate(v, multipliers.at[: blocks.count].set(divide(own, heights)))
        is_found = is_needed & found.is_stationary
        is_best = is_found & verdict.will_pass(problem, v, tol)
        best = plain.best._replace(point=v, witness=witness, is_singular=is_singular)
        best = best._replace(is_feasible=is_best, is_stationary=is_best)
        start = select(is_found & jnp.any(own != 0), witness, guess)
        return Beginning(start, select(is_best, best, plain.best))

    return if_any(is_needed, relax, plain)


def _may_be_cone(form: Form) -> bool:
    return form.traits.is_solid and not form.is_constructed


def _is_cone(blocks: Blocks) -> Array:
    return blocks.map(lambda form: jnp.asarray(form.head is not None))


def _solid_or_free(form: Form) -> Form:
    """The solid of a norm. For any other quadric, one that holds every point."""
    if form.is_constructed and not form.traits.is_negated:
        return form.as_solid(1)
    return Form.free(form.half)


def _with_cones(problem: Problem, analyses: tuple[Analysis, ...]) -> tuple[Blocks, Array]:
    """The hull of each block, and the factor on its multiplier: 0 for a cone that holds all."""
    blocks, found = problem.blocks, sheets.find_sheets(problem, analyses)

    def hull_of(analysis: Analysis, axis: Array, sign: Array) -> tuple[Form, Array]:
        if not _may_be_cone(analysis.form):
            return _solid_or_free(analysis.form), jnp.ones_like(sign[0])
        return sheets.as_cone(analysis, axis, sign[0] != 0), sign[0] * analysis.normalizer

    each = blocks.prepare(hull_of, found.axes, blocks.spread(found.signs), items=analyses)
    forms, scales = zip(*each)
    return Blocks(forms, blocks.layout), blocks.layout.join_blocks(scales)


def _height(form: Form, v: Array, error: Array) -> Array:
    """The slope of a cone's square over its own; 0 at its apex. It is 1 for any other block."""
    if form.head is None:
        return jnp.ones_like(form.gain)
    head = form.head.residual(form.offset(v))[0]
    return jnp.where(head > jnp.sum(form.head.sizes[0] * error), 2 * head, 0)
