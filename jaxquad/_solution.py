"""What a solve returns, and how it reports failure."""

import dataclasses
import enum
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The values of `Solution.status`. The numbers never change."""

    SUCCESS = 0
    NONFINITE_POINT = 1
    INVALID_SET = 2
    INVALID_WEIGHTS = 3
    STALE_DIAGONALIZATION = 4
    EMPTY = 5
    MAX_STEPS = 6
    STALLED = 7
    UNSUPPORTED = 8
    OVERFLOW = 9
    DECOMPOSITION_FAILED = 10
    ILL_CONDITIONED = 11
    UNBOUNDED = 12

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        hint = " In float32, try float64." if self in _LIMITED_BY_PRECISION else ""
        return _MESSAGES[self] + hint


_MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.NONFINITE_POINT: (
        "The point is not finite: it holds NaN or infinity. Mask it out, or mend its source."
    ),
    Status.INVALID_SET: (
        "The set is invalid: a coefficient is NaN or infinite, all coefficients are zero, a "
        "radius, semi-axis or slope is out of range, or a lower bound is above its upper bound. "
        "Build the set from concrete values to learn which."
    ),
    Status.INVALID_WEIGHTS: (
        "A weight is not positive and finite, or the metric is not positive definite to the "
        "dtype's precision. Pass positive weights, or add a multiple of the identity to the metric."
    ),
    Status.STALE_DIAGONALIZATION: (
        "The quadric changed after `diagonalize()`. Update the plain quadric, and diagonalize it "
        "afterwards."
    ),
    Status.EMPTY: (
        "The set is empty: no point meets all its constraints. Check the sign of the quadric's "
        "constant, or widen the bounds."
    ),
    Status.MAX_STEPS: (
        "The method ran out of steps before it converged. The result holds its last point, and "
        "`deviation` says how well that meets the constraints. Raise `max_steps`, or loosen `tol`."
    ),
    Status.STALLED: (
        "The method stalled at an infeasible point; the sets may be disjoint. Use the default "
        "method, which searches further and can prove a set empty."
    ),
    Status.UNSUPPORTED: (
        "`DoubleNewton` needs a central quadric that is no cylinder and no cone. Use the default "
        "method, which takes every quadric."
    ),
    Status.OVERFLOW: "The answer overflows the dtype. Use a larger unit of length.",
    Status.DECOMPOSITION_FAILED: (
        "The eigendecomposition of the quadric's matrix failed. Bring its entries and the weights "
        "nearer to one size."
    ),
    Status.ILL_CONDITIONED: (
        "The quadric's scales are too far apart for the dtype, and no sound answer was found. "
        "Intersect it with `Box(None, None)`, whose solver takes any units."
    ),
    Status.UNBOUNDED: (
        "The cost has no least value: it falls without end along a ray within the set. Add the "
        "missing bound, or check the sign of `linear`."
    ),
}

_LIMITED_BY_PRECISION = (
    Status.MAX_STEPS,
    Status.OVERFLOW,
    Status.DECOMPOSITION_FAILED,
    Status.ILL_CONDITIONED,
)


class SolveError(RuntimeError):
    """Raised by `Solution.check` when an entry of the batch failed."""


def status_if(failed: Array, status: Status) -> Array:
    return jnp.where(failed, np.int32(status), np.int32(Status.SUCCESS))


def first_failure(*statuses: Array) -> Array:
    """The first of the statuses that is not a success."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != 0, status, result)
    return result


