"""A lower bound from a KKT point, which is tight if the Lagrangian is convex.

On the set, the objective is at least the Lagrangian. Where that is not convex, two facts about a
feasible move `t` count as curvature. docs/method.md derives both.

- A bound that presses on a coordinate with force `r` adds `r t >= r t**2 / width`.
- The move is nearly tangent to the active constraints, so a penalty along their normals is cheap.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._numerics import divide, finite_or
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._solvers.local import cholesky, kkt
from jaxquad._solvers.proofs.parabolas import least_of_parabolas
from jaxquad._solvers.proofs.window import Window
from jaxquad._tolerances import factorization_error, rounding

# A stiffer penalty, relative to the Hessian, would cost its factorization too many digits.
STIFFEST = 256


class Aids(NamedTuple):
    """What the search adds to the plain certificate."""

    extremes: Array  # Diagonals below and above the blocks' matrices, as two rows.
    share: Array  # Of the curvature, which the penalties of the quadrics may cost.
    allows_ties: Array  # Whether a singular Hessian passes.
    is_ray: Array  # Whether the objective is 0, to prove the set empty.


def lagrangian(problem: Problem, candidate: kkt.Candidate, at: kkt.Residuals) -> Array:
    """The least that the Lagrangian can be, measured from `f(problem.lowest())`."""
    (v, multipliers), objective, lowest = candidate, problem.objective, problem.lowest()
    value = objective.rise(lowest, v) + jnp.sum(multipliers * at.constraints.values)
    terms = objective.rise_size(lowest, v) + jnp.sum(jnp.abs(multipliers) * at.terms.values)
    return value - rounding(v) * terms


def from_rise(problem: Problem, rise: Array) -> Array:
    """A bound on the objective, from one on its rise."""
    base = problem.objective.value(problem.lowest())
    bound = base + rise - rounding(base) * (jnp.abs(base) + jnp.abs(rise))
    return jnp.where(jnp.isfinite(rise), bound, rise)


def bound(
    problem: Problem, candidate: kkt.Candidate, window: Window, aids: Aids | None = None
) -> Array:
    """A bound on the objective's rise over the points of the set within `window`, or -inf."""
    v, at = candidate.v, kkt.residuals(problem, candidate)
    is_separable, least = cholesky.is_separable(problem), jnp.full_like(v[0], -jnp.inf)
    below = problem.blocks.diagonal(v)[None] if is_separable else aids and aids.extremes
    if below is not None:
        is_ray = False if aids is None else aids.is_ray
        least = _fall_by_diagonal(problem, candidate, at, window, below, is_ray)
    if not is_separable or aids is not None:
        least = jnp.fmax(least, _fall_by_factorization(problem, candidate, at, window, aids))
    return _after_fall(problem, candidate, at, least)


def bound_by_discs(problem: Problem, candidate: kkt.Candidate, window: Window) -> Array:
    """A weaker `bound` in O(n^2), by Gershgorin's discs. It serves small multipliers."""
    at, discs = kkt.residuals(problem, candidate), problem.blocks.discs(candidate.v)
    fall = _fall_by_diagonal(problem, candidate, at, window, discs, False)
    return _after_fall(problem, candidate, at, fall)


def _after_fall(
    problem: Problem, candidate: kkt.Candidate, at: kkt.Residuals, fall: Array
) -> Array:
    """The Lagrangian after a change by `fall`; -inf if that has overflowed or is NaN."""
    least = fall + lagrangian(problem, candidate, at)
    return jnp.where(least < jnp.inf, least, -jnp.inf)


def _fall_by_diagonal(
    problem: Problem,
    candidate: kkt.Candidate,
    at: kkt.Residuals,
    window: Window,
    extremes: Array,
    is_ray: Array | bool,
) -> Array:
    """With a diagonal that lies below the Hessian, each coordinate is a parabola of its own."""
    v, mu = candidate.v, problem.block_multipliers(candidate.multipliers)
    bendings, weights = jnp.min(mu[None] * extremes, axis=0), problem.objective.least_curvature()
    bending, size = map(problem.blocks.layout.fold, (bendings, jnp.abs(bendings)))
    curvature = weights + bending - rounding(v) * (weights + size)
    return fall_along(at, curvature, window.lower - v, window.upper - v, is_ray)


def fall_along(
    at: kkt.Residuals, curvature: Array, low: Array, high: Array, is_ray: Array | bool
) -> Array:
    """The least change of a Lagrangian with this diagonal curvature, over moves within bounds."""
    slope, noise = at.gradient, rounding(low) * at.gradient_size
    # For a ray, a slope that is only rounding counts as none along an endless straight direction.
    is_level = is_ray & (high - low == jnp.inf) & (jnp.abs(slope) <= 2 * noise) & (curvature == 0)
    slope, noise = jnp.where(is_level, 0, slope), jnp.where(is_level, 0, noise)
    return least_of_parabolas(slope, noise, curvature, low, high)


