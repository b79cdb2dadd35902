"""What a solver returns, and what a method is."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import norm
from jaxquad._problem.problem import Problem
from jaxquad._solution import Status

# The status of an entry that needs rare work, where that was left out. No user sees it.
UNSETTLED = 99
# The default for a problem with bounds or rows.
MAX_STEPS = 2500


class Effort(NamedTuple):
    """How much work a problem gets."""

    max_steps: int | None = None
    is_valid: Array | bool = True  # If not, the outcome is ignored.
    is_quick: bool = False  # Whether rare work is left out.
    needs_proof: bool = True  # If not, the outcome need only tell success from failure.

    def step_limit(self) -> Array:
        return jnp.where(self.is_valid, self.max_steps or MAX_STEPS, 0).astype(jnp.int32)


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
