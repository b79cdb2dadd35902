"""The tolerances of the library, each with its reason.

All are relative, and most are a power of the dtype's `eps`. The first group defines what a claim
means, and the second what is put down to rounding. The others only steer the solvers: a poor value
there can cost a failure, but never a false claim. _native/tolerances.h has the kernel's copies.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxquad._numerics import epsilon

# What is claimed. docs/method.md states the guarantees in these terms.

# A residual of `tol` in each equation lets each coordinate be off by a few times that.
POINT_ERROR = 8
# A point that was found in rotated coordinates gets this many times `tol`, for the way there and
# back.
TURNING = 4


def default_tolerance(dtype: DTypeLike) -> float:
    """On each constraint, relative to its terms: 1e-13 in float64, and 2e-6 in float32.

    It leaves room for some tens of rounding errors in float32, and some hundreds in float64.
    """
    return epsilon(dtype) ** 0.83


def tolerance(tol: Array | None, dtype: DTypeLike) -> Array:
    """The user's `tol`, or the default."""
    return jnp.asarray(default_tolerance(dtype) if tol is None else tol, dtype)


def gap_tolerance(tol: Array) -> Array:
    """How far, relatively, a certified objective may be above the least.

    Where two minima nearly tie, or two sets touch, a bound has only half the dtype's digits.
    """
    return jnp.maximum(tol, epsilon(tol.dtype) ** 0.5)


# What rounding can do.


def rounding(like: Array) -> float:
    """The error of an evaluated expression, relative to the size of its terms.

    XLA adds in trees, so it hardly grows with their number.
    """
    return 4 * epsilon(like.dtype)


def compensated_rounding(dtype: DTypeLike) -> float:
    """The same for each term of a sum that is taken with twice the digits."""
    return 16 * epsilon(dtype) ** 2


def half_precision(dtype: DTypeLike) -> float:
    """A relative error whose square is only rounding.

    It is as near as a solver can place a point where the function that it watches is level: at an
    apex, at a tangency, or at a minimum. One of Newton's steps takes it to full precision.
    """
    return epsilon(dtype) ** 0.5


def negligible(dtype: DTypeLike) -> float:
    """A share that stands in for 0 where that cannot be divided by, or cannot be reached.

    It is a rounding error of a rounding error, and its square still does not underflow.
    """
    return epsilon(dtype) ** 2


def rounding_level(values: Array) -> float:
    """The error of `eigh`, relative to the largest of these eigenvalues.

    Its errors have random signs, and so they grow with the square root of the size.
    """
    return 2 * (1 + math.sqrt(values.shape[-1])) * epsilon(values.dtype)


def factorization_error(width: int, like: Array) -> float:
    """How far Cholesky's method can move the eigenvalues of a band with a unit diagonal."""
    return (16 + width) * epsilon(like.dtype)


def tie_level(values: Array) -> float:
    """An entry of `I + mu B` below this may be 0. That is a tie, where the nearest point jumps."""
    return min(2 * rounding_level(values), 32 * epsilon(values.dtype))


def flush_tiny(v: Array) -> Array:
    """`v`, with 0 for each coordinate so small that the rounding error of its square underflows.

    A solver would not see its term in a constraint, and the checker, in other units, would.
    """
    info = jnp.finfo(v.dtype)
    return jnp.where(jnp.abs(v) < float(info.tiny**0.5 / info.eps), 0, v)


# When a number becomes exactly 0. An equation whose terms all vanish at the answer is met only by
# exact zeros. But a small coordinate may be real, so every solver checks what it has snapped.

# A coordinate that one step cuts to this share is heading for 0. If it is not, the next step finds
# all its digits.
VANISHING = 1 / 16


def snap_vanishing(after: Array, before: Array) -> Array:
    """The point `after` a step, with 0 for each coordinate that the step has nearly cancelled."""
    return jnp.where(jnp.abs(after) <= VANISHING * jnp.abs(before), 0, after)


def coarse_snapping(dtype: DTypeLike) -> float:
    """The share of a problem's size that the rounding of a few steps can leave in a coordinate."""
    return 16 * epsilon(dtype)


def fine_snapping(dtype: DTypeLike) -> float:
    """What is left of that after one more step, which gains at least half the digits."""
    return epsilon(dtype) ** 1.5


def snapping_level(step: Array, dtype: DTypeLike) -> Array:
    """The level for a trial point: successive steps try the coarse one, the fine one, and none."""
    fine = jnp.where(step % 4 == 1, jnp.asarray(fine_snapping(dtype), dtype), 0)
    return jnp.where(step % 2 == 0, coarse_snapping(dtype), fine)


def singular_snapping(dtype: DTypeLike) -> float:
    """The share of the way to an apex or a flat that the damped steps toward it leave undone."""
    return tie_damping(dtype)


