"""Local minima from several starts, until one is proved best or the set is proved empty."""

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import select
from jaxquad._problem import verdict
from jaxquad._problem.blocks import NO_BLOCKS
from jaxquad._problem.problem import Problem
from jaxquad._solvers.local import kkt
from jaxquad._solvers.proofs.window import least_rise
from jaxquad._solvers.search import planning, singular, starts
from jaxquad._solvers.search.attempt import Curvature, Finding, Plan, attempt
from jaxquad._solvers.search.context import Context
from jaxquad._solvers.search.history import History, Incumbent, Stage
from jaxquad._solvers.search.singular import Restriction

# The search ends after this many starts in a row that find nothing better.
PATIENCE = 10
# And after this many in all. Each costs more in many dimensions, and covers less of them.
STARTS, FEW_STARTS = 32, 12


def search(context: Context, first: Array, max_steps: Array) -> History:
    """Runs the starts from number `first` on."""
    return loop(
        lambda history: ~history.is_done & (history.steps < max_steps),
        lambda history: _step(context, max_steps, history),
        _init(context, first),
    )


def _init(context: Context, first: Array) -> History:
    problem, geometry = context.problem, context.geometry
    near, no = problem.clip(problem.lowest()), jnp.zeros((), bool)
    none = Restriction.on(jnp.zeros_like(near, bool))
    is_answer = jnp.all(problem.violations(problem.constraints(near).values) == 0)
    is_answer &= jnp.all(near == problem.lowest())
    is_empty = no if geometry is None else jnp.any(geometry.is_empty)
    candidate = singular.padded(problem, kkt.Candidate.at(problem, near))
    return History(
        best=Incumbent(candidate, none, is_answer, is_answer, jnp.zeros_like(near[0])),
        least=jnp.where(is_empty, jnp.inf, least_rise(problem)),
        number=first,
        last_number=_last_number(problem, jnp.full_like(first, Stage.LOWEST_POINT.value)),
        endpoint=near,
        suggestion=none,
        is_suggested=no,
        is_proved=no,
        is_done=is_answer | is_empty,
        steps=jnp.zeros_like(first),
    )


def _last_number(problem: Problem, number: Array) -> Array:
    """The start that ends the search, unless one from `number` on finds a better point."""
    count = STARTS if len(problem.x) <= starts.FEW_COORDINATES else FEW_STARTS
    return jnp.minimum(number + PATIENCE, Stage.LOWEST_POINT.value + count)


def _step(context: Context, max_steps: Array, history: History) -> History:
    problem, tol, number = context.problem, context.tol, history.number
    plan, restriction = planning.plan_next(context, max_steps, history)
    finding = _attempt_on(context, restriction, plan)
    suggestion, is_suggested = planning.suggest(context, history, plan, finding)
    found = Incumbent.of(problem, restriction, finding)
    is_better = found.beats(history.best, problem, tol)
    is_better |= finding.is_proved & ~history.best.restriction.is_any
    best, least = select(is_better, found, history.best), jnp.maximum(history.least, finding.least)

    # A bound from elsewhere ends the search only if it is tight beside what the box leaves open.
    rise = problem.objective.rise(problem.lowest(), best.candidate.v)
    is_closed = verdict.is_gap_closed(problem, best.candidate.v, least, rise, tol)
    is_closed &= best.is_stationary & (number >= Stage.LOWEST_POINT.value)
    is_proved, goes_on = history.is_proved | finding.is_proved, is_better | ~best.is_stationary
    return History(
        best=best,
        least=least,
        number=jnp.where(history.is_suggested, number, number + 1),
        last_number=jnp.where(goes_on, _last_number(problem, number + 1), history.last_number),
        endpoint=finding.candidate.v,
        suggestion=suggestion,
        is_suggested=is_suggested,
        is_proved=is_proved,
        is_done=((is_proved | is_closed) & ~is_suggested) | (least == jnp.inf) | plan.is_last,
        steps=history.steps + finding.steps,
    )


def _attempt_on(context: Context, restriction: Restriction, plan: Plan) -> Finding:
    """`attempt` on the restricted problem, with only those bounds that hold for the whole one."""
    problem, geometry, curvature, tol = (
        context.problem,
        context.geometry,
        context.curvature,
        context.tol,
    )
    if geometry is None or curvature.extremes is None:
        return attempt(problem, curvature, plan, tol)
    restricted = singular.restrict(problem, restriction)
    is_replaced = singular.is_replaced(problem, restriction)
    offset = problem.objective.rise(problem.lowest(), restricted.lowest())
    plan = plan._replace(record=plan.record - offset)
    if problem.is_quadric_in_box and singular.added_rows(problem):
        finding = _attempt_with_or_without_rows(context, restricted, restriction.is_any, plan)
    else:
        extremes = jnp.where(problem.blocks.spread(is_replaced)[None], 0, curvature.extremes)
        finding = attempt(restricted, curvature._replace(extremes=extremes), plan, tol)

    # A singular point must be on the quadric to rounding, as the tolerance would move it much
    # further. A flat has no other points to offer.
    v, count = finding.candidate.v, problem.blocks.count
    values, sizes = problem.constraints(v).values[:count], problem.terms(v).values[:count]
    allowed = jnp.where(
        geometry.is_flat, jnp.maximum(tol - verdict.rounding(v), tol / 2), verdict.rounding(v)
    )
    is_on = jnp.all(~is_replaced | (jnp.abs(values) <= allowed * sizes))
    is_flat = problem.blocks.spread(is_replaced & geometry.is_flat & geometry.is_exact)
    is_whole_set = restriction.equals(Restriction.on(is_flat))
    least = finding.least + offset * (1 - verdict.rounding(v))
    return finding._replace(
        is_feasible=finding.is_feasible & is_on,
        is_stationary=finding.is_stationary & is_on,
        least=jnp.where(is_whole_set, least, -jnp.inf),
        is_proved=finding.is_proved & is_whole_set & is_on,
    )


def _attempt_with_or_without_rows(
    context: Context, restricted: Problem, is_restricted: Array, plan: Plan
) -> Finding:
    """For a dense quadric in a box, the rows of a restriction would slow every attempt."""

    def run(problem: Problem, curvature: Curvature, own: slice, is_meant: Array) -> Finding:
        steps = jnp.where(is_meant, plan.max_steps, 0)
        part = plan._replace(multipliers=plan.multipliers[own], max_steps=steps)
        finding = attempt(problem, curvature, part, context.tol)
        multipliers = jnp.zeros_like(plan.multipliers).at[own].set(finding.candidate.multipliers)
        return finding._replace(candidate=finding.candidate._replace(multipliers=multipliers))

    flat = restricted._replace(blocks=NO_BLOCKS)
    regular = run(context.problem, context.curvature, slice(1), ~is_restricted)
    on_rows = if_any(
        is_restricted,
        lambda: run(flat, Curvature.unknown(flat), slice(1, None), is_restricted),
        regular,
    )
    return select(is_restricted, on_rows, regular)
