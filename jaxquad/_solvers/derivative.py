"""The derivative of a KKT point, from its conditions with the active set held fixed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import finite_or
from jaxquad._problem.problem import Problem
from jaxquad._solvers.local import kkt
from jaxquad._solvers.local.kkt import Candidate, Face, FaceSolver


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(
    solve_on_face: FaceSolver,
    problem: Problem,
    restriction: Any,
    candidate: Candidate,
    gradient: Array,
) -> Candidate:
    """`candidate`, as a differentiable function of `problem`, or of `restriction.of(problem)`.

    The signs of the Lagrangian's `gradient` there tell which bounds hold it.
    """
    return candidate


@with_derivative.defjvp
def _differentiate(
    solve_on_face: FaceSolver, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Candidate, Candidate]:
    (given, restriction, _, gradient), result = primals, with_derivative(solve_on_face, *primals)
    # Under `shard_map`, all that a linear solve closes over must vary alike.
    problem, restriction, candidate = vary_alike((given, restriction, result))

    def restricted(problem: Problem) -> Problem:
        return problem if restriction is None else restriction.of(problem)

    constant, point = lax.stop_gradient((restricted(problem), candidate))
    constant, face = vary_alike((constant, _face_of(constant, point, gradient)), point)

    if restriction is not None and any(form.is_fitted for form in given.blocks.forms):
        # A flat of `from_norm` turns with its matrix, and so does the force of its equations.
        forces = solve_on_face(constant, point, face, _conditions(constant, face, point)[0])
        is_added = jnp.arange(len(point.multipliers)) >= len(given.is_inequality)
        missing = jnp.where(is_added, lax.stop_gradient(forces.multipliers), 0)
        candidate = candidate._replace(multipliers=candidate.multipliers - missing)

    def conditions(problem: Problem, unknowns: Candidate) -> tuple[Candidate, Array]:
        return _conditions(restricted(problem), face, unknowns)

    _, (change, dheld) = jax.jvp(lambda p: conditions(p, candidate), (given,), tangents[:1])
    # One array and not a pair: a pair cannot be transposed when only x is differentiated.
    rhs, unravel = ravel_pytree(change)

    def multiply(direction: Array) -> Array:
        _, image = jax.jvp(lambda u: conditions(problem, u)[0], (candidate,), (unravel(direction),))
        return ravel_pytree(image)[0]

    def solve(_: object, rhs: Array) -> Array:
        return ravel_pytree(solve_on_face(constant, point, face, unravel(rhs)))[0]

    dv, dm = unravel(lax.custom_linear_solve(multiply, -rhs, solve, symmetric=True))
    return result, Candidate(jnp.where(face.free, dv, dheld), dm)


def _face_of(problem: Problem, candidate: Candidate, gradient: Array) -> Face:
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
