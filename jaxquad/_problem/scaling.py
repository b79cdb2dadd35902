"""Changes of unit by powers of two. They round nothing, so a scaled problem is the user's own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import repeat
from jaxquad._numerics import divide, largest, power_of_two, unit_of
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import scale_bound
from jaxquad._sets.form import Form

# Each sweep halves the error in the logarithm of a length: these take 1e19 down to a factor of 2.
RUIZ_SWEEPS = 6


class Scaling(NamedTuple):
    """The scaled problem has the coordinates `v / lengths`, and its functions these factors."""

    lengths: Array  # One for all coordinates, or one for each.
    objective: Array
    constraints: Array

    def multipliers_before(self, multipliers: Array) -> Array:
        return multipliers * (self.constraints / self.objective)

    def multipliers_after(self, multipliers: Array) -> Array:
        return multipliers * (self.objective / self.constraints)


def normalize(problem: Problem) -> tuple[Problem, Scaling]:
    """The problem in one unit of length for all coordinates, far from overflow.

    Matrices that a batch shares stay shared. The factors are those after dividing the objective
    and Psi by `length**2`, and the rows by `length`: `length**2` itself might overflow.
    """
    constant = lax.stop_gradient(problem)
    start = constant.clip(constant.lowest())
    scaled, first = _in_one_unit(problem, start)
    scaled, second = _balance(scaled, jnp.ones_like(first.lengths), start / first.lengths)
    return scaled, Scaling(first.lengths, second.objective, first.constraints * second.constraints)


def _in_one_unit(problem: Problem, v: Array) -> tuple[Problem, Scaling]:
    constant = lax.stop_gradient(problem)
    blocks = constant.blocks.transform(Form.normalized)
    size = jnp.maximum(largest(v), _distance_to_constraints(constant._replace(blocks=blocks), v))
    length = unit_of(jnp.where(size > 0, size, largest(constant.x)))

    objective = problem.objective
    slope = None if objective.slope is None else objective.slope / length
    offset = None if objective.constant is None else objective.constant / length / length
    objective = objective._replace(x=objective.x / length, slope=slope, constant=offset)
    blocks = problem.blocks.transform(lambda form: form.normalized().in_units_of(length))
    lower, upper = (scale_bound(bound, 1 / length) for bound in (problem.lower, problem.upper))
    scaled = Problem(objective, blocks, lower, upper, problem.rows.in_units_of(length))
    normalizers = constant.blocks.gather(Form.normalizer, length)
    factors = jnp.concatenate([normalizers, jnp.ones_like(constant.rows.limits)])
    return scaled, Scaling(length, jnp.ones_like(length), factors)


def has_underflowed(given: Problem, normalized: Problem) -> Array:
    """Whether normalizing has lost a coefficient of a quadric."""

    def count_nonzero(form: Form) -> Array:
        faintest = jnp.min(jnp.where(form.matrix == 0, jnp.inf, jnp.abs(form.matrix)))
        return jnp.count_nonzero(
            jnp.append(form.half, jnp.stack([form.constant, form.gain * faintest]))
        )

    before, after = (
        problem.blocks.gather(count_nonzero, given.x) for problem in (given, normalized)
    )
    return jnp.any(before != after)


def equilibrate(problem: Problem, v: Array) -> tuple[Problem, Scaling]:
    """A normalized problem with each coordinate in its own unit, set by the constraints at `v`."""
    lengths = _own_lengths(problem, v)
    lower, upper = (scale_bound(bound, 1 / lengths) for bound in (problem.lower, problem.upper))
    scaled = Problem(
        problem.objective.scaled(lengths, jnp.ones_like(lengths[0])),
        problem.blocks.transform(Form.in_coordinates, lengths),
        lower,
        upper,
        problem.rows.in_coordinates(lengths),
    )
    return _balance(scaled, lengths, v / lengths)


def _balance(problem: Problem, lengths: Array, v: Array) -> tuple[Problem, Scaling]:
    """Brings the slope at `v`, and each constraint's largest coefficient, to about 1."""
    constant = lax.stop_gradient(problem)
    ones, objective = jnp.ones_like(constant.x), constant.objective
    slopes = objective.gradient_size(v) + objective.diagonal()
    factor = 1 / unit_of(largest(slopes))
    rows = constant.rows.map(jnp.abs)
    for_rows = 1 / unit_of(jnp.maximum(rows.apply(ones), rows.limits))
    for_blocks = 1 / constant.blocks.gather(Form.size, factor)
    balanced = problem._replace(
        objective=problem.objective.scaled(ones[0], factor),
        blocks=problem.blocks.times(for_blocks),
        rows=problem.rows.times(for_rows),
    )
    return balanced, Scaling(lengths, factor, jnp.concatenate([for_blocks, for_rows]))


def _own_lengths(problem: Problem, v: Array) -> Array:
    """For each coordinate, a move that changes the constraints about as much as their terms.

    This is Ruiz's equilibration of the Jacobian, with each row held at the size of its terms.
    """
    widths = problem.upper - problem.lower
    widths = jnp.where(widths > 0, widths, jnp.inf)
    sizes = problem.terms(v).values
    relative = divide(1, sizes)

    def sweep(lengths: Array) -> Array:
        shares = lengths * problem.terms(jnp.abs(v) + lengths).jacobian.transpose(relative)
        stretched = lengths * jnp.where(shares > 0, lax.rsqrt(shares), 1)
        return jnp.minimum(stretched, widths)

    # A coordinate that no constraint measures keeps the length that the objective gives it.
    weights = problem.objective.diagonal()
    first = jnp.where(weights > 0, jnp.sqrt(divide(jnp.max(weights), weights)), 1)
    lengths = repeat(RUIZ_SWEEPS, sweep, jnp.minimum(first, widths))
    is_usable = (lengths > 0) & (lengths < jnp.inf)
    return power_of_two(jnp.where(is_usable, lengths, 1))


def _distance_to_constraints(problem: Problem, v: Array) -> Array:
    """A rough distance from `v` to the constraint that it violates most."""

    def to_quadric(form: Form, v: Array) -> Array:
        # In the unit of `v`, so that Psi does not overflow.
        unit = jnp.maximum(unit_of(largest(v if form.center is None else v - form.center)), 1)
        form, v = form.in_units_of(unit), v / unit
        psi = jnp.maximum(form.value(v), 0) if form.traits.is_solid else jnp.abs(form.value(v))
        curvature = jnp.abs(form.gain) * largest(form.matrix)
        return unit * divide(psi, 2 * largest(form.normal(v)) + jnp.sqrt(psi * curvature))

    rows = problem.rows
    excess = rows.apply(v) - rows.limits
    excess = jnp.where(rows.is_inequality, jnp.maximum(excess, 0), excess)
    to_rows = largest(divide(excess, rows.map(jnp.abs).apply(jnp.ones_like(v))))
    to_blocks = largest(problem.blocks.map(to_quadric, v)) if problem.blocks.count else 0
    return jnp.maximum(to_rows, to_blocks)
