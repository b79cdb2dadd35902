"""Toward the minimum of a scaled convex problem: a primal-dual conic interior-point method.

A solid norm is the cone constraint `|Fv - t| <= r`, which is linear in v however thin the set. The
steps are Mehrotra's predictor and corrector with Nesterov-Todd scaling, on the homogeneous
embedding that Clarabel uses (Goulart and Chen). On an empty set, the multipliers then grow along a
ray that proves it. Every iterate is divided by the embedding's tau, which so starts each step at 1.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.control import loop
from jaxquad._numerics import divide, epsilon, finite_or, largest, matmul, select
from jaxquad._problem.blocks import over_group
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solvers.local import cones, kkt, newton
from jaxquad._solvers.local.central_path import barred
from jaxquad._solvers.local.cholesky import Hessian
from jaxquad._solvers.local.interior_point import Estimate

# About ten steps are usual. Sets that only touch are approached by halves, and take these.
MAX_STEPS = 60
# The share of the way to the boundary that a step may go.
TO_BOUNDARY = 0.99
# A step shorter than this means that rounding has ended the progress.
LEAST_LENGTH = 1e-3
# The set counts as empty once kappa is `eps**-EMPTY_DIGITS` times the objective's unit.
EMPTY_DIGITS = 0.75


class Vector(NamedTuple):
    """A number for each lower bound, upper bound and row; and each group's cones."""

    linear: Array
    cones: tuple[Array, ...]

    def times(self, factor: Array | int) -> "Vector":
        return jax.tree.map(lambda a: factor * a, self)

    def dot(self, other: "Vector") -> Array:
        return jax.tree.reduce(operator.add, jax.tree.map(lambda a, b: jnp.sum(a * b), self, other))


class Point(NamedTuple):
    """The unknowns, or a change of them. An equality or an absent bound has a slack of 0."""

    v: Array
    slacks: Vector
    duals: Vector
    kappa: Array  # The embedding's slack in the duality gap.


class _State(NamedTuple):
    point: Point
    is_tight: Array  # Which slacks are heading for 0, rather than their multipliers.
    is_done: Array
    steps: Array


def minimize(problem: Problem, start: Array, clarity: Array, max_steps: Array) -> Estimate:
    """A point near the minimum, where the active constraints stand out by a factor of `clarity`."""
    n, limit = len(start), jnp.minimum(max_steps, MAX_STEPS)
    no, zero = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    first = _State(_init(problem, start), jnp.zeros_like(barred(problem)), no, zero)
    state = loop(lambda s: ~s.is_done & (s.steps < limit), _step, first, problem, clarity)
    v, slacks, duals, kappa = state.point
    heads = [z[:, 0] / s[:, 0] for s, z in zip(slacks.cones, duals.cones)]
    multipliers = jnp.concatenate([_by_block(problem, heads), duals.linear[2 * n :]])
    at_lower, at_upper, rows, blocks = jnp.split(state.is_tight, [n, 2 * n, len(duals.linear)])
    is_active = jnp.concatenate([blocks, rows]) | ~problem.is_inequality
    v = problem.clip(v)
    on_face = kkt.Candidate(
        jnp.where(at_lower, -jnp.inf, jnp.where(at_upper, jnp.inf, v)),
        jnp.where(is_active, multipliers, 0),
    )
    is_empty = _seems_empty(kappa)
    inner = kkt.Candidate(v, multipliers)
    return Estimate(inner, on_face, state.is_done & ~is_empty, is_empty, state.steps)


def _seems_empty(kappa: Array) -> Array:
    return kappa > epsilon(kappa.dtype) ** -EMPTY_DIGITS


def _by_block(problem: Problem, parts: list[Array]) -> Array:
    return problem.blocks.layout.join_blocks(parts) if parts else problem.x[:0]


def _has_barrier(problem: Problem) -> Array:
    n, count = len(problem.x), problem.blocks.count
    return jnp.delete(barred(problem), np.arange(2 * n, 2 * n + count))


def _image(form: Form, v: Array) -> Array:
    """F times `v`, where the constraint is `|Fv - t| <= r`."""
    image = jnp.sqrt(form.matrix) * v if form.norm is None else matmul(form.norm.factor, v)
    return jnp.sqrt(form.gain) * image


def _force(form: Form, u: Array) -> Array:
    """The transpose of `_image`."""
    force = jnp.sqrt(form.matrix) * u if form.norm is None else matmul(u, form.norm.factor)
    return jnp.sqrt(form.gain) * force


def _forces(problem: Problem, tails: Any) -> Array:
    """Each block's `_force`, on its own coordinates."""
    parts = [over_group(_force, *part) for part in zip(problem.blocks.forms, tails)]
    return problem.blocks.layout.join(parts) if parts else jnp.zeros_like(problem.x)


