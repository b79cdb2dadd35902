"""The conic method on a `Problem`: from its terms to those of a `Program`, and back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxquad._numerics import divide, finite_or, largest, unit_of
from jaxquad._problem.blocks import over_group
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solvers.conic import cones, derivative, interior_point, polish
from jaxquad._solvers.conic.face import Face, OnFace, contact
from jaxquad._solvers.conic.newton import Setting
from jaxquad._solvers.conic.program import Linear, Program, Vector, cone_groups, greatest
from jaxquad._solvers.local import kkt, tangents
from jaxquad._tolerances import least_dual_length


class Result(NamedTuple):
    point: Array  # It is `v`, unless sets only touch there.
    v: Array
    z: Vector  # Exactly 0 for each constraint that is not active.
    is_ray: Array
    steps: Array


def minimize(program: Program, tol: Array, max_steps: Array) -> Result:
    """The method in JAX. _native/conic.h takes the same steps."""
    objective = program.objective
    program = program._replace(
        objective=objective.times(factor := 1 / unit_of(largest(objective.diagonal())))
    )
    setting, start = Setting.of(program), program.clip(objective.x)
    length = setting.units.first_length(program, start)
    # In this unit, no product of a slack and a multiplier overflows or underflows.
    unit = unit_of(length)
    units = setting.units._replace(extent=setting.units.extent / unit)
    setting, length = Setting(program.in_units_of(unit), units, setting.root), length / unit

    near = interior_point.minimize(setting, start / unit, length, max_steps)
    task = polish.Task(setting, interior_point.least_length(setting, length), tol)
    end = polish.polish(task, near.point, max_steps - near.steps)
    point, v, z, is_ray = end.best
    # Only the direction of a ray matters. It is scaled to about 1, so that it cannot overflow.
    z = z.times(jnp.where(is_ray, 1 / unit_of(greatest(jax.tree.map(jnp.abs, z))), unit / factor))
    return Result(point * unit, v * unit, z, is_ray, near.steps + end.steps)


def proposal_of(problem: Problem, result: Result) -> kkt.Proposal:
    """`result` with one multiplier for each quadric, and a dual for each norm: see `tangents`."""
    blocks, v = problem.blocks, problem.clip(finite_or(result.v, 0))
    forces = dict(zip(cone_groups(problem), result.z.cones))
    multipliers: list[Array] = []
    duals: list[Array] = []
    shifts: list[Array] = []

    def of_block(form: Form, z: Array, v: Array, x: Array) -> tuple[Array, Array, Array]:
        length = _dual_length(form, v, x, result.is_ray)
        u = -divide(z[1:], z[0]) * length
        multiplier = 2 * z[0] if form.head is not None else z[0] / (length * form.gain)
        if form.norm is not None:
            return multiplier, u, jnp.zeros_like(v)
        # A ball of radius 0 has no normal at its centre, so the witness is moved a little off it.
        is_off = (form.constant == 0) & ~result.is_ray
        return multiplier, u[:0], jnp.where(is_off, divide(u, jnp.sqrt(form.matrix)), 0)

    parts = (blocks.layout.split(a) for a in (v, problem.x)) if blocks.count else ((), ())
    for group, (form, own, x) in enumerate(zip(blocks.forms, *parts)):
        found = (own[:, 0] * 0, own[:, :0], own * 0)
        found = over_group(of_block, form, forces[group], own, x) if group in forces else found
        for each, part in zip((multipliers, duals, shifts), found):
            each.append(part)
    linear = [] if result.z.linear.rows is None else [result.z.linear.rows]
    each = ([blocks.layout.join_blocks(multipliers)] if blocks.count else []) + linear
    witness = v + blocks.layout.fold(blocks.layout.join(shifts)) if blocks.count else v
    candidate = kkt.Candidate(witness, jnp.concatenate(each) if each else v[:0])
    flat = ravel_pytree(duals)[0].astype(v.dtype)
    return kkt.Proposal(problem.clip(result.point), candidate, flat, result.is_ray, result.steps)


def _dual_length(form: Form, v: Array, x: Array, is_ray: Array) -> Array:
    """The length to give a norm's dual vector: its radius, or any positive number if that is 0."""
    if form.head is not None:
        return jnp.ones_like(form.gain)
    radius, z = form.radius(), form.offset(v)
    if form.norm is not None:
        return jnp.where(radius > 0, radius, unit_of(largest(form.norm.terms(z))))
    size = unit_of(largest(jnp.sqrt(form.matrix) * (jnp.abs(z) + jnp.abs(v - x))))
    short = least_dual_length(v.dtype) * size
    return jnp.where((radius == 0) | is_ray, jnp.maximum(radius, short), radius)


