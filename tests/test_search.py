"""Branch and bound: the global answer, its proof, and what is left where the cells run out."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from benchmarks.instances import paper_instance, stack
from benchmarks.planted import audit, plant
from jaxquad._problem.blocks import Blocks
from jaxquad._solvers.proofs.parabolas import Parabolas
from tests.helpers import assert_derivatives, length, psi, solve_in_box

pytestmark = pytest.mark.slow
CENTERS = np.array([[0, 0], [0.3, 0], [0.15, 0.25]])


def test_narrowing_keeps_every_point_where_a_function_is_not_positive(dtype, rng):
    slope, curvature = rng.normal(size=(2, 2, 500)) * (rng.uniform(size=(2, 2, 500)) < 0.8)
    (low, high), value = rng.uniform(size=(2, 2, 500)) * [[[-2]], [[2]]], rng.normal(size=(1, 500))
    function = Parabolas(value, slope, curvature)
    least, first, last = jax.jit(Parabolas.narrow)(function, low.astype(dtype), high.astype(dtype))
    t = low + (high - low) * rng.uniform(size=(4000, 2, 500))
    values = value + np.sum(t * (slope + curvature * t / 2), axis=1, keepdims=True)
    assert np.all((least <= values.min(axis=0)) & (values.min(axis=0) < least + 0.5))
    assert np.all((values > 0) | ((first <= t) & (t <= last)))
    assert np.mean((first > low) | (last < high)) > 0.1


def test_the_nearest_point_clear_of_three_discs(dtype):
    solution = jq.solve([0.14, 0.03], jq.All(jq.Outside(jq.Quadric.sphere(CENTERS, 0.2)))).check()
    assert_allclose(solution.point, [0.15, -(0.0175**0.5)], rtol=1e-6)
    assert solution.certified and np.sign(solution.multiplier).tolist() == [-1, -1, 0]


def test_the_same_discs_as_a_product_with_equalities():
    discs = jq.Product([jq.Outside(jq.Quadric.sphere(center, 0.2)) for center in CENTERS])
    copies = jq.Polytope(A=np.eye(4, 6) - np.eye(4, 6, 2), b=0)
    with jax.enable_x64(False):
        solution = jq.solve([0.14, 0.03] * 3, discs & copies).check()
    assert_allclose(solution.point, [0.15, -(0.0175**0.5)] * 3, rtol=1e-5)
    assert solution.certified


def test_derivatives_among_obstacles(rng):
    def project(x, centers, radius):
        return jq.project(x, jq.All(jq.Outside(jq.Quadric.sphere(centers, radius))))

    assert_derivatives(project, rng.uniform(-0.1, 0.4, (16, 2)), CENTERS, 0.2, tol=1e-5)


def test_a_solid_that_meets_its_box_only_along_an_edge(dtype):
    B, x, bounds = np.diag([0, 2, -1]), [[1.5, 1.5, 0]], ([2, 0, -2], [4, 2, 0])
    solution = solve_in_box(x, B, [0, 0, -1], 0, *bounds, side=jq.Inside).check()
    assert_array_equal(solution.point, [[2, 0, 0]])
    assert solution.certified


def test_a_sphere_and_its_tangent_plane(dtype, rng):
    region = jq.Quadric.sphere([2, -1, 0], 1) & jq.Polytope(A=[[2, 1, 2]], b=6)
    solution = jq.solve(np.vstack([[-6, 6, 2], 3 * rng.normal(size=(15, 3))]), region).check()
    assert_allclose(solution.point, [[8 / 3, -2 / 3, 2 / 3]] * 16, atol=100 * np.finfo(dtype).eps)


def test_curves_in_a_box_are_solved_or_proved_empty(dtype, rng):
    """Two equalities leave a plane, which a fine grid covers."""
    count, (s, t) = 128, np.meshgrid(*[np.linspace(-3, 3, 400)] * 2)
    B, (b, x), c = (
        rng.normal(size=(count, 4, 4)),
        rng.normal(size=(2, count, 4)),
        rng.normal(size=count),
    )
    G, h = rng.normal(size=(count, 2, 4)), rng.uniform(-0.3, 1, (count, 2))
    turn, offset = np.linalg.qr(rng.normal(size=(count, 4, 4)))[0], rng.normal(size=(count, 2)) / 2
    polytope = jq.Polytope(G, h, A=turn[:, :2], b=offset, lower=-1.5, upper=1.5)
    solution = jax.device_get(jq.solve(x, jq.Quadric(B, b, c) & polytope))
    is_empty = solution.status == jq.Status.EMPTY
    assert np.all(is_empty | solution.certified) and 20 < is_empty.sum() < 100
    for k in range(count):
        y = offset[k] @ turn[k, :2] + np.column_stack([s.ravel(), t.ravel()]) @ turn[k, 2:]
        y = y[np.all(abs(y) <= 1.5, axis=1) & np.all(y @ G[k].T <= h[k], axis=1)]
        values, distances = psi(B[k], b[k], c[k], y), length(y - x[k])
        # The points within the distance found are a convex set, on which Psi must keep its sign.
        is_nearer = is_empty[k] | (distances < solution.distance[k] * (1 - 1e-3))
        assert len(set(np.sign(values[is_nearer]))) < 2


def test_flats_where_rows_leave_no_interior():
    """The third coordinate of the second problem is 0, and then its equality fixes the second."""
    x, B = [[0, -12, 0, 24], [-0.5, 0, -3, 0]], [np.diag([64, 0, 0, 0]), np.diag([0, 0, -1, 0])]
    G = [[[-8, 0.5, -8, 0.125], [-16, 0.25, 0, -0.125]], [[0, -2, -2, 0], [1, 0, 2, 0]]]
    A, b = [[[-16, 0.25, 8, 0.125]], [[0, 1, 1, 0]]], [[5], [0]]
    lower, upper = [[-0.375, -4, 0.25, -48], [-1] * 4], [[0.375, 4, 0.75, 32], [4, 1, 2, 1]]
    with jax.enable_x64(False):
        polytope = jq.Polytope(G, [[-2, 2], [0, 3]], A=A, b=b, lower=lower, upper=upper)
        weights = [[1, 1, 1, 1], [12288, 48, 0.01, 1]]
        solution = jq.solve(x, jq.Quadric(B, np.zeros((2, 4)), [0, 0]) & polytope, weights=weights)
    assert_allclose(solution.check().point, [[0, -4, 0.375, 24], [-0.5, 0, 0, 0]], atol=1e-4)
    assert solution.certified.all()


def test_more_steps_buy_more_proof(rng):
    batch = stack([paper_instance(rng, 10, "hyperboloid", "outside") for _ in range(128)])
    few, many = (jq.solve(batch.x, batch.region(), max_steps=a).check() for a in (150, 40_000))
    assert many.certified.all() and not few.certified.all()
    assert np.all(few.lower_bound <= many.distance) and np.all(many.lower_bound <= few.distance)


@pytest.mark.exhaustive
def test_a_search_in_many_dimensions_spends_the_steps_that_it_is_given(rng):
    batch = stack([paper_instance(rng, 20, "hyperboloid", "outside") for _ in range(48)])
    usual, more = (jq.solve(batch.x, batch.region(), max_steps=a).check() for a in (None, 20_000))
    assert more.certified.sum() > usual.certified.sum()
    assert np.all(more.certified | ((more.steps > 10_000) & (more.lower_bound > usual.lower_bound)))


def test_a_second_order_cone_is_proved_in_many_dimensions(dtype, rng):
    x, lower = rng.normal(size=(8, 40)), np.append(np.full(39, -np.inf), 0)
    x[:, -1] *= 8
    cone = jq.Inside(jq.Quadric.diagonal(np.append(np.ones(39), -4), 0, 0))
    solution = jq.solve(x, cone & jq.Box(lower, None)).check()
    radius = length(x[:, :-1])
    t = np.maximum((2 * radius + x[:, -1]) / 5, 0)
    expected = np.where(radius <= 2 * x[:, -1], 0, np.hypot(radius - 2 * t, x[:, -1] - t))
    assert_allclose(solution.distance, expected, rtol=1e-5)
    assert solution.certified.all()


def test_a_far_start_is_not_caught_where_the_constraints_nearly_meet():
    """In the second problem, the normal has no fourth entry at the answer, as on a flat.

    The answers are from a search over all faces, in quadruple precision.
    """
    x, weights = [[0.0, 5000, 0, 15000], [0, -150, -100, 0]], np.full((2, 4), 4.0)
    first = [[0, -1, -1, 0], [-1, 0, 0, -2], [-1, 0, 0, 1], [0, -2, 1, 1]]
    second = [[-2, 0, -2, -2], [0, 2, 0, -2], [-2, 0, -1, 0], [-2, -2, 0, 0]]
    G = [[[0, 2, -2, -2], [-1, 2, 1, -2]], [[0, 2, 2, -1], [2, 1, 0, 2]]]
    A, b = [[[2, 0, -1, -2]], [[0, -1, 0, -1]]], [[4], [1]]
    lower = [[0, -np.inf, -np.inf, -3], [-2, -3, -1, -4]]
    upper = [[np.inf, -1, np.inf, np.inf], [-1, 1, 3, -1]]
    with jax.enable_x64(False):
        quadric = jq.Quadric([first, second], [[0, 1, 3, 0], [2, 1, 1, 0]], [4, 4])
        polytope = jq.Polytope(G, [[0, -6], [3, -3]], A=A, b=b, lower=lower, upper=upper)
        solution = jq.solve(x, quadric & polytope, weights=weights).check()
    assert_allclose(solution.distance, [28080.388997, 361.651859], rtol=1e-6)


def test_a_line_that_enters_a_solid_at_a_small_angle():
    """The end of the feasible segment is at (37.34242, -30.75450), and float32 blurs it."""
    B = [[-4.6641653e-4, 8.564324e-5], [8.564324e-5, -2.2203296e-4]]
    metric = [[0.004712421, 0.0064934543], [0.0064934543, 0.016527237]]
    G, h = [[-0.050719958, 0.013795152], [0.08372815, 0.019994384]], [-2.0680382, 2.577189]
    bounds = {"lower": [-25.152126, -69.37112], "upper": [66.539085, np.inf]}
    with jax.enable_x64(False):
        solid = jq.Inside(jq.Quadric(B, [-0.025703155, 0.008542919], 2.2796698))
        segment = jq.Polytope(G, h, A=[[-0.06610053, 0.0282947]], b=-3.3385432, **bounds)
        solution = jq.solve([125.153595, -34.75509], solid & segment, metric=metric).check()
    assert_allclose(solution.point, [37.34242, -30.7545], atol=0.05)


def test_local_minima_far_from_the_origin_are_told_apart():
    B, b, c = [[2, 2, 1], [2, 2, 1], [1, 1, -1]], [5056, 5055, 34406], -166183711
    bounds = [4713, -11297, 10625], [4716, np.inf, np.inf]
    solution = solve_in_box([[4717, -11292, 10623]], B, b, c, *bounds, side=jq.Inside).check()
    assert_allclose(solution.distance, 3.8425424817, rtol=1e-8)
    assert solution.certified


def test_a_flat_leaves_a_coordinate_off_a_distant_bound():
    x, B, weights = [[-0.1875, 2.5, 0, 0]], np.diag([256, 0, 64, 0]), [1024, 4, 256, 0.25]
    bounds = [-np.inf, -np.inf, -0.25, -np.inf], [0.0625, 1, 0.375, 16]
    solution = solve_in_box(x, B, 0, 0, *bounds, weights).check()
    assert_allclose(solution.point, [[0, 1, 0, 0]], atol=1e-9)


def test_a_coordinate_whose_square_underflows_is_not_taken_for_feasible():
    rng = np.random.default_rng(3)
    with jax.enable_x64(False):
        planted = plant(rng, 1024, 3, np.float32, signs=(-1,), has_metric=True, is_integer=True)
        assert not audit(planted, planted.solve())["infeasible success"].any()


def test_the_discs_hold_those_of_exact_arithmetic(rng):
    A = rng.normal(size=(40, 40))
    B = (A + A.T).astype(np.float32).astype(float)
    with jax.enable_x64(False):
        form = jq.Quadric(B, 0, -1)._form()
        low, high = np.asarray(Blocks.of(form).discs(form.half), float)
    radii = abs(B).sum(axis=1) - abs(np.diag(B))
    for spare in (np.diag(B) - radii - low, high - np.diag(B) - radii):
        assert np.all((spare >= 0) & (spare < 1e-4 * radii))


def test_a_large_problem_is_proved_with_and_without_a_factorization(rng):
    """Near the surface the multiplier is small, and discs suffice. The box does not bind."""
    A = rng.normal(size=(64, 64))
    quadric = jq.Quadric(A + A.T, rng.normal(size=64), -1)
    on_surface = jq.project(rng.normal(size=(8, 64)), quadric)
    x = on_surface + np.geomspace(1e-3, 1, 8)[:, None] * (on_surface @ (A + A.T)) / 40
    solution, expected = jq.solve(x, quadric & jq.Box(-99, 99)), jq.solve(x, quadric).distance
    assert_allclose(solution.distance, expected, rtol=1e-9)
    assert solution.certified.all() and np.all(solution.lower_bound <= expected * (1 + 1e-12))


@pytest.mark.both_paths
def test_rows_that_round_a_coordinate_do_not_hide_an_answer_where_all_terms_vanish():
    G, A = [[1, 1 / 32, -16], [-1, 1 / 64, -32]], [[0, 1 / 64, -16]]
    with jax.enable_x64(False):
        rows = jq.Polytope(G, [8, 3], A=A, b=3, lower=[-2, None, -1 / 8], upper=[1, None, None])
        cylinder = jq.Inside(jq.Quadric(np.diag([1, 0, 256]), [2, 0, 0], 0))
        solution = jq.solve([-2, 160, -0.1875], cylinder & rows).check()
    assert_allclose(solution.point, [0, 192, 0], atol=1e-4)
