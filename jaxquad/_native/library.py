"""Finding the compiled kernel, and registering it with XLA."""

import ctypes
import enum
import functools
import os
import pathlib
import warnings
from typing import Literal

import jax

from jaxquad._internals import register_on_cpu
from jaxquad._versions import JAXQUAD

# A compiled executable names the handlers that it calls. Their names hold the release, so that one
# from another release, whose operands may be laid out differently, fails to load.
TARGET = f"jaxquad_kernel_{JAXQUAD.replace('.', '_')}"
OUTDATED_TARGET = "jaxquad_kernel"
PATH = pathlib.Path(__file__).with_name("libjaxquad.so")


class Operation(enum.StrEnum):
    """What the kernel does. handler.cc has a handler of each name."""

    NEAREST = enum.auto()  # The projection onto a decomposed quadric.
    ORDINARY = enum.auto()  # The same from its coefficients, unless they need special care.
    SEPARATION = enum.auto()  # The direction that parts two ellipsoids best.
    EIGH = enum.auto()  # The eigenvalues and eigenvectors of a small symmetric matrix.
    SENSITIVITY = enum.auto()  # The linear solve of the projection's derivative.
    PULLBACK = enum.auto()  # The whole reverse mode of the projection.
    ENVELOPE = enum.auto()  # That of the signed distance.
    DUAL = enum.auto()  # The dual method, for quadrics with bounds and rows.
    FACE = enum.auto()  # The linear solve of the derivative, where those are not convex.
    CONIC = enum.auto()  # The conic interior-point method.
    CONIC_FACE = enum.auto()  # The linear solve of the derivative of a convex problem.

    @property
    def target(self) -> str:
        return f"{TARGET}_{self}"


@functools.cache
def _load(path: pathlib.Path) -> int | Exception:
    """Registers the kernel, without starting a backend. Returns `widest_isa`, or why it failed."""
    try:
        library = ctypes.CDLL(str(path))
        targets = {name: name.target for name in Operation} | {"outdated": OUTDATED_TARGET}
        for name, target in targets.items():
            register_on_cpu(target, jax.ffi.pycapsule(getattr(library, f"jaxquad_{name}")))
        return int(library.jaxquad_widest_isa())
    except (OSError, AttributeError, ImportError, RuntimeError, TypeError, ValueError) as error:
        return error


def register() -> int | Exception | None:
    """Runs at import: a stored executable may call the kernel before anything here is traced."""
    return _load(PATH) if os.environ.get("JAXQUAD_NATIVE") != "0" and PATH.exists() else None


@functools.cache
def widest_isa() -> int | None:
    """This host's best instruction set: 0 baseline, 1 AVX2, 2 AVX-512; `None` without a kernel."""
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
