"""Lower bounds on cells, by Lagrangian relaxation of their underestimates.

Any multipliers give a bound, and a few steps of coordinate ascent from the parent's make it exact
to the second order of the cell's size. docs/method.md derives it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.control import repeat, stored
from jaxquad._numerics import divide, epsilon, finite_or, select
from jaxquad._problem.anchoring import Anchored
from jaxquad._problem.problem import Problem
from jaxquad._solvers.proofs import underestimates
from jaxquad._solvers.proofs.parabolas import Parabolas, total
from jaxquad._solvers.proofs.underestimates import Model, Shapes
from jaxquad._tolerances import negligible

# The strides that the ascent tries, in units that weigh the constraint as much as the Lagrangian.
STRIDES = np.append(0, 4.0 ** np.arange(-5, 2))
# The steps of the ascent, where there are several constraints.
STEPS = 6
# A side this many times as far as the cell's nearest point counts as endless; and how far that
# cell is then taken to reach, where only its shape matters.
HORIZON, REACH = 2.0**24, 4
# Beside its curvature, a constraint's slope counts this much in the choice of a cut.
SLOPE_SHARE = 0.25
# A cell's model is exact at one point, its base. That lies this share of the way from the middle of
# the cell to the parent's lowest point. At that point itself, the model would be too poor on the
# far side of the cell.
LEAN = 0.5


class Cells(NamedTuple):
    """Boxes, along a last axis."""

    lower: Array
    upper: Array
    point: Array  # Where the relaxation is least.
    multipliers: Array
    least: Array  # A bound on the objective's rise; infinite if no point is of use.
    axis: Array  # The coordinate to cut next.


class Goal(NamedTuple):
    """What all cells of one stage are bounded with."""

    anchored: Anchored
    extremes: Array  # See `Geometry`.
    cutoff: Array  # Only points with a lower rise of the objective are of use.
    multipliers: Array  # Of the best point so far.
    slack: Array  # The share of its terms by which each constraint may be violated.


def core(problem: Problem, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The middles and half-widths of cells of a normalized problem, with endless sides cut off."""
    lowest = problem.clip(problem.lowest())[:, None]
    near = jnp.clip(lowest, lower, upper)
    reach = 1 + jnp.abs(near - lowest)
    first = jnp.where(near - lower > HORIZON * reach, near - REACH * reach, lower)
    last = jnp.where(upper - near > HORIZON * reach, near + REACH * reach, upper)
    # Ratios of the half-widths must not overflow.
    radius = jnp.maximum(last / 2 - first / 2, negligible(lower.dtype))
    return first / 2 + last / 2, jnp.where(lower < upper, radius, 0)


