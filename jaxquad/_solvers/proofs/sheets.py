"""One sheet of a cone or hyperboloid, which bounds a convex body although B is not semidefinite.

Psi has one direction of negative curvature, the axis, and the sheets lie on either side of the
centre along it. If the bounds or rows leave only one, then for any `v` within that sheet the polar
plane `normal(v)'(w - v) + Psi(v) <= 0` holds on the whole set, by the reversed Cauchy-Schwarz
inequality. That plane takes the quadric's place in the certificate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide, finite_or, largest, select, sqrt
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._sets.classify import Analysis
from jaxquad._sets.form import Form
from jaxquad._solvers.local import kkt
from jaxquad._tolerances import rounding, rounding_level


class Sheets(NamedTuple):
    axes: Array  # For each coordinate: its block's axis, pointing into the sheet.
    signs: Array  # For each block: the sign that makes Psi negative within it; 0 if there is none.
    overlaps: Array  # For each block: how far the set may reach beyond the sheet, along the axis.


class _Cone(NamedTuple):
    """One block, in the eigenbasis of its `Analysis`."""

    sign: Array
    values: Array  # Times `sign`.
    axis: Array  # Marks the negative one.
    gap: Array  # From the centre to a sheet; negative for the waist that rounding may have made.
    center: Array  # In the problem's coordinates.


def _cone_of(analysis: Analysis) -> _Cone:
    form, lengths, _, basis, shape = analysis

    def splits(sign: int) -> Array:
        is_split = (sign * shape.level >= 0) | shape.may_be_singular
        return (jnp.sum(sign * shape.values < 0) == 1) & is_split & ~shape.is_parabolic

    sign = jnp.where(splits(1), 1, jnp.where(splits(-1) & (not form.traits.is_solid), -1, 0))
    sign = sign.astype(lengths.dtype)
    values, level = sign * shape.values, sign * shape.level
    gap = jnp.sign(level) * sqrt(divide(jnp.abs(level), -jnp.min(values)))
    return _Cone(
        sign, values, values < 0, gap, (shape.origin + basis.unrotate(shape.center)) * lengths
    )


def has_sheets(analysis: Analysis) -> Array:
    """Whether the quadric is a cone or a hyperboloid of two sheets."""
    return _cone_of(analysis).sign != 0


def _overlap(cone: _Cone, along: Array, dual: Array, size: Array, room: Array) -> Array:
    """How far a halfspace `a'(w - center) <= room` lets the other sheet in.

    `along` is the part of `a` on the axis, and `dual` is `a'B^+a`, with terms of that `size`.
    """
    noise = rounding_level(cone.values) * size
    depth = 2 * jnp.abs(along) * divide(room, -dual * -jnp.min(cone.values))
    is_cut_off = room < jnp.maximum(cone.gap, 0) * sqrt((dual + noise) * jnp.min(cone.values))
    is_cut_off |= (cone.gap > 0) & (room <= 0)
    overlap = jnp.where(dual < -noise, jnp.maximum(depth, 0), jnp.inf)
    return jnp.where((dual <= noise) & is_cut_off, 0, overlap)


def _by_bounds(analysis: Analysis, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The overlap that the bounds leave, for keeping the side along the axis and against it."""
    cone, lengths, vectors = _cone_of(analysis), analysis.lengths, analysis.basis.vectors
    inverse, noise = divide(1, cone.values), rounding_level(lengths)
    along = analysis.basis.unrotate(cone.axis.astype(lengths.dtype))
    along = jnp.where(jnp.abs(along) <= noise, 0, along)
    dual, size, flat = (
        a if vectors is None else jnp.sum(vectors**2 * a[None], axis=1)
        for a in (inverse, jnp.abs(inverse), (cone.values == 0).astype(lengths.dtype))
    )
    rooms = jnp.stack([cone.center - lower, upper - cone.center]) / lengths[None]

    def keeping(side: int) -> Array:
        room = jnp.where(side * along > 0, rooms[0], rooms[1])
        is_usable = (along != 0) & (flat <= noise**2) & (room < jnp.inf)
        singly = jnp.where(
            is_usable, _overlap(cone, along, dual, size, finite_or(room, 0)), jnp.inf
        )
        together = jnp.sum(jnp.where(along != 0, jnp.abs(along) * room, 0))
        return jnp.minimum(
            jnp.min(singly), jnp.where(together < cone.gap, 0, jnp.maximum(together, 0))
        )

    return keeping(1), keeping(-1)


def _by_row(analysis: Analysis, row: Array, limit: Array) -> tuple[Array, Array]:
    """The same for one row, which must lie within the block."""
    cone, parts = _cone_of(analysis), analysis.basis.rotate(row * analysis.lengths)
    terms, along = divide(parts**2, cone.values), jnp.sum(jnp.where(cone.axis, parts, 0))
    room = limit[0] - jnp.sum(row * cone.center)
    overlap = _overlap(cone, along, jnp.sum(terms), jnp.sum(jnp.abs(terms)), room)
    is_usable = largest(jnp.where(cone.values == 0, parts, 0)) <= rounding_level(parts) * largest(
        parts
    )
    overlap = jnp.where(is_usable, overlap, jnp.inf)
    return jnp.where(along < 0, overlap, jnp.inf), jnp.where(along > 0, overlap, jnp.inf)


