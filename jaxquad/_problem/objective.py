"""What is minimized: a weighted distance, or a convex cost."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._linalg import cholesky, invert_lower
from jaxquad._numerics import divide, epsilon, finite_or, largest, matmul, norm, sqrt, unit_of
from jaxquad._solution import Status, status_if


class Weighting(NamedTuple):
    """How the user measures distance: by at most one of these."""

    weights: Array | None = None
    metric: Array | None = None


@jax.tree_util.register_static
class Purpose(enum.Enum):
    """What an objective stands for, and so what the claims on it are about."""

    DISTANCE = enum.auto()  # H is definite, and x is where f is least.
    COST = enum.auto()  # H may be singular, and f need have no least value.


class Objective(NamedTuple):
    """`f(v) = (v - x)'H(v - x) / 2 + slope'(v - x) + constant`, with H positive semidefinite.

    H is `metric`, and then `H - diag(weights)` is positive semidefinite too; or else it is
    `diag(weights)`, or else the identity.
    """

    x: Array
    weights: Array | None = None
    metric: Array | None = None
    slope: Array | None = None
    constant: Array | None = None
    purpose: Purpose = Purpose.DISTANCE

    @property
    def is_cost(self) -> bool:
        return self.purpose is Purpose.COST

    @staticmethod
    def of_cost(
        linear: Array, quadratic: Array | None, constant: Array | None = None
    ) -> tuple["Objective", Array]:
        """`linear'v + v'Hv / 2 + constant`, with bad terms replaced; and a status.

        `quadratic` is H, or its diagonal.
        """
        zeros = jnp.zeros(len(linear), linear.dtype)
        cost = Objective(zeros, zeros, None, finite_or(linear, 0), constant, Purpose.COST)
        is_usable = jnp.all(jnp.isfinite(linear))
        if quadratic is not None and quadratic.ndim == 1:
            is_convex = (quadratic >= 0) & (quadratic < jnp.inf)
            cost = cost._replace(weights=jnp.where(is_convex, quadratic, 0))
            is_usable &= jnp.all(is_convex)
        elif quadratic is not None:
            definite, status = _of_metric(zeros, lax.stop_gradient(quadratic))
            metric = finite_or(quadratic, 0) / 2 + finite_or(quadratic, 0).T / 2
            is_convex = jnp.all(jnp.isfinite(quadratic)) & jnp.all(jnp.isfinite(_root(metric)))
            weights = jnp.where(status == 0, definite.least_curvature(), 0)
            cost = cost._replace(weights=weights, metric=jnp.where(is_convex, metric, 0))
            is_usable &= is_convex
        return cost, status_if(~is_usable, Status.INVALID_WEIGHTS)

    @staticmethod
    def of_distance(x: Array, weighting: Weighting) -> tuple["Objective", Array]:
        """Half the squared distance from `x`, with bad weights replaced; and a status."""
        if weighting.metric is not None:
            return _of_metric(x, weighting.metric)
        if weighting.weights is None:
            return Objective(x), jnp.zeros((), jnp.int32)
        is_usable = (weighting.weights > 0) & (weighting.weights < jnp.inf)
        status = status_if(~jnp.all(is_usable), Status.INVALID_WEIGHTS)
        return Objective(x, jnp.where(is_usable, weighting.weights, 1)), status

    def length(self, t: Array) -> Array:
        """The norm that H defines."""
        if self.metric is None:
            return norm(t if self.weights is None else jnp.sqrt(self.weights) * t)
        unit = unit_of(largest(jnp.sqrt(self.diagonal()) * t))
        return unit * sqrt(jnp.sum(t / unit * self.apply(t / unit)))

    def least_curvature(self) -> Array:
        """A diagonal D for which `H - D` is positive semidefinite."""
        return jnp.ones_like(self.x) if self.weights is None else self.weights

    def diagonal(self) -> Array:
        return self.least_curvature() if self.metric is None else jnp.diagonal(self.metric)

    def dense(self) -> Array:
        return jnp.diag(self.diagonal()) if self.metric is None else self.metric

    def root(self) -> Array:
        """A matrix whose square is the `metric`, but for rounding."""
        assert self.metric is not None
        return _root(self.metric) if self.is_cost else cholesky(self.metric).T

    def apply(self, t: Array) -> Array:
        """H times `t`."""
        if self.metric is not None:
            return matmul(t, self.metric)
        return t if self.weights is None else self.weights * t

    def gradient(self, v: Array) -> Array:
        pull = self.apply(v - self.x)
        return pull if self.slope is None else pull + self.slope

    def apply_absolute(self, t: Array) -> Array:
        """The size of the terms of `apply`."""
        absolute = self if self.metric is None else self._replace(metric=jnp.abs(self.metric))
        return absolute.apply(jnp.abs(t))

    def gradient_size(self, v: Array) -> Array:
        """The size of the terms of `gradient`. The rounding error of `v - x` is relative."""
        pull = self.apply_absolute(v - self.x)
        return pull if self.slope is None else pull + jnp.abs(self.slope)

    def rise(self, start: Array, end: Array) -> Array:
        """`f(end) - f(start)`, without the cancellation of a far `x`."""
        return jnp.sum((end - start) * (self.gradient(start) + self.gradient(end))) / 2

    def rise_size(self, start: Array, end: Array) -> Array:
        """The size of the terms of `rise`."""
        slopes = self.gradient_size(start) + self.gradient_size(end)
        return jnp.sum(jnp.abs(end - start) * slopes) / 2

    def value(self, v: Array) -> Array:
        return self.rise(self.x, v) + (0 if self.constant is None else self.constant)

    def lowest_within(self, lower: Array, upper: Array) -> Array:
        """Where f is least within the bounds; for a distance in a `metric`, `x` itself.

        Along a coordinate where f falls without end, it is the bounds' nearest point to `x`. For a
        cost with a `metric`, it is only some point within the bounds.
        """
        if self.metric is not None and not self.is_cost:
            return self.x
        near = jnp.clip(self.x, lower, upper)
        if self.slope is None or self.metric is not None:
            return near
        weights = self.least_curvature()
        downhill = jnp.where(self.slope == 0, self.x, jnp.where(self.slope > 0, lower, upper))
        vertex = self.x - divide(self.slope, weights)
        lowest = jnp.clip(jnp.where(weights > 0, vertex, downhill), lower, upper)
        return jnp.where(jnp.isfinite(lowest), lowest, near)

    def scaled(self, lengths: Array, factor: Array) -> "Objective":
        """The function `factor * f(lengths * v)`; `lengths` may be a scalar."""
        lengths = jnp.broadcast_to(lengths, self.x.shape)
        rows = factor * lengths
        return Objective(
            self.x / lengths,
            self.least_curvature() * rows * lengths,
            None if self.metric is None else self.metric * rows[:, None] * lengths[None],
            None if self.slope is None else self.slope * rows,
            None if self.constant is None else self.constant * factor,
            self.purpose,
        )

    def times(self, factor: Array) -> "Objective":
        return self if self.weights is None else self.scaled(jnp.ones_like(factor), factor)


def _root(matrix: Array) -> Array:
    """R with `R'R = matrix` to rounding, in any units; NaN unless that is semidefinite."""
    matrix = lax.stop_gradient(matrix)
    diagonal, is_used = jnp.diagonal(matrix), jnp.any(matrix != 0, axis=0)
    rounding = 4 * len(matrix) * epsilon(matrix.dtype) * diagonal
    return cholesky(matrix + jnp.diag(jnp.where(is_used, rounding, 1))).T * is_used[:, None].astype(
        matrix.dtype
    )


def _of_metric(x: Array, given: Array) -> tuple[Objective, Array]:
    metric = finite_or(given, 0)
    metric, identity = metric / 2 + metric.T / 2, jnp.eye(len(x), dtype=x.dtype)
    whitener = invert_lower(cholesky(metric))
    # Gershgorin's theorem bounds the inverse from above by a diagonal matrix. The inverse of that
    # bounds the metric from below.
    inverse = jnp.abs(matmul(whitener.T, whitener))
    scales = lax.rsqrt(jnp.diagonal(inverse))
    weights = scales / matmul(inverse, scales)
    # The inverse has this relative error. A matrix that is singular to rounding fails here.
    error = (
        4
        * epsilon(x.dtype)
        * jnp.max(jnp.diagonal(lax.stop_gradient(metric)) * jnp.diagonal(inverse))
    )
    is_usable = jnp.all(jnp.isfinite(given)) & jnp.all(weights > 0) & (error < 0.5)
    weights = jnp.where(is_usable, weights * (1 - error), 1)
    objective = Objective(x, weights, jnp.where(is_usable, metric, identity))
    return objective, status_if(~is_usable, Status.INVALID_WEIGHTS)
