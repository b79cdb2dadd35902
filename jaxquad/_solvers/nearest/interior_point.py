"""From any start to a local minimum: a primal-dual interior-point method, then Newton's method.

The interior-point steps are Mehrotra's predictor and corrector. Constraints other than the bounds
are elastic, so on an empty set the multipliers grow along a direction that proves it empty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching import loop
from jaxquad._numerics import divide, epsilon, largest, select
from jaxquad._solvers.nearest import kkt, systems
from jaxquad._solvers.problem import Problem

MAX_STEPS = 60
POLISH_STEPS = 10
# The share of the way to the boundary that a step may go.
TO_BOUNDARY = 0.995
# How much the multipliers may grow in one step. Much more, and the point jams against a bound.
GROWTH = 3


class _Point(NamedTuple):
    """The unknowns. Inequalities are in the order: lower bounds, upper bounds, rows."""

    v: Array
    m: Array
    slacks: Array
    duals: Array


class _Polish(NamedTuple):
    candidate: kkt.Candidate
    best: kkt.Candidate
    error: Array  # In the stationarity of `best`; infinite until it is feasible.
    done: Array
    steps: Array


def minimize(
    problem: Problem, start: Array, lead: Array, max_steps: Array
) -> tuple[kkt.Candidate, Array]:
    """A point near a local minimum, or near a least infeasible point; and the number of steps.

    The objective fades in over `lead` steps, so that it does not pull all starts into one basin.
    """
    n, eps = len(start), epsilon(start.dtype)
    blocks, linear = problem.blocks, problem.linear
    free = problem.lower < problem.upper
    limits = jnp.concatenate([-problem.lower, problem.upper, linear.limits])
    present = (limits < jnp.inf) & jnp.concatenate([free, free, linear.limits == linear.limits])
    limits, count = (
        jnp.where(present, limits, 0),
        jnp.maximum(jnp.sum(present), 1).astype(start.dtype),
    )
    is_row = jnp.arange(len(limits)) >= 2 * n

    def apply(v: Array) -> Array:
        return jnp.concatenate([-v, v, linear.apply(v)])

    def pull(normals: Array, m: Array, duals: Array) -> Array:
        return kkt.pull(problem, normals, m, duals[2 * n :]) + duals[n : 2 * n] - duals[:n]

    # Two lengths set every scale: how far the answer is from x, and how much room it has to move.
    v = problem.clip(start)
    distance = jnp.maximum(largest(v - problem.x), kkt.distance_to_constraints(problem, v))
    distance = jnp.maximum(distance, eps**0.5 * largest(v))
    distance = jnp.where(distance > 0, distance, 1)
    margins = jnp.minimum(problem.upper - problem.lower, distance) / 10
    room = jnp.where(jnp.any(free), largest(margins), distance)
    v = jnp.clip(v, problem.lower + margins, problem.upper - margins)
    least = jnp.concatenate([margins, margins, jnp.full_like(linear.limits, room)])
    slacks = jnp.where(present, jnp.maximum(limits - apply(v), least), 1)
    duals = jnp.where(present, room * distance / slacks, 0)
    first = _Point(v, kkt.Candidate.at(problem, v).m, slacks, duals)

    def step(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, _, steps = state
        v, m, slacks, duals = point
        normals, equalities = blocks.normals(v), problem.equalities(v)
        attraction = 0.5 ** jnp.maximum(lead - steps, 0).astype(v.dtype)
        gradient = jnp.where(free, attraction * (v - problem.x) + pull(normals, m, duals), 0)
        overshoot = jnp.where(present, apply(v) + slacks - limits, 0)
        gap = jnp.sum(slacks * duals) / count

        # Springs are soft while the violation is large, and stiffen as the multipliers grow.
        force = largest(kkt.constraint_forces(problem, normals, m, duals[2 * n :]))
        scale = kkt.curvature(problem, m)
        violation = jnp.maximum(kkt.distance_to_constraints(problem, v), largest(overshoot))
        stiffness = jnp.minimum(
            (scale + force / distance) * eps**-0.5, GROWTH * (force + distance) / violation
        )
        equality = systems.spring_constants(problem, normals, stiffness)
        weights = duals / (slacks + jnp.where(is_row, duals / stiffness, 0))
        diagonal = (
            1 + weights[:n] + weights[n : 2 * n] + (16 * eps if problem.has_rows else 0) * stiffness
        )
        terms = systems.Terms(free, diagonal, m, normals, equality, weights[2 * n :])
        system = systems.factorize_convexified(problem, terms, scale + eps * stiffness)

        def direction(target: Array) -> tuple[_Point, Array]:
            """Newton's step toward `slacks * duals = target`, and how much of it fits."""
            relief = jnp.where(present, divide(target, duals) - slacks, 0)
            rhs = gradient + pull(normals, equality * equalities, weights * (overshoot + relief))
            dv = -system.solve(jnp.where(free, rhs, 0))
            dm = equality * (kkt.push(problem, normals, dv) + equalities)
            dduals = weights * (apply(dv) + overshoot + relief)
            dslacks = relief - divide(slacks * dduals, duals)
            shrinkage = jnp.max(jnp.maximum(-dslacks / slacks, -divide(dduals, duals)))
            return _Point(dv, dm, dslacks, dduals), 1 / jnp.maximum(shrinkage / TO_BOUNDARY, 1)

        guess, length = direction(jnp.zeros_like(slacks))
        reached = jnp.sum((slacks + length * guess.slacks) * (duals + length * guess.duals)) / count
        # The gap must not close ahead of the constraints, or the point jams against a bound.
        target = jnp.maximum(
            gap * divide(reached, gap) ** 3, jnp.minimum(gap / 2, violation * distance / 100)
        )
        target = jnp.maximum(target, eps * room * distance / 100)
        change, length = direction(target - length**2 * guess.slacks * guess.duals)
        # A step that turns a normal by more than its own length has left the model behind.
        turn = jnp.sqrt(
            largest(divide(blocks.total(blocks.apply(change.v) ** 2), blocks.total(normals**2)))
        )
        length = jnp.minimum(length, 1 / jnp.maximum(turn, 1))
        moved = jax.tree.map(lambda a, da: a + length * da, point, change)

        noise = 8 * eps * largest(v)
        size = jnp.maximum(largest(v - problem.x), room)
        is_close = (violation <= eps**0.75 * room + noise) & (
            largest(gradient) <= eps**0.5 * (size + force) + noise * scale
        )
        converged = is_close & (gap <= eps * room * distance)
        is_finite = jnp.isfinite(sum(jnp.sum(a) for a in moved))
        stop = converged | ~is_finite | (force > distance * eps**-1.25)
        return select(stop, point, moved), stop, steps + 1

    limit = jnp.minimum(max_steps, MAX_STEPS)
    state = (first, jnp.zeros((), bool), jnp.zeros((), jnp.int32))
    point, _, steps = loop(lambda state: ~state[1] & (state[2] < limit), step, state)
    return kkt.Candidate(problem.clip(point.v), point.m, point.duals[2 * n :]), steps


