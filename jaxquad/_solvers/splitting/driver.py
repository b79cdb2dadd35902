"""The loop that every splitting method runs on: stopping, freezing and restarting."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import if_any, scan_while
from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.tiling import differentiably_tiled
from jaxquad._numerics import select, unit_of, with_value
from jaxquad._problem.blocks import NO_BLOCKS
from jaxquad._problem.outcome import Effort, Method, Outcome, joint_status
from jaxquad._problem.problem import Problem
from jaxquad._problem.whitening import Whitening
from jaxquad._sets.intersection import Intersection
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._solvers import exact, quasi, route
from jaxquad._solvers.splitting import stopping
from jaxquad._solvers.splitting.restart import MAX_RESTARTS, reflect
from jaxquad._tolerances import tolerance

MAX_STEPS = 2000
# A step counts as progress if it brings the gap below this fraction of the last such gap.
PROGRESS = 0.99
# Statuses that only the loop sees.
RUNNING, MISSED = -1, -2

Projector = Callable[[Array], Array]


class Iterate(NamedTuple):
    x: Array  # What the next step starts from.
    y: Array  # On the side of the convex set.
    z: Array  # On the quadric.


class _State(NamedTuple):
    iterate: Iterate
    point: Array  # What stopping here would return.
    status: Array
    steps: Array
    best_gap: Array
    idle_steps: Array
    restarts: Array


class Path(NamedTuple):
    iterate: Iterate
    point: Array


class _Context(NamedTuple):
    """What stays the same from step to step."""

    problem: Problem
    tol: Array
    aims: Any  # For the quasi-projections, if the method uses them.
    quadrics: Any  # For the exact projections, once they are needed.


@dataclasses.dataclass(frozen=True)
class Splitting(Method):
    """A method that seeks a point of an intersection by projecting onto each set alone."""

    restart: bool = dataclasses.field(default=True, kw_only=True)
    _region: ClassVar = Intersection
    _region_in_words: ClassVar = "an intersection such as `Q & box`"
    _patience: ClassVar[int]  # Steps without progress that count as being stuck.

    @property
    def _direction(self) -> str | None:
        """The line of the quasi-projection; `None` for the exact projection."""
        return None

    def _init(self, x: Array) -> Iterate:
        raise NotImplementedError

    def _step(self, iterate: Iterate, onto_convex: Projector, onto_quadric: Projector) -> Iterate:
        raise NotImplementedError

    def _solve(self, problem: Problem, tol: Array | None, max_steps: int | None) -> Outcome:
        whitening = Whitening.of(problem)
        outcome = self._iterate(whitening.problem, tol, max_steps or MAX_STEPS)
        return restore(whitening, outcome)

    def _is_turned(self, problem: Problem) -> bool:
        return problem.objective.metric is not None

    def _iterate(self, problem: Problem, tol: Array | None, limit: int) -> Outcome:
        @differentiably_tiled
        def run(context: _Context, state: _State) -> _State:
            advance = functools.partial(_advance, self, context, limit)
            return scan_while(lambda state: state.status == RUNNING, advance, state, limit)

        def run_exactly(state: _State) -> _State:
            resumed = jnp.where(state.status == MISSED, RUNNING, state.status)
            needed = None if self._direction is None else state.status == MISSED
            return run(_diagonalized(context, problem, needed), state._replace(status=resumed))

        context, state = _begin(self, problem, tol)
        if self._direction is None:
            return _outcome(problem, run_exactly(state))
        # An entry whose line misses waits, so the eigendecomposition runs once or never.
        state = run(context, state)
        state = if_any(state.status == MISSED, lambda: run_exactly(state), state)
        return _outcome(problem, state)


def restore(whitening: Whitening, outcome: Outcome) -> Outcome:
    """The outcome in the given coordinates."""
    restored = outcome._replace(point=whitening.restore_point(outcome.point))
    if whitening.original.objective.metric is None:
        return restored
    # A metric's whitening rounds the set, so only the given quadric can be proved empty.
    seems_empty = outcome.lower_bound == jnp.inf

    def is_empty() -> Array:
        blocks = lax.stop_gradient(whitening.original.blocks)
        return seems_empty & jnp.any(blocks.map(lambda form: exact.prepare(form).is_empty))

    is_proved = if_any(seems_empty, is_empty, seems_empty)
    return restored._replace(
        lower_bound=jnp.where(is_proved, outcome.lower_bound, 0),
        failure=jnp.where(seems_empty, Status.STALLED.value, outcome.failure),
    )


def record(
    method: Splitting, problem: Problem, tol: Array | None, steps: int
) -> tuple[Outcome, Path]:
    """The outcome, and the iterate after each of `steps` steps."""
    context, state = _begin(method, problem, tol)
    advance = functools.partial(_advance, method, _diagonalized(context, problem), steps)

    def step(state: _State, _: None) -> tuple[_State, Path]:
        state = if_any(state.status == RUNNING, lambda: advance(state), state)
        return state, Path(state.iterate, state.point)

    state, iterates = lax.scan(step, state, length=steps)
    return _outcome(problem, state), iterates


def _begin(method: Splitting, problem: Problem, tol: Array | None) -> tuple[_Context, _State]:
    dtype, direction, blocks = problem.x.dtype, method._direction, problem.blocks
    aims = direction and blocks.prepare(functools.partial(quasi.prepare, direction=direction))
    tol = tolerance(tol, dtype)
    blocks = blocks.transform(lambda form: form.normalized())
    zero = jnp.zeros((), jnp.int32)
    rows = problem.rows.times(
        1 / unit_of(problem.rows.map(jnp.abs).apply(jnp.ones_like(problem.x)))
    )
    state = _State(
        method._init(problem.x),
        problem.clip(problem.x),
        zero + RUNNING,
        zero,
        tol * jnp.inf,
        zero,
        zero,
    )
    return _Context(problem._replace(blocks=blocks, rows=rows), tol, aims, None), vary_alike(state)


def _diagonalized(context: _Context, problem: Problem, needed: Array | None = None) -> _Context:
    quadrics = problem.blocks.prepare(lambda form: exact.prepare(form.diagonalized(needed)))
    return context._replace(quadrics=quadrics)


def _outcome(problem: Problem, state: _State) -> Outcome:
    return Outcome.unproved(state.point, problem.blocks.count, state.steps, state.status)


def _take_step(
    method: Splitting, context: _Context, iterate: Iterate
) -> tuple[Iterate, Array, Array]:
    """The next iterate, the step's projection onto the convex set, and a status."""
    projections: list[tuple[Array, Array]] = []

    def noted(project: Callable[[_Context, Array], tuple[Array, Array]]) -> Projector:
        def projector(v: Array) -> Array:
            projections.append(project(context, v))
            return projections[-1][0]

        return projector

    iterate = method._step(iterate, noted(_onto_convex), noted(_onto_quadric))
    (on_convex, first), (_, second) = projections
    return iterate, on_convex, first_failure(first, second)


