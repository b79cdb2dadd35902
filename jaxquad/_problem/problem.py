"""One constrained problem, and its constraints as a single vector."""

import functools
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
        along = self.blocks.total(self.normals * self.blocks.layout.lift(dv))
        return _join(along, self.rows.apply(dv))

    def transpose(self, multipliers: Array) -> Array:
        count = self.blocks.count
        force = self.blocks.layout.fold(self.blocks.spread(multipliers[:count]) * self.normals)
        return force + self.rows.transpose(multipliers[count:]) if len(self.rows.limits) else force

    def dense(self) -> Array:
        rows, blocks = self.rows.dense(), self.blocks  # type: ignore[union-attr]
        if not blocks.count:
            return rows
        return jnp.concatenate([blocks.layout.as_rows(self.normals), rows])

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
    def is_convex(self) -> bool:
        """Whether its set is convex by construction. Its objective always is."""
        return all(form.is_convex for form in self.blocks.forms)

    @property
    def is_inequality(self) -> np.ndarray:
        """For each constraint, whether it may be negative."""
        return np.concatenate([self.blocks.is_solid, self.rows.is_inequality])

    @property
    def may_be_singular(self) -> bool:
        """Whether the answer may lie where a quadric has no normal, or only touches the rest."""
        return not all(form.traits.is_nearly_plane for form in self.blocks.forms)

    def at(self, x: Array) -> "Problem":
        return self._replace(objective=self.objective._replace(x=x))

    def clip(self, v: Array) -> Array:
        """The nearest point within the bounds. On a bound it moves with `v`, unlike `jnp.clip`."""
        return _clip(v, self.lower, self.upper)

    def lowest(self) -> Array:
        """The point that objectives are measured from: see `Objective.lowest_within`."""
        return self.objective.lowest_within(self.lower, self.upper)

    def constraints(self, v: Array) -> Constraints:
        return self.constraints_from(v, *_of_blocks(Form.evaluate, self.blocks, v))

    def constraints_from(self, v: Array, psi: Array, normals: Array) -> Constraints:
        """`constraints(v)`, with these values and normals for the blocks."""
        values = _join(psi / 2, self.rows.apply(v) - self.rows.limits)
        return Constraints(values, Jacobian(self.blocks, normals, self.rows))

    def terms(self, v: Array) -> Constraints:
        """The size of the terms of `constraints(v)`, which tolerances and rounding scale with."""
        return self.terms_from(v, *_of_blocks(Form.terms, self.blocks, v))

    def terms_from(self, v: Array, psi: Array, normals: Array) -> Constraints:
        """`terms(v)`, with these sizes for the blocks."""
        rows = self.rows.map(jnp.abs)
        values = _join(psi / 2, rows.apply(jnp.abs(v)) + rows.limits)
        return Constraints(values, Jacobian(self.blocks, normals, rows))

    def violations(self, values: Array) -> Array:
        return jnp.where(self.is_inequality, jnp.maximum(values, 0), jnp.abs(values))

    def block_multipliers(self, multipliers: Array) -> Array:
        """Each block's multiplier, repeated for its coordinates."""
        spread = self.blocks.spread(multipliers[: self.blocks.count])
        return spread if self.blocks.count else jnp.zeros_like(self.x)

    def weighed(self, multipliers: Array, vectors: Array) -> Array:
        """The sum of the blocks' `vectors`, each times its multiplier."""
        return self.blocks.layout.fold(self.block_multipliers(multipliers) * vectors)

    def bending(self, multipliers: Array) -> Array:
        """The diagonal of the constraints' part of the Lagrangian's Hessian."""
        return self.weighed(multipliers, self.blocks.diagonal(self.x))

    def measured_from(self, origin: Array) -> "Problem":
        """The problem with all but its blocks shifted: those are given from `origin` already."""
        lower, upper = (scale_bound(bound, 1, origin) for bound in (self.lower, self.upper))
        rows = self.rows.measured_from(origin)  # type: ignore[union-attr]
        return self.at(self.x - origin)._replace(lower=lower, upper=upper, rows=rows)


@jax.jit
def _clip(v: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(v < lower, lower, jnp.where(v > upper, upper, v))


@functools.partial(jax.jit, static_argnums=0)  # It has many callers, which then share a trace.
def _of_blocks(
    function: Callable[[Form, Array], tuple[Array, Array]], blocks: Blocks, v: Array
) -> tuple[Array, Array]:
    """A number and a vector for each block, of which there may be none."""
    return blocks.map(function, v) if blocks.count else (v[:0], jnp.zeros_like(v))


def _join(for_blocks: Array, for_rows: Array) -> Array:
    # XLA can miscompile the transposes of operations on empty arrays, so those are left out.
    if not (len(for_blocks) and len(for_rows)):
        return for_rows if len(for_rows) else for_blocks
    return jnp.concatenate([for_blocks, for_rows])
