"""Sets that are convex by construction, with any number of quadrics. Each test has both paths."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import jaxquad as jq
from benchmarks.planted_convex import plant_convex
from tests.helpers import (
    assert_derivatives,
    length,
    rotation,
)

pytestmark = pytest.mark.both_paths


def ball(center, radius):
    return jq.Inside(jq.Quadric.sphere(center, radius))


@pytest.mark.parametrize("reach, spread", [(1, 0), (1, 1), (1e-3, 0), (1e4, 0)])
def test_planted_points_where_many_sets_meet(reach, spread, dtype, rng):
    planted, eps = plant_convex(rng, 256, 4, dtype, 2, reach, spread), np.finfo(dtype).eps
    solution = jax.device_get(planted.solve()).check()
    best, size = planted.distance_to(planted.point), planted.distance_to(2 * planted.x + 1)
    assert planted.excess(solution.point).max() <= 30 * eps**0.83
    assert np.all(planted.distance_to(solution.point) <= best * (1 + eps**0.5) + 30 * eps * size)
    assert np.all(solution.lower_bound <= best + 30 * eps * size)
    assert solution.certified.all() and solution.multiplier.shape == (256, 5)


def test_sets_that_miss_each_other_are_proved_empty(dtype, rng):
    p, away = plant_convex(rng, 256, 4, dtype), rng.normal(size=(256, 4))
    away *= ((p.radii[:, 0] + p.radii[:, 1]) * rng.uniform(1.01, 3, 256) / length(away))[:, None]
    p.centers[:128, 0] = (p.centers[:, 1] + away)[:128]
    depth = np.sum(p.G[:, 0] * p.centers[:, 0], axis=1) - 1.01 * p.radii[:, 0] * length(p.G[:, 0])
    p.h[128:, 0] = depth[128:]
    assert np.all(p.solve().status == jq.Status.EMPTY)


def test_bad_entries_harm_no_other(dtype, rng):
    p = plant_convex(rng, 256, 4, dtype)
    good, spoilt = p.solve(), jax.tree.map(np.array, (p.x, p.weights, p.region()))
    leaves = jax.tree.leaves(spoilt)
    values = [np.nan, np.inf, -np.inf, np.finfo(dtype).max, np.finfo(dtype).tiny, 0, -1]
    for entry, (leaf, value) in enumerate(itertools.product(leaves, values)):
        leaf[2 * entry] = value
    x, weights, region = spoilt
    solution = jax.jit(jq.solve)(x, region, weights=weights)
    assert_allclose(solution.point[1::2], good.point[1::2], atol=np.finfo(dtype).eps ** 0.5)
    assert solution.certified[1::2].all()
    assert not solution.success[: 2 * len(values) * len(leaves) : 2 * len(values)].any()


def test_three_discs_in_a_box(dtype):
    discs = jq.All(ball([[-2.5, 0], [2.5, 0], [0, 3.5]], [[5], [2.6]]))
    solution = jq.solve([-6.66, -6.09], discs & jq.Box([-5, -2.5], [5, 2.5]))
    accuracy = 1e-6 if dtype is np.float64 else 5e-6  # The default `tol` times the point's size.
    assert_allclose(solution.point[0], [-2.4230851, -0.8736322], atol=accuracy)
    assert solution.certified[0] and solution.status[1] == jq.Status.EMPTY
    mu, y = solution.multiplier[0], solution.point[0]
    assert mu[0] == 0
    assert_allclose(y + mu @ (y - discs.region.quadric.center), [-6.66, -6.09], rtol=1e-5)


def test_a_ball_in_a_box_matches_a_scalar_root(dtype, rng):
    center, weights = rng.uniform(-0.4, 0.4, (64, 5)), 10 ** rng.uniform(-2, 2, (64, 5))
    move = rng.normal(size=(64, 5)) * 10 ** rng.uniform(-1, 6, (64, 1))
    x, center, weights = (np.float64(a.astype(dtype)) for a in (center + move, center, weights))
    solution = jq.solve(x, ball(center, 0.7) & jq.Box(-0.5, 0.5), weights=weights).check()

    def nearest(x, center, w):
        def at(log_mu):
            return np.clip(center + (x - center) * w / (w + np.exp(log_mu)), -0.5, 0.5)

        is_within = length(at(-60) - center) <= 0.7
        return at(-60 if is_within else brentq(lambda t: length(at(t) - center) - 0.7, -60, 60))

    expected = list(map(nearest, x, center, weights))
    assert_allclose(solution.point, expected, atol=max(100 * np.finfo(dtype).eps ** 0.83, 1e-10))
    assert solution.certified.all()


def test_balls_of_any_size_that_touch_a_box_miss_it_or_are_points(dtype, rng):
    unit = 2.0 ** rng.integers(-55, 55, (64, 1))
    radius, x = np.resize([1, 0.99, 0, 2], 64), 3 * rng.normal(size=(64, 5))
    lower = np.where(np.arange(5) == 0, np.resize([1, 1, -1, 1], (64, 1)), -2)
    region = ball(0 * x, radius * unit[:, 0]) & jq.Box(lower * unit, 2 * unit)
    solution = jq.solve(x * unit, region, weights=np.ones((64, 5)))
    assert solution.status.tolist() == [0, jq.Status.EMPTY, 0, 0] * 16
    assert_array_equal((solution.point / unit)[::2], [np.eye(5)[0], np.zeros(5)] * 16)
    assert solution.certified[2::4].all() and solution.certified[3::4].all()


@pytest.mark.slow
def test_an_ellipsoid_that_touches_a_bound_or_a_row(dtype, rng):
    x, turn = 3 * rng.normal(size=(64, 3)), np.eye(3)[[1, 2, 0]]
    solid = jq.Inside(jq.Quadric.ellipsoid([0, 0, 0], [2, 0.5, 1], turn))
    for convex in jq.Box([0.5, -9, -9], 9), jq.Polytope([[-2, 0, 0]], -1):
        found = jq.solve(x, solid & convex).check().point
        assert_allclose(found, [[0.5, 0, 0]] * 64, atol=4 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_balls_that_touch_each_other(dtype, rng):
    solution = jq.solve(
        3 * rng.normal(size=(64, 2)), jq.All(ball([[0, 0], [3, 4]], [2, 3]))
    ).check()
    assert_allclose(solution.point, [[1.2, 1.6]] * 64, atol=10 * np.finfo(dtype).eps ** 0.415)


def test_one_row_in_a_box_from_any_distance(dtype, rng):
    x = (rng.normal(size=(64, 6)) * 10.0 ** rng.integers(-2, 12, (64, 1))).astype(dtype)
    solution = jq.solve(x, jq.Polytope(A=np.ones((1, 6)), b=1, lower=0, upper=0.6)).check()
    far = length(x) > 1e5
    order = np.argsort(-x, axis=1)
    expected = np.broadcast_to([0.6, 0.4, 0, 0, 0, 0], x.shape)
    assert_allclose(np.take_along_axis(solution.point, order, 1)[far], expected[far], atol=1e-5)
    assert solution.certified.all()


def test_redundant_equalities_that_rounding_has_parted(dtype, rng):
    A, on, x = rng.normal(size=(64, 2, 5)), rng.normal(size=(64, 5, 1)), rng.normal(size=(64, 5))
    A = np.concatenate([A, rng.uniform(0.3, 1, (64, 1, 2)) @ A], axis=1)
    expected = x - (np.linalg.pinv(A[:, :2]) @ A[:, :2] @ (x[..., None] - on))[..., 0]
    solution = jq.solve(x, jq.Polytope(A=A, b=(A @ on)[..., 0])).check()
    assert_allclose(solution.point, expected, atol=100 * np.finfo(dtype).eps ** 0.83)


@pytest.mark.slow
def test_derivatives_in_everything(rng):
    p = plant_convex(rng, 16, 4, np.float64)
    # Moved off the planted vertex, where there is no derivative.
    p = p._replace(radii=p.radii + 0.1, radius=p.radius + 0.2, h=p.h + 0.3, x=p.x + 2)
    p = p._replace(lower=np.maximum(p.lower, -9) - 0.15, upper=np.minimum(p.upper, 9) + 0.25)

    def outputs(x, region, weights):
        solution = jq.solve(x, region, weights=weights)
        return solution.point, solution.distance, solution.multiplier

    assert_derivatives(outputs, p.x, p.region(), p.weights, step=1e-7, tol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ball", "row", "coupled"])
def test_second_derivatives(name, rng):
    solid = jq.Inside(jq.Quadric.ellipsoid(0.1, [1, 0.7, 1.3], rotation(rng, 3)))
    row, box = jq.Polytope([[1.0, 2, -1]], 0.3), jq.Box(-0.4, 0.9)
    region = {"ball": ball([0.1] * 3, 1.0), "row": row, "coupled": solid & row}[name] & box

    def loss(x, region):
        return (jq.project(x, region) ** 3).sum()

    assert_derivatives(jax.grad(loss, (0, 1)), 2 * rng.normal(size=(8, 3)), region, tol=1e-5)


def test_a_slab_and_a_disc_from_every_side(dtype, rng):
    region = jq.Inside(jq.Quadric.from_norm([[1, 0]], [2], 1)) & ball([0, -2], 3)
    solution = jq.solve(np.vstack([[4, 0], 4 * rng.normal(size=(255, 2))]), region)
    assert solution.certified.all()
    assert_allclose(solution.point[0], [2.683282, -0.658359], atol=2e-6)


def test_a_point_within_a_polytope_keeps_its_bits(dtype):
    G = [[1, 1, 3], [-2, -1, 1], [-2, 1, -1], [2, 1, 1], [-3, 1, 0], [-3, 1, 0]]
    solution = jq.solve([2, -3, 0], jq.Polytope(G, [2, 1, -6, 2, -8, -7]))
    assert solution.certified and solution.point.tolist() == [2, -3, 0]


@pytest.mark.slow
def test_many_points_onto_many_balls_in_bounded_memory(rng):
    balls = jq.All(ball(np.float32(rng.normal(size=(1000, 3)) / 9), 1))

    def with_gradient(x, balls):
        y, pull_back = jax.vjp(jq.project, x, balls)
        return y, pull_back(y)

    with jax.enable_x64(False):
        many = jax.ShapeDtypeStruct((100_000, 3), np.float32)
        memory = jax.jit(with_gradient).lower(many, balls).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1e9 or jax.default_backend() != "cpu"


@pytest.mark.slow
def test_tiles_that_are_computed_again_have_the_same_derivatives(rng, monkeypatch):
    monkeypatch.setattr("jaxquad._batching.recomputing.TILE_NUMBERS", 400)
    region = jq.All(ball(rng.normal(size=(100, 3)) / 9, 1.0))
    assert_derivatives(jq.project, 2 * rng.normal(size=(13, 3)), region, tol=1e-5)
