"""Quasi-projections (Algorithm 3 of the paper): follow a line to the quadric."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra.line import center_of, meet
from jaxquad._batching.control import if_any
from jaxquad._numerics import epsilon
from jaxquad._problem.outcome import Method, Outcome, joint_status
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._sets.intersection import QuadraticSet
from jaxquad._solvers import exact

DIRECTIONS = ("gradient", "center")


class Aim(NamedTuple):
    """A quadric after the work that does not depend on the point."""

    form: Form  # Normalized.
    center: Array | None  # `None` to follow the gradient.
    usable: Array


def prepare(form: Form, direction: str) -> Aim:
    form = form.normalized()
    if direction == "gradient":
        return Aim(form, None, jnp.ones((), bool))
    center, exists = center_of(form)
    # Every line through the apex of a cone meets it there, which is of no use.
    is_cone = jnp.abs(form.value(center)) <= 4 * epsilon(center.dtype) * form.magnitude(center)
    return Aim(form, center, exists & ~is_cone)


def follow(aim: Aim, v: Array) -> tuple[Array, Array]:
    """The quasi-projection of `v`, and whether it exists."""
    point, hits = meet(aim.form, v, aim.form.normal(v) if aim.center is None else v - aim.center)
    is_inside = (aim.form.value(v) <= 0) & aim.form.traits.is_solid
    return jnp.where(is_inside, v, point), (hits & aim.usable) | is_inside


def follow_or_fall_back(
    aim: Aim, prepare_exact: Callable[[Array], exact.Prepared], v: Array
) -> tuple[Array, Array]:
    """The quasi-projection, or the exact one where the line misses; and a status."""
    point, hits = follow(aim, v)

    def fall_back() -> tuple[Array, Array]:
        outcome = exact.solve(prepare_exact(~hits), v, needs_proof=False)
        return jnp.where(hits, point, outcome.point), jnp.where(hits, 0, outcome.progress())

    return if_any(~hits, fall_back, (point, jnp.zeros_like(hits, jnp.int32)))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class QuasiProjection(Method):
    """The method behind `quasi_project`."""

    direction: str
    _region: ClassVar = QuadraticSet
    _region_in_words: ClassVar = "a Quadric or a Product"

    def _solve(self, problem: Problem, tol: Array | None, max_steps: int | None) -> Outcome:
        def solve_block(form: Form, x: Array) -> tuple[Array, Array]:
            aim = prepare(form, self.direction)
            return follow_or_fall_back(
                aim, lambda has_missed: exact.prepare(form.diagonalized(has_missed)), x
            )

        point, statuses = problem.blocks.map(solve_block, problem.x)
        steps = jnp.ones((), jnp.int32)
        return Outcome.unproved(point, problem.blocks.count, steps, joint_status(statuses))
