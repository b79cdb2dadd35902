"""Optimization barriers for one kind of platform alone.

XLA's CPU backend compiles each operation that it has moved out of a loop on its own, which is slow.
On an accelerator the same move saves a launch in every step, so it must be allowed.
Conversely, a barrier that shapes an accelerator's kernels would keep a CPU from folding constants.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxquad._batching.sharding import vary_alike

T = TypeVar("T")


def _barrier(name: str, on_cpu: bool) -> Callable[[T], T]:
    def bind(tree: T) -> T:
        leaves, structure = jax.tree.flatten(vary_alike(tree))
        return jax.tree.unflatten(structure, primitive.bind(*leaves))

    def identity(_: Any, *leaves: Any) -> Any:
        return leaves

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *leaves: leaves)
    primitive.def_abstract_eval(lambda *leaves: leaves)
    batching.fancy_primitive_batchers[primitive] = lambda _, a, axes: (primitive.bind(*a), axes)
    ad.primitive_jvps[primitive] = lambda leaves, tangents: (primitive.bind(*leaves), tangents)
    holding = mlir.lower_fun(lambda *a: lax.optimization_barrier(a), multiple_results=True)
    mlir.register_lowering(primitive, identity if on_cpu else holding)
    mlir.register_lowering(primitive, holding if on_cpu else identity, platform="cpu")
    return bind


# Each is `lax.optimization_barrier` of a pytree on the platform in its name, and else the identity.
barrier_on_cpu: Callable[[Any], Any] = _barrier("jaxquad_cpu_barrier", on_cpu=True)
barrier_on_accelerator: Callable[[Any], Any] = _barrier("jaxquad_accelerator_barrier", on_cpu=False)