def face_of(
    problem: Problem,
    program: Program,
    point: Array,
    proposal: kkt.Proposal,
    gradient: Array,
    tol: Array,
) -> OnFace:
    """The face that any method's proposal is on. `gradient` is the Lagrangian's, without bounds."""
    (witness, multipliers), blocks = proposal.witness, problem.blocks
    slacks, terms = program.slacks(point), program.slack_terms(point)

    def force(form: Form, mu: Array, u: Array, v: Array) -> Array:
        u = u if form.norm is not None else jnp.sqrt(form.matrix) * form.offset(v)
        if form.head is not None:
            return mu / 2 * jnp.append(1, -u).astype(v.dtype)
        return mu * form.gain * jnp.pad(-u, (1, 0))  # `OnFace.near` gives a norm its head.

    forces, contacts = [], []
    for group, own, s, size in zip(cone_groups(problem), program.cones, slacks.cones, terms.cones):
        mu = blocks.layout.split_blocks(multipliers[: blocks.count])[group]
        parts = tangents.split(problem, proposal.duals)[group], blocks.layout.split(witness)[group]
        forces.append(over_group(force, blocks.forms[group], mu, *parts))
        is_at_apex = s[:, :1] <= 4 * tol * (size[:, :1] + cones.radius(size))
        contacts.append(contact(own, mu[:, None] > 0, is_at_apex))
    on_rows = multipliers[blocks.count :]
    is_held = kkt.is_held(problem, point, gradient)
    at_lower = jnp.where(problem.lower == problem.upper, gradient > 0, point <= problem.lower)
    is_active = program.linear(
        lambda _: jnp.stack([is_held & at_lower, is_held & ~at_lower]),
        lambda rows: (on_rows > 0) | ~rows.is_inequality,
    )
    linear: Linear = program.linear(lambda _: jnp.stack([gradient, -gradient]), lambda _: on_rows)
    return OnFace.near(
        program.cones, Face(is_active, tuple(contacts)), slacks, Vector(linear, tuple(forces))
    )


class Differentiable(NamedTuple):
    """A minimum in the terms of its `Problem`."""

    point: Array
    block_multipliers: Array
    linear_multipliers: Linear
    value: Array | None  # Of a cost.


def differentiable(
    solver: derivative.Solver, problem: Problem, program: Program, point: Array, on: OnFace
) -> Differentiable:
    at = derivative.with_derivative(solver, program, on, derivative.Unknowns.on(point, on))
    blocks, heads = problem.blocks, dict(zip(cone_groups(problem), at.y.cones))

    def multiplier(form: Form, y: Array) -> Array:
        return 2 * y[0] if form.head is not None else divide(y[0], form.radius() * form.gain)

    each = [
        over_group(multiplier, form, heads[group]) if group in heads else 0 * form.gain
        for group, form in enumerate(blocks.forms)
    ]
    multipliers = blocks.layout.join_blocks(each) if each else point[:0]
    value = _least_value(program, on, at) if program.objective.is_cost else None
    return Differentiable(at.v, multipliers, at.y.linear, value)


@jax.custom_jvp
def _least_value(program: Program, on: OnFace, at: derivative.Unknowns) -> Array:
    return program.objective.value(at.v)


@_least_value.defjvp
def _by_envelope(
    primals: tuple[Program, OnFace, derivative.Unknowns], tangents: tuple[Program, ...]
) -> tuple[Array, Array]:
    """The least value changes as the Lagrangian does, even where the point is not unique."""
    program, on, at = primals
    _, change = jax.jvp(
        lambda p: derivative.lagrangian(p, lax.stop_gradient(on), at), (program,), tangents[:1]
    )
    return _least_value(*primals), change
