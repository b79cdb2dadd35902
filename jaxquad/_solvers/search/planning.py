"""What the search tries next: a new start, a suggested restriction, or a last look at the best."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import default_tolerance, select
from jaxquad._problem import verdict
from jaxquad._solvers.local import interior_point, kkt
from jaxquad._solvers.local.descent import CLEAR_ENOUGH
from jaxquad._solvers.proofs.window import Window
from jaxquad._solvers.search import singular, starts
from jaxquad._solvers.search.attempt import Finding, Plan
from jaxquad._solvers.search.context import Context
from jaxquad._solvers.search.history import History, Stage
from jaxquad._solvers.search.singular import Restriction

# The steps that a spread start gets to reach the surface before the objective counts.
LEAD = 4
# The first barrier, as a share of the objective's range.
BARRIER = 0.1
# Rows start out violated, and a first descent with so weak a barrier would crawl along them.
ROWS_BOOST = 10


class _Start(NamedTuple):
    candidate: kkt.Candidate
    barrier: Array  # 0 if it is only to be polished.
    has_lead: Array


def plan_next(context: Context, max_steps: Array, history: History) -> tuple[Plan, Restriction]:
    problem, best, is_suggested = context.problem, history.best, history.is_suggested
    record = problem.objective.rise(problem.lowest(), best.candidate.v)
    record = jnp.where(best.is_feasible, record, jnp.inf)
    zero, no = jnp.zeros_like(record), jnp.zeros_like(is_suggested)

    is_last = (history.number >= history.last_number) & ~is_suggested
    new = _new_start(context, history, record), flats(context, history)
    again = _Start(best.candidate, zero, no), best.restriction
    onward = (
        _Start(best.candidate._replace(v=history.endpoint), zero + BARRIER, no),
        history.suggestion,
    )
    start, restriction = select(is_suggested, onward, select(is_last, again, new))

    # Most active sets are clear long before the last digit. Only a failure asks for them all.
    is_routine = (history.number == Stage.LOWEST_POINT.value) | best.is_stationary
    is_regular, v = ~restriction.is_any, start.candidate.v
    steering = interior_point.Steering(
        lead=jnp.where(start.has_lead, LEAD, 0),
        # A start outside a polytope says little about where to go in it, but a direction does.
        pull=start.barrier * starts.pull(problem, history.number),
        has_apex=context.has_apex & is_regular,
        # A singular point may win without being lower: see `Incumbent.uncertainty`.
        record=jnp.where(is_regular, record, jnp.inf),
        holder=jnp.where(
            best.is_stationary & ~best.restriction.is_any & is_regular, best.candidate.v, jnp.nan
        ),
    )
    clarity = jnp.maximum(jnp.where(is_routine, CLEAR_ENOUGH, zero), default_tolerance(v.dtype))
    descent = interior_point.Start(v, start.barrier, clarity, steering)
    # A projection that lies outside the box gives a bound, but no point.
    is_outside = (start.barrier == 0) & jnp.any(problem.clip(v) != v)
    steps = jnp.where(is_outside, 0, max_steps - history.steps)
    return Plan(descent, start.candidate.multipliers, steps, record, is_last), restriction


def _new_start(context: Context, history: History, record: Array) -> _Start:
    problem, number = context.problem, history.number
    window, is_spread = Window.below(problem, record), number > Stage.LOWEST_POINT.value
    barrier = BARRIER * jnp.clip(record, float(jnp.finfo(record.dtype).tiny) ** 0.5, 1)
    if problem.has_rows:
        barrier = jnp.where(is_spread, barrier, ROWS_BOOST * barrier)
    v = starts.spread(problem, window, number)
    start = _Start(
        kkt.Candidate.at(problem, jnp.where(is_spread, v, starts.first(problem))),
        barrier,
        is_spread,
    )
    guess = select(number == Stage.FAST_PATH.value, *context.guesses)
    start = select(number < Stage.LOWEST_POINT.value, _Start(guess, 0 * barrier, is_spread), start)
    if problem.is_quadric_in_box:
        crossing = starts.best_crossing(problem, window, number)
        is_promising = crossing.rise < record * (1 - verdict.gap_tolerance(context.tol))
        # By turns it is polished as it is, and descended from with a barrier too weak to lose it.
        weak = jnp.minimum(barrier, BARRIER**2 * crossing.rise / len(v))
        crossed = _Start(crossing.candidate, jnp.where(number % 2 == 1, 0, weak), ~is_spread)
        start = select(is_spread & is_promising, crossed, start)
    return start._replace(candidate=singular.padded(problem, start.candidate))


def flats(context: Context, history: History) -> Restriction:
    """The restriction to the flats. It is dropped by turns while the quadrics may prove more."""
    problem, geometry = context.problem, context.geometry
    if geometry is None:
        return Restriction.on(jnp.zeros_like(problem.x, bool))
    is_kept = (geometry.is_exact & history.best.is_feasible) | (history.number % 2 == 0)
    return Restriction.on(problem.blocks.spread(geometry.is_flat & is_kept))


def suggest(
    context: Context, history: History, plan: Plan, finding: Finding
) -> tuple[Restriction, Array]:
    """The singular points to try after an attempt, and whether they are new."""
    problem, geometry, v = context.problem, context.geometry, finding.candidate.v
    if geometry is None:
        return history.suggestion, history.is_suggested
    tol = jnp.asarray(default_tolerance(v.dtype), v.dtype)
    suggestion = singular.suggested_at(problem, v, geometry.has_apex, tol)
    # The apex of a single cone is always worth a try, wherever the first descent ended.
    is_due = context.has_apex & (history.number == Stage.LOWEST_POINT.value) & ~finding.is_proved
    is_whole = problem.blocks.spread(geometry.is_flat | is_due)
    suggestion = select(is_whole, Restriction.on(is_whole), suggestion)
    is_known = suggestion.equals(history.suggestion) | suggestion.equals(flats(context, history))
    has_moved = (plan.descent.barrier > 0) | finding.is_feasible
    is_new = suggestion.is_any & has_moved & ~is_known & ~history.is_suggested
    return select(is_new, suggestion, history.suggestion), is_new
