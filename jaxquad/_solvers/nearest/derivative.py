"""The derivative of a KKT point, from its conditions with the active set held fixed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxquad._batching import loop
from jaxquad._numerics import finite_or, with_value
from jaxquad._solvers.nearest import kkt, systems
from jaxquad._solvers.problem import Problem
from jaxquad._tiling import tiled


def with_derivative(problem: Problem, candidate: kkt.Candidate) -> kkt.Candidate:
    """`candidate`, as a differentiable function of `problem`."""
    constant = lax.stop_gradient(problem)
    gradient, _, _, _, free, active = kkt.balance(constant, candidate)
    held = jnp.where(gradient > 0, finite_or(problem.lower, 0), finite_or(problem.upper, 0))
    root, unravel = ravel_pytree(candidate)
    solve = tiled(_solve, systems.workspace(problem))

    def conditions(unknowns: Array) -> Array:
        return ravel_pytree(_conditions(problem, free, active, held, unravel(unknowns)))[0]

    def solve_tangent(multiply: Callable[[Array], Array], rhs: Array) -> Array:
        def inverse(_: object, rhs: Array) -> Array:
            return ravel_pytree(solve(constant, candidate, free, active, unravel(rhs)))[0]

        return lax.custom_linear_solve(multiply, rhs, inverse, symmetric=True)

    solution = unravel(lax.custom_root(conditions, root, lambda _, root: root, solve_tangent))
    return solution._replace(v=jnp.where(free, solution.v, with_value(held, candidate.v)))


def _conditions(
    problem: Problem, free: Array, active: Array, held: Array, unknowns: kkt.Candidate
) -> kkt.Candidate:
    """The equations of the active set. Idle unknowns get `u = 0`, so the matrix is symmetric."""
    # `z` may be empty, and XLA can miscompile the transpose of `jnp.where` on empty arrays.
    z = lax.select(active, unknowns.z, jnp.zeros_like(unknowns.z))
    v = jnp.where(free, unknowns.v, held)
    gradient = kkt.gradient(problem, kkt.Candidate(v, unknowns.m, z))
    return kkt.Candidate(
        jnp.where(free, gradient, unknowns.v),
        problem.equalities(v),
        lax.select(active, problem.excess(v), unknowns.z),
    )


def _solve(
    problem: Problem, candidate: kkt.Candidate, free: Array, active: Array, rhs: kkt.Candidate
) -> kkt.Candidate:
    system = systems.newton_on_face(problem, candidate, free, active)
    _, multiply = jax.linearize(
        lambda unknowns: _conditions(problem, free, active, candidate.v, unknowns), candidate
    )

    def refine(state: tuple[kkt.Candidate, int]) -> tuple[kkt.Candidate, int]:
        solution, count = state
        change = system.solve(jax.tree.map(jnp.subtract, rhs, multiply(solution)))
        return jax.tree.map(jnp.add, solution, change), count + 1

    # Each pass gains up to half the digits.
    v, m, z = loop(lambda state: state[1] < 4, refine, (jax.tree.map(jnp.zeros_like, rhs), 0))[0]
    return kkt.Candidate(jnp.where(free, v, rhs.v), m, jnp.where(active, z, rhs.z))
