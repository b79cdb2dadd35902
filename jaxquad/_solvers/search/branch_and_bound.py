"""Branch and bound: descents find points, and cells show that there is no better one."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import epsilon, select
from jaxquad._problem import verdict
from jaxquad._problem.anchoring import Anchored, anchor
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._problem.scaling import equilibrate
from jaxquad._problem.whitening import keep_on_bounds
from jaxquad._solvers.local import descent, interior_point, kkt, tangents
from jaxquad._solvers.local.descent import Minimum
from jaxquad._solvers.proofs import duality, geometry, incumbent
from jaxquad._solvers.proofs.relaxation import Goal
from jaxquad._solvers.proofs.window import Window, least_rise
from jaxquad._solvers.search import convex_start, pool, starts
from jaxquad._solvers.search.pool import Pool
from jaxquad._tolerances import flush_tiny

# A stage has this many rounds of branching.
ROUNDS = 4
# The stages between descents grow by this factor, as a descent costs about as much as a stage.
BACKOFF = 4
# This many descents that fail use up as much patience as one that converges to no better a point.
FAILURES = 4
# The first barrier, as a share of the objective's range over the cell.
BARRIER = 0.1
# Rows start out violated, and a first descent with so weak a barrier would crawl along them.
ROWS_BOOST = 10


class State(NamedTuple):
    best: Minimum  # Until one is feasible, the latest.
    pool: Pool
    least: Array  # A bound on the objective's rise; infinite if the set is empty.
    stage: Array
    next_descent: Array  # Its stage.
    setbacks: Array  # Counts the descents that have found nothing better since the pool overflowed.
    is_done: Array
    steps: Array


class _Task(NamedTuple):
    problem: Problem
    geometry: geometry.Geometry
    guess: kkt.Candidate  # To polish in place of the first descent, unless it is NaN.
    tol: Array
    max_steps: Array


class _Levels(NamedTuple):
    """Rises of the objective; infinite until a point is feasible."""

    record: Array  # At the best point.
    cutoff: Array  # A point is worth finding only below this.
    target: Array  # A bound that reaches this closes the gap.


class _Stage(NamedTuple):
    """What follows from the best point."""

    anchored: Anchored
    levels: _Levels
    window: Window
    # Whether the pool has dropped a cell that may hold a better point, so that cutting is given up.
    has_overflowed: Array


def search(
    problem: Problem, guess: kkt.Candidate, size: pool.Size, tol: Array, max_steps: Array
) -> State:
    """The best point and bound within `max_steps`. It starts from `guess`, unless that is NaN."""
    analyses = geometry.analyses_of(problem)
    beginning = convex_start.choose(problem, analyses, guess, tol, max_steps)
    task = _Task(problem, geometry.survey(problem, analyses), beginning.guess, tol, max_steps)
    zero, is_empty = jnp.zeros((), jnp.int32), task.geometry.is_empty
    least = jnp.where(is_empty, jnp.inf, least_rise(problem))
    cells = Pool.of(problem, size.capacity if has_cells(problem) else 1)
    return loop(
        lambda state: ~state.is_done & (state.steps < max_steps),
        functools.partial(_stage, size),
        State(beginning.best, cells, least, zero, zero, zero, is_empty, zero),
        task,
    )


def has_cells(problem: Problem) -> bool:
    """A chain of blocks has too many coordinates for cells to tell anything."""
    return not isinstance(problem.rows, Ramps)


def _stage(size: pool.Size, task: _Task, before: State) -> State:
    problem, is_due = task.problem, before.stage >= before.next_descent
    state = _improve(task, is_due, before)
    best, levels = state.best, _levels(problem, state.best, task.tol)
    anchored = anchor(problem, jnp.where(best.is_feasible, best.witness.v, 0))
    has_overflowed = state.pool.dropped < levels.target
    if size.is_thorough:
        has_overflowed &= state.pool.dropped <= jnp.min(state.pool.bounds)
    has_overflowed |= not has_cells(problem)
    now = _Stage(anchored, levels, Window.below(problem, levels.record), has_overflowed)
    state = _certify(task, now, is_due, state)
    if has_cells(problem):
        state = _branch(size, task, now, state)

    # A point that is proved but not stationary gets one more descent, for its last digits.
    is_final = best.is_stationary | (state.least == jnp.inf) | (before.least >= levels.target)
    setbacks = jnp.where(has_overflowed & best.is_stationary, state.setbacks, 0)
    is_hopeless = (
        setbacks >= FAILURES * size.patience
        if has_cells(problem)
        else best.is_stationary | (state.stage > 0)
    )
    is_urgent = has_overflowed | ~best.is_stationary
    return state._replace(
        stage=state.stage + 1,
        next_descent=jnp.where(is_urgent, state.stage + 1, state.next_descent),
        setbacks=setbacks,
        is_done=((state.least >= levels.target) & is_final) | is_hopeless,
    )


def _levels(problem: Problem, best: Minimum, tol: Array) -> _Levels:
    record = problem.objective.rise(problem.lowest(), best.point)
    # For a start far outside the box, a gap relative to the distance would accept any point of the
    # box. So the gap is also relative to the rise within the box.
    scale = jnp.minimum(record, jnp.abs(problem.objective.value(best.point)))
    allowed = jnp.where(best.is_feasible, verdict.allowed_gap(problem, best.point, scale, tol), 0)
    record = jnp.where(best.is_feasible, record, jnp.inf)
    return _Levels(record, record - allowed / 2, record - allowed * 7 / 8)


def _improve(task: _Task, is_due: Array, state: State) -> State:
    """A descent from the lowest cell, if one is due."""
    max_steps = jnp.where(is_due, task.max_steps - state.steps, 0)
    found = if_any(is_due, lambda: _descend(task, state, max_steps), state.best)
    # A descent that has failed says less about what is left to find.
    setback = jnp.where(found.is_stationary, FAILURES, 1).astype(jnp.int32)
    is_better = is_due & found.beats(state.best, task.problem, task.tol)
    # After a failure, the next stage tries another way.
    tries_again = ~found.is_stationary & (state.stage % 2 == 0)
    later = jnp.where(tries_again, state.stage + 1, BACKOFF * jnp.maximum(state.stage, 1))
    # At a singular point even the multiplier's sign is a guess, so each visit tries its own.
    witness = select(found.revisits(state.best, task.tol), found.witness, state.best.witness)
    return state._replace(
        best=select(is_better, found, state.best._replace(witness=witness)),
        next_descent=jnp.where(is_due, later, state.next_descent),
        setbacks=jnp.where(is_better, 0, state.setbacks + jnp.where(is_due, setback, 0)),
        steps=state.steps + jnp.where(is_due, found.steps, 0),
    )


def _certify(task: _Task, now: _Stage, is_thorough: Array, state: State) -> State:
    """The best point's own multipliers prove it, once the cells left are near enough to it."""
    anchored, (record, cutoff, _), window, has_overflowed = now
    is_whole = has_overflowed | (state.stage == 0)
    window = select(is_whole, window, state.pool.hull(task.problem, window, cutoff))
    within = incumbent.bound(
        anchored, task.geometry, state.best.witness, window, cutoff, is_thorough, task.tol
    )
    beyond = jnp.where(is_whole, record, jnp.minimum(cutoff, state.pool.dropped))
    least = jnp.maximum(state.least, jnp.minimum(within, beyond))
    if task.problem.blocks.has_factor.any():  # Those bounds square a norm, and fail for a thin one.
        witness = state.best.witness
        planes = tangents.at(task.problem, witness, tangents.duals_of(task.problem, witness))
        least = jnp.maximum(least, duality.bound(task.problem, witness, planes))
    return state._replace(least=least)


