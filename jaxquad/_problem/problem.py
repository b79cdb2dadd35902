"""One constrained problem, and its constraints as a single vector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._problem.blocks import Blocks
from jaxquad._problem.objective import Objective
from jaxquad._problem.rows import DenseRows, Rows, scale_bound
from jaxquad._sets.form import Form


class Jacobian(NamedTuple):
    """The constraints' gradients: each block's normal on its coordinates, then the rows."""

    blocks: Blocks
    normals: Array
    rows: Rows

    def apply(self, dv: Array) -> Array:
        return _join(self.blocks.total(self.normals * dv), self.rows.apply(dv))

    def transpose(self, multipliers: Array) -> Array:
        count = self.blocks.count
        force = self.blocks.spread(multipliers[:count]) * self.normals
        return force + self.rows.transpose(multipliers[count:]) if len(self.rows.limits) else force

    def dense(self) -> Array:
        rows, blocks = self.rows.dense(), self.blocks  # type: ignore[union-attr]
        if not blocks.count:
            return rows
        members = jax.vmap(blocks.spread)(jnp.eye(blocks.count, dtype=self.normals.dtype))
        return jnp.concatenate([members * self.normals[None], rows])

    def map(self, function: Callable[[Array], Array]) -> "Jacobian":
        """The Jacobian with `abs` or `square` of every entry."""
        return Jacobian(self.blocks, function(self.normals), self.rows.map(function))


class Constraints(NamedTuple):
    """The constraints at a point: Psi / 2 for each block, then each row minus its limit."""

    values: Array
    jacobian: Jacobian


class Problem(NamedTuple):
    """Minimize `objective` on `blocks`, within the bounds and subject to `rows`."""

    objective: Objective
    blocks: Blocks
    lower: Array
    upper: Array
    rows: Rows

    @staticmethod
    def on(form: Form, objective: Objective) -> "Problem":
        """One quadric, and no other constraint."""
        endless = jnp.full_like(objective.x, jnp.inf)
        return Problem(objective, Blocks.of(form), -endless, endless, DenseRows.none(endless))

    @property
    def x(self) -> Array:
        return self.objective.x

    @property
    def has_rows(self) -> bool:
        return len(self.rows.limits) > 0

    @property
    def is_quadric_in_box(self) -> bool:
        return self.blocks.count == 1 and not self.has_rows

    @property
    def is_inequality(self) -> np.ndarray:
        """For each constraint, whether it may be negative."""
        return np.concatenate([self.blocks.is_solid, self.rows.is_inequality])

    def at(self, x: Array) -> "Problem":
        return self._replace(objective=self.objective._replace(x=x))

    def clip(self, v: Array) -> Array:
        """The nearest point within the bounds. On a bound it moves with `v`, unlike `jnp.clip`."""
        return _clip(v, self.lower, self.upper)

    def lowest(self) -> Array:
        """The point that objectives are measured from: see `Objective.lowest_within`."""
        return self.objective.lowest_within(self.lower, self.upper)

    def constraints(self, v: Array) -> Constraints:
        return _evaluate(self.blocks, self.rows, v, -self.rows.limits)

    def terms(self, v: Array) -> Constraints:
        """The size of the terms of `constraints(v)`, which tolerances and rounding scale with."""
        rows = self.rows.map(jnp.abs)
        return _evaluate(self.blocks.absolute(), rows, jnp.abs(v), rows.limits)

    def violations(self, values: Array) -> Array:
        return jnp.where(self.is_inequality, jnp.maximum(values, 0), jnp.abs(values))

    def block_multipliers(self, multipliers: Array) -> Array:
        """Each block's multiplier, repeated for its coordinates."""
        spread = self.blocks.spread(multipliers[: self.blocks.count])
        return jnp.broadcast_to(spread, self.x.shape)

    def measured_from(self, origin: Array) -> "Problem":
        """The problem with all but its blocks shifted: those are given from `origin` already."""
        lower, upper = (scale_bound(bound, 1, origin) for bound in (self.lower, self.upper))
        rows = self.rows.measured_from(origin)  # type: ignore[union-attr]
        return self.at(self.x - origin)._replace(lower=lower, upper=upper, rows=rows)


@jax.jit
def _clip(v: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(v < lower, lower, jnp.where(v > upper, upper, v))


def _evaluate(blocks: Blocks, rows: Rows, v: Array, offsets: Array) -> Constraints:
    values, normals = _values_and_normals(blocks, rows, v, offsets)
    return Constraints(values, Jacobian(blocks, normals, rows))


@jax.jit  # It has many callers, which then share a trace.
def _values_and_normals(
    blocks: Blocks, rows: Rows, v: Array, offsets: Array
) -> tuple[Array, Array]:
    def of_block(form: Form, v: Array) -> tuple[Array, Array]:
        normal = form.normal(v)
        return (jnp.sum(v * (normal + form.half)) + form.constant) / 2, normal

    values, normals = blocks.map(of_block, v) if blocks.count else (v[:0], jnp.zeros_like(v))
    return _join(values, rows.apply(v) + offsets), normals


def _join(for_blocks: Array, for_rows: Array) -> Array:
    # XLA can miscompile the transposes of operations on empty arrays, so those are left out.
    if not (len(for_blocks) and len(for_rows)):
        return for_rows if len(for_rows) else for_blocks
    return jnp.concatenate([for_blocks, for_rows])
