"""Bounds on cells, from sums of parabolas below the objective and the constraints.

Any multipliers give a bound, and a few steps of coordinate ascent from the parent's make it exact
to the second order of the cell's size. docs/method.md derives it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.control import repeat
from jaxquad._numerics import divide, epsilon, finite_or, largest, select
from jaxquad._problem.anchoring import Anchored
from jaxquad._problem.problem import Problem
from jaxquad._problem.verdict import rounding
from jaxquad._solvers.proofs.parabolas import Parabolas, total

# The steps that the ascent tries, in units that weigh the constraint as much as the Lagrangian.
STEPS = np.append(0, 3.0 ** np.arange(-7, 4))
# The steps of the ascent, for one constraint and for several.
ASCENTS_FOR_ONE, ASCENTS = 2, 6
# A side this many times as far as the cell's nearest point counts as endless; and how far that
# cell is then taken to reach, where only its shape matters.
HORIZON, REACH = 2.0**24, 4
# Beside its curvature, a constraint's slope counts this much in the choice of a cut.
SLOPE_SHARE = 0.25


class Cell(NamedTuple):
    lower: Array
    upper: Array
    least: Array  # A bound on the objective's rise; infinite if no point of it is of use.
    point: Array  # Where the relaxation is least.
    multipliers: Array
    axis: Array  # The coordinate to cut next.


class Goal(NamedTuple):
    """What the cells are held against."""

    anchored: Anchored
    extremes: Array | None  # Diagonals below and above the blocks' matrices, as two rows.
    cutoff: Array  # Only points with a lower rise of the objective are of use.
    multipliers: Array  # Of the best point so far.
    slack: Array  # The share of its terms by which each constraint may be violated.


class _Model(NamedTuple):
    """Functions of the move from the middle of a cell."""

    objective: Parabolas  # Below its rise.
    below: Parabolas  # One for each constraint.
    above: Parabolas

    def constraints(self, multipliers: Array) -> Parabolas:
        """Below each constraint times its multiplier."""
        sides = select(multipliers > 0, self.below, self.above)
        return Parabolas(*(multipliers * a for a in sides))

    def lagrangian(self, multipliers: Array, weight: float = 1) -> Parabolas:
        parts = zip(self.objective, self.constraints(multipliers))
        return Parabolas(*(weight * own + jnp.sum(each, axis=0) for own, each in parts))


def core(problem: Problem, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The middle and the half-widths of a cell of a normalized problem, without endless sides."""
    lowest = problem.clip(problem.lowest())
    near = jnp.clip(lowest, lower, upper)
    reach = 1 + jnp.abs(near - lowest)
    lower = jnp.where(near - lower > HORIZON * reach, near - REACH * reach, lower)
    upper = jnp.where(upper - near > HORIZON * reach, near + REACH * reach, upper)
    return lower / 2 + upper / 2, upper / 2 - lower / 2