def _room(problem: Problem, v: Array) -> Vector:
    """The slacks that `v` leaves. They are in their cones if it is feasible."""

    def of_block(form: Form, v: Array) -> Array:
        target = 0 if form.norm is None else jnp.sqrt(form.gain) * form.norm.target
        return jnp.append(jnp.sqrt(-form.constant), _image(form, form.offset(v)) - target)

    bounds = jnp.where(
        barred(problem)[: 2 * len(v)], jnp.append(v - problem.lower, problem.upper - v), 0
    )
    rows = problem.rows.limits - problem.rows.apply(v)
    return Vector(
        jnp.append(bounds, rows),
        problem.blocks.prepare(of_block, v) if problem.blocks.count else (),
    )


def _init(problem: Problem, start: Array) -> Point:
    """Each product of a slack and its multiplier is 1, and each cone's slack is on its axis."""
    room, has_barrier = _room(problem, start), _has_barrier(problem)
    linear = jnp.where(has_barrier, jnp.maximum(jnp.abs(room.linear), 1), 0)
    # A set that is a point or a flat starts with a radius, which the steps then take away.
    radii = [jnp.where(u[:, :1] > 0, u[:, :1], 1) for u in room.cones]
    slacks, duals = (
        tuple(cones.joined(radius**power, 0 * u[:, 1:]) for radius, u in zip(radii, room.cones))
        for power in (1, -1)
    )
    return Point(
        start, Vector(linear, slacks), Vector(divide(1, linear), duals), jnp.ones_like(start[0])
    )


class _Linearization(NamedTuple):
    problem: Problem
    point: Point
    gradient: Array  # Of the Lagrangian.
    excess: Vector  # Of the slacks over the room that the point leaves.
    scalings: tuple[cones.Scaling, ...]
    system: newton.System
    give: Array  # How far each cone's radius gives way to its force, in `system`.


def _step(problem: Problem, clarity: Array, state: _State) -> _State:
    (v, slacks, duals, kappa), n = state.point, len(problem.x)
    # On an empty set, the last step only makes the forces of the ray cancel to their last digit.
    # Those that play no part in it have grown like the square root of the others.
    is_empty = _seems_empty(kappa)
    is_idle = is_empty & (jnp.abs(duals.linear) < largest(duals.linear) * kappa**-0.25)
    duals = duals._replace(linear=jnp.where(is_idle & _has_barrier(problem), 0, duals.linear))
    point = state.point._replace(duals=duals)
    pushes = -_forces(problem, [z[:, 1:] for z in duals.cones])
    gradient = jnp.where(is_empty, 0, problem.objective.gradient(v)) + problem.blocks.layout.fold(
        pushes
    )
    gradient += (
        duals.linear[n : 2 * n] - duals.linear[:n] + problem.rows.transpose(duals.linear[2 * n :])
    )
    gradient = jnp.where(problem.lower < problem.upper, gradient, 0)
    excess = jax.tree.map(operator.sub, slacks, _room(problem, v))
    is_tight, is_clear = _active_set(problem, point, pushes, gradient, excess, clarity)

    scalings = tuple(map(cones.Scaling.of, slacks.cones, duals.cones))
    system, give = _factorize(problem, point, scalings)
    if isinstance(system, newton.Guarded):  # An entry that has ended must not slow its batch.
        is_wanted = ~state.is_done & (is_empty | ~is_clear)
        system = system._replace(needs_care=system.needs_care & is_wanted)
    at = _Linearization(problem, point, gradient, excess, scalings, system, give)
    squares = tuple(cones.product(scaling.middle, scaling.middle) for scaling in scalings)
    products = Vector(slacks.linear * duals.linear, squares)
    # The first right-hand side gives the predictor. The second says how the point would have to
    # change for each unit that tau does; or, for a ray, how to balance it.
    weight = jnp.where(is_empty, 0, jnp.ones_like(kappa))
    solve = jax.vmap(
        lambda aim: _solve(at._replace(excess=excess.times(weight)), 1, products.times(aim))
    )
    both = solve(jnp.stack([-weight, -2 * weight]))
    predictor, by_tau = (jax.tree.map(operator.itemgetter(k), both) for k in range(2))
    change, length = _predict_and_correct(at, products, predictor, by_tau)
    moved = jax.tree.map(lambda a, da: a + length * da, point, change)
    is_inside = [jnp.all(cones.depth(u) > 0) for u in (*moved.slacks.cones, *moved.duals.cones)]
    is_sound = jnp.all(
        jnp.array([*is_inside, jnp.isfinite(moved.slacks.dot(moved.duals) + jnp.sum(moved.v))])
    )
    is_done = is_clear | is_empty | ~is_sound | ~(length > LEAST_LENGTH)
    point = select(is_done, point, moved)
    ray = duals._replace(linear=duals.linear + finite_or(by_tau.duals.linear, 0))
    point = point._replace(duals=select(is_empty, ray, point.duals))
    return _State(point, is_tight, is_done, state.steps + 1)


