"""No claim is false, whichever set, norm and units are crossed."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquad as jq
from benchmarks.planted import audit, plant
from jaxquad._solvers import exact
from tests.helpers import precise_distance, rotation, slow_but, solve_in_box

pytestmark = pytest.mark.as_shipped


def solve_in_metric(x, B, b, c, metric, side=lambda quadric: quadric):
    """Problems in three coordinates, as batches of one shape, so that tests share a program."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    x, B, b, c, metric = (
        np.resize(np.asarray(a, dtype), (1024, *[3] * rank))
        for a, rank in zip((x, B, b, c, metric), (1, 2, 1, 0, 2))
    )
    return jax.device_get(jq.solve(x, side(jq.Quadric(B, b, c)), metric=metric))


def precise_in_metric(x, B, c, metric):
    return precise_distance(B, np.zeros(3), c, x, metric)


def test_metrics_in_mixed_units(dtype):
    """Whitened, the first looks empty, and the others have their nearest points elsewhere."""
    x = np.array([[3, 0, 0], [3, -3, 0], [-1, -1, 0]])
    B, c = np.array([np.diag(d) for d in ([1, 1, -1], [-1, -1, 1], [1, 1, 1])]), [1, 1, -1]
    metric = np.array(
        [
            [[0.03, 0.01, 10], [0.01, 0.03, 0], [10, 0, 30000]],
            [[3e6, -1, 0], [-1, 3e-6, 1], [0, 1, 3e6]],
            [[0.03, 10, 1], [10, 3e4, 0], [1, 0, 300]],
        ]
    )
    solution = solve_in_metric(x, B, 0, c, metric)
    expected = list(map(precise_in_metric, x, B, c, metric))
    assert_allclose(expected[1:], [3240.4, 0.16342], rtol=3e-5)
    assert_allclose(solution.distance[:3], expected, rtol=np.finfo(dtype).eps ** 0.5)
    assert np.all(solution.lower_bound[:3] <= expected)
    assert solution.certified.all()


def test_an_empty_quadric_is_empty_in_any_metric(dtype, rng):
    planted = plant(rng, 1024, 3, dtype, has_metric=True, has_bounds=False)
    B = np.tile([np.eye(3), 3 * np.eye(3) - 1], (512, 1, 1))
    assert np.all(solve_in_metric(planted.x, B, 0, 1, planted.weights).status == jq.Status.EMPTY)


def test_the_rounding_of_a_metric_counts_against_the_claim(rng):
    turns = np.array([rotation(rng, 3) for _ in range(24)])
    metric = np.float32(turns * [1, 1e3, 1e6] @ turns.mT)
    metric, x = np.float64(np.triu(metric) + np.triu(metric, 1).mT), np.float32(turns[..., 0] * 3)
    with jax.enable_x64(False):
        solution = jax.tree.map(lambda a: a[:24], solve_in_metric(x, np.eye(3), 0, -1, metric))
    best = np.array([precise_in_metric(p, np.eye(3), -1, W) for p, W in zip(x, metric)])
    move = np.float64(solution.point) - x
    found = np.sqrt(np.einsum("ki,kij,kj->k", move, metric, move))
    assert np.all(solution.lower_bound <= best) and solution.success.any()
    assert np.all((found <= best * (1 + 4e-4))[solution.certified])


@pytest.mark.parametrize("sign", slow_but([0], [0, 1, -1]))
@pytest.mark.parametrize("is_integer", [False, True])
def test_planted_points_in_a_metric(sign, is_integer, dtype, rng):
    options = {"has_metric": True, "has_bounds": False, "is_integer": is_integer}
    planted = plant(rng, 1024, 3, dtype, signs=(sign,), spread=0.6, **options)
    assert not [fault for fault, where in audit(planted, planted.solve()).items() if where.any()]


