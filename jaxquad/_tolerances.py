"""The tolerances of the library, each with its reason.

All are relative, and most are a power of the dtype's `eps`. The first group defines what a claim
means, and the second what is put down to rounding. The last only steers the solvers: a poor value
there can cost a failure, but never a false claim. The kernel has copies, which name these.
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


# What steers the solvers.


def snapping_level(step: Array, dtype: DTypeLike) -> Array:
    """Below this share of the problem's size, a trial point's coordinates and forces become 0.

    An equation whose terms all vanish at the answer is met only by exact zeros. But a small
    coordinate may be real, so successive steps try a coarse level, a fine one, and none.
    """
    eps = epsilon(dtype)
    fine = jnp.where(step % 4 == 1, jnp.asarray(eps**1.5, dtype), 0)
    return jnp.where(step % 2 == 0, 16 * eps, fine)


def rigid_compliance(dtype: DTypeLike) -> float:
    """How far an equality gives way in the conic method, as a share of the problem's size.

    That makes dependent constraints harmless, and is little enough for the next step to undo.
    """
    return epsilon(dtype) ** 0.8


def cost_damping(dtype: DTypeLike) -> float:
    """The curvature that a linear cost is given, as a share of its force over the problem's size.

    With less, the rounding of the forces would drive the point far along a tie of minima.
    """
    return epsilon(dtype) ** 0.6


def tie_damping(dtype: DTypeLike) -> float:
    """The share of its own curvature that keeps a nonconvex Hessian regular at a tie.

    Each of Newton's steps then still gains three quarters of the digits.
    """
    return epsilon(dtype) ** 0.75


def infinite_multiplier(dtype: DTypeLike) -> float:
    """A force this many times the objective's counts as infinite.

    Sets that only touch need `eps**-0.5`, and at `1 / eps` the objective is rounded away.
    """
    return epsilon(dtype) ** -0.75
