"""Settings that the tests share with the doctests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq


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
    jax.clear_caches()
