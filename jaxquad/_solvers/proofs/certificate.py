"""A lower bound from a KKT point, which is tight if the Lagrangian is convex.

On the set, the objective is at least the Lagrangian. Where that is not convex, two facts about a
feasible move `t` count as curvature. docs/method.md derives both.

- A bound that presses on a coordinate with force `r` adds `r t >= r t**2 / width`.
- The move is nearly tangent, so a penalty on its part along the normal costs little.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide, largest
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._problem.verdict import factorization_error, rounding
from jaxquad._solvers.local import cholesky, kkt
from jaxquad._solvers.proofs.window import Window, least_of_parabolas


class Leeway(NamedTuple):
    """What the search adds to the plain certificate."""

    extremes: Array | None  # Diagonals below and above the blocks' matrices, shape (2, n).
    allows_ties: Array  # Whether a singular Hessian passes.
    stiffness: Array  # Of the penalty along the normals, relative to the Hessian.
    bends: Array  # For each block, the norm of B relative to H; infinite to forbid its penalty.


def lagrangian(problem: Problem, candidate: kkt.Candidate, at: kkt.Residuals) -> Array:
    """The least that the Lagrangian can be, measured from `f(problem.lowest())`."""
    (v, multipliers), objective, lowest = candidate, problem.objective, problem.lowest()
    value = objective.rise(lowest, v) + jnp.sum(multipliers * at.constraints.values)
    slopes = objective.gradient_size(v) + objective.gradient_size(lowest)
    terms = jnp.sum(jnp.abs(v - lowest) * slopes) / 2 + jnp.sum(
        jnp.abs(multipliers) * at.terms.values
    )
    return value - rounding(v) * terms


def bound(
    problem: Problem, candidate: kkt.Candidate, window: Window, leeway: Leeway | None = None
) -> Array:
    """A bound on the objective's rise over the points of the set within `window`, or -inf."""
    v, multipliers = candidate
    at, mu = kkt.residuals(problem, candidate), problem.block_multipliers(multipliers)
    is_separable, least = cholesky.is_separable(problem), jnp.full_like(v[0], -jnp.inf)
    below = problem.blocks.diagonal(v)[None] if is_separable else leeway and leeway.extremes
    if below is not None:
        # With a diagonal that lies below the Hessian, each coordinate is a parabola of its own.
        bendings, weights = jnp.min(mu[None] * below, axis=0), problem.objective.least_curvature()
        bending, size = map(problem.blocks.layout.fold, (bendings, jnp.abs(bendings)))
        least = _fall(at, v, window, weights + bending - rounding(v) * (weights + size))
    if not is_separable or (leeway is not None and problem.blocks.count):
        least = jnp.fmax(least, _fall_by_factorization(problem, candidate, at, window, leeway))
    least += lagrangian(problem, candidate, at)
    return jnp.where(least < jnp.inf, least, -jnp.inf)


def _fall(at: kkt.Residuals, v: Array, window: Window, curvature: Array) -> Array:
    return fall_along(at, curvature, window.lower - v, window.upper - v, False)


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
    problem: Problem,
    candidate: kkt.Candidate,
    at: kkt.Residuals,
    window: Window,
    leeway: Leeway | None,
) -> Array:
    """The least change of the Lagrangian, if Cholesky's method shows it convex once supported."""
    (v, multipliers), jacobian = candidate, at.constraints.jacobian
    # The force on a coordinate, as curvature over the room that it has to move against it.
    force = jnp.maximum(jnp.abs(at.gradient) - 2 * rounding(v) * at.gradient_size, 0)
    room = jnp.where(at.gradient > 0, window.upper - v, v - window.lower)
    support = jnp.where(room > 0, 2 * divide(force, room), 0)
    penalties, softening, price = _penalties(problem, candidate, at, window, leeway)
    sizes = (
        kkt.curvature_size(problem, multipliers)
        + support
        + jacobian.map(jnp.square).transpose(penalties)
    )
    # One margin covers the error of the factorization. Another is curvature to spare, or, for a
    # tie, curvature that is borrowed and paid for.
    margin = _factorization_error(problem) * sizes
    allows_ties = False if leeway is None else leeway.allows_ties
    shift = support - softening + jnp.where(allows_ties, 2, -2) * margin
    price += jnp.where(allows_ties, 1.5 * window.largest_square(problem, v, margin), 0)
    # A coordinate that enters only linearly needs no curvature at all.
    coupling = problem.weighed(
        jnp.abs(multipliers), problem.blocks.absolute().apply(jnp.ones_like(v))
    )
    free = ((window.lower != v) | (window.upper != v)) & ((sizes > 0) | (coupling != 0))
    factor = cholesky.factorize(
        problem, cholesky.Hessian(free, multipliers, jacobian.normals, shift), penalties
    )
    fall = _fall(at, v, window, jnp.where(allows_ties, 0, margin) - support) - price
    return jnp.where(factor.is_positive(), fall, -jnp.inf)


def _factorization_error(problem: Problem) -> float:
    rows = problem.rows
    width = rows.size if isinstance(rows, Ramps) else len(problem.x)
    is_linear_time = problem.is_quadric_in_box and cholesky.is_separable(problem)
    return factorization_error(0 if is_linear_time else width, problem.x)


def _penalties(
    problem: Problem,
    candidate: kkt.Candidate,
    at: kkt.Residuals,
    window: Window,
    leeway: Leeway | None,
) -> tuple[Array, Array, Array]:
    """Each constraint's penalty, the curvature that they take, and what they add to the gap."""
    (v, multipliers), blocks = candidate, problem.blocks
    penalties = jnp.zeros_like(multipliers)
    if leeway is None or not blocks.count or blocks.are_overlaid:
        return penalties, jnp.zeros_like(v), jnp.zeros_like(v[0])
    weights, count = problem.objective.least_curvature(), blocks.count
    diameter = jnp.sqrt(window.largest_square(problem, v, weights))
    # On the surface, |normal't| <= offset + slant |t|, in the norm of the weights.
    reach = jnp.maximum(v - window.lower, window.upper - v)
    noise = rounding(v) * (at.terms.values + at.terms.jacobian.apply(reach))
    offset, slant = (jnp.abs(at.constraints.values) + noise)[:count], leeway.bends * diameter / 2
    is_usable = (leeway.stiffness > 0) & jnp.isfinite(offset + slant)
    offset, slant, bends = (jnp.where(is_usable, a, 0) for a in (offset, slant, leeway.bends))
    stiffness = leeway.stiffness * (1 + largest(multipliers[:count] * bends))
    lengths = blocks.total(divide(at.constraints.jacobian.normals**2, weights))
    on_blocks = jnp.where(is_usable, divide(stiffness, lengths), 0)
    price = jnp.sum(jnp.where(is_usable, on_blocks * offset * (offset / 2 + slant * diameter), 0))
    return penalties.at[:count].set(on_blocks), blocks.spread(on_blocks * slant**2) * weights, price