def polish(
    problem: Problem, rough: kkt.Candidate, tol: Array, max_steps: Array
) -> tuple[kkt.Candidate, Array, Array]:
    """Newton's method on the active constraints: a candidate, whether it is a solution, the steps.

    Where more constraints meet than the point needs, the active ones can be told apart only to half
    the digits and Newton's method may stray. Then `rough` stands, if it is that accurate.
    """

    def step(state: _Polish) -> _Polish:
        candidate = state.candidate
        tidy = kkt.Candidate(problem.clip(candidate.v), candidate.m, jnp.maximum(candidate.z, 0))
        stationarity, infeasibility = kkt.errors(problem, tidy)
        error = jnp.where(infeasibility <= tol, stationarity, jnp.inf)
        best, error = select(error < state.error, (tidy, error), (state.best, state.error))

        forces = kkt.balance(problem, candidate)
        v = jnp.where(forces.free, candidate.v, forces.target)
        candidate = kkt.Candidate(v, candidate.m, jnp.where(forces.active, candidate.z, 0))
        residual = kkt.Candidate(
            kkt.gradient(problem, candidate), problem.equalities(v), problem.excess(v)
        )
        change = systems.newton_on_face(problem, candidate, forces.free, forces.active).solve(
            residual
        )
        # The rough point is never exactly on its bounds, so it is not the last word.
        done = (stationarity <= tol) & (infeasibility <= tol) & (state.steps > 0)
        best = select(done, tidy, best)
        return _Polish(
            jax.tree.map(jnp.subtract, candidate, change), best, error, done, state.steps + 1
        )

    limit = jnp.minimum(max_steps, POLISH_STEPS)
    state = _Polish(rough, rough, jnp.full_like(tol, jnp.inf), tol < 0, jnp.zeros((), jnp.int32))
    state = loop(lambda state: ~state.done & (state.steps < limit), step, state)
    accurate = jnp.maximum(tol, epsilon(tol.dtype) ** 0.5)
    return state.best, state.error <= accurate, state.steps
