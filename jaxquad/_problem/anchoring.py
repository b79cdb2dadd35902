"""A problem measured from a point of interest, near which its constraints keep their digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._tolerances import compensated_rounding


class Anchored(NamedTuple):
    problem: Problem  # In the coordinates `v - origin`.
    origin: Array
    errors: Array  # How far that may have changed the value of each constraint.


def anchor(problem: Problem, v: Array) -> Anchored:
    """The problem measured from `v`, with twice the dtype's digits.

    A constructor rounds the coefficients of its quadric, and has measured it from its centre.
    Further digits would mean nothing there, so such a problem keeps its origin.
    """
    forms = problem.blocks.forms
    if not problem.may_be_singular or any(form.is_constructed for form in forms):
        return Anchored(problem, jnp.zeros_like(v), jnp.zeros(len(problem.is_inequality), v.dtype))
    moved = problem.measured_from(v)._replace(
        blocks=problem.blocks.transform(Form.measured_from, v)
    )
    return Anchored(moved, v, len(v) * compensated_rounding(v.dtype) * problem.terms(v).values)
