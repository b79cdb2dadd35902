"""Input as people pass it."""

from decimal import Decimal
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from jaxquad._numerics import norm

CIRCLE = jq.Quadric.sphere([0, 0], 1)

POINTS = {
    "big-endian float32": np.array([3, 4], ">f4"),
    "big-endian float64": np.array([3, 4], ">f8"),
    "big-endian integers": np.array([3, 4], ">i4"),
    "longdouble": np.array([3, 4], np.longdouble),
    "Fraction": [Fraction(3, 7), Fraction(4, 7)],
    "Decimal": [Decimal(3), 4.0],
    "unmasked": np.ma.array([3, 4], mask=False),
    "nullable": pd.array([3, 4], "Float64"),
}


@pytest.mark.parametrize("name", POINTS)
def test_points_are_read_rightly(name, dtype):
    for native in (np.float32, np.float64, np.int32):
        jq.project(np.array([1, 1], native), CIRCLE)  # Fills the cache that would misread them.
    assert_allclose(jq.project(POINTS[name], CIRCLE), [0.6, 0.8], rtol=1e-6)


def test_sets_are_read_rightly():
    sphere = jq.Quadric.sphere(np.array([1, 2], ">f8"), Fraction(1, 2))
    assert repr(sphere) == "Quadric.sphere(center=[1, 2], radius=0.5)"
    assert jq.Box(np.longdouble(1), 10**400).upper == np.inf
    matrix = np.array([[2.0, 0], [1, 3]])
    for sparse in (scipy.sparse.csr_matrix, scipy.sparse.coo_array):
        assert_array_equal(jq.Quadric(sparse(matrix), 0, -1).B, matrix)
        assert_array_equal(jq.Polytope(A=sparse(matrix), b=1).A, matrix)
    with pytest.raises(ValueError, match=r"`B` is sparse.*limit of 2 GiB"):
        jq.Quadric(scipy.sparse.eye(10**5), 0, -1)


def test_none_is_no_bound():
    assert_array_equal(jq.project([-2.0, 5], jq.Box(0, None)), [0, 5])
    assert_array_equal(jq.project([-2.0, 5], jq.Box([None, 0], [1, None])), [-2, 5])
    assert_array_equal(jq.Polytope([[1, 1]], 1, lower=[0, None]).lower, [0, -np.inf])
    upper = jax.jit(lambda a: jq.Box(None, [a, None]).upper)(2.0)
    assert_array_equal(upper, [2, np.inf])
    assert jq.Box(np.zeros(2, np.float32), None).upper.dtype == np.float32


MISSING = {
    "masked": np.ma.masked_equal([[3, 4], [-9, 1]], -9),
    "list of masked rows": list(np.ma.masked_equal([[3.0, 4], [-9, 1]], -9)),
    "masked constant": [[3, 4], [np.ma.masked, 1]],
    "NA": [[3, 4], [pd.NA, 1]],
    "data frame": pd.DataFrame([[3, 4], [None, 1]], dtype="Int64"),
}


@pytest.mark.parametrize("name", MISSING)
def test_a_missing_value_fails_its_point_and_raises_in_a_set(name):
    solution = jq.solve(MISSING[name], CIRCLE)
    assert solution.status.tolist() == [jq.Status.SUCCESS, jq.Status.NONFINITE_POINT]
    assert_allclose(solution.point[0], [0.6, 0.8])
    for build in (lambda a: jq.Quadric(a, 0, -1), lambda a: jq.Box(a, 9)):
        with pytest.raises(ValueError, match="missing value"):
            build(MISSING[name])


@pytest.mark.parametrize("x", [None, [Fraction(1), "2"], [Fraction(1), 1j], [[1, 2], [3]]])
def test_what_is_no_number_raises(x):
    with pytest.raises(TypeError, match="`x`"):
        jq.project(x, CIRCLE)


def test_and_keeps_its_result_and_warns():
    box = jq.Box(0, 1)
    with pytest.warns(UserWarning, match="`a & b`") as caught:
        assert (CIRCLE and box) is box
    assert caught[0].filename == __file__


def test_a_column_of_bounds_stays_a_batch_and_warns():
    with pytest.warns(UserWarning, match=r"`upper` has shape \(2, 1\).*shape \(2,\)"):
        y = jq.project([5.0, 5.0], jq.Box(0, [[1], [2]]))
    assert_array_equal(y, [[1, 1], [2, 2]])
    assert jq.project([5.0, 5.0, 5.0], jq.Box(0, [[1], [2]])).shape == (2, 3)


@pytest.mark.parametrize("n", [1, 3, 101])
def test_a_length_neither_overflows_nor_underflows(n):
    sizes = np.float32([0, 1e-37, 1e-25, 1e-12, 1, 1e12, 1e25, 1e37])
    both = jax.jit(jax.value_and_grad(norm))
    for vector, size in zip(np.outer(sizes, np.ones(n, np.float32)), sizes):
        length, gradient = both(vector)
        np.testing.assert_allclose(length, size * n**0.5, rtol=1e-5)
        np.testing.assert_allclose(gradient, (size > 0) / n**0.5, rtol=1e-5)
