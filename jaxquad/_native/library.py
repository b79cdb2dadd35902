"""Finding the compiled kernel, and registering it with XLA."""

import ctypes
import functools
import os
import pathlib
import warnings
from typing import Literal

import jax

from jaxquad._internals import register_on_cpu

# The number counts the changes to what the kernel reads and writes.
TARGET = "jaxquad_kernel_2"
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
PATH = pathlib.Path(__file__).with_name("libjaxquad.so")


@functools.cache
def _load(path: pathlib.Path) -> int | Exception:
    """Registers the kernel, without starting a backend. Returns `widest_isa`, or why it failed."""
    try:
        library = ctypes.CDLL(str(path))
        register_on_cpu(TARGET, jax.ffi.pycapsule(library.jaxquad_handler))
        return int(library.jaxquad_widest_isa())
    except (OSError, AttributeError, ImportError, RuntimeError, TypeError, ValueError) as error:
        return error


def register() -> int | Exception | None:
    """Runs at import: a stored executable may call the kernel before anything here is traced."""
    return _load(PATH) if os.environ.get("JAXQUAD_NATIVE") != "0" and PATH.exists() else None


@functools.cache
def widest_isa() -> int | None:
    """The index of the best instruction set of this host, or `None` if there is no kernel."""
    loaded = register()
    if not isinstance(loaded, Exception):
        return loaded
    warnings.warn(
        f"jaxquad's compiled kernel failed to load, so the slower JAX operator runs: {loaded}. "
        "Install jaxquad again, or set JAXQUAD_NATIVE=0 to silence this.",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def backend() -> Literal["native", "jax"]:
    """What runs on this host's CPU: the compiled kernel, or JAX alone.

    Both give the same answers. It is "jax" if jaxquad was installed without a C++ compiler, or if
    the environment has `JAXQUAD_NATIVE=0`.
    """
    return "jax" if widest_isa() is None else "native"
