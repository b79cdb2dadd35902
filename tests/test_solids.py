"""`Inside` and `Outside`."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from benchmarks.instances import SPLITTING
from tests.helpers import (
    assert_derivatives,
    cases_by_dimension,
    length,
    onto_cone,
    psi,
    rotation,
    solve_in_box,
)

pytestmark = pytest.mark.slow
DISC = jq.Quadric.sphere([0, 0.5], 0.5)


@pytest.mark.both_paths
@pytest.mark.parametrize("side, sign", [(jq.Inside, 1), (jq.Outside, -1)])
def test_a_point_stays_or_goes_to_the_surface(side, sign, dtype):
    cases = cases_by_dimension("nearest_point")[3]
    B, b, c, x = (cases[key].astype(dtype) for key in "Bbcx")
    solid, surface = (
        jq.solve(x, region).check() for region in (side(jq.Quadric(B, b, c)), jq.Quadric(B, b, c))
    )
    share = sign * psi(B, b, c, x) / (psi(abs(B), abs(b), abs(c), abs(x)) + 1e-300)
    within, beyond = share <= 0, share > 100 * np.finfo(dtype).eps
    assert_array_equal(solid.point[within], x[within])
    assert np.all(solid.distance[within] == 0) and np.all(solid.deviation[share < -1e-5] == 0)
    assert_allclose(solid.distance[beyond], surface.distance[beyond], rtol=1e-4)
    assert np.all(sign * solid.multiplier >= 0) and within.sum() > 10 and beyond.sum() > 10


@pytest.mark.parametrize("options", [{}, {"weights": [3.0, 0.7]}, {"metric": [[2, 1], [1, 2]]}])
def test_a_point_within_keeps_its_bits_and_has_the_identity(options, dtype):
    ball, x = jq.Inside(jq.Quadric.sphere([1e3, 0.1], 2e3)), np.array([1e-7, -0.0], dtype)
    y, linear = jax.linearize(lambda x: jq.project(x, ball, **options), x)
    assert np.asarray(y).tobytes() == x.tobytes()
    assert_allclose(
        jax.vmap(linear)(np.eye(2, dtype=dtype)), np.eye(2), atol=4 * np.finfo(dtype).eps
    )


@pytest.mark.both_paths
def test_whole_space_and_empty_solids():
    d, c, x = [[1, 1], [-1, -1], [1, 0], [-1, 0], [0, 0]], [1, -1, 0, 0, -1], np.array([1.0, 2])
    solution = jq.solve(x, jq.Inside(jq.Quadric.diagonal(d, 0, c)))
    assert solution.status.tolist() == [jq.Status.EMPTY, 0, 0, 0, 0]
    assert_array_equal(solution.point[1:], [x, [0, 2], x, x])
    assert solution.certified[1:].all()


def test_blocks_of_either_kind_and_their_derivatives():
    circle = jq.Quadric.sphere([0.0, 0], 1.0)
    mixed = jq.Product([jq.Inside(circle), circle, jq.Outside(circle), jq.Inside(circle)])
    x = np.array([0.3, 0.4] * 3 + [3, 4])
    solution = jq.solve(x, mixed).check()
    assert_allclose(solution.point, [0.3, 0.4] + [0.6, 0.8] * 3)
    assert_allclose(solution.multiplier, [0, -0.5, -0.5, 4])
    assert_allclose(jq.project(x, jq.Inside(jq.Product([circle] * 4))), [0.3, 0.4] * 3 + [0.6, 0.8])
    assert_derivatives(jq.project, x, mixed)
    assert_allclose(jq.signed_distance(x[:2], jq.Outside(circle)), 0.5)
    assert_allclose(jq.project(x[:2], jq.Inside(circle), method=jq.DoubleNewton()), x[:2])


def test_the_ball_is_not_its_sphere(dtype):
    solution = solve_in_box([[-1, 0.6]], np.eye(2), [0, -1], 0, 0, 1, side=jq.Inside).check()
    assert_array_equal(solution.point, np.array([[0, 0.6]], dtype))
    assert solution.certified


@pytest.mark.parametrize("name", ["APE", "APG", "DR"])
def test_splitting_methods_reach_a_solid(name):
    region = jq.Inside(DISC) & jq.Box(0, 1)
    y = jq.solve([[-1, 0.6], [2, 2]], region, method=SPLITTING[name]).check().point
    assert np.all(DISC(y) <= 1e-12) and y.min() >= 0
    assert name == "DR" or y[0].tolist() == [0, 0.6]


def test_optax_keeps_parameters_in_a_ball():
    transform = jq.optax.keep_params_on(jq.Inside(DISC))
    for update, expected in (([0.1, 0], [0.1, 0]), ([3, 4], [0.3, 0.4])):
        found, _ = transform.update(np.array(update, float), optax.EmptyState(), np.array([0, 0.5]))
        assert_allclose(found, expected, atol=1e-12)


def test_friction_cones_match_their_closed_form(dtype, rng):
    x, slope = rng.normal(size=(256, 3)), 10 ** rng.uniform(-0.7, 0.7, 256)
    x[128:, 2] = -slope[128:] * length(x[128:, :2]) * (1 + rng.normal(size=128) / 30)
    B = np.eye(3) * np.column_stack([np.ones((256, 2)), -(slope**2)])[:, None]
    solution = solve_in_box(x, B, 0, 0, [-np.inf, -np.inf, 0], np.inf, side=jq.Inside).check()
    is_within = length(x[:, :2]) <= slope * x[:, 2]
    expected = np.where(is_within[:, None], x, onto_cone(x, slope))
    assert_allclose(solution.point, expected, atol=1e-7 if dtype is np.float64 else 1e-4)
    assert solution.certified.all()


def test_convex_solids_in_a_box_are_always_certified(dtype, rng):
    """Ellipsoids, paraboloids, and one sheet of a hyperboloid or of a rotated cone."""
    A = rng.normal(size=(64, 3, 3))
    others = [np.diag([1, 2, 0]), np.diag([1, 1, -1]), [[0, -1, 0], [-1, 0, 0], [0, 0, 1]]]
    B = np.concatenate([A @ A.mT, np.repeat(others, 64, axis=0)])
    b, c = (
        np.repeat([[0, 0, 0], [0, 0, -1], [0, 0, 0], [0, 0, 0]], 64, axis=0),
        np.repeat([-1, 0, 1, 0], 64),
    )
    lower = np.repeat(
        [[-1, -1, -1], [-1, -1, -1], [-1, -1, 0], [0, 0, -1]], 64, axis=0
    ) * rng.uniform(size=(256, 3))
    x, upper = 3 * rng.normal(size=(256, 3)), rng.uniform(1.1, 3, (256, 3))
    solution = solve_in_box(x, B, b, c, lower, upper, side=jq.Inside).check()
    assert solution.certified.all()
    # On a convex set, no other point of it makes an acute angle with x at the projection.
    for y, start in zip(solution.point.reshape(4, 64, 3)[1:], range(64, 256, 64)):
        rows = slice(start, start + 64)
        is_within = np.all((lower[rows, None] <= y) & (y <= upper[rows, None]), axis=2)
        products = np.sum((x[rows] - y)[:, None] * (y - y[:, None]), axis=2)
        assert products[is_within].max() < 1e-4


def test_a_tilted_cone_that_a_row_picks(dtype, rng):
    turn, x = rotation(rng, 3), rng.normal(size=(64, 3))
    cone = jq.Inside(jq.Quadric(turn * [1, 1, -0.25] @ turn.T, 0, 0))
    solution = jq.solve(x @ turn.T, cone & jq.Polytope([-turn[:, 2]], 0)).check()
    expected = np.where((length(x[:, :2]) <= x[:, 2] / 2)[:, None], x, onto_cone(x, 0.5))
    assert_allclose(solution.point @ turn, expected, atol=1e-7 if dtype is np.float64 else 1e-4)
    assert solution.certified.all()


def test_derivatives_in_a_box(rng):
    def project(x, d, c, upper):
        return jq.project(x, jq.Inside(jq.Quadric.diagonal(d, 0, c)) & jq.Box(0, upper))

    assert_derivatives(project, rng.normal(size=(16, 3)), np.array([1.0, 2, 3]), -1.0, 0.7)


def test_a_ball_in_the_pixel_box(rng):
    with jax.enable_x64(False):
        image, step = np.float32(rng.uniform(size=(2, 150_528)))
        x, region = image + step - 0.5, jq.Inside(jq.Quadric.sphere(image, 3.0)) & jq.Box(0, 1)
        solution = jq.solve(x, region).check()
    assert solution.certified
    assert_allclose(
        solution.point, np.clip(image + (x - image) / (1 + solution.multiplier), 0, 1), atol=1e-6
    )
    assert_allclose(length(solution.point - image), 3, rtol=1e-5)