def _advance(method: Splitting, context: _Context, limit: int, state: _State) -> _State:
    problem, steps = context.problem, state.steps + 1
    iterate, on_convex, failure = _take_step(method, context, state.iterate)
    evidence = (problem, iterate.z, on_convex, state.idle_steps > 0, context.tol)
    measure = stopping.measure(*lax.stop_gradient(evidence))
    gap, point = measure.gap, with_value(problem.clip(iterate.z), measure.point)

    has_progressed = gap < PROGRESS * state.best_gap
    idle_steps = jnp.where(has_progressed, 0, state.idle_steps + 1)
    is_stuck = idle_steps >= method._patience
    # No restart if only rounding keeps the point from being feasible.
    is_trapped = is_stuck & ~measure.is_near
    restarts = is_trapped & (state.restarts < MAX_RESTARTS) & method.restart

    status = jnp.where(steps >= limit, Status.MAX_STEPS.value, RUNNING)
    status = first_failure(
        status_if(is_stuck & ~restarts, Status.STALLED), status.astype(jnp.int32)
    )
    status = jnp.where(measure.is_feasible, Status.SUCCESS.value, status)
    restarts &= (status == RUNNING) & (state.status == RUNNING)
    if method.restart:
        x = if_any(restarts, lambda: reflect(problem, iterate.z, state.restarts), iterate.x)
        iterate = iterate._replace(x=jnp.where(restarts, x, iterate.x))

    best_gap = jnp.where(restarts, jnp.inf, jnp.where(has_progressed, gap, state.best_gap))
    moved = _State(
        iterate,
        point,
        status,
        steps,
        best_gap,
        idle_steps,
        state.restarts + restarts.astype(jnp.int32),
    )
    moved = select(failure == 0, moved, state._replace(status=failure))
    return select(state.status == RUNNING, moved, state)


def _onto_convex(context: _Context, v: Array) -> tuple[Array, Array]:
    if not context.problem.has_rows:
        return context.problem.clip(v), jnp.zeros((), jnp.int32)
    outcome = route.solve(context.problem.at(v)._replace(blocks=NO_BLOCKS), None, None, Effort())
    return outcome.point, outcome.progress()


def _onto_quadric(context: _Context, v: Array) -> tuple[Array, Array]:
    blocks = context.problem.blocks
    if context.aims is None:
        outcome = blocks.map(
            functools.partial(exact.solve, needs_proof=False), v, items=context.quadrics
        )
        return outcome.point, joint_status(outcome.progress())
    if context.quadrics is None:
        point, hits = blocks.map(quasi.follow, v, items=context.aims)
        return point, jnp.where(jnp.all(hits), 0, MISSED).astype(jnp.int32)

    def follow_or_fall_back(both: tuple[quasi.Aim, exact.Prepared], v: Array) -> Any:
        return quasi.follow_or_fall_back(both[0], lambda _: both[1], v)

    point, status = blocks.map(follow_or_fall_back, v, items=[*zip(context.aims, context.quadrics)])
    return point, joint_status(status)
