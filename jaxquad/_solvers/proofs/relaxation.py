"""A lower bound from any multipliers, by a convex function underneath the Lagrangian.

The function is that of alpha-BB (Androulakis, Maranas and Floudas). Without the objective, a
positive least value proves the set empty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import repeat
from jaxquad._numerics import divide, epsilon, largest, unit_of
from jaxquad._problem.objective import Objective
from jaxquad._problem.problem import Problem
from jaxquad._problem.verdict import rounding
from jaxquad._solvers.local import kkt
from jaxquad._solvers.proofs import certificate, geometry
from jaxquad._solvers.proofs.window import Window

DESCENT_STEPS = 40
# A small box is cut into 2**CUTS cells, as the bound tightens with the square of the width.
CUTS, FEW_COORDINATES = 6, 8
# What stands in for an infinite width, where widths only weigh coordinates against each other.
WIDE = 1024.0


def bound(
    problem: Problem,
    candidate: kkt.Candidate,
    window: Window,
    extremes: Array | None,
    for_emptiness: Array,
    tol: Array,
) -> Array:
    """A bound on the objective's rise within `window`; `for_emptiness`, it is inf or -inf.

    `extremes`, of shape `(2, n)`, holds diagonals that lie below and above the blocks' matrices.
    """
    extremes = geometry.extremes_of(problem) if extremes is None else extremes
    problem, multipliers = _weighed(problem, candidate.multipliers, extremes, for_emptiness)
    by_eigenvalues = _concavity(problem, multipliers, extremes)

    def least_in(lower: Array, upper: Array) -> Array:
        shift = _convexifying_shift(problem, multipliers, by_eigenvalues, upper - lower)
        v = _descend(problem, kkt.Candidate(candidate.v, multipliers), shift, lower, upper)
        at = kkt.residuals(problem, kkt.Candidate(v, multipliers))
        base = certificate.lagrangian(problem, kkt.Candidate(v, multipliers), at)
        # A set that is empty by less than the tolerance has points that count as feasible.
        base -= jnp.where(for_emptiness, tol * jnp.sum(jnp.abs(multipliers) * at.terms.values), 0)
        return base + certificate.fall_along(at, -shift, lower - v, upper - v, for_emptiness)

    cuts = CUTS if problem.blocks.count and len(problem.x) <= FEW_COORDINATES else 0
    values = jax.vmap(least_in)(*_cells(window.lower, window.upper, cuts))
    least = jnp.min(jnp.where(jnp.isnan(values), -jnp.inf, values))
    return jnp.where(for_emptiness, jnp.where(least > 0, jnp.inf, -jnp.inf), least)


def _concavity(problem: Problem, multipliers: Array, extremes: Array) -> Array:
    """A diagonal that makes the constraints' Hessian semidefinite."""
    least = jnp.min(problem.block_multipliers(multipliers)[None] * extremes, axis=0)
    return -problem.blocks.layout.fold(least)


def _weighed(
    problem: Problem, multipliers: Array, extremes: Array, for_emptiness: Array
) -> tuple[Problem, Array]:
    """The problem and the multipliers whose Lagrangian is to be bounded."""
    objective = problem.objective
    # Smaller multipliers make the Lagrangian convex by themselves.
    concavity = _concavity(problem, multipliers, extremes)
    shrunk = multipliers / jnp.maximum(
        1.01 * jnp.max(divide(concavity, objective.least_curvature())), 1
    )
    # The constraints that play no part in the conflict are left out of its proof.
    ray = multipliers / unit_of(largest(multipliers))
    ray = jnp.where(jnp.abs(ray) > epsilon(ray.dtype), ray, 0)
    kept = (~for_emptiness).astype(ray.dtype)
    weighed = Objective(objective.x, *(None if a is None else a * kept for a in objective[1:]))
    return problem._replace(objective=weighed), jnp.where(for_emptiness, ray, shrunk)


def _convexifying_shift(
    problem: Problem, multipliers: Array, by_eigenvalues: Array, widths: Array
) -> Array:
    """A diagonal that makes the Lagrangian's Hessian semidefinite: the cheaper of two, by block."""
    widths = jnp.clip(widths, epsilon(widths.dtype), WIDE)
    by_discs = kkt.gershgorin_shift(problem, multipliers, widths)
    # A negative shift is curvature to spare, and decides where neither costs anything.
    discs, eigenvalues = (
        problem.blocks.total(jnp.maximum(a, a / WIDE**2) * widths**2)
        for a in (by_discs, by_eigenvalues)
    )
    if problem.blocks.are_overlaid:
        discs, eigenvalues = jnp.sum(discs), jnp.sum(eigenvalues)
    else:
        discs, eigenvalues = map(problem.blocks.spread, (discs, eigenvalues))
    shift = jnp.where(discs <= eigenvalues, by_discs, by_eigenvalues)
    sizes = kkt.curvature_size(problem, multipliers) + jnp.abs(shift)
    return shift - problem.objective.least_curvature() + rounding(shift) * sizes


class _Descent(NamedTuple):
    v: Array
    before: Array
    steps: Array


def _descend(
    problem: Problem, start: kkt.Candidate, shift: Array, lower: Array, upper: Array
) -> Array:
    """Nearly the lowest point of the convex function, by Nesterov's projected gradient steps."""
    lift, ones = jnp.where(upper - lower < jnp.inf, jnp.maximum(shift, 0), 0), jnp.ones_like(shift)
    middle = jnp.where(lift > 0, lower / 2 + upper / 2, 0)
    bending = problem.weighed(jnp.abs(start.multipliers), problem.blocks.absolute().apply(ones))
    rates = divide(1, problem.objective.apply_absolute(ones) + bending + lift)

    def step(state: _Descent) -> _Descent:
        ahead = state.v + state.steps / (state.steps + 3) * (state.v - state.before)
        slope = kkt.residuals(problem, start._replace(v=ahead)).gradient + lift * (ahead - middle)
        return _Descent(jnp.clip(ahead - rates * slope, lower, upper), state.v, state.steps + 1)

    v = jnp.clip(start.v, lower, upper)
    if not problem.blocks.count:
        return v  # The parabolas find the lowest point of a separable function themselves.
    return repeat(DESCENT_STEPS, step, _Descent(v, v, jnp.zeros_like(v[0]))).v


def _cells(lower: Array, upper: Array, cuts: int) -> tuple[Array, Array]:
    """The bounds of the `2**cuts` cells that come of halving the widest side, again and again."""

    def cell(number: Array) -> tuple[Array, Array]:
        def halve(box: tuple[Array, Array], cut: Array) -> tuple[tuple[Array, Array], None]:
            lower, upper = box
            widths = jnp.where(upper - lower < jnp.inf, upper - lower, -1)
            widest = (jnp.arange(len(lower)) == jnp.argmax(widths)) & (widths > 0)
            middle, is_high = lower / 2 + upper / 2, (number >> cut) % 2 == 1
            lower = jnp.where(widest & is_high, middle, lower)
            return (lower, jnp.where(widest & ~is_high, middle, upper)), None

        return lax.scan(halve, (lower, upper), jnp.arange(cuts))[0]

    return jax.vmap(cell)(jnp.arange(2**cuts)) if cuts else (lower[None], upper[None])
