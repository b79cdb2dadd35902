"""`Quadric.from_norm`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxquad as jq
from jaxquad._linalg import svd_by_eigh
from tests.helpers import (
    assert_derivatives,
    length,
    rotation,
)

pytestmark = pytest.mark.slow


def nearest(x, A, y, radius):
    """Tikhonov's path, in the singular vectors of A."""
    left, values, right = np.linalg.svd(np.float64(A), full_matrices=False)
    parts = left.T @ (np.float64(A) @ x - y)

    def at(log_mu):
        return x - right.T @ (parts * values / (values**2 + np.exp(-log_mu)))

    return at(brentq(lambda t: length(A @ at(t) - y) - radius, -50, 50, xtol=1e-14))


@pytest.mark.both_paths
def test_it_keeps_the_digits_that_squaring_loses(dtype):
    solid = jq.Inside(jq.Quadric.from_norm([[1, 0.999], [0.999, 1]], [1, 1], 1e-4))
    for region in solid, solid & jq.Box(0, 1):
        assert_allclose(jq.solve([0, 1], region).check().point, [0.429539, 0.570961], atol=1e-5)


@pytest.mark.both_paths
@pytest.mark.parametrize("height", [2, 4, 9])
def test_any_shape_and_rank(height, dtype, rng):
    """Where A is ill-conditioned and `y` noisy, the centre is far beyond the answer."""
    count, rank = 32, min(height, 4)
    values = 10.0 ** (-np.linspace(0, 1, rank) * rng.uniform(0, 5, (count, 1)))
    values[::2, -1] = 0
    left, right = ([rotation(rng, n)[:, :rank] for _ in range(count)] for n in (height, 4))
    A, truth = left * values[:, None] @ np.array(right).mT, rng.normal(size=(count, 4))
    noise = rng.normal(size=(count, height)) / 1000
    x, y = truth + 1 + np.array(right)[..., 0] * 4, (A @ truth[..., None])[..., 0] + noise
    x, A, y, radius = (a.astype(dtype) for a in (x, A, y, 1.2 * length(noise)))
    expected, quadric = list(map(nearest, x, A, y, radius)), jq.Quadric.from_norm(A, y, radius)
    for region in quadric, jq.Inside(quadric) & jq.Box(-20, 20):
        found = jq.solve(x, region).check().point
        assert_allclose(found, expected, atol=max(2e4 * np.finfo(dtype).eps, 1e-9))


@pytest.mark.both_paths
def test_a_radius_of_zero_and_a_fit_that_cannot_be_met(dtype, rng):
    A, on, x = rng.normal(size=(16, 3, 4)), rng.normal(size=(16, 4, 1)), rng.normal(size=(16, 4))
    A[:, 2] = A[:, 0] / 4
    y = (A @ on)[..., 0] + np.outer(np.arange(16) % 2, [0, 0, 1])
    expected = x - (np.linalg.pinv(A[:, :2]) @ A[:, :2] @ (x[..., None] - on))[..., 0]
    solid = jq.Inside(jq.Quadric.from_norm(A, y, 0))
    for region in solid, solid & jq.Box(-20, 20):
        solution = jq.solve(x, region)
        assert solution.status.tolist() == [0, jq.Status.EMPTY] * 8
        assert_allclose(solution.point[::2], expected[::2], atol=100 * np.finfo(dtype).eps ** 0.83)


def test_it_is_a_quadric_like_the_others(rng):
    A, y, x = rng.normal(size=(5, 3)), rng.normal(size=5), rng.normal(size=(7, 3)) * 3
    quadric, plain = jq.Quadric.from_norm(A, y, 3), jq.Quadric(A.T @ A, -2 * y @ A, y @ y - 9)
    assert_allclose(quadric(x), plain(x))
    for name in "Bbc":
        assert_allclose(getattr(quadric, name), getattr(plain, name))
    for name in ("center", "semi_axes"):
        assert_allclose(*(getattr(q.to_ellipsoid(), name) for q in (quadric, plain)))
    assert quadric.kind() == "ellipsoid"
    assert jq.Quadric.from_norm(A[:2], 0, 1).kind() == "elliptic cylinder"


def test_in_a_metric_and_as_a_surface_in_a_box(rng):
    A, y, x = rng.normal(size=(5, 3)), rng.normal(size=5), rng.normal(size=(7, 3))
    both = jq.Quadric.from_norm(A, y, 3), jq.Quadric(A.T @ A, -2 * y @ A, y @ y - 9)
    assert_allclose(*(jq.signed_distance(x, q, metric=np.eye(3) + 0.5) for q in both))
    found = jq.solve(x, both[0] & jq.Box(-20, 20)).check().point
    assert_allclose(found, jq.project(x, both[1]), atol=1e-10)