def relax(problem: Problem, goal: Goal, cells: Cell) -> Cell:
    """A batch of cells, each with its bound, and narrowed to where it can be of use."""
    eps, huge = epsilon(cells.lower.dtype), float(jnp.finfo(cells.lower.dtype).max)

    def expand(lower: Array, upper: Array) -> tuple[_Model, Array, Array, Array, Array]:
        middle, radius = core(problem, lower, upper)
        low, high = jnp.maximum(lower - middle, -huge), jnp.minimum(upper - middle, huge)
        return _model(problem, goal, middle, radius, low, high), middle, radius, low, high

    model, middle, radius, low, high = jax.vmap(expand, out_axes=-1)(cells.lower, cells.upper)
    multipliers = _ascend(problem, model, cells.multipliers.T[:, None], radius)
    point = middle + model.lagrangian(multipliers).lowest(-radius, radius)

    # No point of use makes any of these functions positive.
    bounds = [model.lagrangian(m) for m in (multipliers, goal.multipliers[:, None, None])]
    # Without a cutoff, any large one serves for the bounds, and narrows nothing.
    limited = [a._replace(value=a.value - finite_or(goal.cutoff, 0)) for a in bounds]
    singles = [*limited, *([model.lagrangian(multipliers, 0)] * (len(multipliers) > 1))]
    negated = jax.tree.map(lambda a: -a[np.flatnonzero(~problem.is_inequality)], model.above)
    stacked = jax.tree.map(lambda *a: jnp.stack(a), *singles)
    functions = jax.tree.map(lambda *a: jnp.concatenate(a), stacked, model.below, negated)
    least, new_low, new_high = functions.narrow(low[None], high[None])

    is_bound = (np.arange(len(least)) < len(bounds))[:, None, None]
    is_valid = ~is_bound | (goal.cutoff < jnp.inf)
    new_low = jnp.max(jnp.where(is_valid, new_low, -jnp.inf), axis=0)
    new_high = jnp.min(jnp.where(is_valid, new_high, jnp.inf), axis=0)
    lower = jnp.fmax(cells.lower.T, middle + new_low - eps * (abs(middle) + 4 * abs(new_low)))
    upper = jnp.fmin(cells.upper.T, middle + new_high + eps * (abs(middle) + 4 * abs(new_high)))
    is_useless = jnp.any(is_valid & (least > 0), axis=(0, 1)) | jnp.any(lower > upper, axis=0)
    rise = jnp.fmax(least[0, 0], least[1, 0]) + finite_or(goal.cutoff, 0)
    rise = jnp.fmax(cells.least, rise - eps * (jnp.abs(rise) + finite_or(goal.cutoff, 0)))
    radius = jax.vmap(core, (None, 1, 1), 1)(problem, lower, upper)[1]
    return Cell(
        lower.T,
        upper.T,
        jnp.where(is_useless, jnp.inf, rise),
        point.T,
        multipliers[:, 0].T,
        _widest(problem, model, radius),
    )


def _model(
    problem: Problem, goal: Goal, middle: Array, radius: Array, low: Array, high: Array
) -> _Model:
    """The model of one cell, with rounding counted against it."""
    (local, origin, errors), objective, blocks = goal.anchored, problem.objective, problem.blocks
    noise = rounding(middle)
    # On the cell, `|t| <= tilt * t + lift`.
    share = divide(high / 2, high / 2 - low / 2)
    tilt, lift = 2 * share - 1, -low * share

    def lowered(value: Array, error: Array, slope: Array, size: Array, bend: Array) -> Parabolas:
        """With an `error` in the value, and slopes whose terms have this `size`."""
        size = noise * size
        value -= error + 2 * jnp.sum(size * lift[None], axis=1)
        return Parabolas(value[:, None], slope - size * tilt[None], bend - noise * jnp.abs(bend))

    # Gershgorin's discs, in units that make the cell a cube.
    widths = jnp.where(radius > 0, jnp.maximum(radius, noise**2 * largest(radius)), 0)

    def discs(diagonal: Array, absolute: Array) -> tuple[Array, Array]:
        others = jnp.maximum(divide(absolute, widths[None]) - jnp.abs(diagonal), 0)
        others += jnp.where(others > 0, noise * (others + jnp.abs(diagonal)), 0)
        return diagonal - others, diagonal + others

    def tighter(one: Array, other: Array) -> Array:
        def merit(a: Array) -> Array:  # Curvature to spare decides where neither costs anything.
            return jnp.sum(jnp.minimum(a, a / 16) * (widths * widths)[None], axis=1, keepdims=True)

        return jnp.where(merit(one) >= merit(other), one, other)

    curvature = objective.least_curvature()[None]
    if objective.metric is not None:
        by_discs = discs(objective.diagonal()[None], objective.apply_absolute(widths)[None])[0]
        curvature = tighter(by_discs, curvature)
    lowest, size = problem.lowest(), objective.gradient_size(middle)
    terms = jnp.sum(jnp.abs(middle - lowest) * (size + objective.gradient_size(lowest))) / 2
    rise, slope = objective.rise(lowest, middle), objective.gradient(middle)
    own = lowered(rise[None], noise * terms[None], slope[None], size[None], curvature)

    as_rows = blocks.layout.as_rows
    least = greatest = as_rows(blocks.diagonal(middle))
    if not all(form.is_diagonal for form in blocks.forms):
        least, greatest = discs(least, as_rows(blocks.absolute().apply(widths)))
        if goal.extremes is not None:
            least = tighter(least, as_rows(goal.extremes[0]))
            greatest = -tighter(-greatest, -as_rows(goal.extremes[1]))
    least, greatest = (jnp.pad(a, ((0, len(problem.rows.limits)), (0, 0))) for a in (least, greatest))
    (values, jacobian), sizes = local.constraints(middle - origin), local.terms(middle - origin)
    errors += (noise + goal.slack) * sizes.values
    below, negated = (
        lowered(sign * values, errors, sign * jacobian.dense(), sizes.jacobian.dense(), bend)
        for sign, bend in ((1, least), (-1, -greatest))
    )
    return _Model(Parabolas(*(a[0] for a in own)), below, Parabolas(*(-a for a in negated)))


