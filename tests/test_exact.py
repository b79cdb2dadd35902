"""The exact projection, against reference values and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquad as jq
from benchmarks.planted import audit, plant
from tests.helpers import (
    WGS84,
    cases_by_dimension,
    length,
    precise_distance,
    psi,
    rotation,
    slow_but,
)

pytestmark = [pytest.mark.both_paths, pytest.mark.as_shipped]
CASES = cases_by_dimension("nearest_point")


def assert_passes(cases, y):
    B, b, c, x = (cases[key] for key in "Bbcx")
    assert np.all(abs(length(y - x) - cases["distance"]) <= cases["tolerance"])
    size = np.linalg.norm(B, 2, axis=(1, 2))
    slope = length(2 * np.einsum("kij,kj->ki", B, y) + b)
    allowed = 1e-12 * (size * length(y) ** 2 + length(b) * length(y) + abs(c))
    allowed += 1e-14 * slope * length(x) + 1e-28 * size * length(x) ** 2
    assert np.all(abs(psi(B, b, c, y)) <= allowed)


@pytest.mark.parametrize("n", slow_but([3], CASES))
def test_reference_cases(n):
    cases = CASES[n]
    B, b, c, x = (cases[key] for key in "Bbcx")
    assert_passes(cases, np.asarray(jq.project(x, jq.Quadric(B, b, c))))
    alone = [jq.project(x, jq.Quadric(*rest)) for x, *rest in zip(x, B, b, c)]
    assert_passes(cases, np.array(alone))


@pytest.mark.parametrize("n", slow_but([3], CASES))
def test_reference_cases_in_float32(n):
    cases = CASES[n]
    B, b, c, x = (cases[key].astype(np.float32) for key in "Bbcx")
    with jax.enable_x64(False):
        solution = jq.solve(x, jq.Quadric(B, b, c))
    assert solution.point.dtype == np.float32
    assert solution.success.all()
    # Each tolerance is a multiple of the rounding error, which is 2**29 times that of float64.
    error = abs(length(np.asarray(solution.point) - x) - cases["distance"])
    # Rounding the matrix of a thin ellipsoid to float32 can make it another kind of surface.
    is_lost = (cases["surface"] == "thin") & (
        length(np.linalg.eigvalsh(B - cases["B"]))
        > abs(np.linalg.eigvalsh(cases["B"])).min(axis=1) / 10
    )
    assert np.all((error <= cases["tolerance"] * 2.0**29) | is_lost)


def test_deep_inside_the_earth(dtype):
    earth = jq.Quadric.ellipsoid([0, 0, 0], WGS84)
    squares = np.array(WGS84) ** 2
    for quadric in (earth, jq.Quadric(np.diag(1 / squares), 0, -1)):
        distance = jq.solve([40000, 0, 0], quadric).check().distance
        assert_allclose(distance, 6338051.241046, atol=1e-6 if dtype is np.float64 else 2, rtol=0)


def test_on_the_axis_of_an_ellipse():
    solution = jq.solve([0.3, 0], jq.Quadric.ellipsoid([0, 0], [2, 1]))
    assert_allclose(solution.distance, 0.98488578018, atol=1e-11)
    assert_allclose(solution.point, [0.4, 0.96**0.5])
    assert_allclose(solution.multiplier, -1)
    assert solution.certified and solution.lower_bound <= solution.distance


def test_far_off_centre_costs_no_digits(dtype):
    y = jq.project(np.array([1e6 + 3, 1e6 + 4], dtype), jq.Quadric.sphere([1e6, 1e6], 1))
    assert_allclose(y, [1e6 + 0.6, 1e6 + 0.8], rtol=np.finfo(dtype).eps / 2)


@pytest.mark.slow
def test_any_unit_and_any_multiple(dtype):
    exponent = 15 if dtype is np.float32 else 100
    units = 10.0 ** np.array([-exponent, -3, 0, 7, exponent])[:, None]
    factors = np.array([-1e-6, 1, 1e6])
    d = (factors / units)[..., None] * np.array([0.25, 1])
    quadric = jq.Quadric.diagonal(d, 0, -factors * units)
    distance = jq.solve(units[..., None] * np.array([0.3, 0]), quadric).check().distance
    assert_allclose(distance / units, np.full((5, 3), 0.97**0.5), rtol=8 * np.finfo(dtype).eps)


SHAPES = {
    "plane": ([0, 0, 0], [0, 0, 2], -2, [1, 2, 1]),
    "two planes": ([0, 0, 1], 0, -4, [1, 2, 2]),
    "cylinder": ([1, 1, 0], 0, -20, [2, 4, 3]),
    "cone": ([0, 1, -1], 0, 0, [1, 2.5, 2.5]),
    "doubled plane": ([0, 0, 1], [0, 0, -2], 1, [1, 2, 1]),
    "line": ([1, 1, 0], 0, 0, [0, 0, 3]),
    "point": ([-1, -2, -3], [2, 0, 0], -1, [1, 0, 0]),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.newer_jax
def test_degenerate_surfaces(name, dtype, rng):
    d, b, c, expected = SHAPES[name]
    turn, x = rotation(rng, 3), np.array([1.0, 2, 3])
    quadric = jq.Quadric(turn * d @ turn.T, turn @ np.broadcast_to(b, 3), c)
    y = jq.solve(turn @ x, quadric).check().point
    assert_allclose(y, turn @ expected, atol=100 * np.finfo(dtype).eps)


def test_ties_go_along_the_first_positive_axis():
    assert_allclose(jq.project([0.0, 0, 0], jq.Quadric.sphere([0, 0, 0], 2)), [2, 0, 0])
    assert_allclose(jq.project([0.0, 0, 0], jq.Quadric.ellipsoid(0, [3, 1, 1])), [0, 1, 0])
    assert_allclose(jq.project([0.0, -1e-200, 0], jq.Quadric.ellipsoid(0, [3, 1, 1])), [0, -1, 0])


@pytest.mark.slow
def test_a_hair_off_an_axis_and_nearly_repeated_eigenvalues(dtype):
    hairs = 10.0 ** -np.arange(0, 30, 3)
    d = np.array([[0.25, 1, 1 + gap] for gap in (0, 1e-14, 1e-7, 1e-3)], dtype)
    x = np.array([[0.3, hair, -hair / 7] for hair in hairs], dtype)
    found = jq.solve(x[:, None], jq.Quadric.diagonal(d, 0, -1)).check().distance
    expected = [[precise_distance(np.diag(v), np.zeros(3), -1, p) for v in d] for p in x]
    assert_allclose(found, expected, rtol=0, atol=16 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.optimized), 4, 10])
@pytest.mark.slow
def test_points_where_rounding_decides(n, dtype, rng):
    """On the surface the sign of Psi is noise, and on a rotated axis so is the way off it."""
    turn, axes = rotation(rng, n), np.linspace(1, 2, n)
    B, center = turn / axes**2 @ turn.T, rng.normal(size=n) / 4
    quadric = jq.Quadric(B, -2 * B @ center, center @ B @ center - 1)
    t, tol = rng.uniform(-1, 1, 2000), 100 * np.finfo(dtype).eps
    start = np.vstack([center + t[:, None] * turn[:, -1], rng.normal(size=(2000, n))])

    # Inside a loop, XLA fuses and so rounds differently.
    def again(y, _):
        solution = jq.solve(y, quadric)
        return solution.point, solution

    found = jax.device_get(jax.lax.scan(again, start.astype(dtype), length=4)[1]).check()
    assert_allclose(found.distance[0, :2000], np.sqrt(1 - t**2 / 3), atol=tol)
    assert found.distance[1:].max() < tol and found.steps[1:].max() <= 2


@pytest.mark.slow
def test_a_sphere_agrees_with_the_same_ellipsoid(dtype, rng):
    """Its closed form against the root-finder, at sizes far apart."""
    radius, eps = 10 ** rng.uniform(-12, 12, 200), np.finfo(dtype).eps
    x = rng.normal(size=(200, 3)) * (radius * 10 ** rng.uniform(-3, 6, 200))[:, None]
    x[0] = 0
    both = jq.Quadric.sphere([0, 0, 0], radius), jq.Quadric.ellipsoid(0, np.outer(radius, [1] * 3))
    for side in (lambda quadric: quadric), jq.Outside:
        found, expected = (jq.solve(x, side(quadric)).check() for quadric in both)
        assert np.all(length(found.point - expected.point) <= 16 * eps * length(found.point))
        assert_allclose(found.multiplier * radius**2, expected.multiplier, rtol=1e3 * eps)
        assert np.all(found.lower_bound <= abs(length(dtype(x)) - dtype(radius)))
        assert found.certified.all()


def test_one_coordinate():
    y = jq.project([[-5.0], [1.9], [2.1]], jq.Quadric([[1]], [-4], 3))
    assert_allclose(y, [[1], [1], [3]])


@pytest.mark.slow
def test_a_million_coordinates_take_linear_memory(rng):
    n = 1_000_000
    x, d = rng.normal(size=n), rng.uniform(1, 2, n)
    quadric = jq.Quadric.diagonal(d, 0, -1)
    compiled = jax.jit(jq.solve).lower(x, quadric).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * x.nbytes
    solution = compiled(x, quadric).check()
    assert_allclose(solution.point * (1 + solution.multiplier * d), x, rtol=1e-12)
    assert_allclose(np.sum(d * solution.point**2), 1, rtol=1e-12)


@pytest.mark.slow
def test_weights_change_the_norm(rng):
    B, b, x, weights = np.diag([1.0, -2, 3]) + 0.3, rng.normal(size=3), np.ones(3), [1, 4, 100]
    solution = jq.solve(x, jq.Quadric(B, b, -1), weights=weights)
    root = np.sqrt(weights)
    assert_allclose(
        solution.distance, precise_distance(B / np.outer(root, root), b / root, -1, x * root)
    )
    y = np.asarray(solution.point)
    assert_allclose(weights * (x - y), solution.multiplier * (B @ y + b / 2))


@pytest.mark.slow
def test_all_constructors_agree(rng):
    turn, center, axes = rotation(rng, 3), rng.normal(size=3), np.array([1.0, 2, 3])
    ellipsoid, x = jq.Quadric.ellipsoid(center, axes, turn), rng.normal(size=(20, 3))
    B = turn / axes**2 @ turn.T
    skew = np.triu(np.ones((3, 3))) - np.tril(np.ones((3, 3)))
    plain = jq.Quadric(B + skew, -2 * B @ center, center @ B @ center - 1)
    assert_allclose(ellipsoid(x), psi(B, plain.b, plain.c, x))
    assert_allclose(ellipsoid.B, B)
    assert_allclose(ellipsoid.b, plain.b)
    for other in (plain, plain.diagonalize()):
        assert_allclose(jq.project(x, other), jq.project(x, ellipsoid), atol=1e-12)


@pytest.mark.slow
def test_signed_distance(dtype, rng):
    x = rng.normal(size=(50, 3)).astype(dtype)
    expected, tol = length(x) - 1.5, 8 * np.finfo(dtype).eps
    assert_allclose(jq.signed_distance(x, jq.Quadric.sphere([0, 0, 0], 1.5)), expected, atol=tol)
    assert_allclose(jq.signed_distance(x, jq.Quadric(-np.eye(3), 0, 2.25)), -expected, atol=tol)


@pytest.mark.slow
def test_product_projects_each_block(rng):
    blocks = [
        jq.Quadric.sphere([0, 0], 1),
        jq.Quadric(np.diag([1.0, -1, 2]), 0.5, -1),
        jq.Quadric.sphere([1, 1], 2),
    ]
    x = rng.normal(size=(4, 7))
    parts = [jq.solve(part, q) for part, q in zip(np.split(x, [2, 5], axis=1), blocks)]
    for product in (jq.Product(blocks), jq.Product(blocks).diagonalize()):
        solution = jq.solve(x, product)
        assert_allclose(solution.point, jnp.hstack([part.point for part in parts]))
        assert_allclose(solution.multiplier.T, [part.multiplier for part in parts])
        assert_allclose(product(solution.point), np.zeros((4, 3)), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3, 5])
def test_double_newton_agrees_or_refuses(n):
    cases = CASES[n]
    B, b, c, x = (cases[key] for key in "Bbcx")
    solution = jq.solve(x, jq.Quadric(B, b, c), method=jq.DoubleNewton())
    solved = np.asarray(solution.success)
    assert np.all(abs(solution.distance - cases["distance"])[solved] <= cases["tolerance"][solved])
    assert np.all(solution.status[~solved] == jq.Status.UNSUPPORTED)
    assert solved[np.isin(cases["surface"], ["ellipsoid", "sphere"])].all()
    assert not solved[np.char.find(cases["surface"], "paraboloid") >= 0].any()


@pytest.mark.optimized
@pytest.mark.slow
def test_small_surfaces_far_from_the_origin_are_no_points(dtype):
    """Every coefficient is exact, and the terms of Psi are millions of times its level."""
    B, center = np.array([np.eye(2), [[2, 1], [1, 2]], [[1, 0], [0, -1]]]), np.array([600, -500])
    offset = np.array([3.0, 4])
    quadric = jq.Quadric(B, -2 * B @ center, center @ B @ center - 1)
    solution = jq.solve(center + offset, quadric).check()
    expected = [precise_distance(matrix, np.zeros(2), -1, offset) for matrix in B]
    assert_allclose(solution.distance, expected, atol=1000 * np.finfo(dtype).eps)
    assert solution.certified.all()
    assert jq.Quadric(np.eye(2), -2000, 1999999).kind() == "circle"


@pytest.mark.slow
def test_a_point_that_rounding_leaves_in_doubt_is_not_certified(dtype, rng):
    turn, center = rotation(rng, 2), np.array([700.1, 300.3])
    B = turn * [1, 2] @ turn.T
    solution = jq.solve(center + 1, jq.Quadric(B, -2 * B @ center, center @ B @ center)).check()
    assert_allclose(solution.point, center, rtol=1e-5)
    assert not solution.certified and solution.lower_bound < solution.distance


@pytest.mark.slow
def test_axes_of_any_sizes_are_right_or_say_so(rng):
    with jax.enable_x64(False):
        axes, x = np.float32(10 ** rng.uniform(-17, 17, (2, 4096, 2)))
        axes[0], x[0] = [1e5, 1e-14], [1e10, 1]
        solution = jq.solve(x, jq.Quadric.ellipsoid(0, axes))
    success = np.asarray(solution.success)
    assert_allclose(length(np.asarray(solution.point, float) / axes)[success], 1, atol=1e-4)
    assert np.all(solution.status[~success] == jq.Status.ILL_CONDITIONED)
    assert success[np.ptp(np.log10([*axes.T, *x.T]), axis=0) < 14].all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 10])
def test_planted_points_in_any_units_and_weights(n, dtype, rng):
    planted = plant(rng, 1024, n, dtype)
    planted = planted._replace(lower=-np.inf, upper=np.inf)
    solution = jq.solve(planted.x, jq.Quadric(*planted[2:5]), weights=planted.weights)
    faults, eps = audit(planted, solution), np.finfo(dtype).eps
    assert not any(faults[kind].any() for kind in faults if kind.startswith(("false", "beyond")))
    assert np.all(planted.infeasibility(solution.point)[solution.success] <= 10 * eps**0.83)
    assert np.mean(solution.success) > 0.99  # See the known limits in docs/precision.md.
