"""Sums of parabolas that lie below and above a problem's functions, on each of many cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import stored
from jaxquad._numerics import divide, select
from jaxquad._problem.anchoring import Anchored
from jaxquad._problem.problem import Problem
from jaxquad._solvers.proofs.parabolas import Parabolas, total
from jaxquad._tolerances import rounding


class Shapes(NamedTuple):
    """Of cells, along a last axis."""

    base: Array  # A point of the cell.
    radius: Array  # Finite, even where a side is endless.
    low: Array  # The least and the greatest moves from the base.
    high: Array


class Model(NamedTuple):
    """Functions of the move from the base of a cell, with rounding counted against them."""

    objective: Parabolas  # Below its rise.
    below: Parabolas  # One for each constraint.
    above: Parabolas

    def weighed(self, multipliers: Array) -> Parabolas:
        """Below each constraint times its multiplier."""
        sides = select(multipliers > 0, self.below, self.above)
        return Parabolas(*(multipliers * a for a in sides))

    def lagrangian(self, multipliers: Array) -> Parabolas:
        parts = zip(self.objective, self.weighed(multipliers))
        return Parabolas(*(own + jnp.sum(each, axis=0) for own, each in parts))


class _Expansion(NamedTuple):
    """Some quadratic functions at the base of a cell, one in each row."""

    value: Array
    error: Array  # Of `value`.
    slope: Array
    slope_size: Array  # That of its terms.
    spread: Array | None  # The absolute Hessian times the cell's radius; `None` if it is diagonal.


def of(
    problem: Problem, anchored: Anchored, extremes: Array, slack: Array, shapes: Shapes
) -> Model:
    """The constraints may be off by `slack` times their terms. `extremes` is `Geometry`'s."""
    objective, as_rows = problem.objective, problem.blocks.layout.as_rows

    def for_constraints(vector: Array) -> Array:
        return jnp.pad(as_rows(vector), ((0, len(problem.rows.limits)), (0, 0)))

    def expand(base: Array, radius: Array) -> tuple[_Expansion, _Expansion]:
        (local, origin, errors), noise, lowest = anchored, rounding(base), problem.lowest()
        own = _Expansion(
            objective.rise(lowest, base)[None],
            noise * objective.rise_size(lowest, base)[None],
            objective.gradient(base),
            objective.gradient_size(base),
            None if objective.metric is None else objective.apply_absolute(radius),
        )
        (values, jacobian), sizes = local.constraints(base - origin), local.terms(base - origin)
        blocks = problem.blocks
        return own, _Expansion(
            values[:, None],
            (errors + (noise + slack) * sizes.values)[:, None],
            jacobian.dense(),
            sizes.jacobian.dense(),
            None if blocks.are_diagonal else for_constraints(blocks.absolute().apply(radius)),
        )

    own, each = stored(jax.vmap(expand, 1, -1)(shapes.base, shapes.radius))
    diagonal = for_constraints(problem.blocks.diagonal(problem.x))
    least, greatest = map(for_constraints, extremes)
    negated = each._replace(value=-each.value, slope=-each.slope)
    return stored(
        Model(
            _below(own, objective.diagonal(), objective.least_curvature(), shapes),
            _below(each, diagonal, least, shapes),
            -_below(negated, -diagonal, -greatest, shapes),
        )
    )


def _below(at: _Expansion, diagonal: Array, least: Array, shapes: Shapes) -> Parabolas:
    """`least` is a diagonal that lies below the Hessian, whose own is `diagonal`."""
    noise, rank = rounding(diagonal), at.slope.ndim
    _, radius, low, high = (jnp.expand_dims(a, range(rank - 2)) for a in shapes)
    curvature = jnp.broadcast_to(diagonal[..., None], at.slope.shape)
    if at.spread is not None:
        # Gershgorin's discs, in units that make the cell a cube.
        others = jnp.maximum(divide(at.spread, radius) - jnp.abs(curvature), 0)
        curvature -= others + jnp.where(others > 0, noise * (others + jnp.abs(curvature)), 0)
        # Curvature to spare decides where neither costs anything.
        discs, other = (jnp.minimum(a, a / 16) for a in (curvature, least[..., None]))
        is_tighter = total((discs - other) * radius * radius) >= 0
        curvature = jnp.where(is_tighter, curvature, least[..., None])
    # On the cell, `|t| <= (2 * share - 1) * t - 2 * share * low`.
    share, errors = divide(high / 2, high / 2 - low / 2), noise * at.slope_size
    return Parabolas(
        at.value - at.error + 2 * total(errors * (share * low)),
        at.slope - errors * (2 * share - 1),
        curvature - noise * jnp.abs(curvature),
    )
