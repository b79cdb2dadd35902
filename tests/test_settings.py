"""Valid input works under JAX's scoped settings and debugging aids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquad as jq

pytestmark = pytest.mark.slow
TURN = [[0.6, -0.8], [0.8, 0.6]]
CENTERS = [[1, 0], [-0.5, 0.8], [-0.5, -0.8]]
REGIONS = {
    "ellipsoid": lambda: jq.Quadric.ellipsoid([0, 0], [2, 1], TURN),
    "dense": lambda: jq.Quadric([[1, 0.2], [0.2, -1]], 0, -1),
    "convex": lambda: jq.Inside(jq.Quadric.from_norm(TURN, 1, 1)) & jq.Polytope(TURN, [1, np.inf]),
    # Where the discs overlap, the fast path proves nothing.
    "search": lambda: jq.All(jq.Outside(jq.Quadric.sphere(CENTERS, 1.5))) & jq.Box(-5, None),
}
X = np.random.default_rng(0).normal(size=(37, 2)).astype(np.float32) / 2


@pytest.mark.both_paths
@pytest.mark.parametrize("name", REGIONS)
def test_float64_may_be_entered_within_a_jitted_function(name):
    def project(x):
        with jax.enable_x64():
            y, pull_back = jax.vjp(lambda x: jq.project(x, REGIONS[name]()), x.astype(float))
            return y, pull_back(y)[0]

    with jax.enable_x64(False):
        y, pulled = map(np.asarray, jax.jit(project)(X))
    assert y.dtype == pulled.dtype == np.float64
    assert_allclose(y, jq.project(np.float64(X), REGIONS[name]()), atol=1e-12)
    assert np.isfinite(pulled).all() and pulled.any()


@pytest.mark.parametrize("name", REGIONS)
def test_absent_bounds_and_the_search_trip_no_guard(name):
    with jax.enable_x64(False):
        with jax.debug_infs(True):
            region = REGIONS[name]()
            expected = jq.project(X, region)
        x = jnp.asarray(X)
        with jax.transfer_guard("disallow"):
            found = jq.project(x, region)
    assert np.isfinite(expected).all()
    assert_allclose(found, expected)


def test_a_gradient_and_a_fixed_quadric_under_debug_infs():
    with jax.enable_x64(False), jax.debug_infs(True):
        slopes = jax.grad(lambda x: jq.project(x, jq.Box(0, None)).sum())(X)
        quadric = REGIONS["dense"]()
        assert_allclose(quadric(jax.jit(lambda x: jq.project(x, quadric))(X)), 0, atol=1e-5)
    assert_allclose(slopes, X > 0)
