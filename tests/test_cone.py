"""Second-order cones, against closed forms and against the conditions of optimality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from benchmarks.instances import landing
from tests.helpers import assert_derivatives, length, onto_cone, rotation

pytestmark = pytest.mark.both_paths
FRICTION = jq.Cone.circular([0, 0, 1], 0.5)


def into_cone(x, slope):
    is_within = length(x[:, :-1]) <= slope * x[:, -1]
    return np.where(is_within[:, None], x, onto_cone(x, slope))


def test_a_circular_cone_in_any_place_and_unit(dtype, rng, strict):
    turn, unit = rotation(rng, 4), 2.0 ** rng.integers(-30, 30, (256, 1))
    slope, local, apex = 10 ** rng.uniform(-2, 2, 256), *rng.normal(size=(2, 256, 4))
    x, axis, apex = (a.astype(dtype) for a in ((local @ turn + apex) * unit, turn[3], apex * unit))
    solution = jq.solve(x, jq.Cone.circular(3 * axis, slope.astype(dtype), apex))
    expected = into_cone(local, slope) @ turn + apex / unit
    assert_allclose(solution.point / unit.astype(dtype), expected, atol=50 * np.finfo(dtype).eps)
    assert solution.certified.all() and not solution.steps.any()


def test_the_general_form_gives_the_closed_forms_answer(dtype, rng):
    x, apex = rng.normal(size=(2, 256, 3))
    circular = jq.Cone.circular([1, 2, 2], 0.7, apex)
    general = jq.Cone(circular.A, circular.y, circular.c, circular.d)
    found, expected = jq.solve(x, general), jq.solve(x, circular)
    tol = 100 * np.finfo(dtype).eps ** 0.83
    assert found.certified.all() and general.is_convex
    assert_allclose(found.point, expected.point, atol=tol)
    on_side = length(expected.point - apex) > 1e-3
    assert_allclose(found.multiplier[on_side], expected.multiplier[on_side], atol=tol**0.5)
    assert_allclose(general(x), circular(x), atol=tol)


def test_friction_cones_under_a_metric(dtype, rng):
    """The move's force is in the dual cone, and does no work on the answer."""
    root, x = rng.normal(size=(12, 12)), rng.normal(size=(256, 12))
    metric = root @ root.T / 12 + 0.1 * np.eye(12)
    solution = jq.solve(x, jq.Product([FRICTION] * 4), metric=metric)
    y, tol = np.float64(solution.point), 100 * np.finfo(dtype).eps ** 0.83
    force, y = ((y - x) @ metric).reshape(-1, 3), y.reshape(-1, 3)
    assert solution.certified.all() and 0.1 < np.mean(length(y) < tol) < 0.6
    assert np.all(length(y[:, :2]) <= 0.5 * y[:, 2] + tol)
    assert np.all(0.5 * length(force[:, :2]) <= force[:, 2] + tol)
    assert_allclose(np.sum(force * y, axis=1), 0, atol=tol)


def test_a_product_of_a_cone_a_box_and_a_sphere(dtype, rng):
    x = rng.normal(size=(64, 7))
    blocks = [FRICTION, jq.Box([0, -1], 0.5), jq.Quadric.sphere([0, 0], 2)]
    solution = jq.solve(x, jq.Product(blocks))
    parts = into_cone(x[:, :3], 0.5), np.clip(x[:, 3:5], [0, -1], 0.5)
    expected = np.hstack([*parts, 2 * x[:, 5:] / length(x[:, 5:])[:, None]])
    assert_allclose(solution.point, expected, atol=100 * np.finfo(dtype).eps ** 0.83)
    assert solution.certified.all() and solution.multiplier.shape == (64, 2)


def test_cones_that_meet_touch_or_miss(dtype):
    """One opens upward from 0, and one downward from a height."""
    apex = np.zeros((3, 2, 3))
    apex[:, 1, 2] = 2, 0, -1
    solution = jq.solve([3, 0, 1], jq.All(jq.Cone.circular([[0, 0, 1], [0, 0, -1]], 1, apex)))
    assert solution.status.tolist() == [0, 0, jq.Status.EMPTY]
    assert_allclose(
        solution.point[:2], [[1, 0, 1], [0, 0, 0]], atol=30 * np.finfo(dtype).eps ** 0.83
    )


@pytest.mark.slow
def test_a_landing():
    solution = jq.solve(np.zeros(60), landing(20).region())
    assert solution.certified and solution.distance == pytest.approx(7.416750240266, abs=1e-11)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_landings_that_are_stated_with_quadrics(dtype, rng):
    problem = landing(20, rng.normal(size=(8, 6)) * (np.arange(8) > 0)[:, None] / 2)
    expected = jq.solve(np.zeros(60), problem.region()).check().distance
    solution = jq.solve(np.zeros(60), problem.region_of_quadrics()).check()
    assert_allclose(solution.distance, expected, rtol=np.finfo(dtype).eps ** 0.6)
    assert np.all(solution.lower_bound <= expected * (1 + np.finfo(dtype).eps ** 0.8))


