"""The route of a problem: scale it, try the fast path, search if that proves nothing."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.gathering import where_needed
from jaxquad._batching.tiling import tiled
from jaxquad._numerics import finite_or, select, sqrt
from jaxquad._problem import verdict
from jaxquad._problem.outcome import MAX_STEPS, UNSETTLED, Effort, Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.scaling import has_underflowed, normalize
from jaxquad._solvers.derivative import with_derivative
from jaxquad._solvers.local import active_set, cholesky, dual, kkt
from jaxquad._solvers.local.polish import without_specks
from jaxquad._solvers.proofs import certificate
from jaxquad._solvers.proofs.window import Window, least_rise
from jaxquad._solvers.search import branch_and_bound, pool, restriction

# How many numbers the problems without cells that are searched together may work on. Those with
# cells differ too much to wait for each other.
CHUNK_NUMBERS = 2**16
# From this many coordinates on, a factorization takes longer than gathering its entry.
LEAST_FOR_DISCS = 64

_SOLVE_ON_FACE = dual.on_face_or_else(restriction.solve_on_face)


class Result(NamedTuple):
    """What is known of a normalized problem."""

    candidate: kkt.Candidate
    is_singular: Array  # For each quadric.
    verdict: verdict.Verdict
    is_stationary: Array  # And sharply placed.
    is_settled: Array  # Whether a search could add nothing.
    steps: Array


def solve(given: Problem, tol: Array, effort: Effort) -> Outcome:
    problem, scaling = normalize(given)
    result = _settle(problem, tol, effort)
    (v, multipliers), count = result.candidate, problem.blocks.count
    given, is_lossy = lax.stop_gradient((given, has_underflowed(given, problem)))
    status, certified, least = verdict.confirm(
        given, v * scaling.lengths, result.verdict, is_lossy, tol
    )
    # The multipliers of a failed solve may be huge, and must not reach a derivative.
    v, multipliers = finite_or(v, 0), jnp.where(status == 0, multipliers, 0)
    restricted = restriction.Restriction(v, result.is_singular) if problem.may_be_singular else None
    candidate = kkt.Candidate(v, jnp.pad(multipliers, (0, restriction.added_rows(problem))))
    v, multipliers = with_derivative(_SOLVE_ON_FACE, problem, restricted, candidate)
    return Outcome(
        point=v * scaling.lengths,
        multiplier=multipliers[:count] * (scaling.constraints[:count] / scaling.objective),
        steps=result.steps,
        status=jnp.where(result.is_settled, status, UNSETTLED),
        lower_bound=sqrt(2 * least) / jnp.sqrt(scaling.objective) * scaling.lengths,
        certified=certified,
    )


def _settle(problem: Problem, tol: Array, effort: Effort) -> Result:
    workspace, max_steps = cholesky.workspace(problem), effort.step_limit()
    method = active_set.solve if problem.is_quadric_in_box else _stay
    proposal = dual.or_else(method)(problem, tol, max_steps)
    result = tiled(_judge, workspace)(problem, proposal, tol)
    result = result._replace(is_settled=result.is_settled | (max_steps == 0))
    if effort.is_quick:
        return result
    chunk = 1 if branch_and_bound.has_cells(problem) else max(CHUNK_NUMBERS // workspace, 1)
    search = functools.partial(_search, pool.Size.of(problem, effort.max_steps or MAX_STEPS))
    return where_needed(search, chunk)(~result.is_settled, result, problem, tol, max_steps)


def _stay(problem: Problem, tol: Array, max_steps: Array) -> kkt.Proposal:
    """Rows and several quadrics have no fast path but the kernel's."""
    start = kkt.Candidate.at(problem, problem.clip(problem.lowest()))
    return kkt.Proposal(start.v, start, jnp.zeros((), bool), jnp.zeros((), jnp.int32))


@jax.jit
def _judge(problem: Problem, proposal: kkt.Proposal, tol: Array) -> Result:
    """What the fast path has settled."""
    witness = proposal.witness._replace(v=without_specks(proposal.witness.v))
    candidate = jax.tree.map(lambda a: finite_or(a, 0), witness.admissible(problem))
    v, objective = candidate.v, problem.objective
    converged = (kkt.error(problem, candidate) <= 4 * tol) & ~proposal.is_ray
    converged &= verdict.is_feasible(problem, v, tol)
    rise = objective.rise(problem.lowest(), v)
    least = jnp.minimum(_bound(problem, candidate, Window.below(problem, rise), tol), rise)
    # The lowest point of the box needs no other proof.
    least = jnp.where(rise == 0, jnp.maximum(least, least_rise(problem)), least)
    claims = verdict.decide(problem, v, converged, least, tol)
    if problem.may_be_singular:
        converged &= kkt.is_sharp(problem, candidate)
    is_singular, is_settled = jnp.zeros(problem.blocks.count, bool), converged & claims.certified
    return Result(candidate, is_singular, claims, converged, is_settled, proposal.steps)


def _bound(problem: Problem, candidate: kkt.Candidate, window: Window, tol: Array) -> Array:
    """`certificate.bound`. A large problem tries to do without a factorization first."""
    is_large = len(problem.x) >= LEAST_FOR_DISCS and not cholesky.is_separable(problem)
    if not (is_large and problem.is_quadric_in_box) or problem.blocks.has_factor.any():
        return certificate.bound(problem, candidate, window)
    v, least = candidate.v, certificate.bound_by_discs(problem, candidate, window)
    is_closed = verdict.is_gap_closed(problem, v, least, jnp.abs(problem.objective.value(v)), tol)
    by_factorization = where_needed(lambda _, *args: certificate.bound(*args), chunk=1)
    return by_factorization(~is_closed, least, problem, candidate, window)


# Other batch sizes, and derivatives, reuse the trace.
@functools.partial(jax.jit, static_argnums=0)
def _search(
    size: pool.Size, known: Result, problem: Problem, tol: Array, max_steps: Array
) -> Result:
    guess = known.candidate._replace(v=jnp.where(known.is_stationary, known.candidate.v, jnp.nan))
    max_steps = jnp.where(known.is_settled, 0, max_steps - known.steps)
    state = branch_and_bound.search(problem, guess, size, tol, max_steps)
    best, steps = state.best, known.steps + state.steps
    claims = verdict.decide(problem, best.point, best.is_stationary, state.least, tol)
    # A singular point has no multiplier.
    is_singular = jnp.pad(best.is_singular, (0, len(problem.rows.limits)))
    candidate = kkt.Candidate(best.point, jnp.where(is_singular, 0, best.witness.multipliers))
    found = Result(
        candidate, best.is_singular, claims, best.is_stationary, jnp.ones((), bool), steps
    )
    # With few steps to spare, the search may not get as far as the fast path did.
    is_worse = (known.verdict.status == 0) & (claims.status != 0)
    return select(is_worse, known._replace(is_settled=found.is_settled, steps=steps), found)
