"""Finding the compiled kernel, and registering it with XLA."""

import ctypes
import functools
import os
import pathlib
import warnings
from typing import Literal

import jax

TARGET = "jaxquad_kernel"
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
PATH = pathlib.Path(__file__).with_name("libjaxquad.so")


@functools.cache
def widest_isa() -> int | None:
    """The index of the best instruction set of this host, or `None` if there is no kernel."""
    if os.environ.get("JAXQUAD_NATIVE") == "0" or not PATH.exists():
        return None
    try:
        library = ctypes.CDLL(str(PATH))
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.jaxquad_handler))
        return int(library.jaxquad_widest_isa())
    except (OSError, AttributeError, RuntimeError) as error:
        warnings.warn(
            f"jaxquad's compiled kernel failed to load, so the slower JAX operator runs: {error}. "
            "Install jaxquad again, or set JAXQUAD_NATIVE=0 to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def backend() -> Literal["native", "jax"]:
    """What runs the exact projection on this host's CPU: the compiled kernel, or the JAX operator.

    Both give the same answers. It is "jax" if jaxquad was installed without a C++ compiler, or if
    the environment has `JAXQUAD_NATIVE=0`.
    """
    return "jax" if widest_isa() is None else "native"
