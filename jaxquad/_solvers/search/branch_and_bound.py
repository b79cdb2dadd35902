"""Branch and bound: descents find points, and cells show that there is no better one."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import select
from jaxquad._problem import verdict
from jaxquad._problem.anchoring import anchor
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._problem.scaling import equilibrate
from jaxquad._problem.whitening import keep_on_bounds
from jaxquad._solvers.local import descent, interior_point, kkt
from jaxquad._solvers.local.descent import Minimum
from jaxquad._solvers.proofs import geometry, incumbent, relaxation
from jaxquad._solvers.proofs.relaxation import Goal
from jaxquad._solvers.proofs.window import Window, least_rise
from jaxquad._solvers.search import pool
from jaxquad._solvers.search.pool import Pool

# A stage has this many rounds of branching, each of which counts as so many steps.
ROUNDS, STEPS_PER_ROUND = 4, 8
# The stages between descents grow by this factor, as a descent costs about as much as a stage.
BACKOFF = 4
# The first barrier, as a share of the objective's range over the cell.
BARRIER = 0.1
# A smaller trust region would take longer to leave than it saves.
LEAST_RADIUS = 2.0**-8
# Rows start out violated, and a first descent with so weak a barrier would crawl along them.
ROWS_BOOST = 10


class State(NamedTuple):
    best: Minimum  # Until one is feasible, the latest.
    pool: Pool
    least: Array  # A bound on the objective's rise; infinite if the set is empty.
    stage: Array
    next_descent: Array  # Its stage.
    setbacks: Array  # The descents in vain since no proof has been possible.
    is_done: Array
    steps: Array


class _Task(NamedTuple):
    problem: Problem
    geometry: geometry.Geometry
    guess: kkt.Candidate  # To polish in place of the first descent, unless it is NaN.
    tol: Array
    max_steps: Array


def search(
    problem: Problem, guess: kkt.Candidate, size: pool.Size, tol: Array, max_steps: Array
) -> State:
    task = _Task(problem, geometry.survey(problem), guess, tol, max_steps)
    zero, is_empty = jnp.zeros((), jnp.int32), task.geometry.is_empty
    least = jnp.where(is_empty, jnp.inf, least_rise(problem))
    cells = Pool.of(problem, size.capacity if _has_cells(problem) else 1)
    return loop(
        lambda state: ~state.is_done & (state.steps < max_steps),
        functools.partial(_stage, size),
        State(Minimum.none(problem), cells, least, zero, zero, zero, is_empty, zero),
        task,
    )


def _has_cells(problem: Problem) -> bool:
    """A chain of blocks has too many coordinates for cells to tell anything."""
    return not isinstance(problem.rows, Ramps)


def _stage(size: pool.Size, task: _Task, state: State) -> State:
    problem, tol = task.problem, task.tol
    is_due = state.stage >= state.next_descent
    state = _improve(task, is_due, state)
    best, cells = state.best, state.pool
    record, cutoff, target = _levels(problem, best, tol)
    anchored = anchor(problem, jnp.where(best.is_feasible, best.witness.v, 0))

    # The best point's own multipliers prove it, once the cells left are near enough to it.
    window = Window.below(problem, record)
    has_overflowed = (cells.dropped < target) | (not _has_cells(problem))
    hull = select(has_overflowed, window, cells.hull(problem, window, cutoff))
    proved = incumbent.bound(anchored, task.geometry, best.witness, hull, cutoff, is_due, tol)
    is_whole = has_overflowed | (state.stage == 0)
    proved = jnp.minimum(proved, jnp.where(is_whole, record, jnp.minimum(cutoff, cells.dropped)))
    least, steps = jnp.maximum(state.least, proved), state.steps

    if _has_cells(problem):
        multipliers = jnp.where(best.is_feasible, best.witness.multipliers, 0)
        slack = jnp.where(best.is_feasible, 0, tol)
        goal = Goal(anchored, task.geometry.extremes, cutoff, multipliers, slack)
        rounds = jnp.minimum(jnp.where(has_overflowed, 1, ROUNDS), task.max_steps - steps)
        rounds = jnp.where(least < target, rounds, 0).astype(steps.dtype)
        cells, rounds = pool.branch(size.batch, problem, goal, window, cells, target, rounds)
        steps += STEPS_PER_ROUND * rounds
        least = jnp.maximum(least, jnp.minimum(jnp.min(cells.bounds), cells.dropped))

    # A point that is proved but not stationary gets one more descent, for its last digits.
    is_proved = (least >= target) & (
        best.is_stationary | (least == jnp.inf) | (state.least >= target)
    )
    is_hopeless = state.setbacks >= (size.patience if _has_cells(problem) else 1)
    is_urgent = has_overflowed | ~best.is_stationary
    return state._replace(
        pool=cells,
        least=least,
        stage=state.stage + 1,
        next_descent=jnp.where(is_urgent, state.stage + 1, state.next_descent),
        setbacks=jnp.where(has_overflowed & best.is_stationary, state.setbacks + 1, 0),
        is_done=is_proved | is_hopeless,
        steps=steps,
    )


def _levels(problem: Problem, best: Minimum, tol: Array) -> tuple[Array, Array, Array]:
    """The objective's rise at the best point; that of a point worth finding; and a closed gap."""
    record = problem.objective.rise(problem.lowest(), best.point)
    # The gap is tight beside what the box leaves open, and not only beside a far start's distance.
    scale = jnp.minimum(record, jnp.abs(problem.objective.value(best.point)))
    allowed = verdict.allowed_gap(problem, best.point, scale, tol)
    record = jnp.where(best.is_feasible, record, jnp.inf)
    allowed = jnp.where(best.is_feasible, allowed, 0)
    return record, record - allowed / 2, record - allowed * 7 / 8


