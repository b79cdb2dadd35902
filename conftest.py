"""Settings that the tests share with the doctests."""

import functools
import gc
import os
import pathlib

from tests.xla_flags import UNOPTIMIZED

# Tests that are marked `optimized` or `as_shipped` also get XLA's optimizations, as users do.
if not os.environ.get("JAXQUAD_TEST_OPTIMIZED"):
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *UNOPTIMIZED])
# The cache is outside the clone, so that a fresh clone on the same machine finds it.
caches = pathlib.Path(os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(caches / "jaxquad-tests"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.5")
# Tracing is most of the rest. It runs faster without tracebacks, and with fewer collections.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000, 20, 100)
# The tests run in several processes already. On a GPU, none may take most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# A GPU would round the tests' own products. test_lowering.py checks the library's without this.
os.environ.setdefault("JAX_DEFAULT_MATMUL_PRECISION", "highest")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq


def _in_a_large_frame(function):
    return function()


# CPython keeps frames in chunks of 16 KB, and maps or unmaps one whenever a call crosses an edge.
# Tracing goes deep, and does that all the time. This frame opens a chunk with a megabyte to spare.
_in_a_large_frame.__code__ = _in_a_large_frame.__code__.replace(co_stacksize=2**17)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    item.runtest = functools.partial(_in_a_large_frame, item.runtest)


@pytest.fixture(autouse=True)
def _doctests(request, doctest_namespace):
    """Doctests see the usual imports, JAX's default of float32, and four decimals."""
    doctest_namespace.update(jax=jax, jnp=jnp, jq=jq)
    is_doctest = isinstance(request.node, pytest.DoctestItem)
    with jax.enable_x64(not is_doctest), np.printoptions(precision=4, suppress=True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of compiled programs would exhaust the process's memory maps."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 25_000:
        jax.clear_caches()
