"""Ellipsoids of any ratio and norms of any condition, against points planted in high precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from benchmarks.planted_thin import audit_thin, options, plant_thin
from tests.helpers import length, rotation

pytestmark = [pytest.mark.both_paths, pytest.mark.as_shipped]
COUNT = 192
FALSE_CLAIMS = ("infeasible success", "false EMPTY", "false lower bound", "false certificate")


def ratios_up_to(greatest, rng):
    return greatest ** rng.uniform(size=COUNT)


def solved(planted, sign, norm="plain"):
    """The solution and its faults, none of which is a false claim."""
    solution = jax.device_get(jq.solve(planted.x, planted.region(sign), **options(planted, norm)))
    faults = audit_thin(planted, solution)
    assert not [kind for kind in FALSE_CLAIMS if faults[kind].any()]
    return solution, faults["unsolved"] | faults["beyond the planted point"]


def needle(width):
    """Its tip is (0.6, 0.8)."""
    return jq.Inside(jq.Quadric.ellipsoid([0, 0], [1, width], [[0.6, -0.8], [0.8, 0.6]]))


def test_an_ellipsoid_alone_solves_at_every_ratio(dtype, rng):
    widest = 1e23 if dtype is np.float32 else 1e190
    planted = plant_thin(rng, ratios_up_to(widest, rng), 3, dtype, from_within=0.3)
    solution, has_failed = solved(planted, 0)
    assert not has_failed.any() and solution.certified.mean() > 0.98
    slack = 10 * np.finfo(dtype).eps * planted.sensitivity
    assert np.all(length(jq.project(planted.x, planted.quadric()) - solution.point) <= slack)
    distance = np.asarray(jq.signed_distance(planted.x, planted.quadric()))
    assert np.all(abs(distance - planted.distance) <= slack)


def test_beyond_the_range_of_the_dtype_it_fails_and_says_so(rng):
    with jax.enable_x64(False):
        planted = plant_thin(rng, np.geomspace(1e26, 1e33, COUNT), 3, np.float32)
        assert np.all(solved(planted, 0)[0].status == jq.Status.ILL_CONDITIONED)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sign, norm, n", [(1, "plain", 3), (1, "metric", 3), (-1, "weights", 3), (0, "weights", 34)]
)
def test_so_it_does_as_a_solid_and_in_any_norm(sign, norm, n, dtype, rng):
    ratios = ratios_up_to(np.finfo(dtype).eps ** -2, rng)[: 8 if n > 3 else None]
    planted = plant_thin(rng, ratios, n, dtype, norm=norm, from_within=(1 - sign) / 2)
    solution, has_failed = solved(planted, sign, norm)
    assert not has_failed.any() and solution.certified.mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("sign, norm, height", [(0, "plain", 4), (1, "weights", 6)])
def test_a_norm_alone_solves_at_every_condition(sign, norm, height, dtype, rng):
    """Beyond `1 / eps`, rounding makes the least singular values of a square matrix."""
    ratios = ratios_up_to((100 if height == 4 else 0.03) / np.finfo(dtype).eps, rng)
    planted = plant_thin(
        rng, ratios, 4, dtype, height=height, norm=norm, from_within=0.3 * (not sign)
    )
    solution, has_failed = solved(planted, sign, norm)
    assert not has_failed.any() and solution.certified.mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("sign, within, height", [(1, "box", 0), (1, "polytope", 3), (0, "box", 0)])
def test_an_intersection_solves_up_to_half_the_digits_and_is_never_wrong(
    sign, within, height, dtype, rng
):
    limit = 1e4 if dtype is np.float32 else 1e8
    ratios = ratios_up_to(limit**2, rng)
    planted = plant_thin(rng, ratios, 3, dtype, height=height, within=within)
    _, has_failed = solved(planted, sign)
    assert not has_failed[ratios < limit].any()


@pytest.mark.slow
def test_a_needle_in_a_box(dtype):
    for width in 1e-3, 3e-4, 1e-4 if dtype is np.float32 else 1e-8:
        assert_allclose(jq.solve([3, 4], needle(width)).check().distance, 4, rtol=1e-6)
        solution = jq.solve([0.75, 1], needle(width) & jq.Box([[-10], [1]] * np.ones(2), 10))
        assert solution.certified[0] and solution.status[1] == jq.Status.EMPTY
        assert_allclose(solution.distance[0], 0.25, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jq.AlternatingProjections(), jq.DouglasRachford()], ids=repr)
def test_a_splitting_method_stops_only_on_the_needle(method):
    with jax.enable_x64(False):
        solution = jq.solve(
            [0.75, 1], needle(1e-5) & jq.Box([[-10], [1]] * np.ones(2), 10), method=method
        )
    assert solution.success.tolist() == [True, False]
    assert length(solution.point[0]) <= 1 + 1e-5


@pytest.mark.slow
def test_a_point_of_a_thin_solid_comes_back_bit_for_bit(dtype, rng):
    turn, axes = (
        rotation(rng, 3).astype(dtype),
        np.array([1, 0.5, 300 * np.finfo(dtype).eps], dtype),
    )
    local = rng.normal(size=(4096, 3))
    x = (local / length(local)[:, None] * axes @ np.linalg.inv(np.float64(turn))).astype(dtype)
    is_within = np.sum((np.longdouble(x) @ turn / axes) ** 2, axis=1) < 1 - 1e-5
    assert is_within.sum() > 1000
    found = jq.project(x, jq.Inside(jq.Quadric.ellipsoid(0, axes, turn)))
    assert_array_equal(found[is_within], x[is_within])


@pytest.mark.slow
def test_a_disc_has_the_derivatives_of_its_rim(dtype, rng):
    """Beyond the rim, a thin ellipsoid is a circle, whose projection has a closed form."""
    x = np.array([-0.8, 0.3, 5.6], dtype)
    center, turn = np.zeros(3, dtype), np.array([[0.6, 0, -0.8], [0, 1, 0], [0.8, 0, 0.6]], dtype)

    def onto_circle(x, center, turn):
        local = (x - center) @ turn * jnp.array([1, 1, 0], dtype)
        return center + jnp.linalg.solve(turn.T, local / jnp.linalg.norm(local))

    @jax.jit
    def derivatives(width, spin):
        def arguments(x, center, spin):
            return x, center, turn @ jax.scipy.linalg.expm(spin - spin.T)

        def ours(*given):
            x, center, turn = arguments(*given)
            disc = jq.Quadric.ellipsoid(center, jnp.array([1, 1, width]), turn)
            return jnp.append(jq.project(x, disc), jq.signed_distance(x, disc))

        def theirs(*given):
            point = onto_circle(*arguments(*given))
            return jnp.append(point, jnp.linalg.norm(given[0] - point))

        modes = (jax.jacfwd, ours), (jax.jacrev, ours), (jax.jacfwd, theirs)
        return [(f(x, center, spin), mode(f, (0, 1, 2))(x, center, spin)) for mode, f in modes]

    for width in np.finfo(dtype).eps ** np.array([1, 2], dtype):
        *found, expected = derivatives(width, np.zeros((3, 3), dtype))
        for ours, theirs in zip(jax.tree.leaves(found), 2 * jax.tree.leaves(expected)):
            assert_allclose(ours, theirs, atol=200 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_skew_rotation_keeps_the_digits_of_a_thin_axis(dtype, rng):
    planted = plant_thin(rng, ratios_up_to(np.finfo(dtype).eps ** -2, rng), 3, dtype, skew=0.003)
    solution, has_failed = solved(planted, 0)
    assert not has_failed.any() and solution.certified.mean() > 0.98
