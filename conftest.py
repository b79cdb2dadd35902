"""Strict settings for every test, and the names that doctests use."""

import jax
import jax.numpy as jnp
import pytest

import jaxquad as jq


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jq=jq)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of compiled programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