def _branch(size: pool.Size, task: _Task, now: _Stage, state: State) -> State:
    """Some rounds of cutting. After an overflow, one: it only moves the next descent's start."""
    (anchored, levels, window, has_overflowed), is_feasible = now, state.best.is_feasible
    multipliers = jnp.where(is_feasible, state.best.witness.multipliers, 0)
    # A set that is empty only by rounding has points that count as feasible. With the whole
    # tolerance, the cells would gather where the checker just refuses them.
    slack = jnp.where(is_feasible, 0, task.tol / 4)
    goal = Goal(anchored, task.geometry.extremes, levels.cutoff, multipliers, slack)
    most = jnp.clip(task.max_steps - state.steps, 0, jnp.where(has_overflowed, 1, ROUNDS))
    most = jnp.where(state.least < levels.target, most, 0)
    cells, rounds = pool.branch(
        size.batch, task.problem, goal, window, state.pool, levels.target, most
    )
    return state._replace(
        pool=cells,
        least=jnp.maximum(state.least, jnp.minimum(jnp.min(cells.bounds), cells.dropped)),
        steps=state.steps + pool.STEPS_PER_ROUND * rounds,
    )


def _descend(task: _Task, state: State, max_steps: Array) -> Minimum:
    """The first descent has the whole box. The others begin within reach of their cells."""
    (centered, origin, *_), tol, is_first = task.geometry, task.tol, state.stage == 0
    start = starts.choose(task.problem, task.guess, state.pool, state.stage, state.best.is_feasible)
    v = centered.clip(start.candidate.v - origin)
    # On a flat nothing has a size, so there the cell cannot set the units.
    is_vanishing = start.is_pinned | (jnp.abs(v) < epsilon(tol.dtype))
    problem, scaling = equilibrate(centered, jnp.where(is_vanishing, centered.lowest(), v))
    v, radius = v / scaling.lengths, start.radius / scaling.lengths

    radius = jnp.where(is_first, jnp.inf, starts.trust_radius(problem, v, radius))
    barrier = BARRIER * jnp.where(is_first, ROWS_BOOST**problem.has_rows, jnp.ones_like(tol))
    clarity = descent.clarity(is_first | state.best.is_stationary, tol)
    estimate = descent.within_trust_regions(
        problem,
        interior_point.Start(v, barrier, clarity),
        jnp.where(start.is_pinned, 0, radius),
        jnp.where(start.only_polishes, 0, max_steps),
    )
    guess = kkt.Candidate(v, scaling.multipliers_after(start.candidate.multipliers))
    estimate = estimate._replace(on_face=select(start.only_polishes, guess, estimate.on_face))
    found = descent.finish(problem, estimate, tol, max_steps).unscaled(scaling)

    point, v = (
        keep_on_bounds(flush_tiny(a) + origin, task.problem, a, centered)
        for a in (found.point, found.witness.v)
    )
    return found._replace(point=point, witness=found.witness._replace(v=v))
