"""The route of a problem: scale it, try the fast path, search if that proves nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.gathering import where_needed
from jaxquad._batching.tiling import tiled
from jaxquad._numerics import default_tolerance, finite_or, sqrt
from jaxquad._problem import verdict
from jaxquad._problem.blocks import Blocks
from jaxquad._problem.objective import Objective
from jaxquad._problem.outcome import UNSETTLED, Effort, Outcome, join_blockwise
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._problem.scaling import has_underflowed, normalize
from jaxquad._sets.form import Form
from jaxquad._solution import Status
from jaxquad._solvers.primal_dual import active_set, certificate, cholesky, kkt, singular
from jaxquad._solvers.primal_dual.context import prepare
from jaxquad._solvers.primal_dual.derivative import with_derivative
from jaxquad._solvers.primal_dual.history import Stage
from jaxquad._solvers.primal_dual.search import search
from jaxquad._solvers.primal_dual.singular import Restriction
from jaxquad._solvers.primal_dual.window import Window, least_rise

MAX_STEPS = 2500
# How many numbers the problems with rows that are searched together may work on. Most end at the
# first start. The others, those that the fast path left, differ too much to wait for each other.
CHUNK_NUMBERS = 2**16
# Keeps the fast path's tiles to 512 entries.
LEAST_WORKSPACE = 2**9


class Result(NamedTuple):
    """What is known of a normalized problem."""

    candidate: kkt.Candidate  # With multipliers for the rows of `singular.restrict` too.
    restriction: Restriction
    verdict: verdict.Verdict
    is_stationary: Array
    is_settled: Array  # Whether a search could add nothing.
    steps: Array


def solve(problem: Problem, tol: Array | None, effort: Effort) -> Outcome:
    dtype, objective = problem.x.dtype, problem.objective
    tol = jnp.asarray(default_tolerance(dtype) if tol is None else tol, dtype)
    if problem.has_rows or objective.metric is not None or problem.blocks.count == 1:
        return _solve_coupled(problem, tol, effort)
    if not problem.blocks.count:
        point, zero = problem.clip(problem.x), jnp.zeros((), jnp.int32)
        bound = objective.length(point - problem.x) * (1 - verdict.rounding(tol))
        return Outcome(point, point[:0], zero, zero, bound, zero == 0)

    # A box does not couple the blocks of a product. Each takes its share of a constant cost.
    share = None if objective.constant is None else objective.constant / problem.blocks.count
    vectors = {
        name: a for name, a in objective._replace(constant=None)._asdict().items() if a is not None
    }

    def solve_block(form: Form, lower: Array, upper: Array, *parts: Array) -> Outcome:
        own = Objective(**dict(zip(vectors, parts)), constant=share)
        outcome = _solve_coupled(
            Problem(own, Blocks.of(form), lower, upper, DenseRows.none(lower)), tol, effort
        )
        return outcome._replace(multiplier=outcome.multiplier[0])

    return join_blockwise(
        problem.blocks.map(solve_block, problem.lower, problem.upper, *vectors.values())
    )


def _solve_coupled(given: Problem, tol: Array, effort: Effort) -> Outcome:
    problem, scaling = normalize(given)
    result = _settle(problem, tol, effort)
    v, multipliers = result.candidate
    given, is_lossy = lax.stop_gradient((given, has_underflowed(given, problem)))
    status, certified, least = verdict.confirm(
        given, v * scaling.lengths, result.verdict, is_lossy, tol
    )
    # The multipliers of a failed solve may be huge, and must not reach a derivative.
    candidate = kkt.Candidate(finite_or(v, 0), jnp.where(status == 0, multipliers, 0))
    v, multipliers = with_derivative(problem, result.restriction, candidate)
    return Outcome(
        point=v * scaling.lengths,
        multiplier=scaling.multipliers_before(multipliers[: len(scaling.constraints)])[
            : problem.blocks.count
        ],
        steps=result.steps,
        status=jnp.where(result.is_settled, status, UNSETTLED),
        lower_bound=sqrt(2 * least) / jnp.sqrt(scaling.objective) * scaling.lengths,
        certified=certified,
    )


def _settle(problem: Problem, tol: Array, effort: Effort) -> Result:
    workspace = cholesky.workspace(problem)
    max_steps = jnp.where(effort.is_valid, effort.max_steps or MAX_STEPS, 0).astype(jnp.int32)
    if problem.is_quadric_in_box:
        # Small tiles, since a tile takes as many steps as its slowest entry.
        result = tiled(_fast_path, max(32 * workspace, LEAST_WORKSPACE))(problem, tol, max_steps)
        chunk = 1
    else:
        result, chunk = _unsolved(lax.stop_gradient(problem)), CHUNK_NUMBERS // workspace
    result = result._replace(is_settled=result.is_settled | (max_steps == 0))
    if effort.is_quick:
        return result
    return where_needed(_search, max(chunk, 1))(~result.is_settled, result, problem, tol, max_steps)


def _unsolved(problem: Problem) -> Result:
    v, zero = problem.clip(problem.lowest()), jnp.zeros((), jnp.int32)
    multipliers = jnp.zeros(len(problem.is_inequality) + singular.added_rows(problem), v.dtype)
    nothing = verdict.Verdict(zero + Status.MAX_STEPS.value, zero > 0, jnp.zeros_like(v[0]))
    return Result(
        kkt.Candidate(v, multipliers),
        Restriction.on(jnp.zeros_like(v, bool)),
        nothing,
        zero > 0,
        zero > 0,
        zero,
    )


@jax.jit
def _fast_path(problem: Problem, tol: Array, max_steps: Array) -> Result:
    candidate, _, converged, steps = active_set.solve(problem, tol, max_steps)
    rise = problem.objective.rise(problem.lowest(), candidate.v)
    least = jnp.minimum(certificate.bound(problem, candidate, Window.below(problem, rise)), rise)
    # The lowest point of the box needs no other proof.
    least = jnp.where(rise == 0, jnp.maximum(least, least_rise(problem)), least)
    claims = verdict.decide(problem, candidate.v, converged, least, tol)
    candidate = singular.padded(problem, candidate)
    is_settled = converged & claims.certified
    if singular.is_possible(problem):
        # Near a tangency the tolerance leaves the point loose, and the search finds the exact one.
        no_apex = jnp.zeros(1, bool)
        is_settled &= (rise == 0) | ~singular.suggested_at(
            problem, candidate.v, no_apex, tol
        ).is_any
    return Result(candidate, _unsolved(problem).restriction, claims, converged, is_settled, steps)


@jax.jit  # Other batch sizes, and derivatives, then reuse the trace.
def _search(known: Result, original: Problem, tol: Array, max_steps: Array) -> Result:
    """Searches in the coordinates that suit the problem, and reports in the given ones."""
    context, frame = prepare(original, known.candidate, tol)
    first = Stage.QUADRICS_ALONE if singular.is_possible(original) else Stage.LOWEST_POINT
    number = jnp.where(known.is_stationary, Stage.FAST_PATH.value, first.value).astype(jnp.int32)
    history = search(context, number, jnp.where(known.is_settled, 0, max_steps - known.steps))

    best, problem = history.best, context.problem
    claims = verdict.decide(problem, best.candidate.v, best.is_stationary, history.least, tol)
    candidate = frame.restore(original, problem, best.candidate)
    claims = claims._replace(
        lower_bound=frame.restore_bound(original, candidate.v, claims.lower_bound)
    )
    return Result(
        candidate,
        best.restriction,
        claims,
        best.is_stationary,
        tol > 0,
        known.steps + history.steps,
    )