def relax(problem: Problem, goal: Goal, cells: Cells) -> Cells:
    """The cells, each with its bound, and narrowed to where it can be of use."""
    middle, radius = core(problem, cells.lower, cells.upper)
    eps, huge = epsilon(radius.dtype), float(jnp.finfo(radius.dtype).max)
    lean = LEAN * jnp.clip(cells.point - middle, -radius, radius)
    base = jnp.clip(middle + lean, cells.lower, cells.upper)
    moves = jnp.maximum(cells.lower - base, -huge), jnp.minimum(cells.upper - base, huge)
    shapes, inner = stored((Shapes(base, radius, *moves), (-radius - lean, radius - lean)))
    base, radius, low, high = shapes
    model = underestimates.of(problem, goal.anchored, goal.extremes, goal.slack, shapes)
    multipliers = _ascend(problem, model, cells.multipliers[:, None], *inner)

    # The Lagrangians of the cell and of the best point, and the first without the objective. None
    # of them is positive at a feasible point below the cutoff.
    kinds = np.arange(3)[:, None, None]
    each = jnp.where(
        kinds[..., None] == 1, goal.multipliers[None, :, None, None], multipliers[None]
    )
    cutoff, weighed = finite_or(goal.cutoff, 0), jax.vmap(model.weighed)(each)
    objective = model.objective._replace(value=model.objective.value - cutoff)
    parts = zip(objective, weighed)
    sums = stored(Parabolas(*(jnp.where(kinds < 2, a[None], 0) + b.sum(axis=1) for a, b in parts)))
    least, is_useless, low, high = _narrow(sums, (kinds == 2) | (goal.cutoff < jnp.inf), low, high)
    if len(multipliers) > 1:
        # The same holds for the lower model of each constraint, and for minus the upper model of an
        # equality.
        is_below = np.arange(2)[:, None, None, None] == 0
        sides = select(is_below, *jax.tree.map(lambda a: a[None], (model.below, -model.above)))
        is_valid = is_below | ~problem.is_inequality[None, :, None, None]
        _, is_missed, first, last = _narrow(sides, is_valid, shapes.low, shapes.high)
        is_useless = is_useless | is_missed
        low = jnp.fmax(low, first)
        high = jnp.fmin(high, last)

    lower = jnp.fmax(cells.lower, base + low - eps * (jnp.abs(base) + 4 * jnp.abs(low)))
    upper = jnp.fmin(cells.upper, base + high + eps * (jnp.abs(base) + 4 * jnp.abs(high)))
    rise = jnp.fmax(least[0, 0], least[1, 0]) + cutoff
    rise = jnp.fmax(cells.least, rise - eps * (jnp.abs(rise) + jnp.abs(cutoff)))
    lower, upper = stored((lower, upper))
    if problem.objective.metric is not None:
        # The model of a metric is poor on a wide cell, where the cell's own distance is not.
        x, weights = problem.x[:, None], problem.objective.least_curvature()[:, None]
        rise = jnp.fmax(
            rise, jnp.sum(weights * (jnp.clip(x, lower, upper) - x) ** 2, axis=0) * (0.5 - 4 * eps)
        )
    return Cells(
        lower,
        upper,
        base + Parabolas(*(a[0] for a in sums)).lowest(*inner),
        multipliers[:, 0],
        jnp.where(is_useless | jnp.any(lower > upper, axis=0), jnp.inf, rise),
        _widest(problem, model, lower, upper),
    )


def _narrow(
    functions: Parabolas, is_valid: Array | np.ndarray, low: Array, high: Array
) -> tuple[Array, Array, Array, Array]:
    """The least value of each function; whether one rules out the cell; and the narrowed box."""
    axes = tuple(range(functions.slope.ndim - 2))
    least, lows, highs = functions.narrow(jnp.expand_dims(low, axes), jnp.expand_dims(high, axes))
    return (
        least,
        jnp.any(is_valid & (least > 0), axis=axes)[0],
        jnp.max(jnp.where(is_valid, lows, -jnp.inf), axis=axes),
        jnp.min(jnp.where(is_valid, highs, jnp.inf), axis=axes),
    )


class _Ascent(NamedTuple):
    multipliers: Array  # (constraints, 1, cells)
    is_latest: Array  # Which one was changed last. At a kink, it would be chosen for ever.


