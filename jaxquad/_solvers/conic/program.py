"""A convex problem in conic form: minimize f(v), with the slacks `s(v) = b + Mv` in a cone.

The cone is a product. A bound or a row has one slack, which is not negative, or is 0 for an
equality. A norm or a `Cone` has a head and a tail, with `|tail| <= head`. The multipliers z have
the same shapes, and at the minimum the gradient of f is `M'z`.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._numerics import finite_or, matmul, sqrt
from jaxquad._problem.blocks import over_group
from jaxquad._problem.objective import Objective
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Rows, scale_bound
from jaxquad._sets.form import Form
from jaxquad._solvers.conic.cones import joined


class Linear(NamedTuple):
    """A number for each linear constraint. A part that a program lacks is `None`."""

    bounds: Array | None  # Shape (2, n): the lower ones, and the upper ones.
    rows: Array | None


class Vector(NamedTuple):
    """Slacks or multipliers. Each group of cones has them along its first axis."""

    linear: Linear
    cones: tuple[Array, ...]

    def plus(self, other: "Vector", factor: Array | int = 1) -> "Vector":
        return jax.tree.map(lambda a, b: a + factor * b, self, other)

    def times(self, factor: Array | int) -> "Vector":
        return jax.tree.map(lambda a: factor * a, self)

    def dot(self, other: "Vector") -> Array:
        return total(jax.tree.map(operator.mul, self, other))


def total(tree: Any) -> Array:
    return jax.tree.reduce(operator.add, jax.tree.map(jnp.sum, tree))


def greatest(tree: Any) -> Array:
    return jax.tree.reduce(jnp.maximum, jax.tree.map(jnp.max, tree))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cones:
    """A group of cones of one size, each on consecutive coordinates."""

    factor: Array  # The tails' rows of M: (cones, rows, size), or their diagonals.
    slope: Array | None  # The heads' rows. A norm has none: its head is its radius.
    offset: Array  # Their entries of b.
    starts: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    n: int = dataclasses.field(metadata={"static": True})
    may_be_flat: bool = dataclasses.field(metadata={"static": True})  # As `from_norm` of radius 0.

    @property
    def is_diagonal(self) -> bool:
        return self.factor.ndim == 2

    def take(self, v: Array) -> Array:
        """Each cone's coordinates."""
        count, size = len(self.starts), self.factor.shape[-1]
        if size == self.n:
            return jnp.broadcast_to(v, (count, size))
        if self._are_adjacent():
            return v[self.starts[0] : self.starts[0] + count * size].reshape(count, size)
        return v[self._columns()]

    def add_up(self, parts: Array) -> Array:
        """The transpose of `take`."""
        if parts.shape[1] == self.n:
            return jnp.sum(parts, axis=0)
        if self._are_adjacent():
            return jnp.pad(parts.ravel(), (self.starts[0], self.n - self.starts[0] - parts.size))
        return jnp.zeros(self.n, parts.dtype).at[self._columns()].add(parts)

    def widened(self, rows: Array) -> Array:
        """Rows on all coordinates, from an array of shape `(cones, rows, size)`."""
        if rows.shape[-1] < self.n:
            places = np.arange(self.n)[None, None] == self._columns()[..., None]
            rows = jnp.sum(jnp.where(places[:, None], rows[..., None], 0), axis=2)
        return rows.reshape(-1, self.n)

    def _columns(self) -> np.ndarray:
        return np.add.outer(self.starts, np.arange(self.factor.shape[-1]))

    def _are_adjacent(self) -> bool:
        return bool(np.all(np.diff(self._columns().ravel()) == 1))

    def image(self, parts: Array) -> Array:
        """M times each cone's own coordinates."""
        tail = self.factor * parts if self.is_diagonal else over_group(matmul, self.factor, parts)
        if self.slope is None:
            return jnp.pad(tail, ((0, 0), (1, 0)))
        return joined(jnp.sum(self.slope * parts, axis=1, keepdims=True), tail)

    def forces(self, z: Array) -> Array:
        """The transpose of `image`."""
        tail = z[:, 1:]
        force = tail * self.factor if self.is_diagonal else over_group(matmul, tail, self.factor)
        return force if self.slope is None else force + z[:, :1] * self.slope