# What keeps a linear system regular.


def regularization(dtype: DTypeLike) -> float:
    """The share of its own size that is added to a matrix which may be singular.

    The bias that this causes and the rounding error of the solve are then equal.
    """
    return epsilon(dtype) ** 0.5


def banded_compliance(dtype: DTypeLike) -> float:
    """How far a rigid constraint gives way in a descent with ramps.

    That system is always condensed, which costs digits, so it needs more than `regularization`.
    """
    return epsilon(dtype) ** 0.4


def tie_damping(dtype: DTypeLike) -> float:
    """The share of its own curvature that keeps a nonconvex Hessian regular at a tie.

    Each of Newton's steps then still gains three quarters of the digits.
    """
    return epsilon(dtype) ** 0.75


def pole_margin(dtype: DTypeLike) -> float:
    """The share by which a lower bound keeps its multiplier `mu` short of a pole.

    At a pole `W + mu B` is singular, and the Lagrangian gives no finite bound. The bound is concave
    in the multiplier, so stopping short costs only a small part of `gap_tolerance`.
    """
    return epsilon(dtype) ** 0.5 / 16


def pole_allowances(dtype: DTypeLike) -> tuple[list[float], list[float]]:
    """Three tries for how far above its estimate a pole can be proved: as a share of the pole, and
    of the largest eigenvalue. The worse the conditioning, the more room Cholesky's method needs."""
    eps = epsilon(dtype)
    shares = [eps**0.125, eps**0.33, pole_margin(dtype)]
    return shares, [eps**0.5, 64 * eps, float(jnp.finfo(dtype).tiny) ** 0.5]


# The conic method. Lengths and forces are shares of the problem's own: see conic/units.py.


def rigid_compliance(dtype: DTypeLike) -> float:
    """How far an equality gives way.

    That makes dependent constraints harmless, and is little enough for the next step to undo.
    """
    return epsilon(dtype) ** 0.8


def contact_compliance(dtype: DTypeLike) -> float:
    """How far constraints give way in the last steps, which seek where their forces cancel.

    They are dependent there by design, so they need much more than `rigid_compliance`.
    """
    return epsilon(dtype) ** 0.25


def cost_damping(dtype: DTypeLike) -> float:
    """The curvature that a linear cost is given.

    With less, the rounding of the forces would drive the point far along a tie of minima.
    """
    return epsilon(dtype) ** 0.6


def least_handover_error(dtype: DTypeLike) -> float:
    """Below this error, the depth of a slack within its cone cancels, and the polish takes over."""
    return epsilon(dtype) ** 0.75


def least_product(dtype: DTypeLike) -> float:
    """The interior-point method aims no product of a slack and its multiplier below this.

    One of the two goes to 0, and would otherwise underflow.
    """
    return epsilon(dtype) ** 3


def least_dual_length(dtype: DTypeLike) -> float:
    """How far from its centre a ball of radius 0 is given a normal.

    That is far enough for the direction to keep digits, and within `gap_tolerance` of the centre.
    """
    return epsilon(dtype) ** 0.6


def contact_force(dtype: DTypeLike) -> float:
    """A force this many times the objective's suggests that sets only touch.

    It is low, because a wrong guess costs only a few steps.
    """
    return epsilon(dtype) ** -0.15


def overwhelming_force(dtype: DTypeLike) -> float:
    """Beside forces this many times the objective's, rounding hides how well they cancel."""
    return epsilon(dtype) ** -0.7


# The other methods.


def infinite_multiplier(dtype: DTypeLike) -> float:
    """A force this many times the objective's counts as infinite.

    Sets that only touch need `eps**-0.5`, and at `1 / eps` the objective is rounded away.
    """
    return epsilon(dtype) ** -0.75


def penalty_stiffness(dtype: DTypeLike) -> float:
    """How many times as stiff as the objective a quadric is made, on the way to a singular point.

    A step then gains that many digits. With more, the rounding of the coefficients would move the
    point along a flat.
    """
    return epsilon(dtype) ** -0.4


def horizon(dtype: DTypeLike) -> float:
    """A bound this many times the problem's size away cannot matter, and its multiplier in an
    interior-point method would underflow."""
    return epsilon(dtype) ** -1.5


def splitting_stall(dtype: DTypeLike) -> float:
    """If a splitting method stops moving with a gap below this, rounding is the cause.

    Its steps shrink with the angle between the sets, so that happens well above `eps`.
    """
    return epsilon(dtype) ** 0.7


def secant_stall(dtype: DTypeLike) -> float:
    """Below this error, each step of the secant method must halve it, or only rounding is left."""
    return epsilon(dtype) ** 0.6
