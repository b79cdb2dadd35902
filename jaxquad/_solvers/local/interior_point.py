"""From any start toward a local minimum of a scaled problem: a primal-dual interior-point method.

The steps are Mehrotra's predictor and corrector. Constraints other than the bounds are elastic, so
on an empty set the multipliers grow along a direction that proves it empty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import loop, repeat
from jaxquad._numerics import divide, epsilon, finite_or, largest, matmul, select
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solvers.local import kkt, newton
from jaxquad._solvers.local.central_path import (
    APEX,
    MARGIN,
    Errors,
    Point,
    Violation,
    all_values,
    barred,
    errors_at,
    may_have_apex,
    violation_at,
)
from jaxquad._solvers.local.cholesky import Hessian
from jaxquad._tolerances import half_precision

# Ten to twenty steps are usual. Near an apex or a tangency each step only halves the error, and
# this many may be needed.
MAX_STEPS = 80
# The share of the way to the boundary that a step may go.
TO_BOUNDARY = 0.995
# How much the multipliers may grow in one step. Much more, and the point jams against a bound.
GROWTH = 3
# The barrier is not lowered while the point is farther from a quadric than 1 / CAUTION of its
# radius of curvature.
CAUTION = 8
# The gap stays above this share of the work that meeting the constraints may take.
LEAST_GAP = 0.01
# How much of its length a normal may change in one step.
TURN, TURN_ON_A_CONE = 0.9, 0.45


class Start(NamedTuple):
    v: Array
    barrier: Array  # The first product of each slack and its multiplier.
    tol: Array  # How clearly the active constraints must stand out.


class State(NamedTuple):
    point: Point
    is_tight: Array  # Which slacks are heading for 0, rather than their multipliers.
    shift_level: Array
    has_diverged: Array
    is_done: Array
    steps: Array


class Estimate(NamedTuple):
    candidate: kkt.Candidate  # Strictly inside the bounds.
    on_face: kkt.Candidate  # Beyond the bounds that are active; 0 for inactive constraints.
    has_converged: Array
    has_diverged: Array
    steps: Array


def minimize(problem: Problem, start: Start, max_steps: Array) -> Estimate:
    """A point near a local minimum, or near a least infeasible point."""
    n, limit = len(start.v), jnp.minimum(max_steps, MAX_STEPS)
    state = loop(
        lambda state: ~state.is_done & (state.steps < limit),
        _step,
        _init(problem, start),
        problem,
        start.tol,
    )
    v, multipliers = problem.clip(state.point.v), state.point.duals[2 * n :]
    at_lower, at_upper, is_tight = jnp.split(state.is_tight, [n, 2 * n])
    on_face = kkt.Candidate(
        jnp.where(at_lower, -jnp.inf, jnp.where(at_upper, jnp.inf, v)),
        jnp.where(is_tight | ~problem.is_inequality, multipliers, 0),
    )
    inner, has_converged = kkt.Candidate(v, multipliers), state.is_done & ~state.has_diverged
    return Estimate(inner, on_face, has_converged, state.has_diverged, state.steps)


def _init(problem: Problem, start: Start) -> State:
    objective, barrier, has_barrier = problem.objective, start.barrier, barred(problem)
    v = problem.clip(start.v)
    # Moving inside may raise the objective by about the barrier.
    affordable = barrier / (objective.gradient_size(v) + jnp.sqrt(barrier * objective.diagonal()))
    margins = jnp.minimum(MARGIN * jnp.minimum(problem.upper - problem.lower, 1), affordable)
    v = jnp.clip(v, problem.lower + margins, problem.upper - margins)
    values, reach = problem.constraints(v).values, problem.terms(v).jacobian.apply(margins)
    least = jnp.concatenate([margins, margins, jnp.maximum(reach, jnp.abs(values))])
    slacks = jnp.maximum(-all_values(problem, v, values), least)
    slacks = jnp.where(has_barrier & (slacks > 0), slacks, 1)
    point = Point(v, slacks, jnp.where(has_barrier, barrier / slacks, 0))
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    return State(point, jnp.zeros_like(has_barrier), zero, no, no, zero)


def _step(problem: Problem, tol: Array, state: State) -> State:
    point, n = state.point, len(problem.x)
    at = kkt.residuals(problem, kkt.Candidate(point.v, point.duals[2 * n :]))
    errors, jacobian = errors_at(problem, point, at, tol), at.constraints.jacobian
    violation = violation_at(problem, point, errors, jacobian)
    system, level = _factorize(problem, state, at, violation)
    direction, length = _predict_and_correct(
        _Linearization(point, barred(problem), errors, violation, system)
    )
    moved = _advance(problem, point, jacobian.normals, direction, length)

    # By this size the multipliers have rounded the objective away, as a proof of emptiness needs.
    slope, eps = jnp.maximum(largest(problem.objective.gradient(point.v)), 1), epsilon(length.dtype)
    has_diverged = violation.force * eps > slope
    is_done = errors.is_converged | has_diverged | ~jnp.isfinite(jnp.sum(jnp.concatenate(moved)))
    if may_have_apex(problem):
        is_near = largest(violation.slopes[: problem.blocks.count]) < APEX * half_precision(
            length.dtype
        )
        is_done |= is_near & (state.steps >= MAX_STEPS // 3)
    point = select(is_done, point, moved)
    return State(point, errors.is_tight, level, has_diverged, is_done, state.steps + 1)


class _Linearization(NamedTuple):
    point: Point
    has_barrier: Array
    errors: Errors
    violation: Violation
    system: newton.System


class _Aim(NamedTuple):
    direction: Point
    length: Array  # The share of the step that stays within the bounds.
    products: Array  # Of the slacks and multipliers, for the next direction to aim for.


def _predict_and_correct(at: _Linearization) -> tuple[Point, Array]:
    """A direction, and how much of it fits within the bounds."""

    def aim(at: _Linearization, before: _Aim) -> _Aim:
        direction, length = _direction(at, before.products)
        target = _centering(at, direction, length)
        return _Aim(direction, length, target - length**2 * direction.slacks * direction.duals)

    # The predictor aims for a gap of 0, and tells the corrector what to aim for.
    first = _Aim(at.point, at.errors.gap, jnp.zeros_like(at.point.slacks))
    corrector, length, _ = repeat(2, aim, first, at)
    return corrector, length


def _factorize(
    problem: Problem, state: State, at: kkt.Residuals, violation: Violation
) -> tuple[newton.System, Array]:
    (_, slacks, duals), n = state.point, len(state.point.v)
    stiffness = jnp.where(barred(problem), duals / slacks, 0)
    barrier = stiffness[:n] + stiffness[n : 2 * n]
    free, multipliers = problem.lower < problem.upper, duals[2 * n :]
    hessian = Hessian(free, multipliers, at.constraints.jacobian.normals, barrier)
    # The constraints give way while their violation is large, and stiffen as the multipliers grow.
    elasticity = violation.slopes**2 * divide(violation.distance, GROWTH * violation.force)
    least = finite_or(newton.least_compliance(problem, hessian, at.terms, violation.force), 0)
    compliance = jnp.maximum(elasticity, least)
    compliance += jnp.where(problem.is_inequality, slacks[2 * n :] / multipliers, 0)
    compliance = jnp.where(compliance == 0, jnp.inf, compliance)
    return newton.convexified(problem, hessian, compliance, jnp.maximum(state.shift_level - 2, 0))


def _direction(at: _Linearization, products: Array) -> tuple[Point, Array]:
    """Newton's step toward `slacks * duals = products`, and how much of it fits."""
    point, has_barrier, errors, _, system = at
    (_, slacks, duals), n = point, len(point.v)
    stiffness = jnp.where(has_barrier, duals / slacks, 0)
    relief = jnp.where(has_barrier, divide(products, duals) - slacks, 0)
    misses = errors.residuals + relief
    pushes = (stiffness * misses)[: 2 * n]
    dv, dm = system.solve(-errors.gradient + pushes[:n] - pushes[n:], -misses[2 * n :])
    dduals = jnp.concatenate([pushes + stiffness[: 2 * n] * jnp.concatenate([-dv, dv]), dm])
    dslacks = jnp.where(has_barrier, relief - divide(dduals, stiffness), 0)
    shrinkage = jnp.where(has_barrier, jnp.maximum(-dslacks / slacks, -divide(dduals, duals)), 0)
    return Point(dv, dslacks, dduals), 1 / jnp.maximum(jnp.max(shrinkage) / TO_BOUNDARY, 1)


