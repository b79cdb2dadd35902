"""Outside `jit`, calls compile less and give the same."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from tests.helpers import length

pytestmark = pytest.mark.slow


def compilations(caplog):
    """How many times the solver has been compiled since the last look."""
    count = sum("Compiling jit(_run)" in record.message for record in caplog.records)
    caplog.clear()
    return count


def test_similar_batch_sizes_share_a_program(caplog, rng):
    sphere = jq.Quadric.sphere(np.zeros(9), 1)
    with jax.log_compiles():
        for count in range(4900, 5100, 50):
            x = rng.normal(size=(count, 9))
            assert_allclose(jq.project(x, sphere), x / length(x)[:, None])
    assert compilations(caplog) == 1


@pytest.mark.newer_jax
@pytest.mark.parametrize(
    ("verb", "count"), [(jq.project, 12), (jq.solve, 12), (jq.project, 40_960)]
)
def test_rare_quadrics_wait_for_their_program_and_all_agree_with_jit(verb, count, caplog, rng):
    x, eye, turn = rng.normal(size=(count, 2)), np.eye(2), np.array([[0.6, -0.8], [0.8, 0.6]])
    x[0] = np.nan
    usual = [(eye + 0.3, 0.1, -1), (turn * [1, -2] @ turn.T, 0, 0), (eye * [1, 0], [0, 1], 0)]
    far, graded = (eye, -2000, 1999999), ([[1, 1e-4], [1e-4, 1e-6]], 0, -1)
    rare = [far, graded, (eye, 0, 1), (eye, 0, 0)]
    quadrics = [jq.Quadric(B, b, float(c)) for B, b, c in usual + rare]
    with jax.log_compiles():
        found = [verb(x, quadric) for quadric in quadrics[:3]]
        assert compilations(caplog) == 1
        found += [verb(x, quadric) for quadric in quadrics[3:]]
        assert compilations(caplog) == 1
    for quadric, result in zip(quadrics, found):
        expected = jax.jit(verb)(x, quadric)
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12, atol=1e-12), result, expected)


def test_one_point_waits_for_the_care_that_a_diagonal_quadric_needs(caplog):
    x, ones = np.eye(7)[0], np.ones(7)
    terms = [(0, -4.0), (-2000, 999_999.0), (0, 1.0)]
    usual, far, empty = (jq.Quadric.diagonal(ones, b * x, c) for b, c in terms)
    with jax.log_compiles():
        assert_allclose(jq.project(x, usual), 2 * x)
        assert compilations(caplog) == 1
        assert_allclose(jq.project(x, far), 999 * x)
        assert np.isnan(jq.project(x, empty)).all()
        assert compilations(caplog) == 1


def test_a_large_quadric_is_prepared_apart_from_its_one_point(caplog, rng):
    x = rng.normal(size=260)
    with jax.log_compiles():
        assert_allclose(jq.project(x, jq.Quadric(np.eye(260), 0, -1)), x / length(x))
    assert "Compiling jit(_prepare)" in caplog.text


@pytest.mark.newer_jax
def test_concrete_arguments_within_jit_and_a_pullback_jitted_later():
    circle, x = jq.Quadric.sphere([0, 0], 1), np.array([[0.0, 2], [3, 0]])
    assert_allclose(jax.jit(lambda: jq.project(x, circle))(), [[0, 1], [1, 0]])
    _, pull_back = jax.vjp(lambda x: jq.project(x, circle), x)
    assert_allclose(jax.jit(pull_back)(np.ones((2, 2)))[0], [[1 / 2, 0], [0, 1 / 3]], atol=1e-12)


@pytest.mark.newer_jax
def test_debug_nans_finds_none_where_there_are_none():
    far, x = jq.Quadric(np.eye(2), -2000, 1999999), np.tile([1000.0, 1002], (19, 1))
    with jax.debug_nans(True):
        assert_allclose(jq.project(x, far), np.tile([1000, 1001], (19, 1)))


def test_a_large_set_that_jit_closes_over_is_not_folded(capfd):
    quadric, x = jq.Quadric(np.eye(300), 0, -1), np.ones((4, 300))
    lowered = jax.jit(lambda x: jq.project(x, quadric)).lower(x)
    assert "optimization_barrier" in lowered.as_text()
    assert_allclose(lowered.compile()(x), x / 300**0.5)
    assert not capfd.readouterr().err


def test_large_arrays_are_checked_where_they_are(monkeypatch):
    lower, asarray = jax.device_put(np.zeros(2**17)), np.asarray

    def guarded(a, *args, **kwargs):
        assert not (isinstance(a, jax.Array) and a.size > 2**16)
        return asarray(a, *args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(np, "asarray", guarded)
        y = jq.project(lower - 1, jq.Box(lower, 1), weights=lower + 1)
    assert_array_equal(y, lower)
