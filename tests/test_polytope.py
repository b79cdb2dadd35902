"""Polytopes and products under the default method."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, nnls

import jaxquad as jq
from benchmarks.planted import audit, plant
from tests.helpers import assert_derivatives, length


@pytest.mark.slow
def test_simplex_matches_the_sorting_algorithm(dtype, rng):
    x = (rng.normal(size=(40, 6)) * 10.0 ** rng.integers(-2, 4, (40, 1))).astype(dtype)
    ordered = -np.sort(-x.astype(float), axis=1)
    shift = np.max((np.cumsum(ordered, axis=1) - 1) / np.arange(1, 7), axis=1, keepdims=True)
    solution = jq.solve(x, jq.Polytope(A=np.ones((1, 6)), b=1, lower=0)).check()
    error = length(solution.point - np.maximum(x - shift, 0))
    assert np.all(error <= 100 * np.finfo(dtype).eps * (1 + length(x)))
    assert solution.certified.all()


@pytest.mark.slow
@pytest.mark.optimized
def test_a_start_on_the_normal_of_a_plane_through_the_origin():
    """All the terms of the answer are rounding, and a residual may land right on the tolerance."""
    x = np.float32([0.20621754, 0.061897486, 0.03560232, -0.04763201, -0.00028774035, -0.08828897])
    A = np.float32([[3.7966352, 1.1395861, 0.6554671, -0.87693954, -0.00529753, -1.625468]])
    with jax.enable_x64(False):
        plane = jq.Polytope(A=np.tile(A, (64, 1, 1)), b=np.zeros((64, 1)))
        assert abs(jq.solve(np.tile(x, (64, 1)), plane).check().point).max() < 1e-6


def solve_rows(x, G, h):
    """With the shapes of `plant`, to share its program."""
    endless = np.full_like(x, np.inf)
    return jq.solve(x, jq.Polytope(G, h, lower=-endless, upper=endless), weights=np.ones_like(x))


def padded(a, shape, fill=0.0):
    """`a` with further rows and coordinates, and its problems repeated."""
    widths = [(0, 0), *((0, new - old) for old, new in zip(np.shape(a)[1:], shape[1:]))]
    return np.resize(np.pad(np.asarray(a, float), widths, constant_values=fill), shape)


def test_repeated_rows_and_empty_polytopes(dtype):
    G = padded([[[1, 1], [2, 2], [-1, -1], [1, 0]]], (256, 8, 5))
    h = padded([[1, 2, 5, np.inf], [1, 2, -1, 0], [1, 2, -1.5, 0], [9, 18, 9, 9]], (256, 8), np.inf)
    solution = solve_rows(padded([[2, 2]], (256, 5)), G, h)
    assert solution.status[:4].tolist() == [0, 0, jq.Status.EMPTY, 0]
    found = np.asarray(solution.point)[[0, 1, 3], :2]
    assert_allclose(found, [[0.5, 0.5], [0, 1], [2, 2]], atol=100 * np.finfo(dtype).eps)


def test_planted_points_in_any_units_and_weights(dtype, rng):
    planted = plant(rng, 256, 5, dtype, None, 8)
    assert not [fault for fault, where in audit(planted, planted.solve()).items() if where.any()]


def test_more_rows_than_coordinates_through_the_origin(dtype, rng):
    G, x = rng.normal(size=(256, 8, 5)), rng.normal(size=(256, 5))
    G[..., 0] = abs(G[..., 0])
    x[::2] = np.einsum("ki,kij->kj", rng.uniform(size=(128, 8)), G[::2])
    solution = solve_rows(x, G, np.zeros((256, 8))).check()
    polar = np.array([rows.T @ nnls(rows.T, point)[0] for rows, point in zip(G, x)])
    assert_allclose(solution.point, x - polar, atol=300 * np.finfo(dtype).eps)
    assert np.all(solution.point[::2] == 0) and solution.certified.all()


@pytest.mark.parametrize("reach", [1e3, 1e5])
def test_far_starts_reach_their_vertex(reach, dtype, rng):
    G, vertex = np.linalg.qr(rng.normal(size=(256, 8, 5)))[0], rng.normal(size=(256, 5))
    G[:, :5] = np.linalg.qr(rng.normal(size=(256, 5, 5)))[0] + 0.1 * G[:, :5]
    h = np.einsum("kij,kj->ki", G, vertex) + (np.arange(8) >= 5)
    x = vertex + reach * np.einsum("ki,kij->kj", rng.uniform(0.1, 1, (256, 5)), G[:, :5])
    assert_allclose(solve_rows(x, G, h).check().point, vertex, atol=300 * np.finfo(dtype).eps)


def test_empty_polytopes_without_bounds(dtype, rng):
    G, h = np.round(8 * rng.normal(size=(256, 8, 5))), rng.uniform(1, 8, (256, 8))
    G[:, 7], h[:, 7] = -G[:, :3].sum(axis=1), -h[:, :3].sum(axis=1) - rng.uniform(1, 9, 256)
    assert np.all(solve_rows(rng.normal(size=(256, 5)), G, h).status == jq.Status.EMPTY)


@pytest.mark.slow
def test_planted_points_on_a_quadric_in_a_polytope(dtype, rng):
    planted = plant(rng, 40, 5, dtype, "dense", 8)
    assert not [fault for fault, where in audit(planted, planted.solve()).items() if where.any()]


def local_distance(x, start, B, c, G, h):
    """What SLSQP reaches from a feasible start."""
    constraints = [
        {"type": "eq", "fun": lambda y: y @ B @ y + c, "jac": lambda y: 2 * B @ y},
        {"type": "ineq", "fun": lambda y: h - G @ y, "jac": lambda y: -G},
    ]
    result = minimize(
        lambda y: (y - x) @ (y - x), start, constraints=constraints, method="SLSQP", tol=1e-12
    )
    return result.fun**0.5 if result.success else length(start - x)


@pytest.mark.slow
@pytest.mark.parametrize("reach", [0.3, 5, 100])
def test_no_farther_than_slsqp(reach, dtype, rng):
    count, n = 40, 5
    A = rng.normal(size=(count, n, n))
    B = np.where(np.arange(count)[:, None, None] % 2, A @ A.mT + np.eye(n), A + A.mT)
    inside, G = rng.normal(size=(count, n)), rng.normal(size=(count, 8, n))
    c = -np.einsum("ki,kij,kj->k", inside, B, inside)
    h = np.einsum("kij,kj->ki", G, inside) + rng.uniform(0, 1, (count, 8))
    x = inside + reach * rng.normal(size=(count, n))
    endless, ones = np.full((count, n), np.inf), np.ones((count, n))
    region = jq.Quadric(B, 0 * ones, c) & jq.Polytope(G, h, lower=-endless, upper=endless)
    solution = jq.solve(x, region, weights=ones).check()
    local = np.array(list(map(local_distance, x, inside, B, c, G, h)))
    slack = 1e-6 if dtype is np.float64 else 1e-3
    assert np.all(solution.lower_bound <= local * (1 + slack))
    assert np.mean(solution.distance <= local * (1 + slack)) >= 0.95
    assert np.all(solution.deviation <= slack * (1 + length(solution.point)) ** 2)


@pytest.mark.slow
def test_a_quadric_that_misses_the_polytope_is_proved_empty(dtype, rng):
    normal, radius = rng.normal(size=(40, 1, 5)), 10.0 ** rng.uniform(-3, -0.1, 40)
    G, h = padded(normal, (40, 8, 5)), padded(-length(normal), (40, 8), np.inf)
    endless, ones = np.full((40, 5), np.inf), np.ones((40, 5))
    sphere = jq.Quadric(padded([np.eye(5)], (40, 5, 5)), 0 * ones, -(radius**2))
    region = sphere & jq.Polytope(G, h, lower=-endless, upper=endless)
    solution = jq.solve(rng.normal(size=(40, 5)), region, weights=ones)
    assert np.all(solution.status == jq.Status.EMPTY)


@pytest.mark.slow
def test_coupled_blocks_of_different_sizes():
    """A circle and the pair {-1, 1}: with y3 = 1, the row leaves y1 <= 0.6."""
    product = jq.Product([jq.Quadric.sphere([0, 0], 1), jq.Quadric.sphere([0], 1)])
    x = [2.0, 0.5, 3.0]
    for convex, mu in ((jq.Polytope([[1, 0, 1]], [1.6]), 0.375), (jq.Box(-2, [0.6, 2, 2]), 2)):
        solution = jq.solve(x, product & convex).check()
        assert_allclose(solution.point, [0.6, 0.8, 1])
        assert_allclose(solution.multiplier, [-0.375, mu])
        assert solution.certified


@pytest.mark.slow
def test_derivatives_in_everything():
    product = jq.Product([jq.Quadric.sphere([0.0, 0, 0], 1.0), jq.Quadric(np.eye(2), 0.1, -1)])
    G, A = np.array([[1.0, 0, 1, 0, 0], [0, 1, 0, 0, 0]]), np.array([[0.0, 1, 0, 1, 0]])
    polytope = jq.Polytope(G, [0.5, 9], A=A, b=[0.3], lower=np.full(5, -2.0))

    def outputs(x, product, polytope, weights):
        return [jq.project(x, s, weights=weights) for s in (polytope, product & polytope)]

    x = np.array([2.0, 0.5, 1, 0.3, -3])
    assert_derivatives(outputs, x, product, polytope, np.linspace(1, 2, 5), tol=1e-5)
