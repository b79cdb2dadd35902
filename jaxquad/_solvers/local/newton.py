"""The linear system of Newton's method on the KKT conditions.

    [ W   J'                ] [ dv ]   [ top    ]
    [ J  -diag(compliance)  ] [ dm ] = [ bottom ]

W is the Hessian of the Lagrangian on the free coordinates. A constraint's compliance is how much it
gives way to its multiplier: 0 if it is rigid, infinite if it is inactive. A small one makes
dependent constraints harmless (Friedlander and Orban's dual regularization).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import divide, epsilon, largest, select
from jaxquad._problem.problem import Constraints, Jacobian, Problem
from jaxquad._problem.rows import Ramps
from jaxquad._solvers.local import cholesky, kkt, pivoted
from jaxquad._solvers.local.cholesky import Factor, Hessian
from jaxquad._tolerances import banded_compliance, regularization

# The shifts that are tried after none, as shares of one that suffices with some to spare.
SHIFT_LEVELS, SHIFT_GROWTH, SAFETY = 5, 4, 1.125
# Eliminating the multipliers may cost all the digits but these few bits.
LEAST_BITS = 5


class _Bordered(NamedTuple):
    """One constraint, solved for exactly. The factor holds a penalty, which cancels."""

    factor: Factor
    free: Array
    normal: Array
    penalty: Array
    compliance: Array

    def solve(self, top: Array, bottom: Array) -> kkt.Candidate:
        dv, response = self.factor.solve(
            jnp.stack([jnp.where(self.free, top, 0), self.normal], 1)
        ).T
        gain, miss = jnp.sum(self.normal * response), jnp.sum(self.normal * dv) - bottom
        is_active = self.compliance < jnp.inf
        compliance = jnp.where(is_active, self.compliance, 0)
        share = 1 - self.penalty * compliance
        dm = divide(miss + self.penalty * gain * bottom, share * gain + compliance)
        push = jnp.where(is_active, divide(compliance * dm - miss, gain), 0)
        return kkt.Candidate(dv + push * response, jnp.where(is_active, dm, 0))


class _Separable(NamedTuple):
    """One diagonal quadric, in O(n)."""

    matrix: cholesky.Diagonal
    free: Array
    compliance: Array

    def solve(self, top: Array, bottom: Array) -> kkt.Candidate:
        is_active = self.compliance[0] < jnp.inf
        matrix = self.matrix._replace(border=jnp.where(is_active, self.matrix.border, 0))
        bottom, corner = (jnp.where(is_active, a[0], 0) for a in (bottom, self.compliance))
        dv, dm, _ = matrix.solve_with_corner(jnp.where(self.free, top, 0), bottom, corner)
        return kkt.Candidate(dv, dm[None])


class _Condensed(NamedTuple):
    """The multipliers eliminated, which leaves a Cholesky factorization.

    Where that would lose too many digits, it `needs_pivoting`, and the solve is done that way.
    """

    problem: Problem
    hessian: Hessian
    compliance: Array
    factor: Factor
    penalties: Array
    needs_pivoting: Array | None  # A banded system has no pivoted form.

    def solve(self, top: Array, bottom: Array) -> kkt.Candidate:
        problem, hessian, compliance, factor, penalties, needs_pivoting = self
        jacobian = _jacobian(problem, hessian)
        dv = factor.solve(jnp.where(hessian.free, top + jacobian.transpose(penalties * bottom), 0))
        quick = kkt.Candidate(dv, penalties * (jacobian.apply(dv) - bottom))
        if needs_pivoting is None:
            return quick

        def with_pivoting() -> kkt.Candidate:
            # Factorized anew each time: carrying the factors would slow the usual case.
            careful = pivoted.factorize(problem, hessian, compliance).solve(top, bottom)
            return select(needs_pivoting, careful, quick)

        return if_any(needs_pivoting, with_pivoting, quick)


# A quadric in a box has one of the first two. Any other problem has one of the last two.
System = _Bordered | _Separable | _Condensed | pivoted.Pivoted


def _jacobian(problem: Problem, hessian: Hessian) -> Jacobian:
    return Jacobian(problem.blocks, hessian.normals, problem.rows)


def _own_compliance(problem: Problem, hessian: Hessian, stiffness: Array) -> Array:
    """How far each constraint gives way, if the free coordinates have this `stiffness`."""
    softness = jnp.where(hessian.free, divide(1, stiffness), 0)
    return _jacobian(problem, hessian).map(jnp.square).apply(softness)


def least_compliance(problem: Problem, hessian: Hessian, terms: Constraints, force: Array) -> Array:
    """The compliance of a rigid constraint, in a scaled problem whose forces are about `force`.

    It is infinite for a constraint that no free coordinate can move.
    """
    eps = epsilon(force.dtype)
    curvature = kkt.curvature_size(problem, kkt.without_norms(problem, hessian.multipliers))
    stiffest = jnp.maximum(largest(jnp.where(hessian.free, curvature, 0)), force)
    own = _own_compliance(problem, hessian, jnp.maximum(curvature + hessian.shift, stiffest))
    if isinstance(problem.rows, Ramps):
        share = jnp.full_like(own, banded_compliance(own.dtype))
    else:
        # Half the digits go to the constraint, in the length of its terms, and half to the solve.
        lengths = divide(terms.values, terms.jacobian.apply(jnp.ones_like(curvature)))
        share = regularization(own.dtype) * jnp.clip(lengths, eps, 1)
    return jnp.where(share * own > 0, share * own, jnp.inf)


def _separable(problem: Problem, hessian: Hessian, compliance: Array) -> _Separable:
    border = jnp.where(hessian.free, hessian.normals, 0)
    matrix = cholesky.Diagonal(cholesky.separable_diagonal(problem, hessian), border)
    return _Separable(matrix, hessian.free, compliance)


def _of_one_quadric(
    problem: Problem, hessian: Hessian, compliance: Array, penalty: Array, factor: Factor
) -> System:
    if cholesky.is_separable(problem):
        return _separable(problem, hessian, compliance)
    return _Bordered(
        factor, hessian.free, jnp.where(hessian.free, hessian.normals, 0), penalty, compliance
    )


def definite(problem: Problem, hessian: Hessian, compliance: Array) -> tuple[System, Array]:
    """The system of one quadric in a box, and whether W is positive definite, as it then needs."""
    penalty = jnp.zeros_like(compliance)
    factor = cholesky.factorize(problem, hessian, penalty)
    return _of_one_quadric(problem, hessian, compliance, penalty, factor), factor.is_positive()


def indefinite(problem: Problem, hessian: Hessian, compliance: Array) -> System:
    """The system for any W that is regular along the constraints."""
    if isinstance(problem.rows, Ramps):
        return convexified(problem, hessian, compliance, jnp.zeros((), jnp.int32))[0]
    if problem.is_quadric_in_box and cholesky.is_separable(problem):
        return definite(problem, hessian, compliance)[0]
    return pivoted.factorize(problem, hessian, compliance)


def _needs_pivoting(problem: Problem, hessian: Hessian, penalties: Array) -> Array:
    """Whether these penalties would round some coordinate's own curvature away."""
    added = _jacobian(problem, hessian).map(jnp.square).transpose(penalties)
    others = kkt.without_norms(problem, hessian.multipliers)
    added += problem.bending(hessian.multipliers - others)
    own = kkt.curvature_size(problem, others) + hessian.shift
    return jnp.any(hessian.free & (added * (epsilon(own.dtype) * 2**LEAST_BITS) > own))


