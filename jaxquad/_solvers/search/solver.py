"""The route of a problem: scale it, try the fast path, search if that proves nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.gathering import where_needed
from jaxquad._batching.tiling import tiled
from jaxquad._numerics import finite_or, sqrt
from jaxquad._problem import verdict
from jaxquad._problem.outcome import UNSETTLED, Effort, Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.scaling import has_underflowed, normalize
from jaxquad._solution import Status
from jaxquad._solvers.derivative import with_derivative
from jaxquad._solvers.local import active_set, cholesky, dual, kkt
from jaxquad._solvers.local.face import solve as solve_on_face
from jaxquad._solvers.local.kkt import Candidate, Face
from jaxquad._solvers.proofs import certificate
from jaxquad._solvers.proofs.window import Window, least_rise
from jaxquad._solvers.search import singular
from jaxquad._solvers.search.context import prepare
from jaxquad._solvers.search.history import Stage
from jaxquad._solvers.search.multistart import search
from jaxquad._solvers.search.singular import Restriction

# How many numbers the problems with rows that are searched together may work on. Most end at the
# first start. The others, those that the fast path left, differ too much to wait for each other.
CHUNK_NUMBERS = 2**16


class Result(NamedTuple):
    """What is known of a normalized problem."""

    candidate: kkt.Candidate  # With multipliers for the rows of `singular.restrict` too.
    restriction: Restriction
    verdict: verdict.Verdict
    is_stationary: Array
    is_settled: Array  # Whether a search could add nothing.
    steps: Array


def solve(given: Problem, tol: Array, effort: Effort) -> Outcome:
    problem, scaling = normalize(given)
    result = _settle(problem, tol, effort)
    v, multipliers = result.candidate
    given, is_lossy = lax.stop_gradient((given, has_underflowed(given, problem)))
    status, certified, least = verdict.confirm(
        given, v * scaling.lengths, result.verdict, is_lossy, tol
    )
    # The multipliers of a failed solve may be huge, and must not reach a derivative.
    candidate = kkt.Candidate(finite_or(v, 0), jnp.where(status == 0, multipliers, 0))
    v, multipliers = with_derivative(_solve_restricted, problem, result.restriction, candidate)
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
    workspace, max_steps = cholesky.workspace(problem), effort.step_limit()
    if problem.is_quadric_in_box or dual.applies(problem):
        method = active_set.solve if problem.is_quadric_in_box else _skip
        proposal = dual.or_else(method)(problem, tol, max_steps)
        result = tiled(_judge, workspace)(problem, proposal, tol)
    else:
        result = _unsolved(lax.stop_gradient(problem))
    chunk = 1 if problem.is_quadric_in_box else CHUNK_NUMBERS // workspace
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


def _skip(problem: Problem, tol: Array, max_steps: Array) -> kkt.Proposal:
    """Rows and several quadrics have no fast path but the kernel's."""
    start = kkt.Candidate.at(problem, problem.clip(problem.lowest()))
    return kkt.Proposal(start.v, start, jnp.zeros((), bool), jnp.zeros((), jnp.int32))


@jax.jit
def _judge(problem: Problem, proposal: kkt.Proposal, tol: Array) -> Result:
    """What the fast path has settled."""
    candidate, steps = proposal.witness.admissible(problem), proposal.steps
    candidate = jax.tree.map(lambda a: finite_or(a, 0), candidate)
    converged = (kkt.error(problem, candidate) <= 4 * tol) & ~proposal.is_ray
    converged &= verdict.is_feasible(problem, candidate.v, tol)
    rise = problem.objective.rise(problem.lowest(), candidate.v)
    least = jnp.minimum(certificate.bound(problem, candidate, Window.below(problem, rise)), rise)
    # The lowest point of the box needs no other proof.
    least = jnp.where(rise == 0, jnp.maximum(least, least_rise(problem)), least)
    claims = verdict.decide(problem, candidate.v, converged, least, tol)
    candidate = singular.padded(problem, candidate)
    is_settled = converged & claims.certified
    if singular.is_possible(problem):
        # Near a tangency the tolerance leaves the point loose, and the search finds the exact one.
        no_apex = jnp.zeros(problem.blocks.count, bool)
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


def _solve_restricted(
    problem: Problem, candidate: Candidate, face: Face, rhs: Candidate, restriction: Restriction
) -> Candidate:
    def on_restriction(problem: Problem, restriction: Restriction, *rest: object) -> Candidate:
        return solve_on_face(singular.restrict(problem, restriction), *rest)  # type: ignore[arg-type]

    workspace = cholesky.workspace(problem)
    if not (problem.is_quadric_in_box and singular.added_rows(problem)):
        return tiled(on_restriction, workspace)(problem, restriction, candidate, face, rhs)
    # For a dense quadric in a box, only the singular entries pay for the rows of a restriction.
    first = [a._replace(multipliers=a.multipliers[:1]) for a in (candidate, rhs)]
    dv, dm = tiled(solve_on_face, workspace)(
        problem, first[0], face._replace(active=face.active[:1]), first[1]
    )
    regular = Candidate(dv, jnp.pad(dm, (0, len(dv))))
    solve_some = where_needed(lambda _, *args: on_restriction(*args), chunk=1)
    return solve_some(restriction.is_any, regular, problem, restriction, candidate, face, rhs)