def _centering(at: _Linearization, predictor: Point, length: Array) -> Array:
    """The gap to aim for, by Mehrotra's rule."""
    point, has_barrier, errors, violation, _ = at
    slacks, duals = (a + length * da for a, da in zip(point[1:], predictor[1:]))
    before, after = (
        jnp.sum(jnp.where(has_barrier, a, 0)) for a in (point.slacks * point.duals, slacks * duals)
    )
    share = divide(after, before) ** 3
    # The gap must not close ahead of the constraints, or the point jams against a bound. Near an
    # apex, that would draw it into the apex.
    share = jnp.maximum(share, jnp.minimum(CAUTION * violation.nonlinearity, 1))
    work = violation.distance * violation.force
    target = jnp.maximum(errors.gap * share, jnp.minimum(errors.gap / 2, LEAST_GAP * work))
    return jnp.where(errors.is_complementary, errors.gap, target)


class _Turning(NamedTuple):
    """For each block, how the step `dv` changes its normal: from `normal` to `normal + turn`."""

    normal_square: Array
    overlap: Array  # The product `normal'turn`.
    turn_square: Array
    rise: Array  # The second-order term of the block's function.

    def shortened(self, length: Array) -> "_Turning":
        """The same for the step `length * dv`."""
        square, overlap, turn_square, rise = self
        return _Turning(square, length * overlap, length**2 * turn_square, length**2 * rise)


