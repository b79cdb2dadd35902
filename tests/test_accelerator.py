"""The schedule of an accelerator, run on the CPU, gives the CPU's own answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from jaxquad._algebra import batched
from jaxquad._batching import gathering, staging
from jaxquad._batching.unrolling import fused
from jaxquad._native import library
from tests.helpers import length, rotation
from tests.test_native import hard_points


def as_accelerator(function, *args):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(staging, "target_of", lambda *_: staging.Target(False, 1, False))
        # Small limits send these small batches through several chunks.
        patch.setattr(batched, "UNUSUAL_CHUNK", 32)
        patch.setattr(gathering, "ACCELERATOR_BYTES", 2**20)
        jax.clear_caches()
        lowered = jax.jit(functools.partial(function)).lower(*args)
    assert library.TARGET not in lowered.as_text()
    return jax.device_get(lowered.compile()(*args))


def on_both(function, *args):
    return as_accelerator(function, *args), jax.device_get(jax.jit(function)(*args))


@pytest.mark.newer_jax
def test_unrolling_changes_no_result_and_leaves_no_sum(rng):
    def function(matrix, v):
        both = jnp.stack([v, -v[::-1]]) @ matrix.T
        total, peak = jax.lax.reduce(
            (v, v), (0.0, -np.inf), lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])), [0]
        )
        first, rest = jnp.split(jnp.concatenate([both.ravel(), jnp.arange(2.0)]), [3])
        return jnp.where(jnp.any(first > 0), jnp.max(both, axis=0), first), jnp.cos(
            rest
        ) * total + peak

    args, batch = (
        (rng.normal(size=(9, 3, 3)), rng.normal(size=(9, 3))),
        jax.vmap(fused(function, 3)),
    )
    jax.tree.map(assert_allclose, as_accelerator(batch, *args), jax.vmap(function)(*args))
    text = jax.jit(batch).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.reduce" not in text and "dot_general" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "n, dtype", [(3, np.float32), (2, np.float64), (6, np.float32)], indirect=["dtype"]
)
def test_quadrics_of_every_kind_with_points_on_their_axes(n, dtype, rng):
    x, quadric = hard_points(rng, n, 24, dtype)
    found, expected = on_both(jq.solve, x, quadric.diagonalize())
    assert_array_equal(found.status, expected.status)
    size, eps, good = 1 + length(x), np.finfo(dtype).eps, expected.success
    assert np.all((abs(found.distance - expected.distance) <= 50 * n * eps * size)[good])
    # Where nothing is rotated, no rounding picks the side of an axis: ties must break alike.
    assert np.all((length(found.point - expected.point) <= eps**0.5 * size)[::2][good[::2]])


@pytest.mark.slow
@pytest.mark.parametrize("verb, side", [(jq.project, jq.Inside), (jq.signed_distance, jq.Outside)])
def test_an_ellipsoid_for_each_point_and_its_gradients(verb, side, rng):
    turns = np.array([rotation(rng, 3) for _ in range(200)])
    turns[7] += 0.003 * rng.normal(size=(3, 3))
    x, centers, axes = (
        rng.normal(size=(200, 3)),
        rng.normal(size=(200, 3)) / 4,
        2 * 30 ** -rng.uniform(size=(200, 3)),
    )
    x[0], x[1] = np.nan, centers[1]

    def pull_back(x, region):
        result, pull = jax.vjp(verb, x, region)
        return result, pull(jnp.nan_to_num(result))

    found, expected = on_both(pull_back, x, side(jq.Quadric.ellipsoid(centers, axes, turns)))
    assert np.isfinite(found[0][1:]).all()
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-7, atol=1e-9), found, expected)


@pytest.mark.slow
def test_the_search_takes_its_entries_together(rng):
    """Within the overlapping discs, only the search finds the way out."""
    discs = jq.All(jq.Outside(jq.Quadric.sphere([[1, 0], [-0.5, 0.8], [-0.5, -0.8]], 1.5)))
    found, expected = on_both(jq.solve, rng.normal(size=(24, 2)) / 2, discs)
    assert found.certified.all() and expected.certified.all()
    assert_allclose(found.distance, expected.distance, rtol=1e-7)
