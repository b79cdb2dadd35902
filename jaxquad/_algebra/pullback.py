"""The reverse mode of the exact projection, in one pass of the compiled kernel."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.linear import Transpose
from jaxquad._batching.staging import Batch, Target, at_once
from jaxquad._native.calls import LEAST_RUN, Native, Operation, SumSettings

# Up to this side, the kernel sums the cotangent of a dense matrix in the fastest cache.
MOST_SUMMED = 16


class Change(NamedTuple):
    """The tangents. The kernel sums the cotangents in this order."""

    x: Array
    origin: Array
    half: Array
    constant: Array
    matrix: Array


_FIRST_TANGENT = -len(Change._fields)


@dataclasses.dataclass(frozen=True)
class Pullback:
    """The schedule for the transpose of a function of a place and a `Change`.

    Only its first result may have a cotangent. The kernel reads the first leaves of the place.
    """

    operation: Operation
    gain: int  # The index of the leaf after those, which is the gain of the quadric's matrix.
    n: int
    is_diagonal: bool
    is_in_frame: bool  # Whether the tangents of the quadric are in its eigenbasis.
    transpose: Transpose

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        is_linear, wanted = self.transpose.is_linear, self.transpose.is_linear[_FIRST_TANGENT:]
        if any(self.transpose.has_cotangent[1:]) or any(is_linear[:_FIRST_TANGENT]):
            return batch.at_once(leaves)
        n, last = self.n, len(leaves) - 1
        order = [*range(self.gain), last, *range(self.gain, last)]
        levels = [
            level._replace(owners=tuple(level.owners[index] for index in order))
            for level in self.transpose.entries(batch)
        ]
        point = jax.ShapeDtypeStruct((n,), leaves[last].dtype)
        entries = Batch(batch.function, (point,), tuple(levels))
        operands = [leaves[index] for index in order]
        # For each level and each tangent, whether its cotangents stay apart along that level.
        is_kept = [(True,) * len(wanted)] * len(batch.levels)
        is_kept += [level.owners[_FIRST_TANGENT:] for level in self.transpose.forward.levels]
        is_outer = [
            level.owners[0] or level.owners[self.gain + 1] or any(compress(kept[1:], wanted[1:]))
            for level, kept in zip(levels, is_kept)
        ]

        kernel = Native(at_once, self.operation, self.gain + 1, n, SumSettings(), spent_operand=1)
        isa, has_sums = kernel.instruction_set(entries, operands, target), any(wanted[1:])
        if isa is None or (has_sums and not self._can_sum(entries.sizes(operands), is_outer)):
            return batch.at_once(leaves)
        each = self._by_kernel(kernel, isa, entries, operands, is_outer, has_sums)
        totals = [
            jnp.sum(a, [axis for axis, kept in enumerate(is_kept) if not kept[index]])
            for index, a in compress(enumerate(each), wanted)
        ]
        return [a.reshape(*batch.sizes(leaves), *b.shape) for a, b in zip(totals, batch.outputs)]

    def _by_kernel(
        self,
        kernel: Native,
        isa: int,
        entries: Batch,
        operands: Sequence[Array],
        is_outer: Sequence[bool],
        has_sums: bool,
    ) -> Sequence[Array]:
        """The cotangent of each entry's `x`; then those of the rest of `Change`, for each run."""
        if not has_sums:
            return kernel.call(isa, entries, operands, is_outer)
        sizes = self.n, self.n, 1, self.n if self.is_diagonal else self.n**2
        dx, sums = kernel.call(isa, entries, operands, is_outer, sum(sizes), self.is_in_frame)
        *others, dmatrix = lax.split(sums, sizes, axis=len(is_outer))
        return [dx, *others, dmatrix * entries.with_every_axis(operands, self.gain + 1)[..., None]]

    def _can_sum(self, sizes: Sequence[int], is_outer: Sequence[bool]) -> bool:
        """Whether the matrix is small, and enough points share each quadric."""
        run = math.prod(size for size, outer in zip(sizes, is_outer) if not outer)
        is_small = self.is_diagonal or self.n <= MOST_SUMMED
        return is_small and (run >= LEAST_RUN or not any(is_outer))
