"""Newton's system on the active constraints, solved to the last digit for a derivative."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import loop, repeat
from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import divide, epsilon, largest
from jaxquad._problem.problem import Jacobian, Problem
from jaxquad._problem.rows import Ramps
from jaxquad._problem.scaling import equilibrate
from jaxquad._solvers.local import cholesky, kkt, newton
from jaxquad._solvers.local.kkt import Candidate, Face
from jaxquad._solvers.local.polish import face_terms
from jaxquad._tolerances import regularization

# If refining a solve leaves this share of its error, the matrix counts as singular: a tie.
TIE = 0.8
# Each pass of the filter shrinks the directions of a tie by the square root of `eps`.
FILTER_PASSES = 4
PROBE_STEPS, LEAST_REFINEMENTS = 3, 3


def solve(problem: Problem, candidate: Candidate, face: Face, rhs: Candidate) -> Candidate:
    """For a normalized problem. At a tie, the solution is 0 along the directions left open."""
    problem, scaling = equilibrate(problem, candidate.v)
    candidate = Candidate(
        candidate.v / scaling.lengths, scaling.multipliers_after(candidate.multipliers)
    )
    at, damping = kkt.residuals(problem, candidate), regularization(rhs.v.dtype)
    hessian, compliance = face_terms(problem, candidate, at, face.free, face.active, damping)
    system = newton.indefinite(problem, hessian, compliance)
    multiply = functools.partial(_multiply, problem, hessian)
    scaled = Candidate(
        rhs.v * scaling.lengths * scaling.objective, rhs.multipliers * scaling.constraints
    )
    dv, dm = _refine(system, multiply, scaled, _refinement_rate(system, multiply, hessian))
    return _or_idle(face, Candidate(dv * scaling.lengths, scaling.multipliers_before(dm)), rhs)


def solve_regular(problem: Problem, candidate: Candidate, face: Face, rhs: Candidate) -> Candidate:
    """In any units, for a point without ties: only the compliances have to be taken out."""
    if isinstance(problem.rows, Ramps):
        return solve(problem, candidate, face, rhs)
    jacobian = problem.constraints(candidate.v).jacobian
    hessian = cholesky.Hessian(face.free, candidate.multipliers, jacobian.normals, 0 * rhs.v)
    # A constraint gives way as if all coordinates were as stiff as the stiffest, in its own unit.
    entries = jnp.where(face.active[:, None] & face.free[None], jnp.abs(jacobian.dense()), 0)
    sizes = jnp.max(entries, axis=1, initial=0)
    columns = jnp.max(divide(entries, sizes[:, None]), axis=0, initial=0)
    stiffest = largest(
        divide(jnp.sqrt(kkt.curvature_size(problem, candidate.multipliers)), columns)
    )
    compliance = regularization(rhs.v.dtype) * divide(sizes, stiffest) ** 2
    system = newton.indefinite(problem, hessian, jnp.where(compliance > 0, compliance, jnp.inf))

    def refine(solution: Candidate) -> Candidate:
        residual = jax.tree.map(jnp.subtract, rhs, _multiply(problem, hessian, *solution))
        return jax.tree.map(jnp.add, solution, system.solve(*residual))

    zeros = jax.tree.map(jnp.zeros_like, rhs)
    return _or_idle(face, repeat(LEAST_REFINEMENTS + 1, refine, vary_alike(zeros, rhs)), rhs)


def _multiply(problem: Problem, hessian: cholesky.Hessian, dv: Array, dm: Array) -> Candidate:
    jacobian = Jacobian(problem.blocks, hessian.normals, problem.rows)
    bending = problem.weighed(hessian.multipliers, problem.blocks.apply(dv))
    return Candidate(
        problem.objective.apply(dv) + bending + jacobian.transpose(dm), jacobian.apply(dv)
    )


def _or_idle(face: Face, solution: Candidate, rhs: Candidate) -> Candidate:
    """An unknown that is off the face has the equation `u = rhs`."""
    dv, dm = solution
    return Candidate(jnp.where(face.free, dv, rhs.v), lax.select(face.active, dm, rhs.multipliers))


Product = Callable[[Array, Array], Candidate]


def _refinement_rate(system: newton.System, multiply: Product, hessian: cholesky.Hessian) -> Array:
    """The share of its error that one refinement leaves, by the power method."""
    weights = jnp.where(hessian.free, jnp.sqrt(hessian.shift), 0)

    def step(state: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
        error, _ = state
        left = jax.tree.map(jnp.subtract, error, system.solve(*multiply(*error)))
        return left, divide(largest(weights * left.v), largest(weights * error.v))

    # Any vector without symmetries will do.
    probe = divide(jnp.cos(jnp.arange(len(weights), dtype=weights.dtype) ** 1.5 + 1), weights)
    first = Candidate(probe * largest(weights), jnp.zeros_like(hessian.multipliers))
    left, rate = repeat(PROBE_STEPS, step, (first, jnp.zeros_like(weights[0])))
    # What is left may be nothing but rounding, which no refinement shrinks.
    return jnp.minimum(
        rate,
        2
        * divide(largest(weights * left.v), largest(weights * first.v)) ** (1 / (2 * PROBE_STEPS)),
    )


class _Refinement(NamedTuple):
    solution: Candidate
    residual: Candidate
    weight: Array
    steps: Array


def _refine(system: newton.System, multiply: Product, rhs: Candidate, rate: Array) -> Candidate:
    """Iterative refinement, which takes the damping out again.

    With E the error operator, that is `sum(E**k)`. At a tie it is `(1 - E)**p` times the series of
    `(1 - E)**-(p + 1)`: the same where E is small, and 0 where it is 1.
    """
    is_tie = rate > TIE
    passes = jnp.where(is_tie, FILTER_PASSES, 0)
    needed = math.log(epsilon(rate.dtype)) / jnp.log(jnp.minimum(rate, TIE))
    terms = jnp.where(is_tie, FILTER_PASSES, jnp.maximum(jnp.ceil(needed), LEAST_REFINEMENTS))

    def step(state: _Refinement) -> _Refinement:
        change = system.solve(*state.residual)
        image, is_filtering = multiply(*change), state.steps < 0
        solution = jax.tree.map(
            lambda a, da: jnp.where(is_filtering, a, a + state.weight * da), state.solution, change
        )
        residual = jax.tree.map(
            lambda r, b: jnp.where(is_filtering, b, r - b), state.residual, image
        )
        growth = jnp.where(is_filtering, 1, 1 + divide(passes.astype(rate.dtype), state.steps + 1))
        return _Refinement(solution, residual, state.weight * growth, state.steps + 1)

    state = _Refinement(
        jax.tree.map(jnp.zeros_like, rhs), rhs, jnp.ones_like(rate), -passes.astype(rate.dtype)
    )
    return loop(lambda state: state.steps < terms, step, state).solution
