"""The route of a problem: scale it, try the fast path, search if that proves nothing."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.gathering import fitting_an_accelerator, where_needed
from jaxquad._batching.tiling import tiled
from jaxquad._numerics import finite_or, select, sqrt, with_value
from jaxquad._problem import verdict
from jaxquad._problem.outcome import MAX_STEPS, UNSETTLED, Effort, Minimizer, Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.scaling import has_underflowed, normalize
from jaxquad._solution import Status
from jaxquad._solvers.derivative import Unknowns, with_derivative
from jaxquad._solvers.local import active_set, cholesky, dual, kkt, restriction, tangents
from jaxquad._solvers.proofs import certificate, duality
from jaxquad._solvers.proofs.window import Window, least_rise
from jaxquad._solvers.search import branch_and_bound, pool
from jaxquad._tolerances import flush_tiny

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
    has_converged: Array  # Whether it is feasible, and stationary or as good as its bound.
    is_sharp: Array  # Whether it is stationary, and the tolerance places it well.
    least: Array  # A bound on the objective's rise; infinite if the set is empty.
    is_settled: Array  # Whether a search could add nothing.
    steps: Array


def solve(given: Problem, tol: Array, effort: Effort) -> Outcome:
    problem, scaling = normalize(given)
    result = _settle(problem, tol, effort)
    (v, multipliers), count = result.candidate, problem.blocks.count
    # Scaling rounds nothing, but may underflow. A bound is then one for another set.
    is_lossy = has_underflowed(*lax.stop_gradient((given, problem)))
    least = jnp.maximum(result.least, least_rise(lax.stop_gradient(problem)))
    least = certificate.from_rise(lax.stop_gradient(problem), jnp.where(is_lossy, -jnp.inf, least))
    if not problem.objective.is_cost:
        bound = sqrt(2 * least) / jnp.sqrt(scaling.objective) * scaling.lengths
    else:
        bound = least / scaling.objective * scaling.lengths * scaling.lengths
    is_lost_to_rounding = is_lossy | result.has_converged
    failure = jnp.where(is_lost_to_rounding, Status.ILL_CONDITIONED.value, Status.MAX_STEPS.value)

    # The multipliers of a failed solve may be huge, and must not reach a derivative.
    v, multipliers = finite_or(v, 0), jnp.where(result.has_converged, multipliers, 0)
    constant, candidate = lax.stop_gradient(problem), kkt.Candidate(v, multipliers)
    duals = tangents.duals_of(constant, candidate)
    gradient = tangents.at(constant, candidate, duals).gradient
    restricted = restriction.Restriction(v, result.is_singular) if problem.may_be_singular else None
    candidate = kkt.Candidate(v, jnp.pad(multipliers, (0, restriction.added_rows(problem))))
    at = Unknowns(candidate, duals if problem.blocks.has_factor.any() else None)
    (v, multipliers), _ = with_derivative(_SOLVE_ON_FACE, problem, restricted, at, gradient)
    point = v * scaling.lengths
    point = with_value(point, given.clip(point))
    # Normalizing has divided each row by the length, and all else by its square.
    multipliers = scaling.multipliers_before(multipliers[: len(scaling.constraints)])
    on_blocks, on_rows = multipliers[:count], multipliers[count:] * scaling.lengths
    return Outcome(
        point=point,
        multiplier=on_blocks,
        minimizer=_minimizer(given, point, on_blocks, on_rows) if given.objective.is_cost else None,
        steps=result.steps,
        has_converged=result.has_converged & result.is_settled,
        lower_bound=bound,
        failure=jnp.where(result.is_settled, failure, UNSETTLED).astype(jnp.int32),
    )


def _minimizer(problem: Problem, v: Array, on_blocks: Array, on_rows: Array) -> Minimizer:
    multipliers = jnp.concatenate([on_blocks, on_rows]) if problem.has_rows else on_blocks
    gradient = problem.objective.gradient(v) + problem.constraints(v).jacobian.transpose(
        multipliers
    )
    on_bounds = jnp.where(kkt.is_held(problem, v, gradient), -gradient, 0)
    return Minimizer(problem.objective.value(v), on_rows, on_bounds)


def _settle(problem: Problem, tol: Array, effort: Effort) -> Result:
    workspace, max_steps = cholesky.workspace(problem), effort.step_limit()
    method = active_set.solve if problem.is_quadric_in_box else _stay
    proposal = dual.or_else(method)(problem, tol, max_steps)
    result = tiled(_judge, workspace)(problem, proposal, tol)
    result = result._replace(is_settled=result.is_settled | (max_steps == 0))
    if effort.is_quick:
        return result
    chunk = 1 if branch_and_bound.has_cells(problem) else max(CHUNK_NUMBERS // workspace, 1)
    size = pool.Size.of(problem, effort.max_steps or MAX_STEPS)
    together = fitting_an_accelerator(size.numbers(problem, workspace) * tol.dtype.itemsize)
    search = where_needed(functools.partial(_search, size), chunk, together)
    return search(~result.is_settled, result, problem, tol, max_steps)


def _stay(problem: Problem, tol: Array, max_steps: Array) -> kkt.Proposal:
    """Rows and several quadrics have no fast path but the kernel's."""
    start = kkt.Candidate.at(problem, problem.clip(problem.lowest()))
    duals = tangents.residuals_of_norms(problem, start.v)
    return kkt.Proposal(start.v, start, duals, jnp.zeros((), bool), jnp.zeros((), jnp.int32))