def _active_set(
    problem: Problem, point: Point, pushes: Array, gradient: Array, excess: Vector, clarity: Array
) -> tuple[Array, Array]:
    """Which constraints are tight, and whether that is clear. Each slack and each force is compared
    with its own terms, so coordinates of small weight are solved for as well as the others."""
    (v, slacks, duals, _), n, blocks = point, len(point.v), problem.blocks
    objective, rows, eps = problem.objective, problem.rows.map(jnp.abs), epsilon(v.dtype)
    forces = (
        objective.gradient_size(v) + objective.apply_absolute(v) + blocks.layout.fold(abs(pushes))
    )
    forces += (
        duals.linear[:n] + duals.linear[n : 2 * n] + rows.transpose(abs(duals.linear[2 * n :]))
    )
    inverse = divide(1, forces + eps * largest(forces))
    lengths = jnp.abs(v) + eps**0.5
    sizes = jnp.concatenate([lengths, lengths, rows.apply(lengths) + rows.limits])
    linear_duals = duals.linear * jnp.concatenate([inverse, inverse, rows.apply(inverse)])
    depths = [cones.depth(s)[:, 0] / s[:, 0] for s in slacks.cones]
    slack_shares = jnp.append(slacks.linear / sizes, _by_block(problem, depths))
    dual_shares = jnp.append(linear_duals, blocks.total(abs(pushes) * blocks.layout.lift(inverse)))
    has_barrier = jnp.append(_has_barrier(problem), jnp.ones(blocks.count, bool))
    is_clear = jnp.all(~has_barrier | (jnp.minimum(slack_shares, dual_shares) <= clarity))
    is_clear &= jnp.all(jnp.abs(excess.linear) <= clarity * sizes)
    is_clear &= largest(gradient * inverse) <= jnp.maximum(clarity, eps**0.5)
    for form, error, slack, own in zip(
        blocks.forms,
        excess.cones,
        slacks.cones,
        blocks.layout.split(lengths) if blocks.count else (),
    ):
        absolute = (
            form
            if form.norm is None
            else form._replace(norm=form.norm._replace(factor=form.norm.sizes))
        )
        allowed = cones.joined(slack[:, :1], slack[:, :1] + over_group(_image, absolute, own))
        is_clear &= jnp.all(jnp.abs(error) <= clarity * allowed)
    return has_barrier & (slack_shares < dual_shares), is_clear


def _factorize(
    problem: Problem, point: Point, scalings: tuple[cones.Scaling, ...]
) -> tuple[newton.System, Array]:
    """A cone adds `F'F / gain**2` to the Hessian, and a constraint along `F' axis`."""
    (v, slacks, duals, _), n = point, len(point.v)
    stiffness = divide(duals.linear, slacks.linear)
    bends = _by_block(problem, [scaling.gain[:, 0] ** -2 for scaling in scalings])
    normals = _forces(problem, [scaling.axis[:, 1:] for scaling in scalings])
    multipliers = jnp.append(bends, 0 * stiffness[2 * n :])
    shift = stiffness[:n] + stiffness[n : 2 * n]
    hessian = Hessian(problem.lower < problem.upper, multipliers, normals, shift)
    compliance = jnp.append(1 / (2 * bends), 1 / stiffness[2 * n :])
    # Every constraint gives way a little, or the stiffest would round the objective away.
    forces = largest(duals.linear[2 * n :]) + largest(problem.objective.gradient_size(v))
    give = newton.least_compliance(problem, hessian, problem.terms(v), forces)
    compliance = jnp.where(problem.is_inequality, compliance + finite_or(give, 0), give)
    system, _ = newton.convexified(problem, hessian, compliance, jnp.zeros((), jnp.int32))
    return system, finite_or(give[: problem.blocks.count], 0)


