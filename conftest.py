"""Settings that the tests share with the doctests."""

import jax
import jax.numpy as jnp
import pytest

import jaxquad as jq


@pytest.fixture(autouse=True)
def _doctests(request, doctest_namespace):
    """Doctests see the usual imports, and JAX's default of float32."""
    doctest_namespace.update(jax=jax, jnp=jnp, jq=jq)
    with jax.enable_x64(not isinstance(request.node, pytest.DoctestItem)):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of compiled programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