@jax.jit
def _judge(problem: Problem, proposal: kkt.Proposal, tol: Array) -> Result:
    """What the fast path has settled."""
    witness = proposal.witness._replace(v=flush_tiny(proposal.witness.v))
    candidate = jax.tree.map(lambda a: finite_or(a, 0), witness.admissible(problem))
    v, planes = candidate.v, tangents.at(problem, candidate, finite_or(proposal.duals, 0))
    is_stationary = kkt.error(problem, candidate, kkt.residuals(problem, candidate)) <= 4 * tol
    is_stationary &= tangents.are_balanced(problem, candidate, planes, tol) & ~proposal.is_ray
    is_feasible = verdict.will_pass(problem, v, tol)
    rise = problem.objective.rise(problem.lowest(), v)
    least = _bound(problem, candidate, Window.below(problem, rise), tol)
    if problem.blocks.has_factor.any():  # That bound squares a norm, and so fails for a thin one.
        least = jnp.maximum(least, duality.bound(problem, candidate, planes))
    least = jnp.minimum(least, rise)
    # The lowest point of the box needs no other proof.
    least = jnp.where(rise == 0, jnp.maximum(least, least_rise(problem)), least)
    is_closed, is_sharp = verdict.is_gap_closed(problem, v, least, tol), is_feasible & is_stationary
    has_converged = is_feasible & (is_stationary | is_closed)
    if problem.may_be_singular:
        is_sharp &= kkt.is_sharp(problem, candidate)
    is_singular, is_settled = jnp.zeros(problem.blocks.count, bool), is_sharp & is_closed
    return Result(
        candidate, is_singular, has_converged, is_sharp, least, is_settled, proposal.steps
    )


def _bound(problem: Problem, candidate: kkt.Candidate, window: Window, tol: Array) -> Array:
    """`certificate.bound`. A large problem tries to do without a factorization first."""
    is_large = len(problem.x) >= LEAST_FOR_DISCS and not cholesky.is_separable(problem)
    if not (is_large and problem.is_quadric_in_box) or problem.blocks.has_factor.any():
        return certificate.bound(problem, candidate, window)
    v, least = candidate.v, certificate.bound_by_discs(problem, candidate, window)
    is_closed = verdict.is_gap_closed(problem, v, least, tol)
    by_factorization = where_needed(lambda _, *args: certificate.bound(*args), chunk=1)
    return by_factorization(~is_closed, least, problem, candidate, window)


# Other batch sizes, and derivatives, reuse the trace.
@functools.partial(jax.jit, static_argnums=0)
def _search(
    size: pool.Size, known: Result, problem: Problem, tol: Array, max_steps: Array
) -> Result:
    guess = known.candidate._replace(v=jnp.where(known.is_sharp, known.candidate.v, jnp.nan))
    max_steps = jnp.where(known.is_settled, 0, max_steps - known.steps)
    state = branch_and_bound.search(problem, guess, size, tol, max_steps)
    best, steps = state.best, known.steps + state.steps
    least, is_stationary = state.least, best.is_stationary
    has_converged = is_stationary | verdict.is_gap_closed(problem, best.point, least, tol)
    has_converged &= verdict.will_pass(problem, best.point, tol)
    # A singular point has no multiplier.
    is_singular = jnp.pad(best.is_singular, (0, len(problem.rows.limits)))
    candidate = kkt.Candidate(best.point, jnp.where(is_singular, 0, best.witness.multipliers))
    found = Result(
        candidate, best.is_singular, has_converged, is_stationary, least, jnp.ones((), bool), steps
    )
    # With few steps to spare, the search may not get as far as the fast path did.
    is_worse = known.has_converged & ~has_converged
    return select(is_worse, known._replace(is_settled=found.is_settled, steps=steps), found)
