"""The derivative of a KKT point, from its conditions with the active set held fixed.

A thin norm's residual `r = Fv - t` has a rounding error of `eps` times the axes' ratio. Its force
`F'r` would have the square of that ratio, which swamps a derivative in F. So r gets an unknown u of
its own, the norm's *dual*: see local/tangents.py. In the Lagrangian, `2 u'r - u'u` takes the place
of `r'r`. The two are equal at `u = r`, where the first is stationary in u.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxquad._batching.control import loop
from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import divide, finite_or, matmul, with_value
from jaxquad._problem.problem import Constraints, Problem
from jaxquad._sets.form import Form
from jaxquad._solvers.local import kkt, tangents
from jaxquad._solvers.local.kkt import Candidate, Face, FaceSolver

# With a thin norm, the first pass finds the large part of the move, and the others refine the rest.
THIN_PASSES = 3


class Unknowns(NamedTuple):
    candidate: Candidate
    duals: Array | None = None  # Of all norms, end to end; `None` if there is no norm.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(
    solve_on_face: FaceSolver, problem: Problem, restriction: Any, at: Unknowns, gradient: Array
) -> Unknowns:
    """`at`, as a differentiable function of `problem`, or of `restriction.of(problem)`.

    The signs of the Lagrangian's `gradient` there tell which bounds hold the point.
    """
    return at


@with_derivative.defjvp
def _differentiate(
    solve_on_face: FaceSolver, primals: tuple[Any, ...], changes: tuple[Any, ...]
) -> tuple[Unknowns, Unknowns]:
    (given, restriction, _, gradient), result = primals, with_derivative(solve_on_face, *primals)
    # Under `shard_map`, all that a linear solve closes over must vary alike.
    problem, restriction, at = vary_alike((given, restriction, result))

    def restricted(problem: Problem) -> Problem:
        return problem if restriction is None else restriction.of(problem)

    constant, fixed = lax.stop_gradient((restricted(problem), at))
    point = fixed.candidate
    constant, face = vary_alike((constant, _face_of(constant, point, gradient)), point)

    if restriction is not None and any(form.is_fitted for form in given.blocks.forms):
        # A flat of `from_norm` turns with its matrix, and so does the force of its equations.
        residual = _conditions(constant, face, fixed)[0].candidate
        forces = solve_on_face(constant, point, face, residual)
        is_added = jnp.arange(len(point.multipliers)) >= len(given.is_inequality)
        missing = jnp.where(is_added, lax.stop_gradient(forces.multipliers), 0)
        at = at._replace(candidate=Candidate(at.candidate.v, at.candidate.multipliers - missing))

    def conditions(problem: Problem, unknowns: Unknowns) -> tuple[Unknowns, Array]:
        return _conditions(restricted(problem), face, unknowns)

    _, (change, dheld) = jax.jvp(lambda p: conditions(p, at), (given,), changes[:1])
    # One array and not a pair: a pair cannot be transposed when only x is differentiated.
    rhs, unravel = ravel_pytree(change)

    def multiply(direction: Array) -> Array:
        _, image = jax.jvp(lambda u: conditions(problem, u)[0], (at,), (unravel(direction),))
        return ravel_pytree(image)[0]

    def solve(_: object, rhs: Array) -> Array:
        solver, given = functools.partial(solve_on_face, constant, point, face), unravel(rhs)
        if at.duals is None:
            return ravel_pytree(solver(given.candidate))[0]
        return ravel_pytree(_solve_with_duals(solver, constant, face, fixed, given))[0]

    (dv, dm), du = unravel(lax.custom_linear_solve(multiply, -rhs, solve, symmetric=True))
    return result, Unknowns(Candidate(jnp.where(face.free, dv, dheld), dm), du)


def _face_of(problem: Problem, candidate: Candidate, gradient: Array) -> Face:
    at_lower = jnp.where(problem.lower == problem.upper, gradient > 0, candidate.v <= problem.lower)
    return Face(
        ~kkt.is_held(problem, candidate.v, gradient),
        at_lower,
        kkt.is_active(problem, candidate.multipliers),
    )


def _conditions(problem: Problem, face: Face, unknowns: Unknowns) -> tuple[Unknowns, Array]:
    """The equations of the face, and its bounds. Idle unknowns get `u = 0`, for symmetry."""
    given, duals = unknowns
    held = jnp.where(face.at_lower, finite_or(problem.lower, 0), finite_or(problem.upper, 0))
    v = jnp.where(face.free, given.v, held)
    # There may be no multipliers, and XLA can miscompile the transpose of an empty `jnp.where`.
    multipliers = lax.select(face.active, given.multipliers, jnp.zeros_like(given.multipliers))
    if duals is None:
        constraints = problem.constraints(v)
    else:
        constraints, duals = _with_duals(problem, Candidate(v, multipliers), duals)
    gradient = problem.objective.gradient(v) + constraints.jacobian.transpose(multipliers)
    values = lax.select(face.active, constraints.values, given.multipliers)
    return Unknowns(Candidate(jnp.where(face.free, gradient, given.v), values), duals), held


def _weight(form: Form, mu: Array) -> Array:
    """The factor on the equations of a norm's dual.

    It is 0 if the norm is not thin, or has no multiplier. The plain residual is then used instead.
    """
    return jnp.where(form.is_thin(), mu[0] * form.gain, 0)


def _with_duals(problem: Problem, candidate: Candidate, duals: Array) -> tuple[Constraints, Array]:
    """The constraints, and the equations `weight (r - u) = 0` of the duals."""
    (v, multipliers), blocks = candidate, problem.blocks

    def of_block(item: tuple[Form, Array], v: Array, mu: Array) -> tuple[Array, Array, Array]:
        form, u = item
        if form.norm is None:
            return *form.evaluate(v), u
        z, weight = form.offset(v), _weight(form, mu)
        residual = form.norm.residual(z)
        u = jnp.where(weight == 0, residual, u)
        residual = with_value(residual, u)
        value = form.gain * jnp.sum(u * (2 * residual - u)) + 2 * jnp.sum(z * form.half)
        normal = form.gain * matmul(u, form.norm.factor) + form.half
        return value + form.constant, normal, weight * (residual - u)

    items = [*zip(blocks.forms, tangents.split(problem, duals))]
    each = blocks.prepare(of_block, v, problem.block_multipliers(multipliers), items=items)
    values, normals, equations = zip(*each)
    own = problem.constraints_from(
        v, blocks.layout.join_blocks(values), blocks.layout.join(normals)
    )
    return own, ravel_pytree(equations)[0]


class _Refinement(NamedTuple):
    solution: Unknowns
    passes: Array


def _solve_with_duals(
    solver: Callable[[Candidate], Candidate],
    problem: Problem,
    face: Face,
    at: Unknowns,
    rhs: Unknowns,
) -> Unknowns:
    """Iterative refinement. Each pass eliminates the duals, which leaves the system of `solver`."""
    assert rhs.duals is not None
    _, multiply = jax.linearize(lambda u: _conditions(problem, face, u)[0], at)
    multipliers = problem.block_multipliers(jnp.where(face.active, at.candidate.multipliers, 0))
    items = [*zip(problem.blocks.forms, tangents.split(problem, rhs.duals))]
    each = problem.blocks.prepare(
        lambda item, mu: jnp.full_like(item[1], _weight(item[0], mu)), multipliers, items=items
    )
    weights = ravel_pytree(each)[0]
    zeros = vary_alike(jax.tree.map(jnp.zeros_like, rhs), (rhs, at))

    def refine(state: _Refinement) -> _Refinement:
        miss = jax.tree.map(jnp.subtract, rhs, multiply(state.solution))
        offset = divide(miss.duals, weights)
        pushed = multiply(zeros._replace(duals=offset)).candidate
        step = solver(jax.tree.map(jnp.add, miss.candidate, pushed))
        du = divide(multiply(zeros._replace(candidate=step)).duals, weights) - offset
        solution = jax.tree.map(jnp.add, state.solution, Unknowns(step, du))
        return _Refinement(solution, state.passes + 1)

    # The first pass starts from zeros, and not ahead of the loop, so that a pass is compiled once.
    count = jnp.where(jnp.any(weights != 0), THIN_PASSES, 1)
    first = _Refinement(zeros, jnp.zeros_like(count, jnp.int32))
    return loop(lambda state: state.passes < count, refine, first).solution