@pytest.mark.slow
def test_answers_where_the_terms_vanish(dtype):
    B = [[[0, 1, 0], [1, 0, 0], [0, 0, 0]], [[0, 1 / 32, 0], [1 / 32, -256, 0], [0, 0, 0]]]
    x, metric = [[-2, 0, 0], [-80, 1 / 64, 0]], [[[41, 20, 0], [20, 11, 0], [0, 0, 1]], np.eye(3)]
    solution = solve_in_metric(x, B, 0, 0, metric)
    assert_allclose(solution.point[:2], [[-2, 0, 0], [-80, 0, 0]], rtol=1e-6)
    assert solution.certified.all()
    assert_allclose(jq.project(x[1][:2], jq.Quadric(np.array(B)[1, :2, :2], 0, 0)), [-80, 0], 1e-6)


@pytest.mark.slow
def test_small_coordinates_beside_large_ones():
    with jax.enable_x64(False):
        x, quadric = [0.61, 0.8, 0, 8e5, -6e5, 0], jq.Quadric(np.eye(6, k=3), 0, 0)
        solution = jq.solve(x, quadric).check()
        assert solution.lower_bound <= 0.008
        assert not solution.certified or abs(solution.distance - 0.008) < 1e-5
        assert_allclose(jq.signed_distance(x, quadric), 0.008, rtol=1e-4)

        # A cylinder of radius 204.12 around (1, 1, 1), seen from far along its axis.
        x, B = 1e6 + np.array([400, -200, -200]), 1.5 * np.eye(3) - 0.5
        metric, gap = np.linalg.inv(7e4 / 1.3 * (np.eye(3) + 0.75)), 24e4**0.5 - 250 / 1.5**0.5
        solution = solve_in_metric(x, B, 0, -(250**2), metric, jq.Inside)
        assert_allclose(solution.distance, gap / (7e4 / 1.3) ** 0.5, rtol=2e-3)
        solution = solve_in_box([x], B, 0, -(250**2), -np.inf, np.inf, side=jq.Inside)
        assert not solution.certified or abs(solution.distance - gap) < 1


@pytest.mark.slow
def test_weights_do_not_round_a_small_circle_far_away(dtype):
    x, weights = np.array([1000.0, 1002]), [3, 0.7]
    solution = jq.solve(x, jq.Quadric(np.eye(2), -2000, 1999999), weights=weights)
    assert_allclose(solution.point, [1000, 1001], rtol=2 * np.finfo(dtype).eps)
    assert solution.certified and solution.lower_bound <= 0.7**0.5


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_flat_block_at_a_corner_does_not_empty_a_product(rng):
    options = {"signs": (1, 0, -1), "rows": 2, "equalities": 1, "is_integer": True}
    with jax.enable_x64(False):
        p = plant(rng, 128, 6, np.float32, spread=0.3, **options)
        p.B[0], p.b[0], p.c[0] = np.diag([-1, 1, 0, 1, 0, -2]), [0, -1, 0, 0, 0, 0], [0, -1, 0]
        p.B[0, [0, 1, 2, 3], [1, 0, 3, 2]] = [1, 1, -2, -2]
        p.G[0] = [[2, -2, 1, -1, 0, 1], [-1, 0, 1, 1, 2, 1], [1, -2, 1, -1, 2, -1]]
        p.h[0], p.lower[0] = [-1, -3, -3], [-2, -1, -1, -2, -2, -1]
        p.upper[0], p.weights[0] = [1, 1, np.inf, 0, 2, 3], 1
        p.x[0], p.point[0] = [-0.5, 2, -2, -0.5, 0, -0.5], [0, 1, 0, -1, -1, 0]
        p.sensitivity[0] = 4
        assert p.infeasibility(p.point)[0] == 0
        faults = audit(p, p.solve())
    assert not any(faults[kind].any() for kind in faults if kind.startswith(("false", "infeas")))