@pytest.mark.parametrize("height", [2, 5])
def test_derivatives_in_all_three(height, rng):
    def project(x, A, y, radius):
        return jq.project(x, jq.Quadric.from_norm(A, y, radius))

    A = rng.normal(size=(height, 3))
    assert_derivatives(project, 3 * rng.normal(size=(6, 3)), A, A @ [4, 0, 1] + 0.1, 0.8)


@pytest.mark.parametrize("shape, rank", [((6, 4), 4), ((6, 4), 2), ((3, 5), 3)])
def test_the_singular_values_that_an_accelerator_gets(shape, rank, rng):
    A = (
        rng.normal(size=(shape[0], rank))
        * np.geomspace(1, 1e-9, rank)
        @ rng.normal(size=(rank, shape[1]))
    )
    left, values, right = jax.jit(svd_by_eigh)(A)
    assert_allclose(values, np.linalg.svd(A, compute_uv=False), atol=1e-14)
    assert_allclose(left * values @ right, A, atol=1e-14)
    assert_allclose([left.T @ left, right @ right.T], [np.eye(min(shape))] * 2, atol=1e-14)


@pytest.mark.both_paths
@pytest.mark.as_shipped
def test_a_radius_that_just_reaches_leaves_a_line(dtype):
    line = jq.Quadric.from_norm([[1, 0], [0, 0]], [0, 2], 2)
    box = jq.Box([0, 0], [0, 1])
    for region in line, line & box, jq.Inside(line) & box:
        solution = jq.solve([[0, 0], [3, 0.5]], region).check()
        assert_allclose(solution.point, [[0, 0], [0, 0.5]], atol=1e-7)
        assert solution.certified[0] and np.all(solution.lower_bound <= np.array([0, 3]))


@pytest.mark.both_paths
@pytest.mark.as_shipped
def test_a_radius_below_the_least_residual_is_empty(dtype):
    A, y = np.vander(np.arange(2000, 2006), 3), np.array([10, 12, 11, 15, 14, 19])
    least = np.sqrt(np.polyfit(np.arange(6), y, 2, full=True)[1][0])
    fit = jq.Quadric.from_norm(A, y, np.array([2.5, 1.02 * least]))
    for region in fit, jq.Inside(fit) & jq.Box(None, None):
        status = jq.solve(np.zeros(3), region).status
        assert status[0] == jq.Status.EMPTY and status[1] != jq.Status.EMPTY


@pytest.mark.both_paths
@pytest.mark.as_shipped
def test_a_nearly_singular_direction_is_not_a_level_one():
    """The set is a short needle around (1, 2), along (1, -1)."""
    needle = jq.Quadric.from_norm([[1, 1], [1, 1 + 2**-26]], [3, 3 + 2**-25], 1e-9)
    half_length = 1e-9 * 2**26.5
    solution = jq.solve([0, 0], jq.Inside(needle) & jq.Box(0, None)).check()
    assert_allclose(solution.point, [1 + half_length, 2 - half_length], rtol=1e-6)


@pytest.mark.both_paths
@pytest.mark.parametrize("side, box", [(jq.Inside, None), (jq.Inside, 5), (None, 5)])
def test_a_flat_turns_with_its_matrix(side, box, dtype):
    def project(t):
        line = jq.Quadric.from_norm(jnp.stack([1, t])[None], [0], 0)
        region = side(line) if side else line
        return jq.project([1, 1], region & jq.Box(-box, box) if box else region)

    slope = jax.jit(jax.jacrev(project))(dtype(0))
    assert_allclose(slope, [-1, -1], rtol=10 * np.finfo(dtype).eps ** 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [12, 40])
def test_a_wide_matrix_keeps_its_small_singular_values(columns, rng):
    """In float32, against the secular equation of the same numbers in float64."""
    left, right = (np.linalg.qr(rng.normal(size=(k, 3))).Q for k in (3, columns))
    A, x = np.float32(left * [1e6, 1e3, 1] @ right.T), np.float32(rng.normal(size=(8, columns)))
    _, values, rows = np.linalg.svd(np.float64(A), full_matrices=False)

    def nearest(x):
        def shrunk(mu):
            return rows @ x / (1 + mu * values**2)

        mu = scipy.optimize.brentq(lambda mu: np.linalg.norm(values * shrunk(mu)) - 0.01, 0, 1e9)
        return x + (shrunk(mu) - rows @ x) @ rows

    with jax.enable_x64(False):
        solution = jq.solve(x, jq.Inside(jq.Quadric.from_norm(A, 0, 0.01))).check()
    assert_allclose(solution.point, [nearest(point) for point in x], atol=2e-5)
