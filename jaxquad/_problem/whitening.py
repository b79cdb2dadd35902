"""Coordinates in which a projection's objective is the plain distance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import largest, power_of_two, with_value
from jaxquad._problem.objective import Objective
from jaxquad._problem.outcome import Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import scale_bound
from jaxquad._sets.form import Form


class Whitening(NamedTuple):
    """`problem` is `original` in the coordinates `v * stretch`."""

    problem: Problem
    original: Problem
    stretch: Array | None
    unit: Array  # The weighted length of a step of 1.

    @staticmethod
    def of(original: Problem) -> "Whitening":
        weights = original.objective.weights
        if weights is None:
            return Whitening(original, original, None, jnp.ones((), original.x.dtype))
        unit = power_of_two(largest(jnp.sqrt(weights)))
        stretch = jnp.sqrt(weights) / unit
        problem = Problem(
            Objective(original.x * stretch),
            original.blocks.transform(_stretched, stretch),
            scale_bound(original.lower, stretch),
            scale_bound(original.upper, stretch),
            original.rows.in_coordinates(1 / stretch),
        )
        return Whitening(problem, original, stretch, unit)

    def whiten(self, v: Array) -> Array:
        return v if self.stretch is None else v * self.stretch

    def restore(self, v: Array) -> Array:
        return v if self.stretch is None else v / self.stretch

    def restore_outcome(self, outcome: Outcome) -> Outcome:
        if self.stretch is None:
            return outcome
        point = keep_on_bounds(
            self.restore(outcome.point), self.original, outcome.point, self.problem
        )
        return outcome._replace(
            point=point,
            multiplier=outcome.multiplier * self.unit * self.unit,
            lower_bound=outcome.lower_bound * self.unit,
        )


def _stretched(form: Form, stretch: Array) -> Form:
    # Normalized first and restored after, so that the matrix cannot overflow.
    normalizer = form.normalizer()
    stretched = form.times(normalizer).in_coordinates(1 / stretch)
    return stretched.times(1 / normalizer)


def keep_on_bounds(point: Array, problem: Problem, source: Array, transformed: Problem) -> Array:
    """`point`, the image of `source`, with no coordinate rounded off its bound or across it."""
    exact = jnp.where(source >= transformed.upper, problem.upper, problem.clip(point))
    return with_value(point, jnp.where(source <= transformed.lower, problem.lower, exact))
