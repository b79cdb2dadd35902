"""Coordinates in which a projection's objective is the plain distance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import default_tolerance, divide, largest, matmul, power_of_two, with_value
from jaxquad._problem import verdict
from jaxquad._problem.objective import Objective
from jaxquad._problem.outcome import Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows, scale_bound
from jaxquad._sets.form import Form
from jaxquad._solution import Status, first_failure, status_if


class Whitening(NamedTuple):
    """`problem` is `original` in the coordinates `v @ forward`, or `v * forward` for a vector."""

    problem: Problem
    original: Problem
    forward: Array | None
    backward: Array | None  # The inverse of a matrix `forward`.
    unit: Array  # The weighted length of a step of 1.

    @staticmethod
    def of(original: Problem, has_bounds: bool = True) -> "Whitening":
        """A full metric would mix the blocks of a product, so there only its diagonal counts."""
        objective = original.objective
        if objective.weights is None:
            return Whitening(original, original, None, None, jnp.ones((), original.x.dtype))
        unit = power_of_two(largest(jnp.sqrt(objective.diagonal())))
        if objective.whitener is not None and original.blocks.count == 1:
            forward = matmul(objective.metric, objective.whitener.T) / unit  # type: ignore[arg-type]
            backward = objective.whitener * unit
            problem = _sheared(original, backward, has_bounds).at(matmul(original.x, forward))
            return Whitening(problem, original, forward, backward, unit)
        stretch = jnp.sqrt(objective.diagonal()) / unit
        problem = Problem(
            Objective(original.x * stretch),
            original.blocks.transform(_stretched, stretch),
            scale_bound(original.lower, stretch),
            scale_bound(original.upper, stretch),
            original.rows.in_coordinates(1 / stretch),
        )
        return Whitening(problem, original, stretch, None, unit)

    def at(self, x: Array) -> "Whitening":
        """The same set, with `x` as the point to project."""
        whitened = x
        if self.forward is not None:
            whitened = x * self.forward if self.backward is None else matmul(x, self.forward)
        return self._replace(problem=self.problem.at(whitened), original=self.original.at(x))

    def restore(self, v: Array) -> Array:
        if self.backward is not None:
            return matmul(v, self.backward)
        return v if self.forward is None else v / self.forward

    def restore_outcome(self, outcome: Outcome, tol: Array | None) -> Outcome:
        if self.forward is None:
            return outcome
        point, status = self.restore(outcome.point), outcome.status
        if self.backward is None:
            point = keep_unmoved(point, self.original.x, outcome.point == self.problem.x)
            point = keep_on_bounds(point, self.original, outcome.point, self.problem)
        else:
            point = keep_unmoved(point, self.original.x, jnp.all(outcome.point == self.problem.x))
            corrected, is_met = _corrected(*lax.stop_gradient((self.original, point)), tol)
            point = with_value(point, corrected)
            status = first_failure(status, status_if(~is_met, Status.ILL_CONDITIONED))
        return outcome._replace(
            point=point,
            multiplier=outcome.multiplier * self.unit * self.unit,
            status=status,
            lower_bound=outcome.lower_bound * self.unit,
        )


def _stretched(form: Form, stretch: Array) -> Form:
    # Normalized first and restored after, so that the matrix cannot overflow.
    normalizer = form.normalizer()
    return form.times(normalizer).in_coordinates(1 / stretch).times(1 / normalizer)


def _sheared(problem: Problem, backward: Array, has_bounds: bool) -> Problem:
    """One quadric and its rows in coordinates `z` with `v = z @ backward`. Bounds become rows."""

    def shear(form: Form) -> Form:
        normalizer = form.normalizer()
        matrix = matmul(matmul(backward, form.times(normalizer).dense()), backward.T)
        sheared = Form(
            matrix / 2 + matrix.T / 2, matmul(backward, form.half), form.constant, 1 / normalizer
        )
        return sheared._replace(traits=form.traits)

    rows, endless = problem.rows, jnp.full_like(problem.x, jnp.inf)
    if has_bounds:
        matrix, count = matmul(rows.dense(), backward.T), rows.inequalities  # type: ignore[union-attr]
        G = jnp.concatenate([-backward.T, backward.T, matrix[:count]])
        h = jnp.concatenate([-problem.lower, problem.upper, rows.limits[:count]])
        rows = DenseRows.of(G, h, matrix[count:], rows.limits[count:])
    return Problem(Objective(problem.x), problem.blocks.transform(shear), -endless, endless, rows)


def _corrected(problem: Problem, v: Array, tol: Array | None) -> tuple[Array, Array]:
    """`v` after Newton's steps back onto the quadric, and whether it is then feasible.

    Whitening rounds the quadric by the condition number of the metric.
    """
    tol = jnp.maximum(0 if tol is None else tol, jnp.asarray(default_tolerance(v.dtype), v.dtype))
    form, whitener, v = problem.blocks.only(), problem.objective.whitener, problem.clip(v)
    assert whitener is not None
    free = (problem.lower < v) & (v < problem.upper)
    # A solid's point that has moved is on the surface, unless bounds or rows have moved it.
    is_bound = jnp.any(jnp.isfinite(problem.lower) | jnp.isfinite(problem.upper)) | problem.has_rows
    is_on_surface = (not form.traits.is_solid) | (jnp.any(v != problem.x) & ~is_bound)
    for _ in range(2):
        psi, normal, size = form.value(v), jnp.where(free, form.normal(v), 0), form.magnitude(v)
        whitened = matmul(whitener, normal)
        step = divide(psi / 2, jnp.sum(whitened**2)) * jnp.where(
            free, matmul(whitened, whitener), 0
        )
        error = jnp.where(is_on_surface, jnp.abs(psi), psi)
        v = problem.clip(
            jnp.where((error > verdict.rounding(v) * size) & (error < size / 16), v - step, v)
        )
    return v, verdict.is_feasible(problem, v, 4 * tol)


def keep_on_bounds(point: Array, problem: Problem, source: Array, transformed: Problem) -> Array:
    """`point`, the image of `source`, with no coordinate rounded off its bound or across it."""
    exact = jnp.where(source >= transformed.upper, problem.upper, problem.clip(point))
    return with_value(point, jnp.where(source <= transformed.lower, problem.lower, exact))


def keep_unmoved(point: Array, x: Array, is_unmoved: Array) -> Array:
    """`point`, with the very bits of `x` where only a change of coordinates has touched it."""
    return with_value(point, jnp.where(is_unmoved, x, point))