class Program(NamedTuple):
    objective: Objective
    bounds: Array | None  # Shape (2, n).
    rows: Rows
    cones: tuple[Cones, ...]

    @staticmethod
    def of(problem: Problem, has_bounds: bool) -> "Program":
        """The groups of cones are those of `cone_groups`."""
        layout, groups = problem.blocks.layout, []
        for group in cone_groups(problem):
            starts = layout.coordinates()[group][:, 0].tolist()
            form = problem.blocks.forms[group]
            factor, slope, offset = over_group(_as_cone, form)
            groups.append(
                Cones(factor, slope, offset, tuple(starts), len(problem.x), form.is_fitted)
            )
        bounds = jnp.stack([problem.lower, problem.upper]) if has_bounds else None
        return Program(problem.objective, bounds, problem.rows, tuple(groups))

    @property
    def has_rows(self) -> bool:
        return len(self.rows.limits) > 0

    def linear(self, of_bounds: Callable[[Array], Any], of_rows: Callable[[Rows], Any]) -> Linear:
        bounds = None if self.bounds is None else of_bounds(self.bounds)
        return Linear(bounds, of_rows(self.rows) if self.has_rows else None)

    def is_equality(self) -> Linear:
        """Equal bounds are one equality, in the place of the lower bound."""
        return self.linear(
            lambda bounds: jnp.stack([bounds[0] == bounds[1], jnp.zeros_like(bounds[0], bool)]),
            lambda rows: jnp.asarray(~rows.is_inequality),
        )

    def is_inequality(self) -> Linear:
        """An absent bound is neither this nor an equality."""
        return self.linear(
            lambda bounds: jnp.isfinite(bounds) & (bounds[0] < bounds[1])[None],
            lambda rows: jnp.asarray(rows.is_inequality),
        )

    def where_present(self, u: Vector) -> Vector:
        """`u`, with 0 for each absent bound."""
        if u.linear.bounds is None:
            return u
        is_present = jnp.logical_or(self.is_inequality().bounds, self.is_equality().bounds)  # type: ignore[arg-type]
        return u._replace(
            linear=u.linear._replace(bounds=jnp.where(is_present, u.linear.bounds, 0))
        )

    def offsets(self) -> Vector:
        """b."""
        linear = self.linear(
            lambda bounds: finite_or(jnp.stack([-bounds[0], bounds[1]]), 0),
            lambda rows: rows.limits,
        )
        return Vector(linear, tuple(group.offset for group in self.cones))

    def apply(self, v: Array) -> Vector:
        """M times `v`."""
        linear = self.linear(lambda _: jnp.stack([v, -v]), lambda rows: -rows.apply(v))
        return Vector(linear, tuple(group.image(group.take(v)) for group in self.cones))

    def transpose(self, z: Vector) -> Array:
        """M' times `z`."""
        (bounds, rows), forces = z.linear, self._cone_forces(z)
        forces += [] if bounds is None else [bounds[0] - bounds[1]]
        return sum(forces + ([] if rows is None else [-self.rows.transpose(rows)]))  # type: ignore[return-value]

    def _cone_forces(self, z: Vector) -> list[Array]:
        return [group.add_up(group.forces(own)) for group, own in zip(self.cones, z.cones)]

    def slacks(self, v: Array) -> Vector:
        return self.offsets().plus(self.apply(v))

    def slack_terms(self, v: Array) -> Vector:
        """The size of the terms of `slacks`."""
        parts = self.offsets(), self._absolute().apply(jnp.abs(v))
        return jax.tree.map(lambda a, b: jnp.abs(a) + jnp.abs(b), *parts)

    def force_terms(self, z: Vector) -> Array:
        """The size of the terms of `transpose`."""
        sizes, z = self._absolute(), jax.tree.map(jnp.abs, z)
        (bounds, rows), forces = z.linear, sizes._cone_forces(z)
        forces += [] if bounds is None else [bounds[0] + bounds[1]]
        return sum(forces + ([] if rows is None else [sizes.rows.transpose(rows)]))  # type: ignore[return-value]

    def _absolute(self) -> "Program":
        return self._replace(rows=self.rows.map(jnp.abs), cones=jax.tree.map(jnp.abs, self.cones))

    def clip(self, v: Array) -> Array:
        return v if self.bounds is None else jnp.clip(v, self.bounds[0], self.bounds[1])

    def in_units_of(self, length: Array) -> "Program":
        """The program in `v / length`, with its objective over `length**2`. M stays as it is."""
        objective, shrink = self.objective, 1 / length
        slope = None if objective.slope is None else objective.slope * shrink
        return Program(
            objective._replace(x=objective.x * shrink, slope=slope),
            None if self.bounds is None else scale_bound(self.bounds, shrink),
            self.rows.in_units_of(length),
            tuple(dataclasses.replace(a, offset=a.offset * shrink) for a in self.cones),
        )


def cone_groups(problem: Problem) -> list[int]:
    """The groups of blocks that constrain anything."""
    return [k for k, form in enumerate(problem.blocks.forms) if not form.traits.is_free]


def _as_cone(form: Form) -> tuple[Array, Array | None, Array]:
    zero = jnp.zeros_like(form.half)
    z = form.offset(zero)
    if form.norm is None:
        roots = sqrt(form.matrix)
        return roots, None, jnp.append(form.radius(), roots * z)
    if form.head is None:
        return form.norm.factor, None, jnp.append(form.radius(), form.norm.residual(z))
    offset = jnp.append(form.head.residual(z), form.norm.residual(z))
    return form.norm.factor, form.head.factor[0], offset
