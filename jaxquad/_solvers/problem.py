"""What solvers take and return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._kernels.blocks import Blocks
from jaxquad._kernels.linear import Linear
from jaxquad._numerics import norm
from jaxquad._solution import Status


class Problem(NamedTuple):
    """Minimize `|y - x|` on `blocks`, within the bounds and subject to `linear`.

    Weights and a far-off centre are already absorbed into the coordinates.
    """

    x: Array
    blocks: Blocks
    lower: Array
    upper: Array
    linear: Linear | None


class Outcome(NamedTuple):
    """A `Solution` in the coordinates of its `Problem`, with one multiplier per block."""

    point: Array
    multiplier: Array
    steps: Array
    status: Array
    lower_bound: Array
    certified: Array


def join_blockwise(outcome: Outcome) -> Outcome:
    """The outcome of a product, from the outcomes of its blocks as `Blocks.map` joins them."""
    return outcome._replace(
        steps=jnp.max(outcome.steps),
        status=first_of(outcome.status),
        lower_bound=norm(outcome.lower_bound),
        certified=jnp.all(outcome.certified),
    )


def first_of(statuses: Array) -> Array:
    """One status for many blocks: a proof of emptiness outranks a failure to converge."""
    return jnp.where(jnp.any(statuses == Status.EMPTY.value), Status.EMPTY.value, jnp.max(statuses))


class Method:
    """An algorithm for `project` and `solve`: hashable, and a pytree without leaves."""

    def _solve(self, problem: Problem, tol: Array | None, max_steps: int | None) -> Outcome:
        raise NotImplementedError
