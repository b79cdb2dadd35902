"""The end of the conic method, which reaches full accuracy and an exact active set.

The interior-point iteration goes on with its unknowns stored as `Pairs`, which do not cancel. A
*face* is a choice of the constraints that hold with equality.

Each step puts a trial point on the face that the iterate is heading for, and stops if that meets
the optimality conditions. Unlike Newton's method on a guessed face, this cannot cycle where more
constraints meet than the point needs.

Where sets only touch or miss each other, the multipliers dwarf the objective. Some last steps then
leave the objective out. They end where the constraints' forces cancel: at the point of contact, or
on a ray that proves the set empty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import loop
from jaxquad._numerics import divide, epsilon, largest, select
from jaxquad._solvers.conic import cones, newton
from jaxquad._solvers.conic.face import OnFace
from jaxquad._solvers.conic.interior_point import DIVERGED, TO_BOUNDARY, Point
from jaxquad._solvers.conic.newton import Setting
from jaxquad._solvers.conic.pairs import Change, Pairs
from jaxquad._solvers.conic.program import Program, Vector, greatest, total
from jaxquad._solvers.conic.units import Gauge
from jaxquad._tolerances import (
    contact_compliance,
    contact_force,
    cost_damping,
    half_precision,
    least_product,
    negligible,
    overwhelming_force,
    regularization,
    rigid_compliance,
    snapping_level,
)

# Four steps are usual after the first method, and ten without it. Where sets only touch, each step
# only halves the error, and up to 110 are needed.
MAX_STEPS, STEPS_WITHOUT_OBJECTIVE = 140, 6
# The share of `tol` to aim for. The checker's terms for a constraint may be half as large, and it
# rounds differently.
AIM = 1 / 3
# Below this relative gap, a slack and a multiplier that shrink alike are both taken to be 0.
LATE = 1e-4
# About how many times a multiplier may grow in one step. A cone's direction must keep up with it.
GROWTH, CURVED_GROWTH = 1e3, 30
# An error above the tolerance is accepted once this many steps in a row have not halved it.
PATIENCE = 4


class Task(NamedTuple):
    setting: Setting
    least_length: Array
    tol: Array


class Answer(NamedTuple):
    point: Array  # It is `v`, unless sets only touch there.
    v: Array
    z: Vector  # Exactly 0 for each constraint that is not active.
    is_ray: Array  # Whether `z` is to prove the set empty.


class State(NamedTuple):
    pairs: Pairs
    best: Answer
    error: Array  # That of `best`: see `_Trial`.
    idle: Array  # How many of the latest steps have not halved it.
    has_objective: Array
    steps: Array
    last_step: Array


def polish(task: Task, start: Point, max_steps: Array) -> State:
    (program, units, _), zero = task.setting, jnp.zeros((), jnp.int32)
    normals = units.normals(program, [-cones.direction(z) for z in start.z.cones])
    gauge = Gauge.at(program, units, start.v, start.z, normals, task.least_length)
    best, error = Answer(start.v, start.v, start.z, zero > 0), jnp.full_like(task.tol, jnp.inf)
    last = jnp.minimum(max_steps, MAX_STEPS).astype(jnp.int32)
    first = State(Pairs.of(start, gauge.softness()), best, error, zero, zero == 0, zero, last)
    return loop(lambda state: state.steps < state.last_step, _step, first, task)


def _step(task: Task, state: State) -> State:
    program, units, _ = task.setting
    pairs, tol, dtype = state.pairs, task.tol, task.tol.dtype
    eps = epsilon(dtype)
    z, slacks = pairs.whole(pairs.z), program.slacks(pairs.v)
    normals = units.normals(program, list(pairs.directions))
    gauge = Gauge.at(program, units, pairs.v, z, normals, task.least_length)
    terms, resisted = _terms_at(program, pairs.v, slacks), program.transpose(z)
    gap = pairs.s.dot(pairs.z) / (gauge.pull * gauge.length)
    trial = _try_face(task, state, z, gauge)

    # The constraints, so weighed, are violated by more than any move within reach could make up.
    conflict = -slacks.dot(z) - tol / 2 * jax.tree.map(jnp.abs, z).dot(terms)
    # Once the multipliers are huge, rounding hides how well their forces cancel, so less is asked.
    is_vast = gauge.force > overwhelming_force(dtype) * gauge.pull
    reach = jnp.where(is_vast, 16 * bool(program.cones), 1 / half_precision(dtype)) * gauge.length
    seems_empty = conflict > reach * largest(resisted * units.columns)
    is_ray = state.best.is_ray | (state.has_objective & seems_empty & (state.error > 1))
    is_stiff = gauge.force > contact_force(dtype) * gauge.pull
    is_better = state.has_objective & (trial.error < state.error)
    is_contact = ~state.has_objective & is_stiff & (trial.error <= tol)
    best = select(is_better, Answer(trial.v, trial.v, trial.z, is_ray), state.best)
    best = best._replace(point=jnp.where(is_contact, trial.v, best.point))
    best = select(is_ray, Answer(pairs.v, pairs.v, z, is_ray), best)

    error = jnp.where(is_better, trial.error, state.error)
    idle = jnp.where(2 * error > state.error, state.idle + 1, 0)
    is_settled = error <= tol / 8
    if program.objective.is_cost:  # It gets no lower bound unless its forces balance to `tol`.
        is_near = error <= AIM * tol
    else:
        is_near = (error <= half_precision(dtype)) & (gap < negligible(dtype))
        is_settled |= (error <= tol) & (idle > 0)
    is_settled |= is_near & (idle >= PATIENCE)
    is_lost = ~jnp.isfinite(gap) | (
        program.objective.is_cost & (gauge.length > DIVERGED**2 * task.least_length)
    )
    is_over = state.has_objective & (is_settled | is_ray | is_lost)
    goes_on = is_ray | (is_settled & is_stiff & bool(program.cones))
    more = jnp.where(goes_on, state.steps + 1 + STEPS_WITHOUT_OBJECTIVE, 0)
    last_step = jnp.where(is_over, more, state.last_step)
    has_objective = state.has_objective & ~is_over

    force = resisted - jnp.where(has_objective, program.objective.gradient(pairs.v), 0)
    excess = program.where_present(pairs.slacks().plus(slacks, -1))
    sides = pairs.split(excess)[0].cones
    # A residual that is only rounding is ignored: it would push the point off the constraints
    # again.
    excess = jax.tree.map(
        lambda a, size: jnp.where(is_ray | (jnp.abs(a) <= eps * size), 0, a), excess, terms
    )
    is_on = [jnp.abs(a) <= 4 * eps * size[:, :1] for a, size in zip(sides, terms.cones)]
    residuals = _Residuals(force, excess, is_on, gap)
    moved = _advance(task.setting, pairs, gauge, residuals, has_objective, is_ray)
    return State(moved, best, error, idle, has_objective, state.steps + 1, last_step)


class _Trial(NamedTuple):
    v: Array
    z: Vector
    error: Array  # The relative error in the conditions. It is above 2 unless `v` is feasible.


def _try_face(task: Task, state: State, z: Vector, gauge: Gauge) -> _Trial:
    program, units, _ = task.setting
    objective = task.setting.program.objective
    eps = epsilon(task.tol.dtype)
    face = state.pairs.face(program, gauge.softness())
    z = OnFace.near(program.cones, face, z, z).multipliers
    rounding = snapping_level(state.steps, task.tol.dtype)
    v = jnp.where(
        jnp.abs(state.pairs.v) < rounding * gauge.length * units.columns, 0, state.pairs.v
    )
    least = (rounding + eps * task.tol) * gauge.pull
    z = jax.tree.map(lambda a, size: jnp.where(size > least, a, 0), z, gauge.forces(z))
    pushes = program.force_terms(z)
    if not objective.is_cost:  # A coordinate that no constraint pushes is returned exactly.
        is_unmoved = pushes == 0 if objective.metric is None else jnp.all(pushes == 0)
        v = jnp.where(is_unmoved & state.has_objective, objective.x, v)
    v = _on_bounds(program, face.is_active.bounds, v)

    slacks = program.slacks(v)
    miss = program.where_present(
        OnFace.near(program.cones, face, slacks, z).slacks.plus(slacks, -1)
    )
    terms = _terms_at(program, v, slacks)
    violation = greatest(jax.tree.map(lambda a, size: jnp.abs(divide(a, size)), miss, terms))
    force = program.transpose(z) - jnp.where(state.has_objective, objective.gradient(v), 0)
    forces = objective.gradient_size(v) + objective.apply_absolute(v) + pushes
    imbalance = largest(divide(force, forces + eps * gauge.pull / units.columns))
    error = jnp.where(violation <= AIM * task.tol, jnp.maximum(imbalance, violation), 2 + violation)
    return _Trial(v, z, jnp.where(jnp.isfinite(jnp.sum(forces)), error, jnp.inf))


def _terms_at(program: Program, v: Array, slacks: Vector) -> Vector:
    """An entry of a cone's tail is also as good as exact within a share of its head."""
    terms = program.slack_terms(v)
    groups = zip(terms.cones, slacks.cones)
    return terms._replace(
        cones=tuple(cones.joined(a[:, :1], a[:, 1:] + jnp.abs(s[:, :1])) for a, s in groups)
    )