@pytest.mark.slow
def test_far_along_a_cylinder_whose_matrix_has_no_diagonal():
    """It is `y (x + z) = -2`. Its third eigenvalue rounds to 1e-7, and not to 0."""
    B = np.broadcast_to([[0, -1, 0], [-1, 0, -1], [0, -1, 0]], (2, 3, 3))
    with jax.enable_x64(False):
        solution = jq.solve([[-25e3, 0, 25e3], [1e3, 0, -1e3]], jq.Quadric(B, 0, -4)).check()
    assert_allclose(solution.distance, 8**0.25, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("has_cylinder", [False, True])
def test_many_straight_directions_need_a_check_only_if_one_lies_off_the_diagonal(has_cylinder, rng):
    """A tenth of the diagonal is 0, and a mean of 20 leaves half the eigenvalues nearly 0."""
    A = rng.normal(20, 1, (100, 100))
    B = np.float32(A + A.T) / 40
    B[range(10), range(10)] = 0
    if has_cylinder:
        B[:3], B[:, :3] = 0, 0
        B[1, [0, 2]] = B[[0, 2], 1] = -1
    with jax.enable_x64(False):
        assert exact.prepare(jq.Quadric(B, 0, -4)._form()).needs_check == has_cylinder


@pytest.mark.slow
def test_at_an_apex_where_every_term_vanishes(dtype):
    """The lines `y = 0` and `x + y = 64` cross on an axis, and one passes through the origin."""
    quadric = jq.Quadric([[0, -0.5], [-0.5, -1]], [0, 64], 0)
    x = np.array([[64, 0], [64.25, 1 / 128], [63.75, -1 / 128]], dtype)
    solution = jq.solve(x, quadric, weights=[2, 32]).check()
    assert_allclose(solution.point, x * [1, 0], rtol=1e-6, atol=0)


@pytest.mark.slow
def test_on_the_line_of_a_cone_where_every_term_vanishes():
    """The first axis is on each cone, and the last coordinate of the answer is exactly 0."""
    B = np.array([[[0, -1, 0], [-1, 2, -2], [0, -2, 1]], [[0, 2, 0], [2, -1, 1], [0, 1, -2]]])
    x = np.float32([[999.81744, 4.5240164e-4, 0], [64.027382, 1.8810123e-4, 0]])
    with jax.enable_x64(False):
        solution = jq.solve(x, jq.Quadric(B, [[0, 2000, 0], [0, -256, 0]], 0)).check()
    assert_allclose(solution.point, x * [1, 0, 0], rtol=1e-6, atol=1e-12)


@pytest.mark.slow
def test_near_the_origin_on_a_cone_whose_apex_is_far():
    B, apex = np.diag([1, -1]), np.array([1024, 1024.125])
    x, b, c = np.float32([[0, 0], [1e-3, 0.2]]), -2 * B @ apex, apex @ B @ apex
    with jax.enable_x64(False):
        solution = jq.solve(x, jq.Quadric(B, b, c)).check()
    assert_allclose(solution.distance, abs(x @ [1, -1] + 0.125) / 2**0.5, rtol=1e-5)


@pytest.mark.slow
def test_a_large_coordinate_excuses_no_detour_near_an_apex():
    B, b, c = [[1 / 256, -1, -2], [-1, 0, -1], [-2, -1, 0]], [-0.46875, 128, 256.03125], 14.0625
    metric = [[3805, 14.625, 67.75], [14.625, 2025, -1893.5], [67.75, -1893.5, 1800.5]]
    x = np.float32([64, 0.0145, 0.00065]) * np.linspace([1, 0, -3], [1, 2, 3], 12, dtype="f")
    with jax.enable_x64(False):
        solution = jq.solve(x, jq.Quadric(B, b, c), metric=metric).check()
    expected = [precise_distance(B, b, c, point, metric) for point in x]
    assert np.all((solution.distance <= np.add(expected, 0.005)) | ~solution.certified)


@pytest.mark.slow
@pytest.mark.both_paths
def test_where_a_tie_just_begins():
    """The multiplier is at its pole, and yet the nearest point is unique."""
    B = np.broadcast_to([[2, 0, -1], [0, -2, 0], [-1, 0, 0]], (2, 3, 3))
    with jax.enable_x64(False):
        solution = jq.solve([[-1.0, 0, 2], [3, 0, -6]], jq.Quadric(B, 0, 0)).check()
    assert_allclose(solution.distance, [1, 3], rtol=1e-6)
    assert_allclose(solution.multiplier, 0.5, rtol=1e-3)
