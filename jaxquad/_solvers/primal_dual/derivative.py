"""The derivative of a KKT point, from its conditions with the active set held fixed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxquad._batching.control import loop, repeat
from jaxquad._batching.gathering import where_needed
from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.tiling import tiled
from jaxquad._numerics import divide, epsilon, finite_or, largest
from jaxquad._problem.problem import Problem
from jaxquad._problem.scaling import equilibrate
from jaxquad._solvers.primal_dual import cholesky, kkt, newton, singular
from jaxquad._solvers.primal_dual.kkt import Candidate
from jaxquad._solvers.primal_dual.polish import face_terms
from jaxquad._solvers.primal_dual.singular import Restriction

# If refining a solve leaves this share of its error, the matrix counts as singular: a tie.
TIE = 0.8
# Each pass of the filter shrinks the directions of a tie by the square root of `eps`.
FILTER_PASSES = 4
PROBE_STEPS, LEAST_REFINEMENTS = 3, 3


class Face(NamedTuple):
    free: Array  # The coordinates that no bound holds.
    at_lower: Array  # Of the others.
    active: Array  # The constraints.


@jax.custom_jvp
def with_derivative(problem: Problem, restriction: Restriction, candidate: Candidate) -> Candidate:
    """`candidate`, as a differentiable function of a normalized `problem`."""
    return candidate


@with_derivative.defjvp
def _differentiate(
    primals: tuple[Problem, Restriction, Candidate],
    tangents: tuple[Problem, Restriction, Candidate],
) -> tuple[Candidate, Candidate]:
    (given, restriction, _), result = primals, with_derivative(*primals)
    # Under `shard_map`, all that a linear solve closes over must vary alike.
    problem, restriction, candidate = vary_alike((given, restriction, result))
    constant, point = lax.stop_gradient((problem, candidate))
    face = vary_alike(_face_of(singular.restrict(constant, restriction), point), point)

    def conditions(problem: Problem, unknowns: Candidate) -> tuple[Candidate, Array]:
        return _conditions(singular.restrict(problem, restriction), face, unknowns)

    _, (change, dheld) = jax.jvp(lambda p: conditions(p, candidate), (given,), tangents[:1])
    # One array and not a pair: a pair cannot be transposed when only x is differentiated.
    rhs, unravel = ravel_pytree(change)

    def multiply(direction: Array) -> Array:
        _, image = jax.jvp(lambda u: conditions(problem, u)[0], (candidate,), (unravel(direction),))
        return ravel_pytree(image)[0]

    def solve(_: object, rhs: Array) -> Array:
        return ravel_pytree(_solve_restricted(constant, restriction, point, face, unravel(rhs)))[0]

    dv, dm = unravel(lax.custom_linear_solve(multiply, -rhs, solve, symmetric=True))
    return result, Candidate(jnp.where(face.free, dv, dheld), dm)


def _face_of(problem: Problem, candidate: Candidate) -> Face:
    gradient = kkt.residuals(problem, candidate).gradient
    at_lower = jnp.where(problem.lower == problem.upper, gradient > 0, candidate.v <= problem.lower)
    return Face(
        ~kkt.is_held(problem, candidate.v, gradient),
        at_lower,
        kkt.is_active(problem, candidate.multipliers),
    )


def _conditions(problem: Problem, face: Face, unknowns: Candidate) -> tuple[Candidate, Array]:
    """The equations of the face, and its bounds. Idle unknowns get `u = 0`, for symmetry."""
    held = jnp.where(face.at_lower, finite_or(problem.lower, 0), finite_or(problem.upper, 0))
    # There may be no multipliers, and XLA can miscompile the transpose of an empty `jnp.where`.
    multipliers = lax.select(
        face.active, unknowns.multipliers, jnp.zeros_like(unknowns.multipliers)
    )
    at = kkt.residuals(problem, Candidate(jnp.where(face.free, unknowns.v, held), multipliers))
    values = lax.select(face.active, at.constraints.values, unknowns.multipliers)
    return Candidate(jnp.where(face.free, at.gradient, unknowns.v), values), held


def _solve_restricted(
    problem: Problem, restriction: Restriction, candidate: Candidate, face: Face, rhs: Candidate
) -> Candidate:
    def on_restriction(problem: Problem, restriction: Restriction, *rest: object) -> Candidate:
        return _solve(singular.restrict(problem, restriction), *rest)  # type: ignore[arg-type]

    workspace = cholesky.workspace(problem)
    if not (problem.is_quadric_in_box and singular.added_rows(problem)):
        return tiled(on_restriction, workspace)(problem, restriction, candidate, face, rhs)
    # For a dense quadric in a box, only the singular entries pay for the rows of a restriction.
    first = [a._replace(multipliers=a.multipliers[:1]) for a in (candidate, rhs)]
    dv, dm = tiled(_solve, workspace)(
        problem, first[0], face._replace(active=face.active[:1]), first[1]
    )
    regular = Candidate(dv, jnp.pad(dm, (0, len(dv))))
    solve_some = where_needed(lambda _, *args: on_restriction(*args), chunk=1)
    return solve_some(restriction.is_any, regular, problem, restriction, candidate, face, rhs)


def _solve(problem: Problem, candidate: Candidate, face: Face, rhs: Candidate) -> Candidate:
    """The solution of the linearized conditions; at a tie, 0 along the directions left open."""
    problem, scaling = equilibrate(problem, candidate.v)
    candidate = Candidate(
        candidate.v / scaling.lengths, scaling.multipliers_after(candidate.multipliers)
    )
    at, damping = kkt.residuals(problem, candidate), epsilon(rhs.v.dtype) ** 0.5
    hessian, compliance = face_terms(problem, candidate, at, face.free, face.active, damping)
    system = newton.indefinite(problem, hessian, compliance)
    jacobian, mu = at.constraints.jacobian, problem.block_multipliers(candidate.multipliers)

    def multiply(dv: Array, dm: Array) -> Candidate:
        top = problem.objective.apply(dv) + mu * problem.blocks.apply(dv) + jacobian.transpose(dm)
        return Candidate(top, jacobian.apply(dv))

    rate = _refinement_rate(system, multiply, hessian)
    scaled = Candidate(
        rhs.v * scaling.lengths * scaling.objective, rhs.multipliers * scaling.constraints
    )
    dv, dm = _refine(system, multiply, scaled, rate)
    dv, dm = dv * scaling.lengths, scaling.multipliers_before(dm)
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
