import collections

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)

# Each case of a slow test compiles a program of its own, and CI has time for this many.
CASES_IN_CI = 1


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leaves the later cases of each slow test to `make test-all`."""
    counts = collections.Counter()
    for item in items:
        marks = {mark.name for mark in item.iter_markers()}
        if "slow" in marks and not marks & {"exhaustive", "every_case", "optimized"}:
            test = item.nodeid.partition("[")[0]
            counts[test] += 1
            if counts[test] > CASES_IN_CI:
                item.add_marker(pytest.mark.exhaustive)


@pytest.fixture
def strict():
    """Settings under which JAX refuses to promote a dtype or a rank on its own."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


FLOAT64 = pytest.param(np.float64, marks=[pytest.mark.slow, pytest.mark.exhaustive])


@pytest.fixture(params=[FLOAT64, np.float32])
def dtype(request):
    """Each dtype as its users meet it: float32 is JAX's default mode."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)
