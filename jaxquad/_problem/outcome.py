"""What a solver returns, and what a method is."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import norm
from jaxquad._problem.problem import Problem
from jaxquad._solution import Status

# The status of an entry that needs work which a quick program leaves out: see _api/eager.py. That
# entry is then solved again, so no user sees this.
UNSETTLED = 99
# The default for a problem with bounds or rows.
MAX_STEPS = 2500


class Effort(NamedTuple):
    """How much work a problem gets."""

    max_steps: int | None = None
    is_valid: Array | bool = True  # If not, the outcome is ignored.
    is_quick: bool = False  # Whether rare work is left out.
    needs_proof: bool = True  # If not, the outcome need only tell success from failure.
    has_bounds: bool = True  # If not, the problem's bounds are known to be infinite.

    def step_limit(self) -> Array:
        return jnp.where(self.is_valid, self.max_steps or MAX_STEPS, 0).astype(jnp.int32)


class Minimizer(NamedTuple):
    """The further results of minimizing a cost. All have derivatives."""

    value: Array
    row_multipliers: Array
    bound_multipliers: Array  # Positive at an upper bound.


class Outcome(NamedTuple):
    """A solver's evidence for `verdict.check`, in the coordinates of its `Problem`."""

    point: Array
    multiplier: Array  # One for each block.
    steps: Array
    has_converged: Array  # By the solver's own measure: a stationary point, as a rule.
    lower_bound: Array  # On the distance, or on a cost. An infinite one proves the set empty.
    failure: Array  # The status to report if nothing can be claimed.
    minimizer: Minimizer | None = None
    # A direction from `point` along which the solver believes that a cost falls for ever; or 0.
    ray: Array | None = None

    @staticmethod
    def unproved(point: Array, blocks: int, steps: Array, status: Array) -> "Outcome":
        """The outcome of a method that seeks a feasible point, from the `progress` of its steps."""
        is_empty = status == Status.EMPTY.value
        bound = jnp.where(is_empty, jnp.inf, 0).astype(point.dtype)
        failure = jnp.where(is_empty | (status == 0), Status.ILL_CONDITIONED.value, status)
        return Outcome(point, jnp.zeros(blocks, point.dtype), steps, status == 0, bound, failure)

    def or_empty(self, is_empty: Array) -> "Outcome":
        """This outcome; or, where the set `is_empty` by a proof from elsewhere, that proof."""
        bound = jnp.where(is_empty, jnp.inf, self.lower_bound)
        return self._replace(has_converged=self.has_converged & ~is_empty, lower_bound=bound)

    def progress(self) -> Array:
        """One status for a method that takes this outcome as a step: 0 if it can go on."""
        failure = jnp.where(self.lower_bound == jnp.inf, Status.EMPTY.value, self.failure)
        return jnp.where(self.has_converged, 0, failure)


def as_status(status: Status) -> Array:
    return jnp.asarray(status.value, jnp.int32)


def join_blockwise(outcome: Outcome) -> Outcome:
    """The outcome of a product, from the outcomes of its blocks as `Blocks.map` joins them."""
    bounds, has_converged, cost = outcome.lower_bound, outcome.has_converged, outcome.minimizer
    is_open = ~has_converged | jnp.all(has_converged)
    return outcome._replace(
        steps=jnp.max(outcome.steps),
        has_converged=jnp.all(has_converged),
        lower_bound=jnp.sum(bounds) if cost or len(bounds) == 1 else norm(bounds),
        minimizer=cost and cost._replace(value=jnp.sum(cost.value)),
        failure=jnp.max(jnp.where(is_open, outcome.failure, 0)),
    )


def joint_status(statuses: Array) -> Array:
    """One status for many blocks: a proof of emptiness outranks a failure to converge."""
    return jnp.where(jnp.any(statuses == Status.EMPTY.value), Status.EMPTY.value, jnp.max(statuses))


class Method:
    """An algorithm for `project` and `solve`: hashable, and a pytree without leaves."""

    _region: ClassVar[type]
    _region_in_words: ClassVar[str]

    def _is_turned(self, problem: Problem) -> bool:
        """See `verdict.check`."""
        return True

    def _solve(self, problem: Problem, tol: Array | None, max_steps: int | None) -> Outcome:
        raise NotImplementedError
