"""A staged linear function, whose transpose has a schedule of its own.

Its derivatives, and any further transpose, are those of the plain function.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.interpreters import ad

from jaxquad._batching import staging
from jaxquad._batching.staging import Batch, Level, Schedule, Target, at_once

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Transpose:
    """The transpose of `forward`. It takes the nonlinear leaves, and then the cotangents."""

    forward: Batch
    is_linear: tuple[bool, ...]  # For each leaf.
    has_cotangent: tuple[bool, ...]  # For each result.

    def entries(self, batch: Batch) -> tuple[Level, ...]:
        """All levels of `vmap` over its leaves: those of its own `batch`, then the forward ones."""
        is_known, cotangents = [not a for a in self.is_linear], (True,) * sum(self.has_cotangent)
        return batch.levels + tuple(
            level._replace(owners=(*itertools.compress(level.owners, is_known), *cotangents))
            for level in self.forward.levels
        )


def linear(
    function: Callable[..., T],
    like: Callable[..., T],
    pull_back: Callable[[Transpose], Schedule],
    schedule: Schedule = at_once,
) -> Callable[..., T]:
    """`function`, which is linear in some arguments. `like` and `schedule` are as for `staged`."""
    bind = functools.partial(_linear.bind, schedule=schedule, pull_back=pull_back)
    return functools.partial(staging.stage, bind, function, like)


def transposed(transpose: Transpose, outputs: Sequence[Any], *given: Array) -> Sequence[Array]:
    """The cotangents of the linear leaves, whose shapes and dtypes are `outputs`."""
    is_known, blank = [not a for a in transpose.is_linear], [None] * len(transpose.is_linear)

    def forward(*tangents: Array) -> tuple[Array, ...]:
        leaves = _put(_put(blank, is_known, given), transpose.is_linear, tangents)
        return tuple(itertools.compress(transpose.forward.at_once(leaves), transpose.has_cotangent))

    zeros = [ad.instantiate_zeros(ad.Zero(aval)) for aval in outputs]
    return jax.linear_transpose(forward, *zeros)(given[sum(is_known) :])


def self_adjoint(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function` of a last argument in which it is linear, and its own transpose.

    The backward pass then runs as it is written. That argument must have every batch axis.
    """

    def pull_back(transpose: Transpose) -> Schedule:
        def schedule(batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
            same = dataclasses.replace(transpose.forward, levels=transpose.entries(batch))
            return same.at_once(leaves)

        return schedule

    return linear(function, lambda *args: args[-1], pull_back)


def _put(leaves: Sequence[Any], places: Sequence[bool], others: Iterable[Any]) -> list[Any]:
    others = iter(others)
    return [next(others) if is_place else leaf for leaf, is_place in zip(leaves, places)]


def _differentiate(leaves: Sequence[Array], tangents: Sequence[Any], batch: Batch, **_: Any) -> Any:
    varies = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    return jax.jvp(
        lambda *varied: list(batch.at_once(_put(leaves, varies, varied))),
        tuple(itertools.compress(leaves, varies)),
        tuple(itertools.compress(tangents, varies)),
    )


def _transpose(
    cotangents: Sequence[Any], *leaves: Any, batch: Batch, pull_back: Any, **params: Any
) -> list[Array | None]:
    is_linear = tuple(map(ad.is_undefined_primal, leaves))
    is_known, blank = [not a for a in is_linear], [None] * len(leaves)
    has_cotangent = tuple(not isinstance(a, ad.Zero) for a in cotangents)
    outputs = tuple(a.aval for a in itertools.compress(leaves, is_linear))
    if not any(has_cotangent):
        return list(blank)

    transpose = Transpose(batch, is_linear, has_cotangent)
    params.update(outputs=outputs, schedule=pull_back(transpose) if pull_back else at_once)
    results = _linear.bind(
        *itertools.compress((*leaves, *cotangents), (*is_known, *has_cotangent)),
        batch=Batch(functools.partial(transposed, transpose, outputs), outputs, ()),
        pull_back=None,
        **params,
    )
    return _put(blank, is_linear, results)


_linear = staging.primitive("jaxquad_linear")
ad.primitive_jvps[_linear] = _differentiate
ad.primitive_transposes[_linear] = _transpose
