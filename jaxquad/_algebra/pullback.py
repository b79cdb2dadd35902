"""The reverse mode of the exact projection, in one pass of the compiled kernel."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array, lax

from jaxquad._algebra.secular import Spectrum
from jaxquad._batching.linear import Transpose
from jaxquad._batching.staging import Batch, Target, at_once
from jaxquad._native.calls import Native, Operation
from jaxquad._sets.form import Form

# Up to this side, the kernel sums the cotangent of a dense matrix in the fastest cache.
MOST_SUMMED = 16


class At(NamedTuple):
    """Where the derivative is taken. The kernel reads the fields before `gain`, in this order."""

    table: Array
    rotated: Array
    stiffness: Array  # The same number as `multiplier`, without a derivative.
    slack: Array
    is_inside: Array
    success: Array
    gain: Array
    point: Array
    multiplier: Array
    origin: Array | None
    form: Form
    quadric: Spectrum


class Change(NamedTuple):
    """The tangents. The kernel sums the cotangents in this order."""

    x: Array
    origin: Array
    half: Array
    constant: Array
    matrix: Array


_GAIN, _FIRST_TANGENT = At._fields.index("gain"), -len(Change._fields)


@dataclasses.dataclass(frozen=True)
class Pullback:
    """The schedule for the transpose of a function of `(At, Change)`."""

    n: int
    is_diagonal: bool
    is_in_frame: bool  # Whether the tangents of the quadric are in its eigenbasis.
    transpose: Transpose

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        if not self._applies(batch, leaves):
            return batch.at_once(leaves)
        n, last = self.n, len(leaves) - 1
        order = [*range(_GAIN), last, *range(_GAIN, last)]
        levels = [
            level._replace(owners=tuple(level.owners[index] for index in order))
            for level in self.transpose.entries(batch)
        ]
        point = jax.ShapeDtypeStruct((n,), leaves[last].dtype)
        entries = Batch(batch.function, (point,), tuple(levels))
        operands = [leaves[index] for index in order]
        kernel = Native(
            at_once, Operation.SENSITIVITY, _GAIN + 1, n, is_final=True, spent_operand=1
        )
        isa = kernel.instruction_set(entries, operands, target)
        if isa is None:
            return batch.at_once(leaves)
        if not self._has_sums():
            return kernel.call(isa, entries, operands)
        sizes = n, n, 1, n if self.is_diagonal else n * n
        dx, sums = kernel.call(isa, entries, operands, sum(sizes), self.is_in_frame)
        dorigin, dhalf, dconstant, dmatrix = lax.split(sums, sizes)
        each = dx, dorigin, dhalf, dconstant, dmatrix * leaves[_GAIN]
        wanted = itertools.compress(each, self.transpose.is_linear[_FIRST_TANGENT:])
        return [a.reshape(like.shape) for a, like in zip(wanted, batch.outputs)]

    def _has_sums(self) -> bool:
        return any(self.transpose.is_linear[_FIRST_TANGENT + 1 :])

    def _applies(self, batch: Batch, leaves: Sequence[Array]) -> bool:
        """Whether only the point has a cotangent, no two share an `x`, and any sum is over all."""
        is_linear, levels = self.transpose.is_linear, self.transpose.forward.levels
        if self.transpose.has_cotangent != (True, False) or any(is_linear[:_FIRST_TANGENT]):
            return False
        if is_linear[_FIRST_TANGENT] and not all(a.owners[_FIRST_TANGENT] for a in levels):
            return False
        if not self._has_sums():
            return True  # Then the quadrics may differ too.
        is_shared = not any(any(a.owners[_FIRST_TANGENT + 1 :]) for a in levels)
        is_small = self.is_diagonal or self.n <= MOST_SUMMED
        return is_shared and is_small and not (batch.levels or leaves[_GAIN].ndim)