def _improve(task: _Task, is_due: Array, state: State) -> State:
    """A descent from the lowest cell, if one is due."""

    def descend() -> Minimum:
        return _descend(task, state, jnp.where(is_due, task.max_steps, 0))

    found = if_any(is_due, descend, state.best)
    is_better = is_due & found.beats(state.best, task.problem, task.tol)
    return state._replace(
        best=select(is_better, found, state.best),
        next_descent=jnp.where(is_due, BACKOFF * jnp.maximum(state.stage, 1), state.next_descent),
        setbacks=jnp.where(is_better, 0, state.setbacks),
        steps=state.steps + jnp.where(is_due, found.steps, 0),
    )


def _descend(task: _Task, state: State, max_steps: Array) -> Minimum:
    centered, origin = task.geometry.centered, task.geometry.origin
    is_first, max_steps = state.stage == 0, max_steps - state.steps
    only_polishes = is_first & jnp.isfinite(task.guess.v[0])
    cell = state.pool.cells(task.problem, jnp.argmin(state.pool.bounds)[None])
    middle, radius = relaxation.core(task.problem, cell.lower, cell.upper)
    # The lowest point of a cost is a corner that meets no demand.
    start = (cell.point if task.problem.objective.slope is None else middle)[:, 0]
    start = centered.clip(jnp.where(only_polishes, task.guess.v, start) - origin)
    problem, scaling = equilibrate(centered, start)
    v, radius = start / scaling.lengths, radius[:, 0] / scaling.lengths
    # The first descent has the whole box, and the others begin near their cells.
    radius = jnp.where(is_first, jnp.inf, 2 * radius + LEAST_RADIUS * (1 + jnp.abs(v)))
    barrier = BARRIER * jnp.where(is_first, ROWS_BOOST**problem.has_rows, jnp.ones_like(task.tol))
    start = interior_point.Start(
        v, barrier, descent.clarity(is_first | state.best.is_stationary, task.tol)
    )
    estimate = descent.within_trust_regions(
        problem, start, radius, jnp.where(only_polishes, 0, max_steps)
    )
    guess = kkt.Candidate(v, scaling.multipliers_after(task.guess.multipliers))
    estimate = estimate._replace(on_face=select(only_polishes, guess, estimate.on_face))
    found = descent.finish(problem, estimate, task.tol, max_steps).unscaled(scaling)

    def restored(v: Array) -> Array:
        return keep_on_bounds(v + origin, task.problem, v, centered)

    witness = found.witness._replace(v=restored(found.witness.v))
    return found._replace(point=restored(found.point), witness=witness)
