"""The distance and the depth between two bodies, against a dense search over directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from benchmarks.planted_bodies import plant_bodies
from tests.helpers import assert_derivatives, length, rotation, slow_but

pytestmark = pytest.mark.both_paths
COUNT = 200


def assert_consistent(found, first, second, tol):
    """The points are on their surfaces, and the distance apart along the normal."""
    assert_allclose(length(found.normal), 1, atol=tol)
    link = found.distance[..., None] * found.normal
    assert_allclose(found.second_point - found.first_point, link, atol=tol)
    for point, body in (found.first_point, first), (found.second_point, second):
        assert_allclose(jq.signed_distance(point, body), 0, atol=tol)


def test_two_ellipses(dtype, strict):
    flat = jq.Quadric.ellipsoid([0, 0], [2, 1])
    tall = jq.Inside(jq.Quadric.ellipsoid([[3, 3], [0.5, 0.1]], [1, 3]))
    found = jq.separation(flat, tall)
    assert found.certified.all() and found.distance.dtype == dtype
    assert_allclose(
        found.distance, [0.568571184, -2.499285377], atol=1e-9 + 8 * np.finfo(dtype).eps
    )


@pytest.mark.as_shipped
@pytest.mark.parametrize("n", slow_but([3], [2, 3, 4]))
def test_random_pairs_against_a_dense_search(n, dtype, rng):
    eps = np.finfo(dtype).eps
    for ratio, reach in (3, (0, 2)), (100, (0, 0.5)):
        bodies = plant_bodies(rng, COUNT, n, dtype, ratio, reach)
        found, expected = jq.separation(*bodies.quadrics()).check(), bodies.distance(rng)
        assert found.certified.mean() >= 0.99 and np.sum(expected < 0) > COUNT / 8
        # No direction that the search has met is better, and this one is as good as it says.
        assert np.all(found.distance >= expected - eps**0.5 * abs(expected) - 30 * eps**0.83)
        own = bodies.gap(np.asarray(found.normal)[:, None])[:, 0]
        assert_allclose(found.distance, own, atol=20 * eps)
        assert np.median(abs(found.distance - expected)) < 1e-9 + 4 * eps
        assert_consistent(found, *bodies.quadrics(), tol=30 * eps**0.83)


def special_pairs(rng):
    """Equal centres, equal bodies, one within the other, needles and discs; and their distances."""
    cases = [
        ([3, 2, 1], [3, 2, 1], [0, 0, 0], -2),
        ([3, 2, 1], [0.5, 1, 3], [0, 0, 0], -3),
        ([1, 1, 1], [2, 2, 2], [0, 0, 0], -3),
        ([5, 4, 4], [0.1, 0.1, 0.1], [0.5, 0, 0], -0.1 - 4 * np.sqrt(1 - 0.25 / 9)),
        ([1, 1e-6, 1e-6], [1e-6, 1, 1e-6], [0.2, 0.3, 0.5], 0.5 - 1.93e-6),
        ([1, 1e-6, 1e-6], [1, 1e-6, 1e-6], [3, 0, 0], 1),
        ([1, 1, 1e-6], [1, 1, 1e-6], [0.5, 0, 0.25], 0.25 - 1.94e-6),
        ([1, 1, 1e-6], [1e-6, 1e-6, 1], [0, 0, 0.75], -0.25 - 1e-6),
    ]
    first, second, offsets, distances = map(np.array, zip(*cases))
    turns = np.stack([np.eye(3), rotation(rng, 3)])[:, None]
    offsets = np.sum(turns * offsets[:, None], axis=-1)
    bodies = jq.Quadric.ellipsoid(0, first, turns), jq.Quadric.ellipsoid(offsets, second, turns)
    return *bodies, np.stack([distances] * 2)


def test_special_pairs_have_a_right_value_and_a_finite_gradient(dtype, rng):
    *bodies, expected = special_pairs(rng)

    def loss(bodies):
        found = jq.separation(*bodies)
        return sum(a.sum() for a in jax.tree.leaves(found)[:4]), found

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(bodies)
    assert_allclose(found.check().distance, expected, atol=1e-7 + 30 * np.finfo(dtype).eps)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(gradient))
    assert_consistent(found, *bodies, tol=1e-8 + 100 * np.finfo(dtype).eps ** 0.83)
    # A tie goes to the positive side of the axis, whichever way the bodies are turned.
    assert_array_equal(found.normal[0, :3], [[0, 0, 1], [0, 1, 0], [1, 0, 0]])
    leaders = np.take_along_axis(
        found.normal[1, :2], abs(found.normal[1, :2]).argmax(1)[:, None], 1
    )
    assert np.all(leaders > 0)


def test_spheres_and_points_in_many_dimensions_and_any_unit(dtype, rng):
    unit, radii = 2.0 ** rng.integers(-40, 40, (2, 1)), np.array([0, 0.5, 9])
    offset = rng.normal(size=40)
    balls = jq.Quadric.sphere(offset * unit[..., None], radii * unit)
    found = jq.separation(jq.Quadric.sphere(np.zeros(40), np.array([0, 1, 2]) * unit), balls)
    tol = 100 * np.finfo(dtype).eps
    assert_allclose(found.distance / unit, [length(offset) - radii - [0, 1, 2]] * 2, atol=tol)
    assert_allclose(found.normal[0], [offset / length(offset)] * 3, atol=tol)
    assert found.certified.all()


def test_a_half_space_on_either_side(dtype):
    ellipse = jq.Quadric.ellipsoid([[0, 3], [1, 0.5]], [1, 2], [[0, -1], [1, 0]])
    floor = jq.Polytope([[0, 2]], 0)
    down, up = jq.separation(ellipse, floor), jq.separation(floor, ellipse)
    assert down.certified.all() and up.certified.all()
    assert_allclose([down.distance, up.distance], [[2, -0.5]] * 2, atol=1e-6)
    assert_allclose([-down.normal, up.normal], [[[0, 1]] * 2] * 2, atol=1e-6)
    assert_allclose([down.second_point, up.first_point], [[[0, 0], [1, 0]]] * 2, atol=1e-6)
    assert_allclose(down.first_point, [[0, 2], [1, -0.5]], atol=1e-6)


@pytest.mark.slow
def test_derivatives_apart_in_contact_and_overlapping(rng):
    bodies = plant_bodies(rng, 12, 3, np.float64, 4, (0.1, 2))
    found = jq.separation(*bodies.quadrics())
    bodies.centers[1, :4] -= (found.distance[:, None] * found.normal)[:4]

    def first_and_second(first, second):
        results, pull_back = jax.vjp(
            lambda *a: jax.tree.leaves(jq.separation(*a))[:4], first, second
        )
        return results, pull_back(results)

    (distance, *_), _ = assert_derivatives(first_and_second, *bodies.quadrics(), tol=2e-5)
    assert np.all(abs(distance[:4]) < 1e-12) and distance.min() < -0.2 < 0.2 < distance.max()


@pytest.mark.slow
def test_derivatives_with_a_sphere_and_a_half_space(rng):
    ellipsoid = jq.Quadric.ellipsoid(rng.normal(size=(6, 3)), [2, 1, 0.5], rotation(rng, 3))

    def outputs(ellipsoid, *others):
        return [jax.tree.leaves(jq.separation(a, ellipsoid))[:4] for a in others]

    others = jq.Quadric.sphere([0.0, 0, 0], 0.7), jq.Polytope([[1.0, 2, 2]], 0.5)
    assert_derivatives(outputs, ellipsoid, *others)


def test_a_skew_rotation_shears_and_a_bad_entry_harms_no_other(dtype, rng):
    bodies = plant_bodies(rng, COUNT, 3, dtype, 3, (0, 2))
    bodies.rotations[:] += 0.05 * rng.normal(size=bodies.rotations.shape)
    expected = bodies.distance(rng)
    bodies.centers[0, 0], bodies.semi_axes[1, 1], bodies.rotations[0, 2] = np.nan, -1, 0

    def total(bodies):
        found = jq.separation(*bodies.quadrics())
        return jnp.nansum(found.distance), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(bodies)
    assert found.status[:3].tolist() == [jq.Status.INVALID_SET] * 2 + [jq.Status.ILL_CONDITIONED]
    assert np.isnan(found.distance[:3]).all() and found.certified[3:].all()
    assert_allclose(found.distance[3:], expected[3:], atol=1e-7 + np.finfo(dtype).eps ** 0.5)
    assert all(np.isfinite(a).all() and not a[:, :3].any() for a in gradient)


def test_other_sets_get_an_error_that_points_to_minimize():
    ball = jq.Quadric.sphere([0, 0], 1)
    wedge, floor = jq.Polytope(np.eye(2), 1), jq.Polytope([[0, 1]], 0)
    for other in jq.Outside(ball), jq.Box(0, 1), wedge, jq.Quadric(np.eye(2), 0, -1), [1.0, 2.0]:
        with pytest.raises(TypeError, match="recipe with `minimize`"):
            jq.separation(ball, other)
    with pytest.raises(TypeError, match="At most one"):
        jq.separation(floor, floor)
    with pytest.raises(ValueError, match="one dimension"):
        jq.separation(ball, jq.Quadric.sphere([0, 0, 0], 1))
