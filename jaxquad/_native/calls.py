"""Handing a batch to the compiled kernel, where the program that is being lowered allows that."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.staging import Batch, Schedule, Target
from jaxquad._native import library

# Jacobi's method beats LAPACK up to this side of a matrix.
MOST_DECOMPOSED = 12
# The kernel gives each entry a lane. A long vector in a short batch would leave most lanes idle.
MOST_FOR_FEW, FEW_ENTRIES, MOST_COORDINATES = 128, 8, 4096
MOST_AXES = 16  # As in kernels.h.
# A sum over a batch goes in shares of about this many numbers, whatever the threads, so it is
# reproducible. A share is a multiple of every instruction set's number of lanes.
SUMMED_NUMBERS, MOST_LANES = 2**13, 192


class Operation(enum.IntEnum):
    NEAREST = 0
    SENSITIVITY = 1
    EIGH = 2
    DUAL = 3
    FACE = 4
    ORDINARY = 5


@dataclasses.dataclass(frozen=True)
class Native:
    """A schedule for `staged`: the kernel on the first `operands` leaves, or else `fallback`.

    Exported programs must run elsewhere, and XLA would gather a sharded batch for a custom call.
    """

    fallback: Schedule
    operation: Operation
    operands: int
    n: int
    is_solid: bool = False
    rational_steps: int = 0
    bisections: int = 0
    is_final: bool = False  # Whether the point is `project`'s, with NaN for a failure.
    layout: tuple[int, ...] = (0,)  # Of a problem with bounds and rows: see problem.h.
    spent_operand: int | None = None  # The first result may take its memory: new pages are slow.

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        isa = self.instruction_set(batch, leaves, target)
        return (
            self.fallback(batch, leaves, target) if isa is None else self.call(isa, batch, leaves)
        )

    def instruction_set(self, batch: Batch, leaves: Sequence[Array], target: Target) -> int | None:
        """The one to run on; `None` if the kernel cannot run."""
        is_local = target.is_cpu and target.devices == 1 and not target.is_export
        return library.widest_isa() if is_local and self._suits(batch.sizes(leaves)) else None

    def call(
        self, isa: int, batch: Batch, leaves: Sequence[Array], sums: int = 0, in_frame: bool = False
    ) -> list[Array]:
        """The results of `batch`; and then, if any, that many `sums` over all its entries. They
        are in the quadric's eigenbasis if they are wanted `in_frame`."""
        sizes, layout = batch.sizes(leaves), self.layout

        def as_rows(index: int) -> Array:
            axes = [size if level.owners[index] else 1 for size, level in zip(sizes, batch.levels)]
            owned = sum(level.owners[index] for level in batch.levels)
            return leaves[index].reshape(*axes, math.prod(leaves[index].shape[owned:]))

        shapes = [
            jax.ShapeDtypeStruct((*sizes, math.prod(a.shape)), a.dtype) for a in batch.outputs
        ]
        if sums:
            layout = (SUMMED_NUMBERS // self.n // MOST_LANES + 1) * MOST_LANES, sums, in_frame
            width = -(-math.prod(sizes) // layout[0]) * sums
            shapes.append(jax.ShapeDtypeStruct((*[1] * len(sizes), width), shapes[0].dtype))
        operands, spent = list(map(as_rows, range(self.operands))), self.spent_operand
        aliases = {} if spent is None or operands[spent].shape != shapes[0].shape else {spent: 0}
        kernel = jax.ffi.ffi_call(
            library.TARGET, shapes, vmap_method="expand_dims", input_output_aliases=aliases
        )
        results = kernel(
            *operands,
            operation=np.int32(self.operation),
            isa=np.int32(isa),
            n=np.int64(self.n),
            is_solid=np.bool_(self.is_solid),
            is_final=np.bool_(self.is_final),
            rational_steps=np.int32(self.rational_steps),
            bisections=np.int32(self.bisections),
            layout=np.array(layout, np.int64),
        )
        shaped = [jnp.reshape(a, (*sizes, *like.shape)) for a, like in zip(results, batch.outputs)]
        totals = [jnp.sum(a.reshape(-1, sums), axis=0) for a in results[len(shaped) :]]
        return vary_alike(shaped + totals, leaves)

    def _suits(self, sizes: Sequence[int]) -> bool:
        entries = math.prod(sizes)
        if entries == 0 or len(sizes) > MOST_AXES:
            return False
        if self.operation in (Operation.EIGH, Operation.ORDINARY):
            return self.n <= MOST_DECOMPOSED and entries > 1
        if self.operation in (Operation.DUAL, Operation.FACE):
            return True  # Their limits depend on the problem: see _solvers/local/dual.py.
        return self.n <= (MOST_FOR_FEW if entries < FEW_ENTRIES else MOST_COORDINATES)


@dataclasses.dataclass(frozen=True)
class Shortcut:
    """A schedule for `staged`: `function` of the leaves, which calls `kernel`, where that runs."""

    kernel: Native
    function: Callable[..., Sequence[Array]]

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        if self.kernel.instruction_set(batch, leaves, target) is None:
            return self.kernel.fallback(batch, leaves, target)
        return dataclasses.replace(batch, function=self.function).at_once(leaves)
