"""The Karush-Kuhn-Tucker conditions of a `Problem`.

The Lagrangian is `f(v) + multipliers'constraints(v)`. A block's constraint is Psi / 2, so its
multiplier is the `mu` of `distance**2 + mu * Psi`. Bounds need no multipliers of their own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._numerics import divide, epsilon, largest
from jaxquad._problem.problem import Constraints, Jacobian, Problem
from jaxquad._tolerances import half_precision

# If the constraints' terms, times their multipliers, exceed the objective's by this factor, meeting
# the tolerance no longer pins the point down.
LOOSE = 32


class Candidate(NamedTuple):
    v: Array
    multipliers: Array

    @staticmethod
    def at(problem: Problem, v: Array) -> "Candidate":
        return Candidate(v, jnp.zeros(len(problem.is_inequality), v.dtype))

    def admissible(self, problem: Problem) -> "Candidate":
        """The nearest candidate within the bounds whose multipliers have the right signs."""
        is_wrong = problem.is_inequality & (self.multipliers < 0)
        return Candidate(problem.clip(self.v), jnp.where(is_wrong, 0, self.multipliers))


class Proposal(NamedTuple):
    """What a local method hands to the verdict."""

    point: Array
    # The point and multipliers from which the lower bound is computed. It is at `point`, unless no
    # multipliers exist there.
    witness: Candidate
    duals: Array  # Of the norms at the witness: see `tangents`.
    is_ray: Array  # Whether the multipliers are meant to prove the set empty instead.
    steps: Array


class Face(NamedTuple):
    free: Array  # The coordinates that no bound holds.
    at_lower: Array  # Of the others.
    active: Array  # The constraints.


# Solves Newton's system at a candidate, on a face, for a right-hand side.
FaceSolver = Callable[[Problem, Candidate, Face, Candidate], Candidate]


class Residuals(NamedTuple):
    """The conditions at a candidate, each beside the size of its own terms."""

    gradient: Array  # Of the Lagrangian.
    gradient_size: Array
    constraints: Constraints
    terms: Constraints


def residuals(problem: Problem, candidate: Candidate) -> Residuals:
    v, multipliers = candidate
    constraints, terms = problem.constraints(v), problem.terms(v)
    return Residuals(
        problem.objective.gradient(v) + constraints.jacobian.transpose(multipliers),
        force_sizes(problem, v, multipliers, terms.jacobian),
        constraints,
        terms,
    )


def slope_sizes(problem: Problem, at: Residuals) -> Jacobian:
    """The size of the Jacobian's entries. A factor keeps the digits that its terms would lose."""
    blocks, terms = problem.blocks, at.terms.jacobian
    if not blocks.has_factor.any():
        return terms
    # On a flat the normal itself vanishes, and would hide a multiplier that grows without end.
    is_flat = blocks.spread(blocks.gather(lambda form: form.constant == 0, terms.normals))
    normals = jnp.where(is_flat, terms.normals, jnp.abs(at.constraints.jacobian.normals))
    return terms._replace(normals=normals)


def force_sizes(problem: Problem, v: Array, multipliers: Array, slopes: Jacobian) -> Array:
    """The size of the forces in the Lagrangian's gradient, for a Jacobian of size `slopes`."""
    return problem.objective.gradient_size(v) + slopes.transpose(jnp.abs(multipliers))


def force_floor(problem: Problem, v: Array) -> Array:
    """What each entry of the gradient is compared with besides its terms: the rounding of `v`."""
    # Where all the terms vanish, only a force that the objective would not notice is left.
    floor = epsilon(v.dtype) * _largest_force(problem, problem.objective.gradient_size(v))
    return problem.objective.apply_absolute(v) + floor


def stiffness_of(force: Array, v: Array) -> Array:
    """A force per length, which stands in where there is no curvature.

    The length is the point's size. Beside a thin norm the scaled unit of length is tiny, and real
    curvature would then be taken for a tie.
    """
    return force / jnp.maximum(largest(v), 1)