def _fall_by_factorization(
    problem: Problem, candidate: kkt.Candidate, at: kkt.Residuals, window: Window, aids: Aids | None
) -> Array:
    """The least change of the Lagrangian, if Cholesky's method shows it convex once supported."""
    (v, multipliers), jacobian = candidate, at.constraints.jacobian
    low, high = window.lower - v, window.upper - v
    # The force on a coordinate, as curvature over the room that it has to move against it.
    force = jnp.maximum(jnp.abs(at.gradient) - 2 * rounding(v) * at.gradient_size, 0)
    is_held, room = kkt.is_held(problem, v, at.gradient), jnp.where(at.gradient > 0, high, -low)
    support = jnp.where(is_held & (room > 0), 2 * divide(force, room), 0)
    penalties, softening, price = _penalties(problem, candidate, at, window, aids)
    sizes = kkt.curvature_size(problem, multipliers) + support
    sizes += 0 if aids is None else jacobian.map(jnp.square).transpose(penalties)
    # One margin covers the error of the factorization. Another is curvature to spare, or, for a
    # tie, curvature that is borrowed and paid for.
    margin = _factorization_error(problem) * sizes
    allows_ties = False if aids is None else aids.allows_ties
    shift = support - softening + jnp.where(allows_ties, 2, -2) * margin
    # A coordinate that enters only linearly needs no curvature at all.
    bends = problem.blocks.absolute().apply(jnp.ones_like(v))
    is_curved = (sizes > 0) | (problem.weighed(jnp.abs(multipliers), bends) != 0)
    free = ((low != 0) | (high != 0)) & is_curved
    hessian = cholesky.Hessian(free, multipliers, jacobian.normals, shift)
    factor = cholesky.factorize(problem, hessian, penalties)
    if aids is not None:
        price += jnp.where(allows_ties, 1.5 * window.largest_square(problem, v, margin), 0)
        # An unbalanced force gains at most `r'W^-1 r / 2`. Twice that covers its rounding.
        # Where a ray's force points to a bound, it gains less than that.
        is_loose = (
            free & ~is_held & (~aids.is_ray | (jnp.where(at.gradient > 0, -low, high) == jnp.inf))
        )
        unbalanced = jnp.where(is_loose, at.gradient, 0)
        price += jnp.abs(jnp.sum(unbalanced * factor.solve(unbalanced)))
        at = at._replace(gradient=at.gradient - unbalanced)
    curvature = jnp.where(allows_ties, 0, margin) - support
    fall = fall_along(at, curvature, low, high, False if aids is None else aids.is_ray)
    return jnp.where(factor.is_positive(), fall - price, -jnp.inf)


def _factorization_error(problem: Problem) -> float:
    rows = problem.rows
    width = rows.size if isinstance(rows, Ramps) else len(problem.x)
    is_linear_time = problem.is_quadric_in_box and cholesky.is_separable(problem)
    return factorization_error(0 if is_linear_time else width, problem.x)


def _penalties(
    problem: Problem, candidate: kkt.Candidate, at: kkt.Residuals, window: Window, aids: Aids | None
) -> tuple[Array, Array, Array]:
    """Each constraint's penalty, the curvature that they cost, and what they add to the gap.

    On the set, `|normal't| <= slack + |t'Bt| / 2 + offset`. The square of that is at most the sum
    of the squares, each over a weight, for any weights that sum to 1.
    """
    (v, multipliers), blocks = candidate, problem.blocks
    if aids is None or not problem.may_be_singular:  # Planes have no curvature to make up for.
        return jnp.zeros_like(multipliers), jnp.zeros_like(v), jnp.zeros_like(v[0])
    jacobian, count = at.constraints.jacobian, blocks.count
    reach = finite_or(jnp.maximum(v - window.lower, window.upper - v), 0)
    noise = rounding(v) * (at.terms.values + at.terms.jacobian.apply(reach))
    offset = jnp.abs(at.constraints.values) + noise
    on_offset, on_others = 0.1, np.where(problem.is_inequality, 0.45, 0.9).astype(v.dtype)

    # `|t'Bt| <= t' diag(bends) t <= spans`.
    bends = jnp.max(jnp.abs(aids.extremes), axis=0)
    spans = window.largest_squares(problem, v, bends)
    sizes = problem.objective.diagonal() + problem.weighed(jnp.abs(multipliers), bends)
    costs = blocks.spread(spans / (4 * on_others[:count])) * bends
    dearest = blocks.map(lambda _, a: jnp.max(a), divide(costs, blocks.layout.lift(sizes)))
    affordable = jnp.where(aids.share > 0, aids.share / dearest, 0)
    affordable = jnp.pad(affordable, (0, len(offset) - count), constant_values=jnp.inf)
    # A multiplier adds `multiplier * slack**2 / widest` to the Lagrangian.
    widest = jacobian.map(jnp.abs).apply(reach) + jnp.pad(spans / 2, (0, len(offset) - count))
    supported = 2 * on_others * divide(multipliers, widest + offset)

    penalties = divide(STIFFEST, jacobian.map(jnp.square).apply(divide(1, sizes)))
    penalties = jnp.minimum(penalties, jnp.where(problem.is_inequality, supported, jnp.inf))
    penalties = jnp.where(window.radius < jnp.inf, jnp.fmin(penalties, affordable), 0)
    price = jnp.sum(penalties * offset * offset) / (2 * on_offset)
    return penalties, problem.weighed(penalties, finite_or(costs, 0)), price
