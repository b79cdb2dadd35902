"""Handing a batch to the compiled kernel, where the program that is being lowered allows that."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.staging import Batch, Schedule, Target
from jaxquad._native import library
from jaxquad._native.library import Operation

# Jacobi's method beats LAPACK up to this side of a matrix.
MOST_DECOMPOSED = 12
# The kernel gives each entry a lane. A long vector in a short batch would leave most lanes idle.
MOST_FOR_FEW, FEW_ENTRIES, MOST_COORDINATES = 128, 8, 4096
MOST_AXES = 16  # As in kernels.h.
# A sum over a batch goes in shares of about this many numbers, whatever the threads, so it is
# reproducible. A share is a multiple of every instruction set's number of lanes.
SUMMED_NUMBERS, MOST_LANES = 2**13, 192
# This many entries that share a quadric are worth lanes of their own. As in kernels.h.
LEAST_RUN = 16


class RootSettings(NamedTuple):
    """For the operations that find a root of the secular equation."""

    is_solid: bool
    fails_with_nan: bool  # If not, the point of a failure is the last iterate.
    rational_steps: int
    bisections: int
    omitted: int = 0  # A bit for each result that nobody reads, and that so has no buffer.


class SumSettings(NamedTuple):
    """For the operations that sum the cotangents of a quadric over its points."""

    sums: int = 0  # How many numbers are summed.
    share: int = 1  # Over how many entries each partial sum goes.
    run: int = 0  # How many entries share a quadric.
    is_in_frame: bool = False  # Whether the sums are wanted in the quadric's eigenbasis.


# The sizes and kinds of the constraints of a problem: see kernels.h.
Layout = tuple[int, ...]
Settings = RootSettings | SumSettings | Layout | None

_ON_PROBLEM = (Operation.DUAL, Operation.FACE, Operation.CONIC, Operation.CONIC_FACE)
_ON_SPECTRUM = (Operation.NEAREST, Operation.SENSITIVITY, Operation.PULLBACK, Operation.ENVELOPE)


@dataclasses.dataclass(frozen=True)
class Native:
    """A schedule for `staged`: the kernel on the first `operands` leaves, or else `fallback`.

    Exported programs must run elsewhere, and XLA would gather a sharded batch for a custom call.
    """

    fallback: Schedule
    operation: Operation
    operands: int
    n: int
    settings: Settings = None
    spent_operand: int | None = None  # The first result may take its memory: new pages are slow.

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        isa = self.instruction_set(batch, leaves, target)
        if isa is None:
            return self.fallback(batch, leaves, target)
        return self.call(isa, batch, leaves, [level.owners[0] for level in batch.levels])

    def instruction_set(self, batch: Batch, leaves: Sequence[Array], target: Target) -> int | None:
        """The one to run on; `None` if the kernel cannot run."""
        is_local = target.is_cpu and target.devices == 1 and not target.is_export
        return library.widest_isa() if is_local and self._suits(batch.sizes(leaves)) else None

    def call(
        self,
        isa: int,
        batch: Batch,
        leaves: Sequence[Array],
        is_outer: Sequence[bool],
        sums: int = 0,
        in_frame: bool = False,
    ) -> list[Array]:
        """The results of `batch`, and then the `sums`, if there are any.

        Args:
            isa: From `instruction_set`.
            batch: What to compute.
            leaves: Its arguments.
            is_outer: For each level, whether its entries differ in their quadric. The kernel goes
                through the other levels first, and calls those entries a run.
            sums: How many numbers are summed over each run. They keep every axis of the batch.
            in_frame: Whether the sums are wanted in the quadric's eigenbasis.
        """
        sizes, settings, depth = batch.sizes(leaves), self.settings, len(batch.levels)
        run = math.prod(size for size, outer in zip(sizes, is_outer) if not outer)
        order = list(range(depth))
        if self.operation in _ON_SPECTRUM and (sums or run >= LEAST_RUN):
            order.sort(key=lambda axis: not is_outer[axis])
        ordered = [sizes[axis] for axis in order]

        def as_rows(index: int) -> Array:
            leaf = batch.with_every_axis(leaves, index)
            rows = leaf.reshape(*leaf.shape[:depth], math.prod(leaf.shape[depth:]))
            return rows.transpose(*order, depth)

        def restored(result: Array, like: Any) -> Array:
            result = result.transpose(*np.argsort(order), depth)
            return result.reshape(*result.shape[:depth], *like.shape)

        shapes = [
            jax.ShapeDtypeStruct((*ordered, math.prod(a.shape)), a.dtype) for a in batch.outputs
        ]
        if sums:
            share = (SUMMED_NUMBERS // self.n // MOST_LANES + 1) * MOST_LANES
            settings = SumSettings(sums, share, run, in_frame)
            runs = [sizes[axis] for axis in order if is_outer[axis]]
            shape = *runs, *[1] * (depth - len(runs)), -(-run // share) * sums
            shapes.append(jax.ShapeDtypeStruct(shape, shapes[0].dtype))
        operands, spent = list(map(as_rows, range(self.operands))), self.spent_operand
        aliases = {} if spent is None or operands[spent].shape != shapes[0].shape else {spent: 0}
        results = self._run(isa, settings, operands, shapes, aliases)
        shaped = list(map(restored, results, batch.outputs))
        if sums:
            totals = jnp.sum(results[-1].reshape(*results[-1].shape[:depth], -1, sums), axis=depth)
            shaped.append(restored(totals, jax.ShapeDtypeStruct((sums,), totals.dtype)))
        return vary_alike(shaped, leaves)

    def _run(
        self,
        isa: int,
        settings: Settings,
        operands: Sequence[Array],
        shapes: Sequence[jax.ShapeDtypeStruct],
        aliases: dict[int, int],
    ) -> list[Array]:
        """The custom call. Even an empty buffer costs time, which a single point would notice."""
        omitted: list[int] = []
        if isinstance(settings, RootSettings):
            omitted = [k for k, shape in enumerate(shapes) if not shape.size]
            settings = settings._replace(omitted=sum(1 << k for k in omitted))
        kept = [shape for k, shape in enumerate(shapes) if k not in omitted]
        kernel = jax.ffi.ffi_call(
            self.operation.target, kept, vmap_method="expand_dims", input_output_aliases=aliases
        )
        attributes = _attributes(settings)
        results = list(kernel(*operands, isa=np.int64(isa), n=np.int64(self.n), **attributes))
        for k in omitted:
            results.insert(k, jnp.zeros(shapes[k].shape, shapes[k].dtype))
        return results

    def _suits(self, sizes: Sequence[int]) -> bool:
        entries = math.prod(sizes)
        if entries == 0 or len(sizes) > MOST_AXES:
            return False
        if self.operation in (Operation.EIGH, Operation.ORDINARY):
            return self.n <= MOST_DECOMPOSED and entries > 1
        if self.operation == Operation.SEPARATION:
            return self.n <= MOST_DECOMPOSED
        if self.operation in _ON_PROBLEM:
            return True  # Their limits depend on the problem: see _solvers/local/dual.py.
        return self.n <= (MOST_FOR_FEW if entries < FEW_ENTRIES else MOST_COORDINATES)


def _attributes(settings: Settings) -> dict[str, Any]:
    """`settings`, in the types that handler.cc decodes."""
    if not isinstance(settings, RootSettings | SumSettings):
        return {} if settings is None else {"settings": np.array(settings, np.int64)}
    typed = {
        name: np.bool_(value) if isinstance(value, bool) else np.int64(value)
        for name, value in settings._asdict().items()
    }
    return {"settings": typed}


@dataclasses.dataclass(frozen=True)
class Shortcut:
    """A schedule for `staged`: `function` of the leaves, which calls `kernel`, where that runs."""

    kernel: Native
    function: Callable[..., Sequence[Array]]

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        if self.kernel.instruction_set(batch, leaves, target) is None:
            return self.kernel.fallback(batch, leaves, target)
        return dataclasses.replace(batch, function=self.function).at_once(leaves)