def _largest_force(problem: Problem, forces: Array) -> Array:
    """In each coordinate's own unit."""
    roots = jnp.sqrt(problem.objective.diagonal())
    is_cost = problem.objective.is_cost
    return largest(forces) if is_cost else roots * largest(divide(forces, roots))


def is_held(problem: Problem, v: Array, gradient: Array) -> Array:
    """Which coordinates a bound holds back."""
    presses = ((v <= problem.lower) & (gradient > 0)) | ((v >= problem.upper) & (gradient < 0))
    return presses | (problem.lower == problem.upper)


def is_active(problem: Problem, multipliers: Array) -> Array:
    return ~problem.is_inequality | (multipliers > 0)


def error(problem: Problem, candidate: Candidate, at: Residuals) -> Array:
    """The largest relative error in stationarity and in complementarity."""
    if problem.is_convex:
        # There a force that is only rounding beside the largest moves the point no more than that.
        forces = problem.objective.gradient_size(candidate.v) + problem.objective.apply_absolute(
            candidate.v
        )
        floor = 64 * half_precision(forces.dtype) * _largest_force(problem, forces)
        at = at._replace(gradient_size=at.gradient_size + floor)
    return error_of(problem, candidate, at)


def error_of(problem: Problem, candidate: Candidate, at: Residuals) -> Array:
    """`error`, for an admissible candidate and its residuals."""
    v, multipliers = candidate
    unbalanced = jnp.where(is_held(problem, v, at.gradient), 0, at.gradient)
    slack = jnp.where(problem.is_inequality & (multipliers > 0), at.constraints.values, 0)
    worst = jnp.maximum(
        largest(divide(unbalanced, at.gradient_size + force_floor(problem, v))),
        largest(divide(slack, at.terms.values)),
    )
    # A maximum may drop a NaN; a sum does not.
    return jnp.where(jnp.isfinite(jnp.sum(at.gradient_size)), worst, jnp.inf)


def is_sharp(problem: Problem, candidate: Candidate) -> Array:
    """Whether meeting `tol` makes the point accurate. It does not near a tangency, or far off."""
    v, multipliers = candidate
    terms = jnp.sum(jnp.abs(multipliers) * problem.terms(v).values)
    return terms <= LOOSE * jnp.sum(problem.objective.gradient_size(v) * jnp.abs(v))


def curvature_size(problem: Problem, multipliers: Array) -> Array:
    """The size of the terms on the diagonal of the Lagrangian's Hessian."""
    sizes = jnp.abs(problem.blocks.diagonal(problem.x))
    return problem.objective.diagonal() + problem.weighed(jnp.abs(multipliers), sizes)


def without_norms(problem: Problem, multipliers: Array) -> Array:
    """The multipliers, with 0 for each norm that bends the Lagrangian upward.

    The curvature of a thin one is large only across it, so it is no measure for anything else.
    """
    blocks = problem.blocks
    if not blocks.has_factor.any():
        return multipliers
    signs = np.pad(
        np.where(blocks.is_negated, -1, 1) * blocks.has_factor, (0, len(problem.rows.limits))
    )
    return jnp.where(signs.astype(multipliers.dtype) * multipliers > 0, 0, multipliers)


def gershgorin_shift(problem: Problem, multipliers: Array, widths: Array) -> Array:
    """A diagonal that makes the constraints' Hessian semidefinite, by discs scaled by `widths`."""
    blocks, shift = problem.blocks, -problem.bending(multipliers)
    if blocks.are_diagonal:
        return shift
    radii = divide(blocks.absolute().apply(widths), blocks.layout.lift(widths))
    radii = jnp.maximum(radii - jnp.abs(blocks.diagonal(widths)), 0)
    return shift + problem.weighed(jnp.abs(multipliers), radii)