def raise_on_failure(
    status: Array, dtype: np.dtype, messages: dict[Status, str] | None = None
) -> None:
    """Raises `SolveError` for the first failed entry; `messages` replace the usual ones."""
    if isinstance(status, jax.core.Tracer):
        raise TypeError(
            "`check()` needs concrete values: call it outside `jit` and `vmap`, and read "
            "`success` inside them."
        )
    codes = np.asarray(status)
    failed = np.argwhere(codes != Status.SUCCESS)
    if len(failed):
        index = tuple(failed[0].tolist())
        cause = Status(codes[index])
        entry = index[0] if len(index) == 1 else index
        place = f" at batch entry {entry} ({len(failed)} of {codes.size} failed)" if index else ""
        message = (_MESSAGES | (messages or {}))[cause]
        hint = " Or use float64." if cause in _LIMITED_BY_PRECISION and dtype != np.float64 else ""
        raise SolveError(f"{cause.name}{place}. {message}{hint}")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of `solve`. Every field has the batch's shape, `point` one axis more.

    Attributes:
        point: The projection; after a failure, the last iterate.
        distance: From `x` to `point`, in the weighted norm.
        multiplier: The `mu` of `distance**2 + mu * Psi`. Several quadrics add an axis, with an
            entry for each in the order written. It is 0 where there is none: for the splitting
            methods, for a polytope alone, where sets only touch, and on a quadric that has shrunk
            to a point, a line or a doubled plane.
        deviation: The largest violation of a constraint at `point`; `abs(Psi)` for a quadric.
        steps: The number of iterations.
        status: A `Status` code.
        lower_bound: A proved bound on the best distance, 0 where none is known.
        certified: Whether `point` is proved globally nearest, to the tolerance.
    """

    point: Array
    distance: Array
    multiplier: Array
    deviation: Array
    steps: Array
    status: Array
    lower_bound: Array
    certified: Array

    @property
    def success(self) -> Array:
        """Whether the method converged to a point of the set."""
        return self.status == Status.SUCCESS.value

    def check(self) -> Self:
        """Returns this solution, or raises `SolveError` if an entry failed. Not for `jit`."""
        raise_on_failure(self.status, self.point.dtype)
        return self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Multipliers:
    """The gradient of the cost, plus each of these times the gradient of its constraint, is 0.

    Those of inequalities are not negative. Each field has the batch's shape, and one axis more.

    Attributes:
        quadrics: For each quadric and `Cone`, in the order written. The constraint is the value
            that calling it gives, and minus that for `Outside`. It is 0 where there is none: where
            sets only touch, and on a quadric that has shrunk to a point, a line or a plane.
        inequalities: For each row of `Gx - h`, in the order written.
        equalities: For each row of `Ax - b`.
        bounds: For each coordinate: positive at an upper bound, and negative at a lower one.
    """

    quadrics: Array
    inequalities: Array
    equalities: Array
    bounds: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Minimum:
    """The result of `minimize`. Every array has the batch's shape, `point` one axis more.

    Attributes:
        point: Where the cost is least. After a failure it is the last iterate; if the cost is
            unbounded, some point of the set.
        value: The cost there.
        lower_bound: A proved bound on the least cost; -inf where none is known.
        multipliers: Those of the constraints; 0 after a failure.
        deviation: The largest violation of a constraint at `point`.
        steps: The number of iterations.
        status: A `Status` code.
        certified: Whether `value` is proved to be the least, to the tolerance.
    """

    point: Array
    value: Array
    lower_bound: Array
    multipliers: Multipliers
    deviation: Array
    steps: Array
    status: Array
    certified: Array

    @property
    def success(self) -> Array:
        """Whether the method converged to a point of the set."""
        return self.status == Status.SUCCESS.value

    def check(self) -> Self:
        """Returns this result, or raises `SolveError` if an entry failed. Not for `jit`."""
        message = (
            "A term of the cost is NaN or infinite, or `quadratic` is not positive semidefinite to "
            "the dtype's precision. Add a multiple of the identity to it."
        )
        raise_on_failure(self.status, self.point.dtype, {Status.INVALID_WEIGHTS: message})
        return self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Separation:
    """The result of `separation`. The vectors have the batch's shape, and one axis more.

    `second_point - first_point` is `distance * normal`. After a failure, all four are NaN.

    Attributes:
        distance: Between the bodies. Where they overlap, it is minus the length of the shortest
            move that parts them.
        normal: Of length 1. To move the second body along it adds most to the distance.
        first_point: On the surface of the first body, where `normal` points out of it.
        second_point: On the surface of the second, where `normal` points into it.
        status: A `Status` code.
        certified: Whether `distance` is proved to be the global one, to the tolerance. If not, the
            true distance is no less.
    """

    distance: Array
    normal: Array
    first_point: Array
    second_point: Array
    status: Array
    certified: Array

    @property
    def success(self) -> Array:
        """Whether the method converged."""
        return self.status == Status.SUCCESS.value

    def check(self) -> Self:
        """Returns this result, or raises `SolveError` if an entry failed. Not for `jit`."""
        message = "A rotation is singular, or the semi-axes differ too much. Widen the thinnest."
        raise_on_failure(self.status, self.normal.dtype, {Status.ILL_CONDITIONED: message})
        return self