class _Trial(NamedTuple):
    factor: Factor
    level: Array
    is_positive: Array


class _Shifts(NamedTuple):
    """A ladder of diagonals to add to W. Level 0 adds nothing, and the top one surely suffices."""

    shortfall: Array  # What Gershgorin's discs say is missing.
    margin: Array  # What the factorization's own rounding could take away.

    def added(self, problem: Problem, hessian: Hessian, level: Array) -> Hessian:
        share = SAFETY * SHIFT_GROWTH ** (level - SHIFT_LEVELS).astype(self.margin.dtype)
        least = self.margin if isinstance(problem.rows, Ramps) else 0
        shift = jnp.where(level > 0, share * self.shortfall + self.margin, least)
        return hessian._replace(shift=hessian.shift + shift)


def convexified(
    problem: Problem, hessian: Hessian, compliance: Array, level: Array
) -> tuple[System, Array]:
    """The system with W shifted until it is positive along the constraints, and the shift's level.

    The levels are tried from `level` upward.
    """
    jacobian, ones = _jacobian(problem, hessian), jnp.ones_like(problem.x)
    shortfall = jnp.maximum(kkt.gershgorin_shift(problem, hessian.multipliers, ones), 0)
    stiffness = kkt.curvature_size(problem, hessian.multipliers) + shortfall + hessian.shift
    penalties, needs_pivoting = _penalties(problem, hessian, compliance, stiffness)
    size = stiffness + jacobian.map(jnp.square).transpose(penalties)
    shifts = _Shifts(shortfall, 8 * epsilon(size.dtype) * size)
    factor, level, _ = _first_positive(problem, hessian, penalties, shifts, level)

    hessian = shifts.added(problem, hessian, level)
    if problem.is_quadric_in_box:
        return _of_one_quadric(problem, hessian, compliance, penalties, factor), level
    return _Condensed(problem, hessian, compliance, factor, penalties, needs_pivoting), level


def _penalties(
    problem: Problem, hessian: Hessian, compliance: Array, stiffness: Array
) -> tuple[Array, Array | None]:
    """The constraints' weights in the factor, and whether the solve needs pivoting instead.

    A banded system has no pivoted form, and gets `None` for that.
    """
    penalties = divide(1, compliance)
    if isinstance(problem.rows, Ramps):
        return penalties, None
    # Where the factor only tests the curvature, a stiffer penalty would round that away.
    needs_pivoting = _needs_pivoting(problem, hessian, penalties) | problem.is_quadric_in_box
    give = regularization(compliance.dtype) * _own_compliance(problem, hessian, stiffness)
    return jnp.where(needs_pivoting, divide(1, compliance + give), penalties), needs_pivoting


def _first_positive(
    problem: Problem, hessian: Hessian, penalties: Array, shifts: _Shifts, level: Array
) -> _Trial:
    """The factor for the lowest shift from `level` on that has one."""

    def try_next(problem: Problem, hessian: Hessian, penalties: Array, trial: _Trial) -> _Trial:
        shifted = shifts.added(problem, hessian, trial.level + 1)
        factor = cholesky.factorize(problem, shifted, penalties)
        return _Trial(factor, trial.level + 1, factor.is_positive())

    def goes_on(trial: _Trial) -> Array:
        return ~trial.is_positive & (trial.level < SHIFT_LEVELS)

    first = _Trial(cholesky.blank(problem), level - 1, jnp.zeros((), bool))
    return loop(goes_on, try_next, first, problem, hessian, penalties)