def _turning(form: Form, v: Array, dv: Array, normal: Array) -> _Turning:
    """A norm is measured by its residual, which turns alike however thin the set is."""
    turn = form.apply(dv)
    rise = jnp.sum(turn * dv)
    if form.norm is not None:
        reduced, _ = form.norm.reduced()
        normal, turn = reduced.residual(form.offset(v)), matmul(reduced.factor, dv)
    return _Turning(jnp.sum(normal**2), jnp.sum(normal * turn), jnp.sum(turn**2), rise)


def _advance(
    problem: Problem, point: Point, normals: Array, direction: Point, length: Array
) -> Point:
    """Moves along `direction`, at most by `length`, and no farther than the linear model holds."""

    def moved_by(length: Array) -> Point:
        return jax.tree.map(lambda a, da: a + length * da, point, direction)

    blocks = problem.blocks
    if not blocks.count:
        return moved_by(length)
    turning = blocks.map(_turning, point.v, direction.v, normals)
    # The model is poor once a normal has changed by much of its own length.
    allowed = TURN_ON_A_CONE if may_have_apex(problem) or blocks.count > 1 else TURN
    change = jnp.sqrt(largest(divide(turning.turn_square, turning.normal_square)))
    length = jnp.minimum(length, 1 / jnp.maximum(change / allowed, 1))
    return _follow_curvature(problem, point, moved_by(length), turning.shortened(length))


def _follow_curvature(problem: Problem, point: Point, moved: Point, turning: _Turning) -> Point:
    """Corrects the blocks' multipliers and slacks for the second-order terms of a step.

    Newton's step balances forces, and a force is a multiplier times a normal. Toward an apex the
    normal shrinks at every step, and a multiplier that is not rescaled lags behind for ever.
    """
    n, is_solid = len(point.v), problem.blocks.is_solid
    place = slice(2 * n, 2 * n + problem.blocks.count)
    mu, slack = moved.duals[place], moved.slacks[place]
    # This is the turn's component along the new normal, as a share of that normal.
    along = turning.overlap + turning.turn_square
    along = divide(along, turning.normal_square + turning.overlap + along)
    rescaled = mu - (mu - point.duals[place]) * along
    mu = jnp.where(is_solid, jnp.maximum(rescaled, mu / 2), rescaled)
    slack = jnp.where(is_solid, jnp.maximum(slack - turning.rise / 2, slack / 2), slack)
    return moved._replace(
        slacks=moved.slacks.at[place].set(slack), duals=moved.duals.at[place].set(mu)
    )
