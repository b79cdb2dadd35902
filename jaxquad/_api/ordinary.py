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

from jaxquad._algebra import batched, secular
from jaxquad._api.exact_route import View
from jaxquad._batching.gathering import where_needed
from jaxquad._batching.staging import Batch, Target, at_once, on_leaves, staged
from jaxquad._native.calls import MOST_DECOMPOSED, Native, Operation, Shortcut
from jaxquad._numerics import largest, with_derivative_of
from jaxquad._sets.base import Region
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.solid import Solid, surface_of
from jaxquad._tolerances import half_precision

Verb = Callable[[Region, Array, Array | None], Array]

# What the kernel leaves goes in chunks whose matrices have about this many numbers.
CHUNK_NUMBERS = 2**15


def suits(region: Region) -> bool:
    """Whether it is one small quadric, or a side of one, that was given by its `B`, `b` and `c`."""
    quadric = surface_of(region)
    return type(quadric) is Quadric and quadric.dim <= MOST_DECOMPOSED


def with_shortcut(verb: Verb, view: View, max_steps: int) -> Verb:
    """`verb`, a function of `(region, x, tol)` that closes over no array."""
    is_point = view is View.POINT
    request = batched.Request(max_steps, True, frozenset(["point" if is_point else "distance"]))

    def evaluate(region: Region, x: Array, tol: Array | None) -> Array:
        is_solid = isinstance(region, Solid)
        kernel = batched.kernel(Operation.ORDINARY, at_once, 6, x, is_solid, request)
        mostly_compiled = functools.partial(_mostly_compiled, verb, request, kernel)
        schedule = _IfOwn(Shortcut(kernel, on_leaves(mostly_compiled, region, x, tol)))
        return staged(verb, schedule, lambda _, x, __: x if is_point else x[0])(region, x, tol)

    return with_derivative_of(verb, evaluate)


def _mostly_compiled(
    verb: Verb,
    request: batched.Request,
    kernel: Native,
    region: Region,
    x: Array,
    tol: Array | None,
) -> Array:
    as_number = functools.partial(jnp.asarray, dtype=x.dtype)
    sign = as_number(region._sign if isinstance(region, Solid) else 1)
    small = secular.small_step(as_number(0 if tol is None else tol))
    find = staged(lambda x, *_: request.trimmed(batched.like_root(x)), kernel)
    root = find(x, *jax.tree.leaves(region), sign, small)
    if "point" in request.fields:
        result, is_left = root.point, jnp.isnan(root.point[0])
    else:  # Very near the surface, JAX gets more digits of the distance from Psi itself.
        result = root.distance
        is_left = ~(jnp.abs(result) > half_precision(x.dtype) * largest(x))
    finish = where_needed(lambda _, *args: verb(*args), CHUNK_NUMBERS // len(x) ** 2)
    return finish(is_left & jnp.all(jnp.isfinite(x)), result, region, x, tol)


@dataclasses.dataclass(frozen=True)
class _IfOwn:
    """`shortcut`, unless entries share the first leaf: a shared matrix is decomposed just once."""

    shortcut: Shortcut

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        is_own = all(level.owners[0] for level in batch.levels)
        return (self.shortcut if is_own else at_once)(batch, leaves, target)
