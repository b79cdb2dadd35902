"""The default method on a quadric and a box: the nearest point, and its proof."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquad as jq
from benchmarks.instances import paper_instance, stack
from benchmarks.planted import Planted, audit, plant
from tests.helpers import (
    Diagonal,
    assert_derivatives,
    cases_by_dimension,
    length,
    linearized,
    onto_cone,
    psi,
    slow_but,
    solve_in_box,
)

CIRCLE = jq.Quadric.sphere([0, 0], 1)
HARD = cases_by_dimension("box_hard")


@pytest.mark.parametrize("n", slow_but([2, 3], HARD))
def test_hard_cases_reach_the_proved_optimum(n, dtype):
    cases = HARD[n]
    solution = solve_in_box(*(cases[key] for key in ("x", *"Bbc", "lower", "upper"))).check()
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
        solution = solve_in_box(
            x * unit, B, b * unit, c * unit**2, lower * unit, upper * unit
        ).check()
        assert np.all(solution.lower_bound / unit <= best * (1 + slack / 100))
        assert_allclose(solution.distance / unit, best, rtol=slack, atol=1e-5)
        assert solution.certified.all()


@pytest.mark.parametrize("n", [6, 60])
@pytest.mark.slow
def test_random_instances_end_at_kkt_points(n, rng):
    kinds = [(k, s) for k in ("ellipsoid", "hyperboloid") for s in ("inside", "outside")]
    batch = stack([paper_instance(rng, n, *kind) for kind in kinds * 15])
    weights = rng.uniform(0.5, 2, n)
    solution = solve_in_box(*batch, weights).check()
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
    solution = solve_in_box(x, np.eye(2), 0, -1, lower, upper).check()
    assert_allclose(solution.point, expected, atol=1e-12 if dtype is np.float64 else 1e-5)

    lower, upper = [[2, 2], [-0.5, -0.5], [1.01, -inf]], [[3, 3], [0.5, 0.5], [inf, inf]]
    lower, upper = (np.resize(np.array(a, dtype), x.shape) for a in (lower, upper))
    assert np.all(solve_in_box(x, np.eye(2), 0, -1, lower, upper).status == jq.Status.EMPTY)


@pytest.mark.parametrize("number", [160, 2335])
@pytest.mark.slow
def test_a_feasible_sliver_in_a_far_corner_is_found(number):
    rng = np.random.default_rng(4)
    instance = [paper_instance(rng, 4, "hyperboloid") for _ in range(number + 1)][-1]
    assert instance.deviation(solve_in_box(*stack([instance])).check().point[0]) < 1e-12


@pytest.mark.slow
def test_out_of_steps_is_not_empty():
    solution = jq.solve([-0.5, 0.1], CIRCLE & jq.Box([-0.7, -0.6], [1, 0.6]), max_steps=2)
    assert solution.status == jq.Status.MAX_STEPS and not solution.certified


@pytest.mark.slow
def test_degenerate_quadrics_in_a_box():
    d, b, c, x, expected = zip(
        ([0, 0], [1, 1], -1, [2, 0], [0.8, 0.2]),
        ([1, -1], [0, 0], 0, [2, 1], [0.8, 0.8]),
        ([1, 0], [0, -1], 0, [2, 2], [0.8, 0.64]),
        ([1, 0], [0, 0], 0, [2, 0.5], [0, 0.5]),
        ([1, 1], [0, 0], 0, [2, 5], [0, 0]),
    )
    solution = solve_in_box(x, Diagonal(d), b, c, -1, [0.8, 1]).check()
    assert_allclose(solution.point, expected, atol=1e-7)


def test_awkward_units(dtype):
    (cases,) = cases_by_dimension("awkward_units").values()
    data = [cases[key].astype(dtype) for key in ("x", "weights", *"Bbc", "lower", "upper")]
    problems = Planted(*data, None, None, cases["point"], None, cases["blur"])
    solution = solve_in_box(problems.x, *data[2:], problems.weights).check()
    eps = np.finfo(dtype).eps
    assert np.all(problems.infeasibility(solution.point) <= 10 * eps**0.83)
    error = abs(problems.distance_to(solution.point) - cases["distance"])
    assert np.all(error <= eps**0.5 * cases["distance"] + 10 * eps**0.83 * cases["blur"])


@pytest.mark.parametrize("n", slow_but([3], [3, 6]))
def test_planted_points_in_any_units_and_weights(n, dtype, rng):
    p = plant(rng, 1024, n, dtype)
    solution = solve_in_box(p.x, p.B, p.b, p.c, p.lower, p.upper, p.weights)
    assert not [fault for fault, where in audit(p, solution).items() if where.any()]
    assert np.mean(solution.certified[p.is_optimal]) > 0.98


def test_mixed_units_and_weights_in_closed_form(dtype):
    B = [[[-1, 0, 1e-4], [0, 0, 0], [0, 0, 0]], [[2, 0, 1], [0, 1, -2], [0, 0, -1]]]
    b, c, upper = [[0, 0, 1e-4], [-1, -1, 1]], [-1, 1.25], [[2, 2, 2e4], [2, 2, 2]]
    x, weights = [[-1, 2, -1e4], [-2, -2, -1]], [[1, 1, 1], [1, 1e4, 1e8]]
    solution = solve_in_box(x, B, b, c, 0, upper, weights).check()
    assert_allclose(solution.distance[0], 1e4 * (8**0.5 - 1), rtol=1e-6)
    assert abs(psi(np.array(B), np.array(b), c, solution.point)).max() < 1e-5


def test_a_small_circle_far_from_the_origin_in_a_box(dtype):
    solution = solve_in_box([[1000, 1002]], np.eye(2), -2000, 1999999, [1000.8, 0], 2000).check()
    assert_allclose(solution.point - 1000, [[0.8, 0.6]], atol=2e3 * np.finfo(dtype).eps)
    assert solution.certified


# A diagonal quadric has singular points of its own kind: bounds hold them, and not rows.
each_storage = pytest.mark.parametrize(
    "store", [np.diag, pytest.param(Diagonal, marks=pytest.mark.slow)]
)


@each_storage
@pytest.mark.parametrize("apex", [(0, 0, 0), (1, 2, 3)])
def test_at_and_near_an_apex(store, apex, dtype, rng):
    x, apex, d = rng.normal(size=(128, 3)), np.array(apex), np.array([1, 1, -0.25])
    x[64:, 2] = -length(x[64:, :2]) / 2 * (1 + rng.normal(size=64) * np.geomspace(1e-3, 0.1, 64))
    x[:2] = [1, 1, -0.71], [1.304, 0.947, -0.704]
    lower = [-np.inf, -np.inf, apex[2]]
    solution = solve_in_box(x + apex, store(d), -2 * d * apex, d @ apex**2, lower, np.inf).check()
    assert_allclose(
        solution.point - apex, onto_cone(x, 0.5), atol=1e-7 if dtype is np.float64 else 1e-4
    )
    assert np.all(solution.point[0] == apex)


@each_storage
def test_sets_that_only_touch(store, dtype, rng):
    x = 2 * rng.normal(size=(30, 3))
    solution = solve_in_box(x, store(np.ones(3)), 0, -1, [1, -1, -1], [2, 1, 1]).check()
    assert np.all(solution.point == [1, 0, 0])


@each_storage
@pytest.mark.parametrize("d", [(1, 0, 0), (1, 2, 0), (-1, -1, -1)])
def test_flats_cut_by_a_bound(store, d, dtype, rng):
    x, d = 2 * rng.normal(size=(30, 3)), np.array(d)
    solution = solve_in_box(x, store(d), -d, d.sum() / 4, -1, 1).check()
    assert_allclose(solution.point, np.where(d == 0, np.clip(x, -1, 1), 0.5), atol=1e-6)
    assert solution.certified.all()
    assert np.all(solve_in_box(x, store(d), -d, d.sum() / 4, -1, 0).status == jq.Status.EMPTY)


@pytest.mark.parametrize("is_exact", [True, False])
def test_oblique_lines_cut_by_a_bound(is_exact, dtype, rng):
    """Rounded coefficients fix a line only to the square root of their error."""
    x, direction = 2 * rng.normal(size=(2, 60, 3))
    direction = np.ceil(2 * abs(direction)) * np.sign(direction) if is_exact else direction
    squares, eps = np.sum(direction**2, axis=1), np.finfo(dtype).eps
    B = squares[:, None, None] * np.eye(3) - direction[:, None] * direction[..., None]
    reach = 1 / abs(direction).max(1)
    # These further points would be only just beyond the bound, which then hardly pushes back.
    free = np.sum(x * direction, axis=1) / squares
    shift = reach * (1 + eps**0.5 * rng.uniform(2, 20, 60)) - free
    x, free = np.vstack([x, x + shift[:, None] * direction]), np.hstack([free, free + shift])
    B, direction, reach = (np.concatenate([a, a]) for a in (B, direction, reach))
    along = np.clip(free, -reach, reach)
    solution = solve_in_box(x, B, 0, 0, -1, 1).check()
    assert_allclose(
        solution.point, along[:, None] * direction, atol=300 * eps if is_exact else 4 * eps**0.5
    )
    assert solution.certified.all() or not is_exact


@pytest.mark.slow
def test_a_flat_is_proved_whatever_sign_the_first_multiplier_has(rng):
    """About one first descent in 400 ends with the wrong one."""
    x, direction = 2 * rng.normal(size=(2048, 3)), rng.integers(1, 8, (2048, 3, 1))
    B = np.sum(direction**2, axis=1, keepdims=True) * np.eye(3) - direction * direction.mT
    assert solve_in_box(x, B, 0, 0, -1, 1).certified.all()


@pytest.mark.slow
def test_the_sphere_in_an_orthant_from_the_opposite_one(dtype, rng):
    # Only float32 has trouble telling the axes of a long vector apart.
    x = -rng.uniform(0.01, 1, 3072 if dtype is np.float32 else 3)
    sphere, order = jq.Quadric.sphere(0 * x, 1.0), np.argsort(-x)
    for upper, best in ((np.inf, [1, 0]), (0.8, [0.8, 0.6])):
        if dtype is np.float32:
            y = np.asarray(jq.solve(x, sphere & jq.Box(0.0, upper)).check().point)
        else:
            (y,) = solve_in_box([x], Diagonal(np.ones(3)), 0, -1, 0, upper).check().point
        # The order of the two nearest axes changes the distance by less than float32 resolves.
        assert_allclose(np.sort(y[order[:2]])[::-1], best, atol=1e-6)
        assert np.all(y[order[2:]] == 0)


@pytest.mark.slow
def test_gradients_at_an_apex_and_at_a_tie(dtype):
    cone, sphere = (
        jq.Quadric.diagonal([1] * 7 + [last], 0, c) & jq.Box(0, 0.8)
        for last, c in ((-1, 0), (1, -1))
    )
    x = np.array([[0.1] * 7 + [-5], [-1] * 8, [0] * 8], dtype)
    jacobians = jax.jit(jax.vmap(jax.jacrev(jq.project), (0, None)))
    at_apex, at_tie = jacobians(x, cone), jacobians(x, sphere)
    assert np.all(at_apex[:2] == 0) and np.isfinite(at_apex).all()
    assert abs(at_tie[2]).max() < 1e-2


def test_a_diagonal_quadric_stays_linear_in_n(rng):
    n = 100_000
    x, d = rng.normal(size=n), rng.uniform(1, 2, n)
    region = jq.Quadric.diagonal(d, 0, -n / 4) & jq.Box(-0.5, 0.5)
    solution = jq.solve(x, region).check()
    assert solution.certified
    assert_allclose(solution.point, np.clip(x / (1 + solution.multiplier * d), -0.5, 0.5))


def outputs(x, B, b, c, lower, upper, weights):
    """The tests of derivatives share its program: 24 problems in three coordinates."""
    solution = jq.solve(x, jq.Quadric(B, b, c) & jq.Box(lower, upper), weights=weights)
    return solution.point, solution.distance, solution.multiplier


def in_shape(*args):
    shapes = [(24, 3), (24, 3, 3), (24, 3), (24,), (24, 3), (24, 3), (3,)]
    return tuple(np.array(np.broadcast_to(a, shape), float) for a, shape in zip(args, shapes))


@pytest.mark.slow
def test_derivatives_in_everything(rng):
    batch = stack([paper_instance(rng, 3, "hyperboloid", "outside") for _ in range(24)])
    assert_derivatives(outputs, *in_shape(*batch, rng.uniform(1, 2, 3)), tol=1e-5)


@pytest.mark.slow
def test_derivatives_on_crossing_planes_and_on_an_oblique_line(rng):
    crossing, line = [[0, 1, 0], [0, 0, 0], [0, 0, 0]], 3 * np.eye(3) - 1
    B, lower = np.repeat([crossing, line], 12, 0), np.repeat([[0, 0, -9], [-0.2] * 3], 12, 0)
    args = in_shape(rng.normal(size=(24, 3)), B, 0, 0, lower, 9, 1)
    # Only x moves, and only the point counts: there the multiplier is not unique.
    dx, *still = in_shape(rng.normal(size=(24, 3)), *[0] * 6)
    (ahead, *_), (behind, *_), (_, (dy, *_), *_) = (
        linearized(outputs, (args[0] + h * dx, *args[1:]), (dx, *still)) for h in (1e-6, -1e-6, 0)
    )
    assert_allclose(dy, (ahead[0] - behind[0]) / 2e-6, atol=1e-5)


@pytest.mark.slow
def test_gradients_stay_finite_beside_infinite_bounds_and_failures():
    x = np.resize([[0, 2, 0], [np.nan, 0, 0], [0, 2, 0]], (24, 3))
    lower = np.resize([[0.8, -np.inf, -np.inf]] * 2 + [[2, 2, 2]], (24, 3))
    args = in_shape(x, np.eye(3), 0, -1, lower, np.inf, 1)
    _, _, (dy, ddistance, dmu), pulled = linearized(outputs, args, in_shape(*[0] * 7))
    assert all(np.isfinite(a).all() for a in pulled)
    assert not any(np.any(a[1:3]) for a in pulled[:-1])

    # On the circle y = (lower, sqrt(-c - lower**2), 0), and mu = (2 - y[1]) / y[1].
    def loss(c, lower):
        y = np.array([lower, np.sqrt(-c - lower**2), 0])
        return np.dot(dy[0], y) + ddistance[0] * length(y - x[0]) + dmu[0] * (2 - y[1]) / y[1]

    h = 1e-6
    assert_allclose(pulled[3][0], (loss(-1 + h, 0.8) - loss(-1 - h, 0.8)) / (2 * h), rtol=1e-6)
    assert_allclose(pulled[4][0, 0], (loss(-1, 0.8 + h) - loss(-1, 0.8 - h)) / (2 * h), rtol=1e-6)
    assert not np.any(pulled[4][0, 1:]) and not np.any(pulled[5])