@pytest.mark.slow
def test_beside_a_sphere_a_cone_goes_to_the_search(dtype, rng):
    x, region = rng.normal(size=(64, 3)), FRICTION & jq.Quadric.sphere([0, 0, 0], 2)
    solution, rim = jq.solve(x, region).check(), x[:, :2] / length(x[:, :2])[:, None] / 2
    is_within = length(x[:, :2]) <= 0.5 * x[:, 2]
    direction = np.where(is_within[:, None], x, np.column_stack([rim, np.ones(64)]))
    expected = length(2 * direction / length(direction)[:, None] - x)
    assert_allclose(solution.distance, expected, atol=np.finfo(dtype).eps ** 0.5)
    assert np.all(solution.lower_bound <= expected + 1e-6) and not region.is_convex


# Within the cone, beyond its side, and behind its apex.
PLACES = np.array([[0.1, 0.2, 2.0], [2.0, -1.0, 0.5], [0.2, 0.1, -3.0]])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["circular", "general", "coupled"])
def test_derivatives_within_on_the_side_and_at_the_apex(name):
    circular = jq.Cone.circular([0.1, 0, 1], 0.5, [0.1, 0, -0.1])
    general = jq.Cone([[1, 0.2, 0], [0, 2, 0.1]], [0.1, 0], [0.1, 0, 0.6], 0.05)
    coupled = circular & jq.Polytope([[1.0, 0, 1]], 1.2)
    region = {"circular": circular, "general": general, "coupled": coupled}[name]

    def first_and_second(x, region):
        point, pull_back = jax.vjp(jq.project, x, region)
        return point, pull_back(point**2)[0]

    assert_derivatives(first_and_second, PLACES, region, tol=1e-5)


def test_the_gradient_at_the_apex_moves_the_apex(dtype):
    def total(apex):
        cone = jq.Cone.circular([0, 0, 1], 0.5, apex)
        return jq.project(PLACES[2].astype(dtype), cone, weights=jnp.array([1.0, 2, 3])).sum()

    assert_allclose(jax.grad(total)(jnp.ones(3)), 1, atol=1e-4)


def test_a_bad_cone_harms_no_other(dtype):
    @jax.jit
    def solve(axis, slope):
        return jq.solve(jnp.array([2, 0, 1.5]), jq.Cone.circular(axis, slope) & jq.Box(-9, 9))

    axis = np.array([[0, 0, 1], [0, 0, 0], [0, np.nan, 1], [0, 0, 1]])
    solution = solve(axis, np.array([0.5, 0.5, 0.5, -1]))
    assert_array_equal(solution.status, [0] + [jq.Status.INVALID_SET] * 3)
    assert_allclose(solution.point[0], [1, 0, 2], atol=1e-5)


def test_clear_errors():
    with pytest.raises(ValueError, match="`slope` must be positive"):
        jq.Cone.circular([0, 1], 0)
    with pytest.raises(ValueError, match="`axis` must not be 0"):
        jq.Cone.circular([0, 0], 1)
    with pytest.raises(ValueError, match="`c`"):
        jq.Cone(np.eye(2), 0, [1, 2, 3], 0)
    with pytest.raises(ValueError, match="A Box in a Product needs a bound"):
        jq.Product([FRICTION, jq.Box(0, 1)])


def test_which_sets_are_convex_by_construction():
    sphere, box = jq.Quadric.sphere([0, 0, 0], 1), jq.Box([0, 0, 0], 1)
    ball, plain = jq.Inside(sphere), jq.Inside(jq.Quadric(np.eye(3), 0, -1))
    balls = jq.All(jq.Inside(jq.Quadric.sphere(np.eye(3), 1)))
    for region in ball, box, FRICTION, balls & box, jq.Product([ball, box, FRICTION]):
        assert region.is_convex
    for region in sphere, plain, jq.Outside(sphere), plain & box, jq.Product([sphere, FRICTION]):
        assert not region.is_convex


@pytest.mark.slow
def test_an_apex_beside_coordinates_that_are_tiny_and_not_zero(dtype, rng):
    """The first two coordinates nearly cancel onto their row, and the others end at the apex."""
    along = np.finfo(dtype).eps * rng.uniform(-300, 300, (256, 1)) * [1, 2]
    x = np.hstack([along + np.array([0.5, -0.25]), np.tile([1.5, -1], (256, 1))])
    region = jq.Polytope([[2, -1, 0, 0]], 0) & jq.Cone([[0, 0, 1, 0]], 0, [0, 0, 0, 0.5], 0)
    solution = jq.solve(x, region).check()
    assert_allclose(solution.point, np.hstack([along, 0 * along]), atol=64 * np.finfo(dtype).eps)
    assert solution.certified.all()
