"""A small dense quadric for each point. The kernel takes the ordinary ones in a single pass.

To prepare a quadric takes XLA a hundred passes, most of them for what is rare: bad input, mixed
units, a far centre, an apex, a flat, a tie. The kernel leaves all that to JAX.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra import secular
from jaxquad._batching.gathering import where_needed
from jaxquad._batching.staging import Batch, Target, at_once, staged
from jaxquad._batching.tiling import differentiably_tiled
from jaxquad._native.calls import MOST_DECOMPOSED, Native, Operation, Shortcut
from jaxquad._sets.base import Region
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.solid import Solid, surface_of

Projection = Callable[[Region, Array, Array | None], Array]

# What the kernel leaves goes in chunks whose matrices have about this many numbers.
CHUNK_NUMBERS = 2**15


def suits(region: Region) -> bool:
    """Whether it is one small quadric, or a side of one, that was given by its `B`, `b` and `c`."""
    quadric = surface_of(region)
    return type(quadric) is Quadric and quadric.dim <= MOST_DECOMPOSED


def with_shortcut(project: Projection, max_steps: int) -> Projection:
    """`project`, a function of `(region, x, tol)` that closes over no array."""

    def evaluate(region: Region, x: Array, tol: Array | None) -> Array:
        limits, is_solid = secular.step_limits(max_steps, x.dtype), isinstance(region, Solid)
        kernel = Native(at_once, Operation.ORDINARY, 6, len(x), is_solid, *limits, is_final=True)
        structure = jax.tree.structure((region, x, tol))

        def mostly_compiled(*leaves: Array) -> list[Array]:
            return [_mostly_compiled(project, kernel, *jax.tree.unflatten(structure, leaves))]

        schedule = _IfOwn(Shortcut(kernel, mostly_compiled))
        return staged(project, schedule, like=lambda _, x, __: x)(region, x, tol)

    return differentiably_tiled(project, evaluate)


def _mostly_compiled(
    project: Projection, kernel: Native, region: Region, x: Array, tol: Array | None
) -> Array:
    as_number = functools.partial(jnp.asarray, dtype=x.dtype)
    sign = as_number(region._sign if isinstance(region, Solid) else 1)
    small = secular.small_step(as_number(0 if tol is None else tol))
    point = staged(lambda x, *_: x, kernel)(x, *jax.tree.leaves(region), sign, small)
    is_left = jnp.isnan(point[0]) & jnp.all(jnp.isfinite(x))
    finish = where_needed(lambda _, *args: project(*args), CHUNK_NUMBERS // len(x) ** 2)
    return finish(is_left, point, region, x, tol)


@dataclasses.dataclass(frozen=True)
class _IfOwn:
    """`shortcut`, unless entries share the first leaf: a shared matrix is decomposed just once."""

    shortcut: Shortcut

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        is_own = all(level.owners[0] for level in batch.levels)
        return (self.shortcut if is_own else at_once)(batch, leaves, target)