def _ascend(problem: Problem, model: Model, multipliers: Array, low: Array, high: Array) -> Array:
    """Raises the bound along the multiplier of the most violated constraint, a few times over."""
    is_inequality, count = problem.is_inequality[:, None, None], len(multipliers)
    radius = (high - low) / 2
    swings = total(model.below.swing(radius[None]) + model.above.swing(radius[None])) / 2

    # All the numbers of a constraint are in one array, so that one sum picks out the chosen one's.
    parts, structure = jax.tree.flatten((model.below, model.above))
    packed, ends = jnp.concatenate(parts, axis=1), np.cumsum([a.shape[1] for a in parts[:-1]])

    def step(model: Model, low: Array, high: Array, state: _Ascent) -> _Ascent:
        multipliers, lagrangian = state.multipliers, model.lagrangian(state.multipliers)
        t = lagrangian.lowest(low, high)[None]
        up, down = model.below.at(t), model.above.at(t)
        idle = jnp.maximum(up, 0) + jnp.where(is_inequality, 0, jnp.minimum(down, 0))
        slopes = jnp.where(multipliers > 0, up, jnp.where(multipliers < 0, down, idle))
        unit = total(lagrangian.swing(radius) + model.objective.swing(radius) / 64)
        strides = jnp.sign(slopes) * divide(unit[None], swings)
        is_chosen, rest = jnp.ones_like(state.is_latest), model.objective
        if count > 1:
            # A multiplier that must shrink stops at 0, which limits what it can gain.
            worth = jnp.where(slopes * multipliers < 0, -slopes * multipliers, jnp.inf)
            gains = jnp.where(state.is_latest, 0, jnp.fmin(slopes * strides, worth))
            is_chosen = np.arange(count)[:, None, None] == jnp.argmax(gains, axis=0)[None]
            rest = model.lagrangian(jnp.where(is_chosen, 0, multipliers))

        def chosen(a: Array) -> Array:
            return jnp.sum(jnp.where(is_chosen, a, 0), axis=0, keepdims=True) if count > 1 else a

        trials = chosen(multipliers) + STRIDES.astype(t.dtype)[:, None, None] * chosen(strides)
        floors = jnp.asarray(np.where(is_inequality, 0, -np.inf), t.dtype)
        trials = stored(jnp.maximum(trials, chosen(floors)))
        own = jnp.split(chosen(packed), ends, axis=1) if count > 1 else parts
        one = Model(rest, *jax.tree.unflatten(structure, own)).weighed(trials)
        tried = Parabolas(
            one.value, rest.slope[None] + one.slope, rest.curvature[None] + one.curvature
        )
        # In one piece, XLA would hand this to a second thread, which takes longer to wake.
        tried = stored(tried)
        duals = stored(tried.at(tried.lowest(low[None], high[None])))
        best = jnp.argmax(jnp.where(jnp.isfinite(duals), duals, -jnp.inf), axis=0, keepdims=True)
        best = jnp.take_along_axis(trials, best, axis=0)
        return _Ascent(jnp.where(is_chosen, finite_or(best, 0), multipliers), is_chosen)

    start = _Ascent(multipliers, jnp.zeros_like(multipliers, bool))
    if count == 1:
        return stored(step(model, low, high, start).multipliers)
    return repeat(STEPS, step, start, model, low, high).multipliers


def _widest(problem: Problem, model: Model, lower: Array, upper: Array) -> Array:
    """For each cell, the coordinate with the largest share in what the model leaves open."""
    below, above, (_, radius) = model.below, model.above, core(problem, lower, upper)
    bends = jnp.maximum(jnp.abs(below.curvature), jnp.abs(above.curvature)) * radius[None] ** 2 / 2
    scores = bends[0]
    if len(bends) > 1 or problem.objective.metric is not None:
        slopes = jnp.abs(below.slope) * radius[None]
        swings = total(bends + slopes)
        is_open = ~problem.is_inequality[:, None, None] | (above.value + swings > 0)
        parts = bends + SLOPE_SHARE * slopes if len(bends) > 1 else bends
        scores = jnp.sum(parts * divide(1, jnp.where(is_open, swings, 0)), axis=0)
    if problem.objective.metric is not None:
        lost = (problem.objective.diagonal()[:, None] - model.objective.curvature) * radius**2
        scores += divide(lost, total(lost + model.objective.swing(radius)))
    # An endless side spoils every bound, so those come first; and of them, the nearest.
    is_endless = (upper / 4 - lower / 4 > radius) & (
        jnp.sum(bends + jnp.abs(below.slope), axis=0) > 0
    )
    scores = jnp.where(
        jnp.any(is_endless, axis=0)[None], jnp.where(is_endless, 1 / radius, 0), scores
    )
    return jnp.argmax(stored(scores), axis=0).astype(jnp.int32)
