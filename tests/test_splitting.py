"""The quasi-projections and the five splitting methods."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxquad as jq
from benchmarks.instances import SPLITTING, paper_instance, stack
from benchmarks.planted import audit, plant
from jaxquad import _linalg
from jaxquad._sets import eigenbasis
from tests.helpers import assert_derivatives, length, psi, slow_but

each_method = pytest.mark.parametrize("name", slow_but(["APE"], SPLITTING))
ELLIPSE = jq.Quadric(np.diag([0.25, 1]), 0, -1)
HYPERBOLA = jq.Quadric(np.diag([1.0, -1]), 0, -1)


@pytest.mark.slow
def test_quasi_projections_follow_their_lines(dtype):
    x, tol = np.array([2, 1], dtype), 8 * np.finfo(dtype).eps
    assert_allclose(jq.quasi_project(x, ELLIPSE, "center"), x / 2**0.5, rtol=tol)
    normal = np.array([0.5, 1])
    t = np.roots([0.25 * 0.5**2 + 1, 2 * normal @ normal, 1]).max()
    assert_allclose(jq.quasi_project(x, ELLIPSE, "gradient"), x + t * normal, rtol=tol)


@pytest.mark.slow
def test_quasi_projection_along_an_asymptote_and_on_a_nearly_flat_surface():
    assert_allclose(jq.quasi_project([2.0, 2.0], HYPERBOLA), [2.125, 1.875])
    flat = jq.Quadric(1e-13 * np.eye(2), [1, 1], -100)
    assert abs(flat(jq.quasi_project([10.0, 20.0], flat))) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize(
    "quadric, x, direction",
    [
        (HYPERBOLA, [0.1, 2.0], "center"),
        (ELLIPSE, [0.0, 0.0], "gradient"),
        (ELLIPSE, [30.0, 10.0], "gradient"),
        (jq.Quadric(np.diag([1.0, 0]), [0, -1], 0), [1.0, -1.0], "center"),
    ],
)
def test_quasi_projection_falls_back_to_the_exact_one(quadric, x, direction):
    assert_allclose(jq.quasi_project(x, quadric, direction), jq.project(x, quadric))


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["gradient", "center"])
def test_no_eigendecomposition_runs_unless_a_line_misses(direction, monkeypatch):
    calls, eigh = [], _linalg.eigh

    def counted(matrix):
        jax.debug.callback(lambda: calls.append(1))
        return eigh(matrix)

    monkeypatch.setattr(_linalg, "eigh", counted)
    method, sphere = jq.AlternatingProjections(direction), jq.Quadric(np.eye(11), 0, -1)
    # No other test compiles 11 coordinates, so none meets these callbacks.
    for function in (
        lambda x: jq.quasi_project(x, sphere, direction),
        lambda x: jq.project(x, sphere & jq.Box(-1, 1), method=method, max_steps=30),
    ):
        for sizes, expected in (([0.5, 0.2], 0), ([0.5, 0], 1)):
            calls.clear()
            assert np.isfinite(jax.vmap(function)(np.outer(sizes, np.ones(11)))).all()
            jax.effects_barrier()
            assert len(calls) == expected


@pytest.mark.slow
def test_only_the_quadrics_whose_line_misses_are_diagonalized(monkeypatch):
    seen, decompose = [], eigenbasis.decompose

    def noted(matrix):
        jax.debug.callback(lambda corner: seen.append(float(corner)), matrix[0, 0])
        return decompose(matrix)

    monkeypatch.setattr(eigenbasis, "decompose", noted)
    sizes = np.arange(1.0, 8)  # A batch that no other test compiles.
    x = np.where(np.isin(sizes, [2, 5])[:, None], 0.0, np.ones((7, 2)))
    y = jq.quasi_project(x, jq.Quadric(sizes[:, None, None] * np.eye(2), 0, -1))
    assert_allclose(length(y), sizes**-0.5)
    jax.effects_barrier()
    assert seen == [2, 5]


@pytest.mark.slow
def test_derivative_of_quasi_projection():
    def quasi(x, quadric):
        return jq.quasi_project(x, quadric, "center"), jq.quasi_project(x, quadric, "gradient")

    assert_derivatives(quasi, np.array([[2.0, 1.0], [0.1, 2.0]]), HYPERBOLA)


@each_method
def test_feasible_on_the_papers_instances(name, dtype, rng):
    batch = stack([paper_instance(rng, 10, kind) for kind in ["ellipsoid", "hyperboloid"] * 20])
    solution = jq.solve(batch.x, batch.region(), method=SPLITTING[name], weights=np.ones((40, 10)))
    y, solved = np.asarray(solution.point), np.asarray(solution.success)
    assert solved[:: 2 if name == "APC" else 1].all()
    assert abs(psi(batch.B, batch.b, batch.c, y))[solved].max() < (
        1e-6 if dtype is np.float64 else 1e-3
    )
    assert np.all((batch.lower.astype(dtype) <= y) & (y <= batch.upper.astype(dtype)))
    assert not solution.certified.any()


@pytest.mark.slow
@each_method
def test_every_success_is_feasible_in_any_units(name, dtype, rng):
    successes = 0
    for _ in range(2):
        planted = plant(rng, 40, 10, dtype)
        solution = planted.solve(method=SPLITTING[name])
        faults = audit(planted, solution)
        assert not faults["infeasible success"].any() and not faults["false EMPTY"].any()
        successes += solution.success.sum()
    assert successes > 20


def textbook_step(name, x, lower, upper):
    """One step onto the unit circle, whose three projections are all x / |x|."""
    y = np.clip(x, lower, upper)
    if name.startswith("AP"):
        return y / length(y), y / length(y)
    y = y if name == "DR" else (x + 0.2 * y) / 1.2
    z = (2 * y - x) / length(2 * y - x)
    return x + z - y, z


def path_without_restarts(name, x, B, lower, upper):
    method = dataclasses.replace(SPLITTING[name], restart=False)
    region = jq.Quadric(B, 0, -1) & jq.Box(np.array(lower, float), np.array(upper, float))
    return jax.device_get(jq.iterates(x, region, method=method, max_steps=900))


def solve_in_the_plane(name, x, B, lower, upper):
    """With the shapes of `plant`, to share its program: the bounds hold the other axes at 0."""
    x, lower, upper = (np.tile(np.pad(a, (0, 8)), (40, 1)) for a in (x, lower, upper))
    B = np.tile(block_diag(B, np.eye(8) / 100), (40, 1, 1))
    region = jq.Quadric(B, 0 * x, -np.ones(40)) & jq.Box(lower, upper)
    solution = jq.solve(x, region, method=SPLITTING[name], weights=np.ones_like(x))
    return jax.tree.map(lambda a: np.asarray(a)[0], solution)


@each_method
def test_iterates_follow_the_pseudo_code_and_then_freeze(name):
    x, box = np.array([0.3, 1.2]), ([0.8, 0], [1, 1])
    path = path_without_restarts(name, x, np.eye(2), *box)
    steps = int(path.solution.check().steps)
    for z in path.on_quadric[: min(steps, 8)]:
        x, expected = textbook_step(name, x, *box)
        assert_allclose(z, expected)
    assert np.all(path.on_quadric[steps:] == path.on_quadric[steps - 1])
    assert path.deviation[-1] == path.solution.deviation


@pytest.mark.slow
@each_method
def test_the_restart_gets_out_of_the_trap(name):
    # The box meets only the right branch, but the start is nearer to the left one.
    trap = np.array([-0.8, 0.2]), np.diag([1.0, -1]), [-0.9, -0.5]
    stuck = path_without_restarts(name, *trap, [1.05, 0.5]).solution
    y = solve_in_the_plane(name, *trap, [1.05, 0.5]).check().point
    assert y[0] >= 1 and abs(y[0] ** 2 - y[1] ** 2 - 1) < 1e-12
    # Plain Douglas-Rachford drifts out by itself.
    assert stuck.status == (jq.Status.SUCCESS if name == "DR" else jq.Status.STALLED)

    disjoint = solve_in_the_plane(name, *trap, [0.9, 0.5])
    assert disjoint.status in (jq.Status.STALLED, jq.Status.MAX_STEPS)
    assert disjoint.deviation > 0.1


@pytest.mark.slow
@each_method
def test_derivative_is_that_of_the_iteration(name):
    def project(x, region):
        # One method runs long enough for nested scans, which are slow to differentiate.
        effort = {"max_steps": 1000} if name == "DR-F" else {"max_steps": 32, "tol": 1e-4}
        return jq.project(x, region, method=SPLITTING[name], **effort)

    region = ELLIPSE & jq.Box([1.2, 0.1], [3.0, 2.0])
    assert_derivatives(project, np.array([[0.3, 1.2], [1.9, 0.9]]), region, tol=1e-5)


@pytest.mark.slow
@each_method
def test_products_and_polytopes(name, rng):
    product = jq.Product([ELLIPSE, jq.Quadric.sphere([0, 0, 0], 1)])
    G = np.array([[1.0, 0, 1, 0, 0], [0, -1, 0, 1, 1]])
    polytope = jq.Polytope(G, [0.5, 0.2], A=[[1, 1, 1, 1, 1]], b=[0.3], lower=-1.5)
    y = jq.solve(rng.normal(size=(4, 5)), product & polytope, method=SPLITTING[name]).check().point
    assert abs(product(y)).max() < 1e-10
    assert np.all(y @ G.T <= np.array([0.5, 0.2]) + 1e-10) and y.min() >= -1.5
    assert_allclose(y.sum(axis=1), 0.3)
