"""The library's only uses of JAX's internals, each for want of a public way.

tests/test_staging.py and tests/test_native.py pin them on every supported JAX.
"""

import importlib
import math
from typing import Any


def partitioned_devices(context: Any) -> int:
    """Over how many devices the compiler may still partition the program that is being lowered."""
    axes = context.module_context.axis_context
    if not hasattr(axes, "manual_axes"):
        return axes.num_devices
    # Under `shard_map`.
    return math.prod(n for name, n in axes.mesh.shape.items() if name not in axes.manual_axes)


def is_for_export(context: Any) -> bool:
    return context.module_context.lowering_parameters.for_export


def register_on_cpu(target: str, handler: Any) -> None:
    """`jax.ffi.register_ffi_target`, except that XLA accepts or refuses `handler` at once.

    Until the CPU backend starts, the public function only queues a handler, and a refusal then
    keeps the backend from starting.
    """
    extension = importlib.import_module("jaxlib._jax")
    extension.register_custom_call_target(target, handler, "Host", 1, 0)
