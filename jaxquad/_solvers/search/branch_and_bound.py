"""Branch and bound: descents find points, and cells show that there is no better one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import largest, select
from jaxquad._problem import verdict
from jaxquad._problem.anchoring import anchor
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._problem.scaling import equilibrate
from jaxquad._problem.whitening import keep_on_bounds
from jaxquad._solvers.local import descent, interior_point, kkt
from jaxquad._solvers.local.descent import Minimum
from jaxquad._solvers.proofs import geometry, incumbent, relaxation
from jaxquad._solvers.proofs.relaxation import Cell, Goal
from jaxquad._solvers.proofs.window import Window, least_rise
from jaxquad._solvers.search import pool
from jaxquad._solvers.search.pool import Pool

# A stage has this many rounds of branching, each of which counts as so many steps.
ROUNDS, STEPS_PER_ROUND = 8, 8
# The stages between descents grow by this factor, as a descent costs about as much as a stage.
BACKOFF = 3
# Once no proof is possible, the search ends after this many descents that find nothing better.
PATIENCE = 8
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
        lambda state: _stage(task, size.batch, state),
        State(Minimum.none(problem), cells, least, zero, zero, zero, is_empty, zero),
    )


def _has_cells(problem: Problem) -> bool:
    """A chain of blocks has too many coordinates for cells to tell anything."""
    return not isinstance(problem.rows, Ramps)


def _stage(task: _Task, batch: int, state: State) -> State:
    problem, tol = task.problem, task.tol
    state = _improve(task, state)
    best, cells = state.best, state.pool
    record, cutoff, target = _levels(problem, best, tol)
    anchored = anchor(problem, jnp.where(best.is_feasible, best.witness.v, 0))

    # The best point's own multipliers prove it, once the cells left are near enough to it.
    window = Window.below(problem, record)
    has_overflowed = (cells.dropped < target) | (not _has_cells(problem))
    hull = select(has_overflowed, window, cells.hull(window, cutoff))
    proved = incumbent.bound(anchored, task.geometry, best.witness, hull, cutoff, tol)
    is_whole = has_overflowed | (state.stage == 0)
    proved = jnp.minimum(proved, jnp.where(is_whole, record, jnp.minimum(cutoff, cells.dropped)))
    least, steps = jnp.maximum(state.least, proved), state.steps

    if _has_cells(problem):
        multipliers = jnp.where(best.is_feasible, best.witness.multipliers, 0)
        slack = jnp.where(best.is_feasible, 0, tol)
        goal = Goal(anchored, task.geometry.extremes, cutoff, multipliers, slack)
        limit = jnp.minimum(steps + ROUNDS * STEPS_PER_ROUND, task.max_steps)
        cells, steps = loop(
            lambda now: (jnp.maximum(now[0].least(), least) < target) & (now[1] < limit),
            lambda now: (pool.branch(problem, goal, window, batch, now[0]), now[1] + STEPS_PER_ROUND),
            (cells, steps),
        )
        least = jnp.maximum(least, jnp.minimum(cells.least(), cells.dropped))

    # A point that is proved but not stationary gets one more descent, for its last digits.
    is_proved = (least >= target) & (best.is_stationary | (least == jnp.inf) | (state.least >= target))
    is_hopeless = state.setbacks >= (PATIENCE if _has_cells(problem) else 1)
    is_due = has_overflowed | ~best.is_stationary
    return state._replace(
        pool=cells,
        least=least,
        stage=state.stage + 1,
        next_descent=jnp.where(is_due, state.stage + 1, state.next_descent),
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


def _improve(task: _Task, state: State) -> State:
    """A descent from the lowest cell, if one is due."""
    is_due = state.stage >= state.next_descent

    def descend() -> Minimum:
        return _descend(task, state, state.pool.lowest(), jnp.where(is_due, task.max_steps, 0))

    found = if_any(is_due, descend, state.best)
    is_better = is_due & found.beats(state.best, task.problem, task.tol)
    return state._replace(
        best=select(is_better, found, state.best),
        next_descent=jnp.where(is_due, BACKOFF * jnp.maximum(state.stage, 1), state.next_descent),
        setbacks=jnp.where(is_better, 0, state.setbacks),
        steps=state.steps + jnp.where(is_due, found.steps, 0),
    )


def _descend(task: _Task, state: State, cell: Cell, max_steps: Array) -> Minimum:
    """The descent stays near the cell, so as not to end in the same place every time."""
    centered, origin = task.geometry.centered, task.geometry.origin
    is_first, max_steps = state.stage == 0, max_steps - state.steps
    only_polishes = is_first & jnp.isfinite(task.guess.v[0])
    middle, radius = relaxation.core(task.problem, cell.lower, cell.upper)
    # The lowest point of a cost is a corner that meets no demand.
    start = cell.point if task.problem.objective.slope is None else middle
    start = centered.clip(jnp.where(only_polishes, task.guess.v, start) - origin)
    problem, scaling = equilibrate(centered, start)
    v, radius = start / scaling.lengths, radius / scaling.lengths
    margin = radius + verdict.gap_tolerance(task.tol) * (1 + jnp.abs(v))
    lower = jnp.maximum((cell.lower - origin) / scaling.lengths - margin, problem.lower)
    upper = jnp.minimum((cell.upper - origin) / scaling.lengths + margin, problem.upper)

    swing = largest(margin * (problem.objective.gradient_size(v) + margin * problem.objective.diagonal()))
    barrier = BARRIER * jnp.where(is_first, ROWS_BOOST**problem.has_rows, jnp.minimum(swing, 1))
    clarity = descent.clarity(is_first | state.best.is_stationary, task.tol)
    estimate = interior_point.minimize(
        problem._replace(lower=lower, upper=upper),
        interior_point.Start(v, barrier, clarity),
        jnp.where(only_polishes, 0, max_steps),
    )
    on_face, multipliers = estimate.on_face
    is_own_bound = jnp.where(on_face < 0, lower == problem.lower, upper == problem.upper)
    on_face = kkt.Candidate(jnp.where(is_own_bound, on_face, estimate.candidate.v), multipliers)
    guess = kkt.Candidate(v, scaling.multipliers_after(task.guess.multipliers))
    estimate = estimate._replace(on_face=select(only_polishes, guess, on_face))
    found = descent.finish(problem, estimate, task.tol, max_steps).unscaled(scaling)

    def restored(v: Array) -> Array:
        return keep_on_bounds(v + origin, task.problem, v, centered)

    witness = found.witness._replace(v=restored(found.witness.v))
    return found._replace(point=restored(found.point), witness=witness)
