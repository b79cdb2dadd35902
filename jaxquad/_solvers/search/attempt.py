"""One attempt of the search: a local minimum from one start, and the bound that it gives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import epsilon, select
from jaxquad._problem import verdict
from jaxquad._problem.problem import Problem
from jaxquad._solvers.local import cholesky, interior_point, kkt
from jaxquad._solvers.local.polish import polish
from jaxquad._solvers.proofs import certificate, relaxation, sheets
from jaxquad._solvers.proofs.sheets import Sheets
from jaxquad._solvers.proofs.window import Window

# The penalties that a certificate tries after none: each twice as stiff as the one before.
PENALTIES, SOFTEST_PENALTY = 10, 2.0**-5


class Plan(NamedTuple):
    descent: interior_point.Start  # With a barrier of 0, the start is only polished.
    multipliers: Array  # To polish it with.
    max_steps: Array
    record: Array  # The least rise of the objective at a feasible point so far.
    is_last: Array  # Then the best bound is worth its price.


class Curvature(NamedTuple):
    """What the bounds need to know of the blocks' matrices."""

    extremes: Array | None  # Diagonals below and above them, shape (2, n).
    bends: Array  # See `certificate.Leeway`.
    sheets: Sheets | None = None

    @staticmethod
    def unknown(problem: Problem) -> "Curvature":
        bends = jnp.full(problem.blocks.count, jnp.inf, problem.x.dtype)
        return Curvature(None, bends)


class Finding(NamedTuple):
    candidate: kkt.Candidate
    is_feasible: Array
    is_stationary: Array  # And feasible.
    least: Array  # A bound on the objective's rise over the whole set; infinite if that is empty.
    is_proved: Array  # Whether `least` closes the gap of this very candidate.
    steps: Array


def attempt(problem: Problem, curvature: Curvature, plan: Plan, tol: Array) -> Finding:
    descent, no = plan.descent, jnp.zeros((), bool)
    descends, guess = descent.barrier > 0, kkt.Candidate(descent.v, plan.multipliers)
    descent = descent._replace(barrier=jnp.where(descends, descent.barrier, 1))
    estimate = interior_point.minimize(problem, descent, jnp.where(descends, plan.max_steps, 0))
    rough, on_face = select(descends, (estimate.candidate, estimate.on_face), (guess, guess))
    # A bound holds at any point, but only for multipliers of the right signs.
    rough = rough._replace(multipliers=rough.admissible(problem).multipliers)

    nothing = Finding(on_face.admissible(problem), no, no, tol - jnp.inf, no, 0 * estimate.steps)
    rest = plan._replace(
        max_steps=jnp.where(estimate.is_beaten, 0, plan.max_steps - estimate.steps)
    )
    finding = if_any(
        ~estimate.is_beaten,
        lambda: _conclude(problem, curvature, rest, rough, on_face, tol),
        nothing,
    )
    finding = select(estimate.is_beaten, nothing, finding)
    return finding._replace(steps=estimate.steps + finding.steps)


def _conclude(
    problem: Problem,
    curvature: Curvature,
    plan: Plan,
    rough: kkt.Candidate,
    on_face: kkt.Candidate,
    tol: Array,
) -> Finding:
    """Polishes an estimate, and takes the best bound from it."""
    polished = polish(problem, on_face, tol, plan.max_steps)
    # Where more constraints meet than the point needs, they can be told apart to half the digits.
    is_stationary = polished.error <= verdict.gap_tolerance(tol)
    is_feasible = polished.error < jnp.inf

    rise = jnp.where(
        is_feasible, problem.objective.rise(problem.lowest(), polished.best.v), jnp.inf
    )
    record = jnp.minimum(rise, plan.record)
    window, witness = Window.below(problem, record), select(is_stationary, polished.best, rough)
    is_new = is_stationary & (rise < plan.record * (1 - epsilon(tol.dtype) ** 0.5))
    least, is_proved = _certify(problem, curvature, witness, window, is_new | plan.is_last, tol)
    is_proved &= is_stationary

    is_lost = (record == jnp.inf) & (plan.descent.barrier > 0)
    is_wanted = (plan.max_steps > 0) & ~is_proved & (is_lost | (plan.is_last & is_stationary))
    relaxed = if_any(
        is_wanted,
        lambda: relaxation.bound(problem, witness, window, curvature.extremes, is_lost, tol),
        least,
    )
    # The bounds are on the window; outside it, the objective rises by more than the record.
    least = jnp.minimum(jnp.where(is_wanted, jnp.maximum(least, relaxed), least), record)
    candidate = select(is_feasible, polished.best, on_face.admissible(problem))
    return Finding(candidate, is_feasible, is_stationary, least, is_proved, polished.steps)


class _Proof(NamedTuple):
    least: Array
    is_closed: Array
    tries: Array


def _certify(
    problem: Problem,
    curvature: Curvature,
    witness: kkt.Candidate,
    window: Window,
    is_thorough: Array,
    tol: Array,
) -> tuple[Array, Array]:
    """The best bound of the plain certificate, one that allows ties, and ones with penalties."""
    scale, (extremes, bends, *_) = jnp.abs(problem.objective.value(witness.v)), curvature
    relaxed, point, is_cut = problem, witness, jnp.zeros_like(bends, bool)
    if curvature.sheets is not None:
        relaxed, point, is_cut = sheets.cut(problem, curvature.sheets, witness)

    def try_next(proof: _Proof) -> _Proof:
        stiffness = SOFTEST_PENALTY * 2.0 ** (proof.tries - 2).astype(tol.dtype)
        # Try -1 has the polar planes of the sheets in place of their quadrics.
        is_plane = problem.blocks.spread(is_cut & (proof.tries < 0))
        leeway = certificate.Leeway(
            None if extremes is None else jnp.where(is_plane[None], 0, extremes),
            proof.tries > 0,
            jnp.where(proof.tries > 1, stiffness, 0),
            bends,
        )
        subject, candidate = jax.tree.map(
            lambda a, b: a if a is b else jnp.where(proof.tries < 0, a, b),
            (relaxed, point),
            (problem, witness),
        )
        least = jnp.maximum(proof.least, certificate.bound(subject, candidate, window, leeway))
        is_closed = verdict.is_gap_closed(problem, witness.v, least, scale, tol)
        return _Proof(least, is_closed, proof.tries + 1)

    proof = _Proof(jnp.full_like(tol, -jnp.inf), tol < 0, -jnp.any(is_cut).astype(jnp.int32))
    if not problem.blocks.count and cholesky.is_separable(problem):
        return try_next(proof)[:2]
    limit = jnp.where(is_thorough & jnp.any(bends < jnp.inf), 2 + PENALTIES, 2)
    return loop(lambda proof: ~proof.is_closed & (proof.tries < limit), try_next, proof)[:2]