def _predict_and_correct(
    at: _Linearization, products: Vector, predictor: Point, by_tau: Point
) -> tuple[Point, Array]:
    """A change of the point, and how much of it fits within the cones."""
    _, slacks, duals, kappa = at.point
    has_barrier = _has_barrier(at.problem)
    gap = slacks.dot(duals)
    mean = (gap + kappa) / (jnp.sum(has_barrier) + at.problem.blocks.count + 1).astype(gap.dtype)

    def gap_change(change: Point) -> Array:
        of_products = change.slacks.dot(duals) + slacks.dot(change.duals)
        return jnp.sum(at.gradient * change.v) - at.excess.dot(change.duals) + of_products

    def with_tau(change: Point, share: Array | int, kappa_aim: Array) -> tuple[Point, Point, Array]:
        """Completes a step that removes this `share` of the residuals. Returns it before and after
        the division by tau, and the change of tau."""
        dtau = (share * (gap + kappa) + kappa_aim + gap_change(change)) / (
            kappa - gap - gap_change(by_tau)
        )
        change = jax.tree.map(lambda a, b: a + dtau * b, change, by_tau)
        change = change._replace(kappa=kappa_aim - 2 * kappa * dtau)
        whole = jax.tree.map(lambda da, a: da + dtau * a, change, at.point)
        return whole, change, dtau

    whole, _, dtau = with_tau(predictor, 1, -kappa)
    centering = (1 - 1 / jnp.maximum(_shrinkage(at, whole, dtau), 1)) ** 3
    goal = centering * mean
    cross = [
        cones.product(scaling.solve(ds), scaling.apply(dz))
        for scaling, ds, dz in zip(at.scalings, whole.slacks.cones, whole.duals.cones)
    ]
    aim = Vector(
        jnp.where(
            has_barrier, goal - products.linear - whole.slacks.linear * whole.duals.linear, 0
        ),
        tuple(
            (-square - second).at[:, 0].add(goal) for square, second in zip(products.cones, cross)
        ),
    )
    share, kappa_aim = 1 - centering, goal - kappa - whole.kappa * dtau
    whole, change, dtau = with_tau(_solve(at, share, aim), share, kappa_aim)
    length = 1 / jnp.maximum(_shrinkage(at, whole, dtau) / TO_BOUNDARY, 1)
    return jax.tree.map(lambda a: a / (1 + length * dtau), change), length


def _solve(at: _Linearization, share: Array | int, aim: Vector) -> Point:
    """Newton's step with tau held still."""
    problem, (v, slacks, duals, kappa), gradient, excess, scalings, system, give = at
    n, count = len(v), problem.blocks.count
    excess = excess.times(share)
    relief = divide(aim.linear, jnp.where(_has_barrier(problem), duals.linear, 0))
    misses, stiffness = excess.linear + relief, divide(duals.linear, slacks.linear)
    pushes = (stiffness * misses)[: 2 * n]
    pulls = [w.solve(w.quotient(a)) for w, a in zip(scalings, aim.cones)]
    tails = [(q + e / w.gain**2)[:, 1:] for w, q, e in zip(scalings, pulls, excess.cones)]
    heads = [cones.dot(cones.mirrored(w.axis), e)[:, 0] for w, e in zip(scalings, excess.cones)]
    top = pushes[:n] - pushes[n:] - share * gradient
    bottom = -jnp.append(_by_block(problem, heads), misses[2 * n :])
    forms = problem.blocks.forms
    others = [u if form.norm is None else 0 * u for form, u in zip(forms, tails)]
    top += problem.blocks.layout.fold(_forces(problem, others))
    if problem.blocks.has_factor.any():
        assert isinstance(system, newton.Guarded)
        dv, dm = system.solve(
            top, bottom, [jnp.sqrt(form.gain)[:, None] * u for form, u in zip(forms, tails)]
        )
    else:
        dv, dm = system.solve(top, bottom)

    dduals = jnp.append(pushes + stiffness[: 2 * n] * jnp.append(-dv, dv), dm[count:])
    dslacks = relief - divide(dduals, stiffness)
    images = problem.blocks.prepare(_image, dv) if count else ()
    alongs = problem.blocks.layout.split_blocks(dm[:count]) if count else ()
    yields = problem.blocks.layout.split_blocks(give * dm[:count]) if count else ()
    dcones = tuple(
        cones.joined(head[:, None] / w.axis[:, :1], tail) - e
        for w, head, tail, e in zip(scalings, yields, images, excess.cones)
    )
    dcone_duals = tuple(
        q + cones.mirrored(m[:, None] * w.axis + ds / w.gain**2)
        for w, q, m, ds in zip(scalings, pulls, alongs, dcones)
    )
    return Point(dv, Vector(dslacks, dcones), Vector(dduals, dcone_duals), 0 * kappa)


def _shrinkage(at: _Linearization, change: Point, dtau: Array) -> Array:
    """One over the longest step that keeps every slack and multiplier in its cone."""
    _, slacks, duals, kappa = at.point
    linear = jnp.maximum(-change.slacks.linear / slacks.linear, -change.duals.linear / duals.linear)
    each = [jnp.where(_has_barrier(at.problem), linear, 0), -dtau, -change.kappa / kappa]
    for scaling, ds, dz in zip(at.scalings, change.slacks.cones, change.duals.cones):
        each += [scaling.shrinkage(scaling.solve(ds)), scaling.shrinkage(scaling.apply(dz))]
    return jnp.max(jnp.concatenate([a.ravel() for a in each]))
