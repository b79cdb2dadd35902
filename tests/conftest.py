import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def strict():
    """Settings under which JAX refuses to promote a dtype or a rank on its own."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(params=[pytest.param(np.float64, marks=pytest.mark.slow), np.float32])
def dtype(request):
    """Each dtype as its users meet it: float32 is JAX's default mode."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)
