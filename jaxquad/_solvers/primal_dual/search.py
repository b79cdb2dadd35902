"""Local minima from several starts, until one is proved best or the set is proved empty."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import default_tolerance, epsilon, select
from jaxquad._problem import verdict
from jaxquad._problem.blocks import NO_BLOCKS
from jaxquad._problem.problem import Problem
from jaxquad._solvers.primal_dual import kkt, singular, starts
from jaxquad._solvers.primal_dual.attempt import Curvature, Finding, Plan, attempt
from jaxquad._solvers.primal_dual.context import Context
from jaxquad._solvers.primal_dual.singular import Restriction
from jaxquad._solvers.primal_dual.window import Window, least_rise

# The search ends after this many starts in a row that find nothing better.
PATIENCE = 10
# And after this many in all. Each costs more in many dimensions, and covers less of them.
STARTS, FEW_STARTS = 32, 12
# The steps that a spread start gets to reach the surface before the objective counts in full.
LEAD = 4
# The first barrier, as a share of the objective's range.
BARRIER = 0.1
# Rows start out violated, and a first descent with so weak a barrier would crawl along them. With
# quadrics it gets this many times as much; without, where no basin can be left, its square.
ROWS_BOOST = 10
# How small a slack or its multiplier must be, relatively, to tell which of the two vanishes.
CLEAR_ENOUGH = 1e-7


class Stage(enum.IntEnum):
    """The first starts. The later ones are spread over where a better point could be."""

    FAST_PATH = 0
    QUADRICS_ALONE = 1
    LOWEST_POINT = 2


class Incumbent(NamedTuple):
    """The best point so far; until one is feasible, the latest."""

    candidate: kkt.Candidate  # With multipliers for the rows of `singular.restrict` too.
    restriction: Restriction
    is_feasible: Array
    is_stationary: Array
    uncertainty: Array  # How much it may owe to violating the constraints within the tolerance.


class State(NamedTuple):
    best: Incumbent
    least: Array  # A bound on the objective's rise; infinite if the set is empty.
    number: Array  # Of the next start.
    last_number: Array
    endpoint: Array  # Of the latest attempt.
    suggestion: Restriction  # The latest one.
    is_suggested: Array  # Whether it is tried next.
    is_proved: Array
    is_done: Array
    steps: Array


def search(context: Context, first: Array, max_steps: Array) -> State:
    """Runs the starts from number `first` on."""
    problem, geometry = context.problem, context.geometry
    near, no = problem.clip(problem.lowest()), jnp.zeros((), bool)
    none, zero = Restriction.on(jnp.zeros_like(near, bool)), jnp.zeros_like(near[0])
    is_answer = jnp.all(problem.violations(problem.constraints(near).values) == 0)
    is_answer &= jnp.all(near == problem.lowest())
    is_empty = no if geometry is None else jnp.any(geometry.is_empty)
    best = Incumbent(
        _padded(problem, kkt.Candidate.at(problem, near)), none, is_answer, is_answer, zero
    )
    least = jnp.where(is_empty, jnp.inf, least_rise(problem))
    last = jnp.asarray(_last_number(problem, Stage.LOWEST_POINT.value), jnp.int32)
    state = State(
        best, least, first, last, near, none, no, no, is_answer | is_empty, jnp.zeros_like(first)
    )
    return loop(
        lambda state: ~state.is_done & (state.steps < max_steps),
        lambda state: _step(context, max_steps, state),
        state,
    )


def _last_number(problem: Problem, number: Array | int) -> Array:
    """The start that ends the search, unless one after `number` finds a better point."""
    # A convex problem has one local minimum; a second start is for when the first breaks down.
    count = (
        2
        if not problem.blocks.count
        else STARTS
        if len(problem.x) <= starts.FEW_COORDINATES
        else FEW_STARTS
    )
    return jnp.minimum(number + PATIENCE, Stage.LOWEST_POINT.value + count)


def _padded(problem: Problem, candidate: kkt.Candidate) -> kkt.Candidate:
    return candidate._replace(
        multipliers=jnp.pad(candidate.multipliers, (0, singular.added_rows(problem)))
    )


def _step(context: Context, max_steps: Array, state: State) -> State:
    problem, tol = context.problem, context.tol
    plan, restriction = _plan(context, max_steps, state)
    finding = _attempt_on(context, restriction, plan)
    found = _as_incumbent(problem, restriction, finding, tol)
    suggestion, is_suggested = _suggest(context, state, finding, plan)
    is_proof = finding.is_proved & ~state.best.restriction.is_any
    is_better = is_proof | _is_better(problem, found, state.best, tol)
    best, least = select(is_better, found, state.best), jnp.maximum(state.least, finding.least)

    # A bound from elsewhere ends the search only if it is tight beside what the box leaves open.
    v = best.candidate.v
    is_closed = verdict.is_gap_closed(
        problem, v, least, problem.objective.rise(problem.lowest(), v), tol
    )
    is_closed &= best.is_stationary & (state.number >= Stage.LOWEST_POINT.value)
    is_proved = state.is_proved | finding.is_proved
    is_done = ((is_proved | is_closed) & ~is_suggested) | (least == jnp.inf) | plan.is_last
    last_number = jnp.where(
        is_better | ~best.is_stationary, _last_number(problem, state.number + 1), state.last_number
    )

    number = jnp.where(state.is_suggested, state.number, state.number + 1)
    steps = state.steps + finding.steps
    return State(
        best,
        least,
        number,
        last_number,
        finding.candidate.v,
        suggestion,
        is_suggested,
        is_proved,
        is_done,
        steps,
    )


def _plan(context: Context, max_steps: Array, state: State) -> tuple[Plan, Restriction]:
    """What to try next: a suggested restriction, a last look at the best point, or a new start."""
    problem, best, number = context.problem, state.best, state.number
    record = problem.objective.rise(problem.lowest(), best.candidate.v)
    record = jnp.where(best.is_feasible, record, jnp.inf)
    window, zero = Window.below(problem, record), jnp.zeros_like(record)
    barrier = BARRIER * jnp.clip(record, float(jnp.finfo(record.dtype).tiny) ** 0.5, 1)

    is_spread = number > Stage.LOWEST_POINT.value
    # Without quadrics, the second start goes on from where the first broke down.
    v = starts.spread(problem, window, number) if problem.blocks.count else state.endpoint
    if problem.has_rows:
        boost = ROWS_BOOST if problem.blocks.count else ROWS_BOOST**2
        barrier = jnp.where(number == Stage.LOWEST_POINT.value, boost * barrier, barrier)
    start = kkt.Candidate.at(problem, jnp.where(is_spread, v, starts.first(problem)))
    is_guess = number < Stage.LOWEST_POINT.value
    start = select(is_guess, select(number == Stage.FAST_PATH.value, *context.guesses), start)
    if problem.is_quadric_in_box:
        crossing = starts.best_crossing(problem, window, number)
        is_promising = is_spread & (
            crossing.rise < record * (1 - verdict.gap_tolerance(context.tol))
        )
        start = select(is_promising, crossing.candidate, start)
        # By turns it is polished as it is, and descended from.
        is_guess |= is_promising & (number % 2 == 1)
        barrier = jnp.where(
            is_promising, jnp.minimum(barrier, BARRIER**2 * crossing.rise / len(v)), barrier
        )
        is_spread &= ~is_promising
    start, barrier = _padded(problem, start), jnp.where(is_guess, zero, barrier)

    is_last = (number >= state.last_number) & ~state.is_suggested
    start = select(is_last, best.candidate, start)
    start = start._replace(v=jnp.where(state.is_suggested, state.endpoint, start.v))
    barrier = jnp.where(state.is_suggested, BARRIER, jnp.where(is_last, zero, barrier))
    restriction = select(is_last, best.restriction, _flats(context, number))
    restriction = select(state.is_suggested, state.suggestion, restriction)
    lead = jnp.where(is_spread & ~state.is_suggested, LEAD, 0)
    # A start outside a polytope says little about where to go in it, but a direction does.
    pull = barrier * starts.pull(problem, number)
    # A projection that lies outside the box gives a bound, but no point.
    is_outside = (barrier == 0) & jnp.any(problem.clip(start.v) != start.v)
    steps = jnp.where(is_outside, 0, max_steps - state.steps)
    holder = jnp.where(best.is_stationary & ~best.restriction.is_any, best.candidate.v, jnp.nan)
    # Most active sets are clear long before the last digit, so the first descent stops early.
    is_first = (number == Stage.LOWEST_POINT.value) | best.is_stationary
    clarity = jnp.maximum(
        jnp.where(is_first, zero + CLEAR_ENOUGH, 0), default_tolerance(zero.dtype)
    )
    return Plan(start, barrier, lead, pull, clarity, steps, record, holder, is_last), restriction


def _flats(context: Context, number: Array) -> Restriction:
    """The restriction to the flats. One that rounding leaves in doubt is taken by turns."""
    problem, geometry = context.problem, context.geometry
    if geometry is None:
        return Restriction.on(jnp.zeros_like(problem.x, bool))
    return Restriction.on(
        problem.blocks.spread(geometry.is_flat & (geometry.is_exact | (number % 2 == 0)))
    )


def _suggest(
    context: Context, state: State, finding: Finding, plan: Plan
) -> tuple[Restriction, Array]:
    """The singular points to try after an attempt, and whether they are new."""
    problem, geometry = context.problem, context.geometry
    if geometry is None:
        return state.suggestion, state.is_suggested
    v = finding.candidate.v
    suggestion = singular.suggested_at(
        problem, v, geometry.has_apex, jnp.asarray(default_tolerance(v.dtype), v.dtype)
    )
    # The apex of a single cone is always worth a try, wherever the first descent ended.
    is_first = (state.number == Stage.LOWEST_POINT.value) & (problem.blocks.count == 1)
    is_first &= ~finding.is_proved
    is_whole = problem.blocks.spread(geometry.is_flat | (is_first & geometry.has_apex))
    suggestion = select(is_whole, Restriction.on(is_whole), suggestion)
    is_new = (
        suggestion.is_any
        & ~suggestion.equals(state.suggestion)
        & ((plan.barrier > 0) | finding.is_feasible)
    )
    is_new &= ~state.is_suggested & ~suggestion.equals(_flats(context, state.number))
    return select(is_new, suggestion, state.suggestion), is_new


def _attempt_on(context: Context, restriction: Restriction, plan: Plan) -> Finding:
    """`attempt` on the restricted problem, with only those bounds that hold for the whole one."""
    problem, geometry, curvature, _, tol = context
    if geometry is None:
        return attempt(problem, curvature, plan, tol)
    restricted, is_replaced = (
        singular.restrict(problem, restriction),
        singular.is_replaced(problem, restriction),
    )
    offset = problem.objective.rise(problem.lowest(), restricted.lowest())
    plan = plan._replace(record=plan.record - offset)
    if problem.is_quadric_in_box and singular.added_rows(problem):
        finding = _attempt_with_or_without_rows(context, restricted, restriction.is_any, plan)
    else:
        assert curvature.extremes is not None
        extremes = jnp.where(problem.blocks.spread(is_replaced)[None], 0, curvature.extremes)
        finding = attempt(
            restricted,
            curvature._replace(
                extremes=extremes, has_apex=curvature.has_apex & ~restriction.is_any
            ),
            plan,
            tol,
        )
    is_whole_set = jnp.all(~is_replaced | (geometry.is_flat & geometry.is_exact))
    # A singular point must be on the quadric to rounding: the tolerance would move it much further.
    values, sizes = (
        a.values[: len(is_replaced)]
        for a in (problem.constraints(finding.candidate.v), problem.terms(finding.candidate.v))
    )
    is_on = jnp.all(~is_replaced | (jnp.abs(values) <= verdict.rounding(tol) * sizes))
    return finding._replace(
        is_feasible=finding.is_feasible & is_on,
        is_stationary=finding.is_stationary & is_on,
        least=jnp.where(
            is_whole_set, finding.least + offset * (1 - verdict.rounding(tol)), -jnp.inf
        ),
        is_proved=finding.is_proved & is_whole_set & is_on,
    )


def _attempt_with_or_without_rows(
    context: Context, restricted: Problem, is_restricted: Array, plan: Plan
) -> Finding:
    """For a dense quadric in a box, the rows of a restriction would slow every attempt."""
    problem, _, curvature, _, tol = context
    v, multipliers = plan.start

    def on_rows() -> Finding:
        own = plan._replace(
            start=kkt.Candidate(v, multipliers[1:]),
            max_steps=plan.max_steps * is_restricted.astype(jnp.int32),
        )
        flat = restricted._replace(blocks=NO_BLOCKS)
        finding = attempt(flat, Curvature.unknown(flat), own, tol)
        return finding._replace(
            candidate=finding.candidate._replace(
                multipliers=jnp.pad(finding.candidate.multipliers, (1, 0))
            )
        )

    own = plan._replace(
        start=kkt.Candidate(v, multipliers[:1]),
        max_steps=jnp.where(is_restricted, 0, plan.max_steps),
    )
    finding = attempt(problem, curvature, own, tol)
    finding = finding._replace(candidate=_padded(problem, finding.candidate))
    return select(is_restricted, if_any(is_restricted, on_rows, finding), finding)


def _as_incumbent(
    problem: Problem, restriction: Restriction, finding: Finding, tol: Array
) -> Incumbent:
    v, multipliers = finding.candidate
    values, sizes = problem.constraints(v).values, problem.terms(v).values
    # Near a tangency, a violation gains twice its product with the multiplier; this is twice that.
    owed = 4 * jnp.sum(
        jnp.abs(multipliers[: len(values)]) * (jnp.abs(values) + epsilon(tol.dtype) * sizes)
    )
    return Incumbent(
        finding.candidate, restriction, finding.is_feasible, finding.is_stationary, owed
    )


def _is_better(problem: Problem, new: Incumbent, old: Incumbent, tol: Array) -> Array:
    v, before = new.candidate.v, old.candidate.v
    change = problem.objective.rise(before, v) + new.uncertainty - old.uncertainty
    # A tie goes to the earlier start, so that rounding does not choose.
    noise = tol * jnp.sum(jnp.where(v == before, 0, jnp.abs(problem.objective.gradient(v) * v)))
    is_lower = change < -noise - jnp.minimum(new.uncertainty, old.uncertainty)
    is_as_sound = new.is_feasible & (new.is_stationary == old.is_stationary)
    return ~old.is_feasible | (new.is_stationary & ~old.is_stationary) | (is_as_sound & is_lower)
