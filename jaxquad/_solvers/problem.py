"""What solvers take and return."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._kernels.blocks import Blocks
from jaxquad._kernels.linear import Linear
from jaxquad._numerics import divide, epsilon, finite_or, largest, matmul, norm
from jaxquad._solution import Status


class Problem(NamedTuple):
    """Minimize `|v - x|` on `blocks`, within the bounds and subject to `linear`.

    Weights and a far-off centre are already absorbed into the coordinates.
    """

    x: Array
    blocks: Blocks
    lower: Array
    upper: Array
    linear: Linear

    @property
    def has_rows(self) -> bool:
        return len(self.linear.limits) + len(self.linear.targets) > 0

    def clip(self, v: Array) -> Array:
        """The nearest point within the bounds. On a bound it moves with `v`, unlike `jnp.clip`."""
        return jnp.where(v < self.lower, self.lower, jnp.where(v > self.upper, self.upper, v))

    def equalities(self, v: Array) -> Array:
        """Psi / 2 for each block, then `Av - b`."""
        linear = matmul(self.linear.A, v) - self.linear.targets
        return jnp.concatenate([self.blocks.values(v) / 2, linear])

    def excess(self, v: Array) -> Array:
        """`Gv - h`, and 0 for a row without a limit."""
        limits = self.linear.limits
        if not len(limits):
            return jnp.zeros_like(limits)
        return jnp.where(limits < jnp.inf, self.linear.apply(v) - finite_or(limits, 0), 0)

    def magnitudes(self, v: Array) -> tuple[Array, Array]:
        """The size of the terms of `equalities` and of `excess`, which tolerances scale with."""
        # A solution at the origin has no size of its own.
        floor = epsilon(v.dtype) * largest(self.x)
        length = norm(v) + floor
        quadratic = self.blocks.magnitudes(v) + floor * self.blocks.total(
            abs(self.blocks.normals(v))
        )
        equalities = jnp.concatenate([quadratic / 2, length + jnp.abs(self.linear.targets)])
        return equalities, length + jnp.abs(finite_or(self.linear.limits, 0))

    def infeasibility(self, v: Array) -> Array:
        """The largest relative violation at a point within the bounds."""
        violations = jnp.concatenate([self.equalities(v), jnp.maximum(self.excess(v), 0)])
        return largest(divide(violations, jnp.concatenate(self.magnitudes(v))))


class Outcome(NamedTuple):
    """A `Solution` in the coordinates of its `Problem`, with one multiplier per block."""

    point: Array
    multiplier: Array
    steps: Array
    status: Array
    lower_bound: Array
    certified: Array

    @staticmethod
    def unproved(point: Array, blocks: int, steps: Array, status: Array) -> "Outcome":
        """The outcome of a method that seeks a feasible point and proves nothing about it."""
        zeros = jnp.zeros(blocks + 1, point.dtype)
        return Outcome(point, zeros[1:], steps, status, zeros[0], jnp.zeros((), bool))


def join_blockwise(outcome: Outcome) -> Outcome:
    """The outcome of a product, from the outcomes of its blocks as `Blocks.map` joins them."""
    bounds = outcome.lower_bound
    return outcome._replace(
        steps=jnp.max(outcome.steps),
        status=joint_status(outcome.status),
        lower_bound=norm(bounds) if len(bounds) > 1 else bounds[0],
        certified=jnp.all(outcome.certified),
    )


def joint_status(statuses: Array) -> Array:
    """One status for many blocks: a proof of emptiness outranks a failure to converge."""
    return jnp.where(jnp.any(statuses == Status.EMPTY.value), Status.EMPTY.value, jnp.max(statuses))


class Method:
    """An algorithm for `project` and `solve`: hashable, and a pytree without leaves."""

    _region: ClassVar[type]
    _region_in_words: ClassVar[str]

    def _solve(self, problem: Problem, tol: Array | None, max_steps: int | None) -> Outcome:
        raise NotImplementedError
