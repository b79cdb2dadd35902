"""The default method on a quadric and a box: the nearest point, and its proof."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquad as jq
from benchmarks.instances import paper_instance, stack
from tests.helpers import assert_derivatives, cases_by_dimension, length, psi

CIRCLE = jq.Quadric.sphere([0, 0], 1)
HARD = cases_by_dimension("box_hard")


@pytest.mark.parametrize("n", HARD)
def test_hard_cases_reach_the_proved_optimum(n, dtype):
    cases = HARD[n]
    region = jq.Quadric(*(cases[key] for key in "Bbc")) & jq.Box(cases["lower"], cases["upper"])
    solution = jq.solve(cases["x"], region).check()
    assert_allclose(solution.distance, cases["distance"], rtol=2e-4)
    assert np.all(solution.lower_bound <= cases["distance"] * (1 + 1e-4))


def brute_force(instance):
    """The least distance over a fine sampling of a conic in a box, with its ends on the sides."""
    x, B, b, c, lower, upper = instance
    points = []
    for i, j in ((0, 1), (1, 0)):
        s = np.linspace(lower[i], upper[i], 20001)
        linear, constant = 2 * B[i, j] * s + b[j], B[i, i] * s**2 + b[i] * s + c
        for sign in (1, -1):
            t = (-linear + sign * np.emath.sqrt(linear**2 - 4 * B[j, j] * constant)) / (2 * B[j, j])
            keep = (t.imag == 0) & (lower[j] <= t.real) & (t.real <= upper[j])
            points.append(np.stack([s, t.real], axis=1)[keep][:, [i, j]])
    return length(np.concatenate(points) - x).min()


def test_proofs_agree_with_brute_force_at_every_scale(dtype, rng):
    kinds = [(k, s) for k in ("ellipsoid", "hyperboloid") for s in ("inside", "far")]
    instances = [paper_instance(rng, 2, *kind) for kind in kinds * 40]
    best = np.array([brute_force(instance) for instance in instances])
    x, B, b, c, lower, upper = stack(instances)
    slack = 1e-6 if dtype is np.float64 else 1e-3
    for unit in (1e-6, 1, 1e7):
        region = jq.Quadric(B, b * unit, c * unit**2) & jq.Box(lower * unit, upper * unit)
        solution = jq.solve(x * unit, region).check()
        assert np.all(solution.lower_bound / unit <= best * (1 + slack / 100))
        assert_allclose(solution.distance / unit, best, rtol=slack, atol=1e-5)
        assert np.mean(solution.certified) >= 0.9


@pytest.mark.parametrize("n", [10, 60])
def test_random_instances_end_at_kkt_points(n, rng):
    kinds = [(k, s) for k in ("ellipsoid", "hyperboloid") for s in ("inside", "outside")]
    batch = stack([paper_instance(rng, n, *kind) for kind in kinds * 15])
    weights = rng.uniform(0.5, 2, n)
    solution = jq.solve(batch.x, batch.region(), weights=weights).check()
    y, mu = np.asarray(solution.point), np.asarray(solution.multiplier)[:, None]
    slope = weights * (y - batch.x) + mu * (np.einsum("kij,kj->ki", batch.B, y) + batch.b / 2)
    assert_allclose(np.clip(y - slope, batch.lower, batch.upper), y, atol=1e-9)
    assert abs(psi(batch.B, batch.b, batch.c, y)).max() < 1e-10
    assert np.mean(solution.certified) >= 0.9


def test_closed_forms_on_a_circle(dtype):
    inf = np.inf
    problems = [
        ([3, 4], [-inf, -inf], [inf, inf], [0.6, 0.8]),
        ([0, 2], [0.8, -inf], [inf, inf], [0.8, 0.6]),
        ([0, 1e4], [0.8, 0], [1, 1], [0.8, 0.6]),
        ([0, -2], [0.6, -1], [0.6, 1], [0.6, -0.8]),
        ([5, 5], [1, 0], [1, 0], [1, 0]),
        ([0.6, 0.8], [0, 0], [1, 1], [0.6, 0.8]),
        ([-0.5, 0.1], [-0.7, -0.6], [1, 0.6], [0.8, 0.6]),
    ]
    x, lower, upper, expected = (np.array(column, dtype) for column in zip(*problems))
    solution = jq.solve(x, CIRCLE & jq.Box(lower, upper)).check()
    assert_allclose(solution.point, expected, atol=1e-12 if dtype is np.float64 else 1e-5)

    lower, upper = [[2, 2], [-0.5, -0.5], [1.01, -inf]], [[3, 3], [0.5, 0.5], [inf, inf]]
    lower, upper = (np.resize(np.array(a, dtype), x.shape) for a in (lower, upper))
    assert np.all(jq.solve(x, CIRCLE & jq.Box(lower, upper)).status == jq.Status.EMPTY)


@pytest.mark.parametrize("number", [160, 2335])
def test_a_feasible_sliver_in_a_far_corner_is_found(number):
    rng = np.random.default_rng(4)
    instance = [paper_instance(rng, 4, "hyperboloid") for _ in range(number + 1)][-1]
    assert instance.deviation(jq.solve(instance.x, instance.region()).check().point) < 1e-12


def test_out_of_steps_is_not_empty():
    solution = jq.solve([-0.5, 0.1], CIRCLE & jq.Box([-0.7, -0.6], [1, 0.6]), max_steps=2)
    assert solution.status == jq.Status.MAX_STEPS and not solution.certified


def test_degenerate_quadrics_in_a_box():
    d, b, c, x, expected = zip(
        ([0, 0], [1, 1], -1, [2, 0], [0.8, 0.2]),
        ([1, -1], [0, 0], 0, [2, 1], [0.8, 0.8]),
        ([1, 0], [0, -1], 0, [2, 2], [0.8, 0.64]),
        ([1, 0], [0, 0], 0, [2, 0.5], [0, 0.5]),
        ([1, 1], [0, 0], 0, [2, 5], [0, 0]),
    )
    solution = jq.solve(x, jq.Quadric.diagonal(d, b, c) & jq.Box(-1, [0.8, 1])).check()
    assert_allclose(solution.point, expected, atol=1e-7)


def test_a_flat_cut_by_a_bound_is_right_or_says_so():
    """Such a point has no multiplier."""
    solution = jq.solve([2, 5], jq.Quadric.diagonal([1, 0], 0, 0) & jq.Box(-1, 1))
    assert solution.status in (jq.Status.SUCCESS, jq.Status.MAX_STEPS)
    assert_allclose(solution.point, [0, 1], atol=1e-3)


def test_a_diagonal_quadric_stays_linear_in_n(rng):
    n = 100_000
    x, d = rng.normal(size=n), rng.uniform(1, 2, n)
    region = jq.Quadric.diagonal(d, 0, -n / 4) & jq.Box(-0.5, 0.5)
    solution = jq.solve(x, region).check()
    assert solution.certified
    assert_allclose(solution.point, np.clip(x / (1 + solution.multiplier * d), -0.5, 0.5))


def test_derivatives_in_everything(rng):
    batch = stack([paper_instance(rng, 4, "hyperboloid", "outside") for _ in range(6)])

    def outputs(x, region, weights):
        solution = jq.solve(x, region, weights=weights)
        return solution.point, solution.distance, solution.multiplier

    assert_derivatives(outputs, batch.x, batch.region(), rng.uniform(1, 2, 4), tol=1e-5)


def test_gradients_stay_finite_beside_infinite_bounds_and_failures():
    def loss(x, radius, lower):
        y = jq.project(x, jq.Quadric.sphere([0, 0], radius) & jq.Box(lower, jnp.inf))
        return jnp.sum(jnp.where(jnp.isnan(y), 0, y)[:, 1])

    x, lower = np.array([[0, 2], [np.nan, 0], [0, 2]]), np.array([[0.8, -np.inf]] * 2 + [[2, 2]])
    dx, dradius, dlower = jax.jit(jax.grad(loss, (0, 1, 2)))(x, 1.0, lower)
    assert_allclose(dx, np.zeros((3, 2)), atol=1e-9)
    assert_allclose(dradius, 1 / 0.6)
    assert_allclose(dlower, [[-0.8 / 0.6, 0], [0, 0], [0, 0]])
