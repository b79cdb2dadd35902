"""Distances in a full metric, and reading the axes off an ellipsoid."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxquad as jq
from tests.helpers import assert_derivatives, precise_distance, psi, rotation

pytestmark = pytest.mark.slow
CIRCLE, W = jq.Quadric.sphere([0, 0], 1), np.array([[2.0, 1], [1, 2]])


def test_on_the_circle(dtype):
    assert_allclose(jq.project([1, 2], CIRCLE, metric=W), [0.585646, 0.810567], atol=1e-6)
    move = np.array([1 - 0.585646, 2 - 0.810567])
    assert_allclose(
        jq.signed_distance([1, 2], CIRCLE, metric=W), (move @ W @ move) ** 0.5, atol=1e-5
    )


def test_matches_high_precision_whatever_the_condition(dtype, rng):
    turns, B = np.array([rotation(rng, 3) for _ in range(12)]), rng.normal(size=(12, 3, 3))
    scales = np.geomspace(1, 1e4, 12)[:, None] ** [-0.5, 0, 0.5]
    x, B, metric = (
        a.astype(dtype)
        for a in (
            rng.normal(size=(12, 3)),
            B + B.mT + np.eye(3),
            turns * scales[:, None] @ turns.mT,
        )
    )
    solution = jq.solve(x, jq.Quadric(B, 0, -1), metric=metric).check()
    factors = np.linalg.cholesky((metric + metric.mT.astype(float)) / 2)
    inverses = np.linalg.inv(factors)
    expected = [
        precise_distance(T @ M @ T.T, np.zeros(3), -1, p @ L)
        for T, M, p, L in zip(inverses, B, x, factors)
    ]
    y, eps = solution.point, np.finfo(dtype).eps
    assert_allclose(solution.distance, expected, rtol=1e4 * eps)
    assert np.all(abs(psi(B, 0, -1, y)) <= 4 * eps**0.83 * psi(abs(B), 0, 1, abs(y)))


def test_a_matrix_that_is_not_positive_definite_fails_alone(dtype):
    metrics = np.array([W, [[1, 2], [2, 1]], [[1, 1], [1, 1]], -W, W * np.nan])
    assert (
        jq.solve([1, 2], CIRCLE, metric=metrics).status.tolist()
        == [0] + [jq.Status.INVALID_WEIGHTS] * 4
    )


def test_derivatives_in_the_metric_to_second_order():
    def loss(x, metric):
        solution = jq.solve(x, CIRCLE, metric=metric)
        return solution.point @ np.array([1, 3]) + solution.distance + solution.multiplier

    assert_derivatives(jax.value_and_grad(loss, (0, 1)), np.array([1.0, 2]), W)


def test_a_shared_metric_is_not_factorized_for_each_point():
    text = jax.jit(jq.project).lower(np.ones((777, 2)), CIRCLE, metric=W).compile().as_text()
    calls = [line for line in text.splitlines() if 'target="lapack_dpotrf' in line]
    assert calls and not any("[777," in call for call in calls)


def test_symmetric_weights_stay_a_batch_and_warn():
    with pytest.warns(UserWarning, match="`metric`"):
        assert jq.project([1, 2], CIRCLE, weights=W).shape == (2, 2)


PAIR = jq.Quadric.sphere([0], 1)
REGIONS = {
    "box": (jq.Box(0, 0.7), lambda y: y[:0], lambda y: np.r_[y, 0.7 - y]),
    "polytope": (jq.Polytope([[1, 1, 1]], 1), lambda y: y[:0], lambda y: 1 - y.sum()),
    "product": (
        jq.Product([CIRCLE, PAIR]),
        lambda y: [y[:2] @ y[:2] - 1, y[2] ** 2 - 1],
        lambda y: 1,
    ),
    "ball in a box": (
        jq.Inside(jq.Quadric.sphere([0, 0, 0], 1)) & jq.Box(0, 0.7),
        lambda y: y[:0],
        lambda y: np.r_[y, 0.7 - y, 1 - y @ y],
    ),
}


@pytest.mark.parametrize("name", REGIONS)
def test_every_region_matches_slsqp(name, rng):
    (region, equalities, inequalities), A = REGIONS[name], rng.normal(size=(3, 3))
    x, metric = np.array([1.0, 2, 1.5]), A @ A.T + np.eye(3)
    constraints = [{"type": "eq", "fun": equalities}, {"type": "ineq", "fun": inequalities}]
    best = minimize(lambda y: (y - x) @ metric @ (y - x), x / 3, constraints=constraints, tol=1e-13)

    def distance_and_point(x, metric):
        solution = jq.solve(x, region, metric=metric)
        return solution.distance, solution.point

    value = assert_derivatives(distance_and_point, x, metric, tol=1e-5)
    assert_allclose(value[1], best.x, atol=1e-5)


def test_a_splitting_method_projects_in_the_metric():
    region = CIRCLE & jq.Box([[0, 0], [0.8, 0]], 3)
    y = jq.solve([1, 2], region, metric=W, method=jq.AlternatingProjections()).check().point
    assert_allclose(y, [[0.585646, 0.810567], [0.8, 0.6]], atol=1e-6)


def test_to_ellipsoid_reads_the_geometry(dtype, rng):
    turn, center, axes = rotation(rng, 3), rng.normal(size=3), np.array([3, 2, 0.5])
    B = turn / axes**2 @ turn.T
    factors = np.array([1e-3, -7])
    quadric = jq.Quadric(
        factors[:, None, None] * B,
        -2 * factors[:, None] * (B @ center),
        factors * (center @ B @ center - 1),
    )
    found, tol = quadric.to_ellipsoid(), 300 * np.finfo(dtype).eps
    assert_allclose(found.center, [center] * 2, atol=tol)
    assert_allclose(found.semi_axes, [axes] * 2, rtol=tol)
    assert_allclose(abs(turn.T @ found.rotation), [np.eye(3)] * 2, atol=tol)
    assert_allclose(np.linalg.det(found.rotation), 1, rtol=tol)
    assert_allclose(jq.Quadric.diagonal([4, 1], [-8, 0], 0).to_ellipsoid().semi_axes, [1, 2])
    assert_allclose(CIRCLE.to_ellipsoid().semi_axes, [1, 1])


def test_to_ellipsoid_names_any_other_surface():
    quadric = jq.Quadric([np.eye(2), np.diag([1, -1])], 0, -1)
    with pytest.raises(ValueError, match=r"entry \[1\].*hyperbola"):
        quadric.to_ellipsoid()
    status = jax.jit(lambda q: jq.solve([1, 2], q.to_ellipsoid()).status)(quadric)
    assert status.tolist() == [0, jq.Status.INVALID_SET]


def test_derivatives_of_the_geometry():
    B = np.array([[2, 0.3, 0], [0.3, 1, 0.2], [0, 0.2, 3]])
    assert_derivatives(lambda *args: jq.Quadric(*args).to_ellipsoid(), B, B[0], -1.0)