class _Ascent(NamedTuple):
    multipliers: Array  # (constraints, 1, cells)
    is_latest: Array  # Which one was changed last. At a kink, it would be chosen for ever.


def _ascend(problem: Problem, model: _Model, multipliers: Array, radius: Array) -> Array:
    """Raises the bound along the multiplier of the most violated constraint, a few times over."""
    is_inequality, count = problem.is_inequality[:, None, None], len(multipliers)
    swings = total(model.below.swing(radius[None]) + model.above.swing(radius[None])) / 2

    def step(state: _Ascent) -> _Ascent:
        multipliers, lagrangian = state.multipliers, model.lagrangian(state.multipliers)
        t = lagrangian.lowest(-radius, radius)[None]
        up, down = model.below.at(t), model.above.at(t)
        idle = jnp.maximum(up, 0) + jnp.where(is_inequality, 0, jnp.minimum(down, 0))
        slopes = jnp.where(multipliers > 0, up, jnp.where(multipliers < 0, down, idle))
        unit = total(lagrangian.swing(radius) + model.objective.swing(radius) / 64)
        strides = jnp.sign(slopes) * divide(unit[None], swings)
        is_chosen = jnp.ones_like(state.is_latest)
        if count > 1:
            gains = jnp.where(state.is_latest, 0, jnp.abs(slopes * strides))
            # A multiplier that must shrink can gain no more than its own worth.
            gains = jnp.fmin(gains, jnp.where(slopes * multipliers < 0, -slopes * multipliers, gains))
            is_chosen = np.arange(count)[:, None, None] == jnp.argmax(gains, axis=0)[None]

        def chosen(a: Array) -> Array:
            return jnp.sum(jnp.where(is_chosen, a, 0), axis=0, keepdims=True)

        trials = chosen(multipliers) + STEPS.astype(unit.dtype)[:, None, None] * chosen(strides)
        trials = jnp.where(chosen(is_inequality) > 0, jnp.maximum(trials, 0), trials)
        rest = model.lagrangian(jnp.where(is_chosen, 0, multipliers))
        one = _Model(rest, *jax.tree.map(chosen, model[1:])).constraints(trials)
        tried = Parabolas(one.value, rest.slope + one.slope, rest.curvature + one.curvature)
        duals = tried.at(tried.lowest(-radius[None], radius[None]))
        best = jnp.argmax(jnp.where(jnp.isfinite(duals), duals, -jnp.inf), axis=0, keepdims=True)
        best = jnp.take_along_axis(trials, best, axis=0)
        return _Ascent(jnp.where(is_chosen, finite_or(best, 0), multipliers), is_chosen)

    start = _Ascent(multipliers, jnp.zeros_like(multipliers, bool))
    return repeat(ASCENTS if count > 1 else ASCENTS_FOR_ONE, step, start).multipliers


def _widest(problem: Problem, model: _Model, radius: Array) -> Array:
    """For each cell, the coordinate with the largest share in what the model leaves open."""
    below, above = model.below, model.above
    bends = jnp.maximum(jnp.abs(below.curvature), jnp.abs(above.curvature)) * radius[None] ** 2 / 2
    slopes = jnp.abs(below.slope) * radius[None]
    swings = total(bends + slopes)
    is_open = ~problem.is_inequality[:, None, None] | (above.value + swings > 0)
    shares = divide(bends + (len(bends) > 1) * SLOPE_SHARE * slopes, jnp.where(is_open, swings, 0))
    scores = jnp.sum(shares, axis=0)
    if problem.objective.metric is not None:
        lost = (problem.objective.diagonal()[:, None] - model.objective.curvature) * radius**2
        scores += divide(lost, total(lost + model.objective.swing(radius)))
    return jnp.argmax(scores, axis=0).astype(jnp.int32)