def find_sheets(problem: Problem, analyses: tuple[Analysis, ...]) -> Sheets:
    blocks, rows = problem.blocks, problem.rows
    overlaps = jnp.stack(blocks.map(_by_bounds, problem.lower, problem.upper, items=analyses))

    def by_row(row: Array, limit: Array) -> Array:
        is_local = blocks.total(blocks.layout.lift(row != 0).astype(row.dtype)) == jnp.sum(
            (row != 0).astype(row.dtype)
        )
        found = blocks.map(_by_row, row, jnp.broadcast_to(limit, row.shape), items=analyses)
        return jnp.where(is_local[None], jnp.stack(found), jnp.inf)

    if isinstance(rows, DenseRows) and problem.has_rows:
        # An equality is two inequalities.
        matrix, limits = (
            jnp.concatenate([a, -a[rows.inequalities :]]) for a in (rows.dense(), rows.limits)
        )
        overlaps = jnp.minimum(overlaps, jnp.min(jax.vmap(by_row)(matrix, limits), axis=0))

    def describe(analysis: Analysis) -> tuple[Array, Array, Array]:
        cone, lengths = _cone_of(analysis), analysis.lengths
        axis = analysis.basis.unrotate(cone.axis.astype(lengths.dtype)) * lengths
        return (
            axis,
            cone.sign,
            jnp.maximum(-cone.gap, 0) + rounding(axis) * largest(cone.center / lengths),
        )

    axes, signs, waists = blocks.map(describe, items=analyses)
    overlap = jnp.min(overlaps, axis=0)
    axes = jnp.where(blocks.spread(overlaps[0] <= overlaps[1]), axes, -axes)
    return Sheets(axes, jnp.where(overlap < jnp.inf, signs, 0), 2 * finite_or(overlap, 0) + waists)


def as_cone(analysis: Analysis, axis: Array, has_sheet: Array) -> Form:
    """The convex body within the sheet that `axis` points into, to rounding; or all of space."""
    cone, basis = _cone_of(analysis), analysis.basis
    directions = jnp.eye(len(axis), dtype=axis.dtype) if basis.vectors is None else basis.vectors.T
    rows = jnp.sqrt(jnp.abs(cone.values))[:, None] * directions / analysis.lengths[None]
    is_axis = has_sheet & cone.axis
    head = jnp.sum(jnp.where(is_axis[:, None], rows, 0), axis=0)
    head *= jnp.sign(jnp.sum(head * axis))
    tail = jnp.where((has_sheet & ~cone.axis)[:, None], rows, 0)
    # A hyperboloid's level takes the place in the tail that the axis has left.
    level = jnp.where(is_axis, sqrt(jnp.maximum(analysis.shape.level, 0)), 0)
    offset = jnp.where(has_sheet, 0, jnp.ones_like(head[0]))
    return Form.cone(tail, level, head, offset)._replace(center=finite_or(cone.center, 0))


def cut(
    problem: Problem, sheets: Sheets, candidate: kkt.Candidate, is_wanted: Array
) -> tuple[Problem, kkt.Candidate, Array]:
    """The problem with polar planes in place of sheets, the candidate for it, and which blocks."""
    blocks = problem.blocks

    def cut_block(
        form: Form, v: Array, axis: Array, sign: Array, overlap: Array
    ) -> tuple[Array, ...]:
        signed, overlap = form.times(sign[0]), overlap[0]
        # The plane is valid only for a point within the sheet, so the point moves in by its
        # rounding error.
        margin = (
            rounding(v) * form.magnitude(v) + jnp.abs(jnp.sum(axis * form.apply(axis))) * overlap**2
        )
        excess = jnp.maximum(signed.value(v) + 2 * margin, 0)
        inside = v + divide(excess, -2 * jnp.sum(signed.normal(v) * axis)) * axis
        slope = jnp.sum(signed.normal(inside) * axis)
        is_valid = (signed.value(inside) < -margin) & (slope < 0)
        at_zero, half = form.evaluate(jnp.zeros_like(v))
        offset = jnp.sum(half * inside) + at_zero + sign[0] * slope * overlap
        return inside, form.normal(inside), 2 * offset, is_valid

    signs, overlaps = blocks.spread(sheets.signs), blocks.spread(sheets.overlaps)
    inside, normals, constants, is_valid = blocks.map(
        cut_block, candidate.v, sheets.axes, signs, overlaps
    )
    is_cut = is_wanted & is_valid & (sheets.signs * candidate.multipliers[: blocks.count] > 0)

    def replace(form: Form, is_cut: Array, normal: Array, constant: Array) -> Form:
        plane = Form(form.matrix, normal, constant[0], jnp.zeros_like(form.gain))
        half, constant, gain = select(is_cut[0], plane[1:4], form[1:4])
        return form._replace(half=half, constant=constant, gain=gain)

    planes = blocks.transform(replace, blocks.spread(is_cut), normals, blocks.spread(constants))
    v = jnp.where(blocks.spread(is_cut), inside, candidate.v)
    return problem._replace(blocks=planes), candidate._replace(v=v), is_cut
