"""Compiling small programs with less effort, where the library and not its user calls `jit`."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxquad._versions import JAXLIB

# Up to this many numbers in the arguments, the last rounds of optimization gain little speed.
MOST_NUMBERS = 2**16

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def _options() -> dict[str, Any]:
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if JAXLIB < (0, 11):  # Later ones have only the emitters that take twice as long.
        options["xla_cpu_use_fusion_emitters"] = False
    return {flag: a for flag, a in options.items() if flag not in os.environ.get("XLA_FLAGS", "")}


class Jitted:
    """`jax.jit(function)`, with options of its own for the arguments that it `suits`."""

    def __init__(self, function: Callable[..., Any], static_argnames: Sequence[str]):
        self._usual = jax.jit(function, static_argnames=static_argnames)
        self.small = jax.jit(function, static_argnames=static_argnames, compiler_options=_options())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return (self.small if suits(args) else self._usual)(*args, **kwargs)


def jit(*static_argnames: str) -> Callable[[Callable[..., Any]], Jitted]:
    return lambda function: Jitted(function, static_argnames)


def suits(args: Any) -> bool:
    """Whether a call is small, on one CPU, and outside any trace, where JAX refuses options."""
    if get_opaque_trace_state() != _NO_TRACE or jax.default_backend() != "cpu":
        return False
    numbers = 0
    for leaf in jax.tree.leaves(args):
        if isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1:
            return False
        numbers += getattr(leaf, "size", 1)
    return numbers <= MOST_NUMBERS
