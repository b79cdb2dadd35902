"""Broadcasting, `vmap`, dtypes and tracing."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquad as jq
from benchmarks.instances import SPLITTING
from tests.helpers import length

SPHERE = jq.Quadric.sphere([0, 0, 0], 1)


def test_points_and_sets_broadcast(rng):
    x, center, radius = rng.normal(size=(4, 1, 3)), rng.normal(size=(5, 3)), np.ones((2, 1, 1))
    solution = jq.solve(x, jq.Quadric.sphere(center, radius))
    expected = center + (x - center) / length(x - center)[..., None]
    assert_allclose(solution.point, np.broadcast_to(expected, (2, 4, 5, 3)))
    assert {a.shape[:3] for a in jax.tree.leaves(solution)} == {(2, 4, 5)}


@pytest.mark.parametrize("shape", [(70_001,), (3, 30_000), (30_000, 3)])
def test_batches_larger_than_a_tile(shape, rng):
    x = rng.normal(size=(*shape, 3))
    assert_allclose(jq.project(x, SPHERE), x / length(x)[..., None], atol=1e-14)


@pytest.mark.slow
def test_vmap_over_any_argument(rng):
    args = rng.normal(size=(6, 3)), rng.uniform(1, 2, (6, 3, 3)), rng.uniform(1, 2, (6, 3))

    def project(x, B, weights):
        return jq.project(x, jq.Quadric(B, 0, -1), weights=weights)

    for axis in range(3):
        given = [a if i == axis else a[0] for i, a in enumerate(args)]
        mapped = jax.vmap(project, [0 if i == axis else None for i in range(3)])(*given)
        assert_allclose(mapped, project(*given))


@pytest.mark.slow
def test_a_shared_quadric_is_diagonalized_once():
    quadric, x = jq.Quadric(np.eye(3), 0, -1), np.ones((7, 3))
    for function in (jq.project, jax.vmap(jq.project, (0, None))):
        text = jax.jit(function).lower(x, quadric).compile().as_text()
        (call,) = [line for line in text.splitlines() if 'target="lapack_dsyevd' in line]
        assert "[7," not in call
    assert "syevd" not in jax.jit(jq.project).lower(x, quadric.diagonalize()).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", None, SPLITTING["APG"]])
def test_a_batch_of_no_points(method):
    region = SPHERE if method == "exact" else SPHERE & jq.Box(0, 1)
    solution = jq.solve(np.zeros((0, 3)), region, method=None if method == "exact" else method)
    assert solution.check().point.shape == (0, 3)
    assert solution.distance.shape == (0,)


@pytest.mark.parametrize("given", [np.float16, jnp.bfloat16, np.float32, np.float64])
def test_the_dtype_follows_the_inputs(given):
    sphere = jq.Quadric.sphere(np.zeros(2, given), 500.0)
    y = jq.project(np.array([600, 800], given), sphere)
    assert y.dtype == given
    assert_allclose(np.asarray(y, float), [300, 400], rtol=4 * float(jnp.finfo(given).eps))


def test_integers_and_lists(dtype):
    y = jq.project([3_000_000_000, 4_000_000_000], jq.Quadric([[1, 0], [0, 1]], [0, 0], -25))
    assert y.dtype == dtype
    assert_allclose(y, [3, 4], rtol=1e-6)


def test_a_call_without_jit_compiles_once_per_shape(caplog, rng):
    def call():
        quadric = jq.Quadric(rng.normal(size=(7, 7)), rng.normal(size=7), -1.0)
        return jq.project(rng.normal(size=7), quadric, tol=rng.uniform(1e-9, 1e-8))

    with jax.log_compiles():
        call()
        assert "Compiling" in caplog.text
        caplog.clear()
        call()
    assert not caplog.text


@pytest.mark.slow
def test_program_size_does_not_grow_with_equal_blocks():
    def size(count):
        region = jq.Product([jq.Quadric(np.eye(2), 0, -1)] * count) & jq.Box(0, 1)
        return jax.jit(jq.project).lower(np.ones(2 * count), region).as_text().count("\n")

    assert size(200) <= 1.05 * size(3)


@pytest.mark.slow
@pytest.mark.as_shipped
@pytest.mark.skipif(
    not os.environ.get("JAXQUAD_TEST_OPTIMIZED"), reason="XLA must drop unused results"
)
def test_a_large_batch_reserves_little_memory_for_a_check():
    x, quadric = jax.ShapeDtypeStruct((10**7, 3), np.float64), jq.Quadric(np.eye(3) + 0.1, 0.1, -1)
    with jax.default_device(jax.devices("cpu")[0]):
        memory = jax.jit(jq.project).lower(x, quadric).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.25 * memory.output_size_in_bytes
