"""Preparing a quadric before the program for its points is traced.

That program then holds neither the preparation nor the check, which are most of its size.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxquad._api import compile_options
from jaxquad._api.arguments import hide_if_large
from jaxquad._api.exact_route import Shared
from jaxquad._api.pose import pose
from jaxquad._problem.objective import Weighting
from jaxquad._sets import inputs
from jaxquad._sets.base import Region

# Little is done with a prepared set, so XLA may fold larger constants than of others.
FOLDED_NUMBERS = 2**15


def unfolded(shared: Shared) -> Shared:
    return jax.tree.map(functools.partial(hide_if_large, limit=FOLDED_NUMBERS), shared)


def is_possible(surface: Region, weighting: Weighting) -> bool:
    """Whether the set is concrete, and on one device."""
    is_fixed = all(map(inputs.is_local, jax.tree.leaves((surface, weighting))))
    return is_fixed and jax.sharding.get_abstract_mesh().empty


def prepare(x: Array, surface: Region, weighting: Weighting) -> Shared | None:
    """`None` if the points will need a check after all."""
    dtype = inputs.working_dtype(jax.tree.leaves((x, surface, weighting)))
    with jax.core.eval_context(), inputs.allowing_infinity():
        ahead, needs_more = _prepare(surface, weighting, x.shape[-1], dtype)
        return None if jax.device_get(needs_more) else ahead


@compile_options.jit("n", "dtype")
def _prepare(
    surface: Region, weighting: Weighting, n: int, dtype: DTypeLike
) -> tuple[Shared, Array]:
    weighting = jax.tree.map(lambda a: jnp.asarray(a, dtype), weighting)
    posed = pose(surface._astype(jnp.dtype(dtype)), weighting, n, dtype)
    shared = Shared.of(posed, is_quick=True)
    return shared, shared.is_unsettled()