def _on_bounds(program: Program, is_held: Array | None, v: Array) -> Array:
    if program.bounds is None or is_held is None:
        return v
    return jnp.where(
        is_held[0], program.bounds[0], jnp.where(is_held[1], program.bounds[1], program.clip(v))
    )


class _Residuals(NamedTuple):
    force: Array
    excess: Vector  # Of the slacks over those that the point leaves.
    is_on: list[Array]  # For each side of each cone: whether its excess is only rounding.
    gap: Array  # Relative.


def _advance(
    setting: Setting,
    pairs: Pairs,
    gauge: Gauge,
    at: _Residuals,
    has_objective: Array,
    is_ray: Array,
) -> Pairs:
    """One predictor and corrector. Without the objective, Newton's whole step instead."""
    (program, units, _), (v, s, z, _), eps = setting, pairs, epsilon(at.gap.dtype)
    objective = program.objective
    # While constraints conflict, their giving way limits how fast the multipliers grow.
    least: Array | float
    growth, least = GROWTH, setting.least_compliance
    if program.cones:  # Where a cone only touches the rest, they must grow until rounding ends it.
        growth, least = CURVED_GROWTH, least * jnp.sqrt(gauge.pull / gauge.force) + eps / 4
    give = jnp.maximum(gauge.way(at.excess) / growth, least)
    compliance = gauge.compliance(jnp.where(has_objective, give, contact_compliance(v.dtype)))
    # The rounding of great forces must not drive the point along directions that nothing holds.
    softness: Array | float = cost_damping(v.dtype)
    if not objective.is_cost:
        softness = rigid_compliance(v.dtype) * (1 - gauge.pull / gauge.force)
    softness = jnp.where(has_objective, softness, jnp.full_like(at.gap, regularization(v.dtype)))
    stiffness, whole = pairs.stiffness(program, compliance)
    damping = gauge.curvature(units, softness)
    factor = newton.factorize(setting, whole, damping).factor
    (excess, excess_across), has_barrier = pairs.split(at.excess), pairs.has_barrier(program)
    excess = excess._replace(
        cones=tuple(jnp.where(a, 0, b) for a, b in zip(at.is_on, excess.cones))
    )
    across = [own.across for own in whole.cones]

    def masked(u: Vector) -> Vector:
        return jax.tree.map(lambda has, a: jnp.where(has, a, 0), has_barrier, u)

    def direction(share: Array | int, aim: Vector, refinements: int = 0) -> Change:
        """Newton's step that takes this share of the residuals away, and adds `aim` to s z."""
        relief = masked(jax.tree.map(divide, aim, z))
        dz = jax.tree.map(jnp.multiply, stiffness, relief.plus(excess, share))
        s_across = tuple(-share * a for a in excess_across)
        z_across = tuple(-k * a for k, a in zip(across, s_across))
        dv, force = jnp.zeros_like(v), share * at.force
        for _ in range(1 + refinements):
            step = factor.solve(force + program.transpose(pairs.whole(dz, z_across)))
            moved, moved_across = pairs.split(program.apply(step))
            dv, force = dv + step, force - objective.apply(step) - damping * step
            dz = dz.plus(jax.tree.map(jnp.multiply, stiffness, moved), -1)
            s_across = tuple(map(jnp.add, s_across, moved_across))
            z_across = tuple(a - k * b for a, k, b in zip(z_across, across, moved_across))
        ds = jax.tree.map(lambda relief, dz, s, z: relief - divide(dz, z) * s, relief, dz, s, z)
        return Change(dv, masked(ds), dz, s_across, z_across)

    def shrinkage(change: Change) -> Array:
        shares = jax.tree.map(
            lambda ds, s, dz, z: -jnp.minimum(divide(ds, s), divide(dz, z)),
            change.s,
            s,
            change.z,
            z,
        )
        return greatest(masked(shares))

    products = jax.tree.map(jnp.multiply, s, z)
    predictor = direction(1, products.times(jnp.where(is_ray, 0, -jnp.ones_like(at.gap))))
    reach = 1 / jnp.maximum(shrinkage(predictor), 1)
    centering = (1 - reach) ** 3
    count = total(jax.tree.map(lambda has: has.astype(v.dtype), has_barrier))

    mean = centering * divide(total(products), count)
    mean += least_product(v.dtype) * gauge.pull * gauge.length

    def aim(product: Array, ds: Array, dz: Array) -> Array:
        # Newton's step only halves a pair of which both vanish. Twice that step takes both to 0.
        weight = jnp.where((at.gap < LATE) & (ds < 0) & (dz < 0), 4, reach)
        return mean - product - weight * ds * dz

    # A cost may move far along a tie. Rigid constraints turn the rounding of that into forces.
    aims = jax.tree.map(aim, products, predictor.s, predictor.z)
    corrector = direction(1 - centering, aims, refinements=int(objective.is_cost))
    # After a short predictor, a step to the very boundary would only make the next one short too.
    margin = jnp.clip(jnp.sqrt(at.gap), half_precision(v.dtype), 1 - TO_BOUNDARY)
    share = 1 - jnp.maximum(margin, centering / 4)
    length = 1 / jnp.maximum(shrinkage(corrector) / share, 1)
    change = select(has_objective, jax.tree.map(lambda a: length * a, corrector), predictor)

    def or_zero(has_barrier: Array, a: Array, da: Array) -> Array:
        """After a whole step, what has nearly vanished is 0."""
        return jnp.where(has_barrier & ~has_objective & (a + da < a / 8), 0, a + da)

    s, z = (jax.tree.map(or_zero, has_barrier, *pair) for pair in ((s, change.s), (z, change.z)))
    # A force that has not grown with the others is no part of a ray.
    floor = jnp.minimum(16 * gauge.pull, half_precision(v.dtype) * gauge.force)
    floor = jnp.where(is_ray, floor, 0)
    z = jax.tree.map(lambda a, size: jnp.where(jnp.abs(a) * size < floor, 0, a), z, gauge.normals)
    moved = Pairs(v + change.v, s, z, pairs.directions)
    return moved.turned(change, gauge.softness())
