"""Answers without a multiplier: at an apex, on a flat, or where a quadric only touches the box.

There the normal vanishes on the free coordinates. Those equations are linear, so they replace the
quadric, and the best point on them is found like any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide, unit_of
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._sets.form import Form
from jaxquad._solvers.local.kkt import Candidate


class Restriction(NamedTuple):
    """For each coordinate: whether the normal vanishes along it, or a bound holds it."""

    vanishes: Array
    at_lower: Array
    at_upper: Array

    @staticmethod
    def on(vanishes: Array) -> "Restriction":
        return Restriction(vanishes, jnp.zeros_like(vanishes), jnp.zeros_like(vanishes))

    @property
    def is_any(self) -> Array:
        return jnp.any(self.vanishes)

    def of(self, problem: Problem) -> Problem:
        return restrict(problem, self)

    def equals(self, other: "Restriction") -> Array:
        return jnp.all(jnp.stack(self) == jnp.stack(other))


def is_possible(problem: Problem) -> bool:
    """Whether singular points are sought at all. A power balance is nearly a plane."""
    is_dispatch = problem.objective.slope is not None or isinstance(problem.rows, Ramps)
    return problem.blocks.count > 0 and not (is_dispatch or problem.blocks.are_overlaid)


def added_rows(problem: Problem) -> int:
    """How many equalities `restrict` appends. Diagonal quadrics need only bounds."""
    is_diagonal = all(form.is_diagonal for form in problem.blocks.forms)
    return len(problem.x) if is_possible(problem) and not is_diagonal else 0


def padded(problem: Problem, candidate: Candidate) -> Candidate:
    """`candidate`, with multipliers of 0 for those rows."""
    return candidate._replace(multipliers=jnp.pad(candidate.multipliers, (0, added_rows(problem))))


def is_replaced(problem: Problem, restriction: Restriction) -> Array:
    """For each block, whether the restriction takes its place."""
    return problem.blocks.total(restriction.vanishes.astype(problem.x.dtype)) > 0


def restrict(problem: Problem, restriction: Restriction) -> Problem:
    """The problem on the restriction, with the same shapes whichever that is. Differentiable."""
    if not is_possible(problem):
        return problem
    blocks, (vanishes, at_lower, at_upper) = problem.blocks, restriction
    lower = jnp.where(at_upper, problem.upper, problem.lower)
    upper = jnp.where(at_lower, problem.lower, problem.upper)
    half, rows = blocks.map(lambda form: form.half), problem.rows
    if added_rows(problem):
        matrices = blocks.prepare(lambda form: form._replace(gain=jnp.ones((), half.dtype)).dense())
        gains = blocks.spread(blocks.map(lambda form: form.gain))
        sizes = unit_of(blocks.absolute().apply(jnp.ones_like(half)))
        shares = jnp.where(vanishes, 1 / sizes, 0)
        matrix = blocks.layout.block_diagonal(matrices)
        rows = rows.with_equalities(matrix, -half * shares, gains * shares)  # type: ignore[union-attr]
    else:
        diagonal = blocks.diagonal(half)
        center, is_fixed = problem.clip(-divide(half, diagonal)), vanishes & (diagonal != 0)
        lower, upper = jnp.where(is_fixed, center, lower), jnp.where(is_fixed, center, upper)
    blocks = blocks.transform(_switched_off, blocks.spread(is_replaced(problem, restriction)))
    return Problem(problem.objective, blocks, lower, upper, rows)


def _switched_off(form: Form, is_off: Array) -> Form:
    """`0 = 0`, or `-1 <= 0`, where `is_off`."""
    form = form.times(jnp.where(is_off[0], 0, jnp.ones_like(form.gain)))
    return form._replace(constant=jnp.where(is_off[0], -form.traits.is_solid, form.constant))


def suggested_at(problem: Problem, v: Array, has_apex: Array, tol: Array) -> Restriction:
    """The restriction for the blocks whose normal nearly vanishes at `v`, in a scaled problem."""
    blocks, count = problem.blocks, problem.blocks.count
    normals, sizes = blocks.normals(v), problem.terms(v).values[:count]
    at_lower, at_upper = v <= problem.lower, v >= problem.upper
    free = ~(at_lower | at_upper)
    bends = blocks.gather(lambda form: jnp.max(jnp.abs(form.gain * form.matrix)), v)
    # Going to where the normal is 0 would change Psi by no more than a few times the tolerance.
    touches = blocks.total(jnp.where(free, normals**2, 0)) <= 256 * tol * sizes * bends
    # An apex is approached by halves, so the iteration ends well within this of it.
    is_near_apex = has_apex & (blocks.total(normals**2) <= jnp.sqrt(tol) * bends**2)
    touches, is_near_apex = jax.tree.map(blocks.spread, (touches & ~is_near_apex, is_near_apex))
    is_held = touches & (problem.lower < problem.upper)
    return Restriction(is_near_apex | (touches & free), is_held & at_lower, is_held & at_upper)
