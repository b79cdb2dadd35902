"""Coordinates in which a projection's objective is the plain distance."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra.line import step_to_surface
from jaxquad._linalg import as_inverse_cholesky, cholesky, invert_lower
from jaxquad._numerics import largest, matmul, power_of_two, with_value
from jaxquad._problem.objective import Objective
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows, scale_bound
from jaxquad._sets.form import Form
from jaxquad._tolerances import rounding


class Whitener(NamedTuple):
    """The coordinates `v @ forward`, or `v * forward` for a vector."""

    forward: Array
    backward: Array | None  # The inverse of a matrix `forward`.
    unit: Array  # The weighted length of a step of 1.

    @staticmethod
    def of(objective: Objective, form: Form | None = None) -> "Whitener":
        """For the objective's metric if `form` is the one quadric; or else for its diagonal."""
        roots = jnp.sqrt(objective.diagonal())
        unit = power_of_two(largest(roots))
        if objective.metric is None or form is None:
            return Whitener(roots / unit, None, unit)
        # A triangular factor adds each coordinate to those after it. With the least curved first,
        # no small curvature is lost in a large one (Davies, Higham and Tisseur).
        order = jnp.argsort(_stretched(form, lax.stop_gradient(roots / unit)).grades())
        metric = objective.metric[order[:, None], order[None]]
        inverse = as_inverse_cholesky(metric, invert_lower(cholesky(metric)))[:, jnp.argsort(order)]
        return Whitener(matmul(objective.metric, inverse.T) / unit, inverse * unit, unit)

    def whiten(self, v: Array) -> Array:
        return v * self.forward if self.backward is None else matmul(v, self.forward)

    def restore(self, z: Array) -> Array:
        return z / self.forward if self.backward is None else matmul(z, self.backward)

    def inverse_factor(self) -> Array:
        """The matrix, or its diagonal, that takes a gradient to the whitened coordinates."""
        return 1 / self.forward if self.backward is None else self.backward

    def gradient(self, g: Array) -> Array:
        return g / self.forward if self.backward is None else matmul(self.backward, g)

    def is_unmoved(self, z: Array, start: Array) -> Array:
        """Which of the given coordinates two whitened points share."""
        return z == start if self.backward is None else jnp.all(z == start)

    def form(self, form: Form) -> Form:
        if self.backward is None:
            return _stretched(form, self.forward)
        if form.is_constructed:
            return _as_whitened(form.with_norm(form.as_norm().times(self.backward.T)))
        half = matmul(self.backward, form.half)
        normalizer = form.normalizer()
        matrix = matmul(matmul(self.backward, form.times(normalizer).dense()), self.backward.T)
        gain = 1 / normalizer
        return Form(matrix / 2 + matrix.T / 2, half, form.constant, gain, traits=form.traits)


def _as_whitened(form: Form) -> Form:
    return form._replace(traits=dataclasses.replace(form.traits, is_whitened=True))


def _stretched(form: Form, stretch: Array) -> Form:
    if form.is_constructed:
        return _as_whitened(form.in_coordinates(1 / stretch))
    # Normalized first and restored after, so that the matrix cannot overflow.
    normalizer = form.normalizer()
    return form.times(normalizer).in_coordinates(1 / stretch).times(1 / normalizer)


class Whitening(NamedTuple):
    """`problem` is `original` in the coordinates of `whitener`."""

    problem: Problem
    original: Problem
    whitener: Whitener | None

    @staticmethod
    def of(original: Problem) -> "Whitening":
        """A full metric would mix the blocks of a product, so there only its diagonal counts."""
        objective, blocks = original.objective, original.blocks
        if objective.weights is None:
            return Whitening(original, original, None)
        whitener = Whitener.of(objective, blocks.only() if blocks.count == 1 else None)
        if whitener.backward is not None:
            return Whitening(_sheared(original, whitener), original, whitener)
        stretch = whitener.forward
        problem = Problem(
            Objective(original.x * stretch),
            blocks.transform(_stretched, stretch),
            scale_bound(original.lower, stretch),
            scale_bound(original.upper, stretch),
            original.rows.in_coordinates(1 / stretch),
        )
        return Whitening(problem, original, whitener)

    def restore(self, z: Array) -> Array:
        return z if self.whitener is None else self.whitener.restore(z)

    def restore_point(self, z: Array) -> Array:
        """`restore`, for a point that is to meet the original constraints."""
        if self.whitener is None:
            return z
        is_unmoved = self.whitener.is_unmoved(z, self.problem.x)
        point = keep_unmoved(self.restore(z), self.original.x, is_unmoved)
        if self.whitener.backward is None:
            return keep_on_bounds(point, self.original, z, self.problem)
        evidence = lax.stop_gradient((self.original, self.whitener.backward, point))
        return with_value(point, _corrected(*evidence))


def _sheared(problem: Problem, whitener: Whitener) -> Problem:
    """One quadric and its rows in coordinates that mix the given ones. Bounds become rows."""
    rows, endless, backward = problem.rows, jnp.full_like(problem.x, jnp.inf), whitener.backward
    matrix, count = matmul(rows.dense(), backward.T), rows.inequalities  # type: ignore[union-attr]
    G = jnp.concatenate([-backward.T, backward.T, matrix[:count]])  # type: ignore[union-attr]
    h = jnp.concatenate([-problem.lower, problem.upper, rows.limits[:count]])
    rows = DenseRows.of(G, h, matrix[count:], rows.limits[count:])
    blocks = problem.blocks.transform(whitener.form)
    return Problem(Objective(whitener.whiten(problem.x)), blocks, -endless, endless, rows)


def _corrected(problem: Problem, whitener: Array, v: Array) -> Array:
    """`v` after the shortest steps back onto the quadric.

    Whitening rounds the quadric by the condition number of the metric.
    """
    form, v = problem.blocks.only(), problem.clip(v)
    free = (problem.lower < v) & (v < problem.upper)
    # If the projection onto a solid has moved the point, it lies on the surface, unless there are
    # bounds or rows that may have moved it instead.
    is_bound = jnp.any(jnp.isfinite(problem.lower) | jnp.isfinite(problem.upper)) | problem.has_rows
    is_on_surface = (not form.traits.is_solid) | (jnp.any(v != problem.x) & ~is_bound)
    for _ in range(2):
        psi, normal, size = form.value(v), jnp.where(free, form.normal(v), 0), form.magnitude(v)
        direction = jnp.where(free, matmul(matmul(whitener, normal), whitener), 0)
        step, _ = step_to_surface(form, v, direction)
        error = jnp.where(is_on_surface, jnp.abs(psi), psi)
        v = problem.clip(jnp.where((error > rounding(v) * size) & (error < size / 16), v + step, v))
    return v


def keep_on_bounds(point: Array, problem: Problem, source: Array, transformed: Problem) -> Array:
    """`point`, the image of `source`, with no coordinate rounded off its bound or across it."""
    exact = jnp.where(source >= transformed.upper, problem.upper, problem.clip(point))
    return with_value(point, jnp.where(source <= transformed.lower, problem.lower, exact))


def keep_unmoved(point: Array, x: Array, is_unmoved: Array) -> Array:
    """`point`, with the very bits of `x` where only a change of coordinates has touched it."""
    return with_value(point, jnp.where(is_unmoved, x, point))
