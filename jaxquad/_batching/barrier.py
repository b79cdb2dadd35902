"""An optimization barrier for the CPU alone.

XLA's CPU backend compiles each operation that it has moved out of a loop on its own, which is slow.
On an accelerator the same move saves a launch in every step, so there nothing is held back.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxquad._batching.sharding import vary_alike

T = TypeVar("T")


def barrier_on_cpu(tree: T) -> T:
    """`lax.optimization_barrier` on a CPU, and the identity elsewhere."""
    leaves, structure = jax.tree.flatten(vary_alike(tree))
    return jax.tree.unflatten(structure, _barrier.bind(*leaves))


def _map(_: Any, leaves: Sequence[Array], axes: Sequence[Any]) -> Any:
    return _barrier.bind(*leaves), axes


_barrier = core.Primitive("jaxquad_barrier")
_barrier.multiple_results = True
_barrier.def_impl(lambda *leaves: leaves)
_barrier.def_abstract_eval(lambda *leaves: leaves)
batching.fancy_primitive_batchers[_barrier] = _map
ad.primitive_jvps[_barrier] = lambda leaves, tangents: (_barrier.bind(*leaves), tangents)
mlir.register_lowering(_barrier, lambda _, *leaves: leaves)
mlir.register_lowering(
    _barrier,
    mlir.lower_fun(lambda *leaves: lax.optimization_barrier(leaves), multiple_results=True),
    platform="cpu",
)
