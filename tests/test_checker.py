"""The checker has the last word: cases that a solver's own view of the problem gets wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from benchmarks.planted import plant
from jaxquad._api.pose import pose
from jaxquad._problem import verdict
from jaxquad._problem.objective import Weighting
from jaxquad._problem.outcome import Outcome

pytestmark = [pytest.mark.both_paths, pytest.mark.as_shipped]
TURN = [[0.6, -0.8], [0.8, 0.6]]


def claims(region, x, point, bound, has_converged=True):
    """What the checker makes of evidence that no solver has brought."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    x, point, bound = (jnp.asarray(a, dtype) for a in (x, point, bound))
    return _claims(region._astype(dtype), x, point, bound, has_converged)


@jax.jit
def _claims(region, x, point, bound, has_converged):
    posed = pose(region, Weighting(), len(x), x.dtype).at(x)
    multiplier, failure = jnp.ones(posed.problem.blocks.count, x.dtype), jq.Status.MAX_STEPS.value
    outcome = Outcome(point, multiplier, 0, has_converged, bound, jnp.int32(failure))
    tol = jnp.asarray(np.finfo(x.dtype).eps ** 0.83, x.dtype)
    return verdict.check(posed.given, posed.status, outcome, tol)


def test_each_claim_needs_its_own_evidence(dtype):
    region = jq.Inside(jq.Quadric.sphere([0, 0], 5)) & jq.Box([1, -9], 9)
    x, nearest, other = [6, 8], [3, 4], [4, 3]
    assert jax.device_get(claims(region, x, nearest, 5)) == (0, True, 5)
    assert jax.device_get(claims(region, x, other, 5)) == (0, False, 5)
    assert claims(region, x, nearest, 5, has_converged=False).status == jq.Status.MAX_STEPS
    for outside in [3, 4.001], [0.999, 4], [np.nan, 4]:
        assert claims(region, x, outside, 5).status != 0
    assert claims(region, x, x, np.inf, has_converged=False).status == jq.Status.EMPTY
    assert claims(region, [np.nan, 0], nearest, 5).status == jq.Status.NONFINITE_POINT


def test_a_thin_axis_excuses_nothing_along_a_long_one(dtype):
    for width in np.finfo(dtype).eps ** np.array([0.25, 0.5, 1, 2]):
        region = jq.Inside(jq.Quadric.ellipsoid([0, 0], [1, width], TURN))
        assert claims(region, [3, 4], [0.6, 0.8], 4).certified
        assert claims(region, [3, 4], [0.6006, 0.8008], 0).status != 0


@pytest.mark.slow
@pytest.mark.parametrize("sign", [0, 1])
@pytest.mark.parametrize("is_integer", [False, True])
def test_project_skips_the_checker_only_where_that_agrees(sign, is_integer, dtype, rng):
    planted = plant(rng, 4096, 3, dtype, signs=(sign,), has_bounds=False, is_integer=is_integer)
    solution, point = jq.solve(planted.x, planted.region()), jq.project(planted.x, planted.region())
    assert solution.success.mean() > 0.99
    assert_array_equal(np.isfinite(point).all(axis=1), solution.success)


@pytest.mark.slow
def test_a_limit_that_would_overflow_in_its_rows_unit_still_counts(dtype):
    large = np.finfo(dtype).max ** 0.52
    rows = jq.Polytope([[1 / large, 0]], [[-large], [large]], lower=-1, upper=1)
    assert jq.solve([0, 0], rows).status.tolist() == [jq.Status.EMPTY, 0]


@pytest.mark.slow
def test_the_least_positive_bound_is_kept(dtype):
    tiny, circle = np.finfo(dtype).tiny, jq.Quadric.diagonal([1, 1], 0, -100)
    for quadric in circle, jq.Inside(jq.Quadric.sphere([0, 0], 10)):
        solution = jq.solve([-3, 20], quadric & jq.Box(tiny, None))
        assert solution.certified and solution.point[0] == tiny
        assert_allclose(solution.point[1], 10, rtol=1e-6)


@pytest.mark.slow
def test_an_answer_that_is_all_zeros(dtype, rng):
    """The nondecreasing, nonnegative vectors: pool the neighbours that fall, and clip."""
    x = np.vstack([[1, 1, 2, -2, -3], rng.integers(-3, 4, (255, 5))]).astype(dtype)
    means = [[x[:, i : j + 1].mean(axis=1) for j in range(i, 5)] for i in range(5)]
    rising = [np.max([np.min(means[i][k - i :], 0) for i in range(k + 1)], 0) for k in range(5)]
    solution = jq.solve(x, jq.Polytope(np.eye(5)[:-1] - np.eye(5)[1:], 0, lower=0))
    assert solution.certified.all() and not solution.point[0].any()
    assert_allclose(solution.point, np.maximum(rising, 0).T, atol=20 * np.finfo(dtype).eps ** 0.83)


@pytest.mark.slow
def test_a_row_of_zeros_may_miss_by_the_rounding_of_the_largest_limit(dtype):
    misses = np.array([7e-18, np.finfo(dtype).eps / 2, 2 * np.finfo(dtype).eps])
    limits, rows = np.column_stack([-misses, np.ones(3)]), [[0, 0], [1, 0]]
    for polytope in jq.Polytope(rows, limits), jq.Polytope(A=rows, b=limits):
        solution = jq.solve([2, 0], polytope)
        assert solution.status.tolist() == [0, 0, jq.Status.EMPTY]
        assert_array_equal(solution.point[:2], [[1, 0]] * 2)
