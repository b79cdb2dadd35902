"""`minimize`, against planted answers, HiGHS and Clarabel."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from benchmarks.planted import times
from benchmarks.planted_conic import plant_conic
from tests.helpers import assert_derivatives, length, rotation, slow_but

pytestmark = pytest.mark.both_paths
KINDS = {"linear": {}, "conic": {"cones": 2, "rank": 2}}
COUNT, N = 128, 5


def planted(rng, kind, dtype, fate="minimum", spread=10):
    return plant_conic(rng, COUNT, N, dtype, fate=fate, spread=spread, **KINDS[kind])


@pytest.mark.parametrize("kind", slow_but(["linear"], KINDS))
def test_degenerate_minima_in_mixed_units(kind, dtype, rng):
    problem, tol = planted(rng, kind, dtype), 30 * np.finfo(dtype).eps ** 0.83
    least = jax.device_get(problem.minimize())
    value, size = problem.cost(problem.point)
    # With cones in float32, about one in 1000 of these ends near its minimum without a proof.
    assert np.sum(~least.certified) <= (kind == "conic" and dtype is np.float32)
    assert np.all(least.certified | (least.status == jq.Status.MAX_STEPS))
    assert np.all(least.lower_bound <= value)
    assert np.all(abs(least.value - value) <= tol * (size + 1))
    assert_allclose(least.value, problem.cost(least.point)[0], atol=tol * size.max())


def test_the_multipliers_balance_a_linear_cost(dtype, rng):
    p = planted(rng, "linear", dtype, spread=0)
    least, tol = jax.device_get(p.minimize()).check(), 100 * np.finfo(dtype).eps ** 0.83
    x, m = least.point, least.multipliers
    force = p.linear + times(p.G.mT, m.inequalities) + times(p.A.mT, m.equalities) + m.bounds
    assert np.all(abs(force) <= tol * abs(p.linear).max()) and np.all(m.inequalities >= 0)
    assert_allclose(m.inequalities * (times(p.G, x) - p.h), 0, atol=10 * tol)
    assert np.all((m.bounds <= 0) | (x == p.upper)) and np.all((m.bounds >= 0) | (x == p.lower))


@pytest.mark.parametrize("kind", slow_but(["linear"], KINDS))
@pytest.mark.parametrize("fate", ["empty", "unbounded"])
def test_proofs_that_there_is_no_minimum(fate, kind, dtype, rng):
    status = planted(rng, kind, dtype, fate).minimize().status
    is_proved = status == jq.Status[fate.upper()]
    assert np.all(is_proved | (status == jq.Status.MAX_STEPS))
    # Where cones only touch, rounding hides about one proof in a thousand.
    assert np.sum(~is_proved) <= (kind == "conic")


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(("seed", "entry"), [(1, 951), (4, 1421), (4, 2203), (8, 3851)])
def test_a_ray_along_which_cones_only_touch_is_no_minimum(seed, entry):
    """Far out on it, rounding makes a point stationary."""
    rng = np.random.default_rng(seed)
    many = plant_conic(rng, 4096, N, np.float32, fate="unbounded", spread=4, **KINDS["conic"])
    with jax.enable_x64(False):
        least = jax.tree.map(lambda a: a[entry : entry + COUNT], many).minimize()
    assert least.status[0] == jq.Status.UNBOUNDED
    assert not np.any(least.success) and np.all(least.lower_bound == -np.inf)


def _in_general_position(problem, rng):
    """So that the minimum and its multipliers are unique, if there are any."""
    shifts = {a: rng.uniform(-1, 2, getattr(problem, a).shape) for a in ("linear", "h", "b")}
    shifts["upper"] = rng.uniform(0, 1, problem.upper.shape)
    return problem._replace(**{a: getattr(problem, a) + shift for a, shift in shifts.items()})


@pytest.mark.slow
def test_against_highs(rng):
    p = _in_general_position(planted(rng, "linear", np.float64, spread=0), rng)
    least = jax.device_get(p.minimize())
    assert {0, jq.Status.EMPTY, jq.Status.UNBOUNDED} == set(least.status)
    for i in range(COUNT):
        bounds = np.column_stack([p.lower[i], p.upper[i]])
        peer = scipy.optimize.linprog(
            p.linear[i], p.G[i], p.h[i], p.A[i], p.b[i], bounds, options={"presolve": False}
        )
        assert least.status[i] == {0: 0, 2: jq.Status.EMPTY, 3: jq.Status.UNBOUNDED}[peer.status]
        if peer.status == 0:
            assert_allclose(least.value[i], peer.fun, atol=1e-9)
            assert_allclose(least.multipliers.inequalities[i], -peer.ineqlin.marginals, atol=1e-8)
            on_bounds = -peer.lower.marginals - peer.upper.marginals
            assert_allclose(least.multipliers.bounds[i], on_bounds, atol=1e-8)


def _clarabel(p):
    """The solution of one problem. Its multipliers start with those of A, G and the cones."""
    tails, y, heads, d = p.cones
    cones = np.concatenate([heads[:, None], tails], axis=1).reshape(-1, N)
    bounds = np.r_[p.upper, -p.lower]
    rows = np.vstack([p.A, p.G, -cones, np.vstack([np.eye(N), -np.eye(N)])[bounds < np.inf]])
    sides = np.r_[p.b, p.h, np.column_stack([d, -y]).ravel(), bounds[bounds < np.inf]]
    kinds = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(p.h))]
    kinds += [clarabel.SecondOrderConeT(3)] * 2 + [clarabel.NonnegativeConeT(sum(bounds < np.inf))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
    quadratic, rows = scipy.sparse.csc_matrix(np.triu(p.quadratic)), scipy.sparse.csc_matrix(rows)
    return clarabel.DefaultSolver(quadratic, p.linear, rows, sides, kinds, settings).solve()


@pytest.mark.slow
def test_against_clarabel(rng):
    p = _in_general_position(planted(rng, "conic", np.float64, spread=0), rng)
    p = p._replace(cones=(*p.cones[:3], p.cones[3] + rng.uniform(0, 1, (COUNT, 2))))
    least = jax.device_get(p.minimize())
    fates = {"Solved": "SUCCESS", "PrimalInfeasible": "EMPTY", "DualInfeasible": "UNBOUNDED"}
    peers = [_clarabel(jax.tree.map(lambda a, i=i: a[i], p)) for i in range(COUNT)]
    is_open = least.status == jq.Status.MAX_STEPS  # About one in 2000 is.
    decided = [(i, a) for i, a in enumerate(peers) if str(a.status) in fates and not is_open[i]]
    assert len(decided) > 0.9 * COUNT and is_open.sum() <= 1
    for i, peer in decided:
        assert least.status[i] == jq.Status[fates[str(peer.status)]]
        if least.success[i]:
            assert_allclose(least.value[i], peer.obj_val, rtol=1e-7, atol=1e-7)
            m, close = least.multipliers, {"rtol": 2e-3, "atol": 2e-3}
            assert_allclose(m.inequalities[i], peer.z[1 : N + 3], **close)
            assert_allclose(m.quadrics[i], peer.z[N + 3 : N + 9 : 3], **close)


@pytest.mark.parametrize("is_solid", slow_but([True], [True, False]))
def test_a_linear_cost_over_an_ellipsoid(is_solid, dtype, rng):
    axes, turn, cost = np.array([1, 0.01, 30]), rotation(rng, 3), rng.normal(size=(64, 3))
    ellipsoid = jq.Quadric.ellipsoid([1, 2, 3], axes, turn)
    least = jq.minimize(jq.Inside(ellipsoid) if is_solid else ellipsoid, cost).check()
    support, tol = length(cost @ turn * axes), np.finfo(dtype).eps ** 0.5
    assert_allclose(least.value, cost @ [1, 2, 3] - support, rtol=tol, atol=tol)
    assert_allclose(least.multipliers.quadrics[:, 0], support / 2, rtol=10 * tol)
    assert np.all(least.lower_bound <= cost @ [1, 2, 3] - support + 1e-5)
    assert least.certified.all() or not is_solid


@pytest.mark.slow
def test_a_cost_outside_a_disc_in_a_square(dtype):
    region = jq.Outside(jq.Quadric.sphere([0, 0], 1)) & jq.Box(0, 2)
    least = jq.minimize(region, [[1, 2], [3, 1]]).check()
    assert_allclose(least.point, np.eye(2), atol=1e-5)
    assert_allclose(least.multipliers.quadrics, [[0.5], [0.5]], atol=1e-4)
    assert_allclose(least.multipliers.bounds, [[0, -2], [-3, 0]], atol=1e-4)
    assert least.certified.all()


def test_a_bad_cost_harms_no_other(dtype, strict):
    quadratic = np.array([np.diag(a) for a in ([1, 0], [1, -1e-3], [np.nan, 1], [0, 0])], dtype)
    least = jq.minimize(jq.Box(-2, 2), np.array([1, -1], dtype), quadratic)
    assert_array_equal(least.status, [0, jq.Status.INVALID_WEIGHTS, jq.Status.INVALID_WEIGHTS, 0])
    assert_allclose(least.point[::3], [[-1, 2], [-2, 2]], atol=1e-5)
    with pytest.raises(jq.SolveError, match="not positive semidefinite"):
        least.check()
    with pytest.raises(TypeError, match="The set comes first"):
        jq.minimize([1.0, 2.0], jq.Box(0, 1))


@pytest.mark.slow
def test_derivatives_in_the_cost_and_the_set(rng):
    solid = jq.Inside(jq.Quadric.ellipsoid(0.1, [1, 0.7, 1.3], rotation(rng, 3)))
    polytope = jq.Polytope([[1.0, 2, -1], [-1, 0, 2]], [0.3, 0.6], lower=-0.5)
    region = solid & polytope & jq.Cone.circular([0, 1, 1], 2.0, [0, -0.3, -0.2])

    def outputs(region, linear, factor):
        least = jq.minimize(region, linear, factor.T @ factor)
        return least.point, least.value, least.multipliers

    linear, factor = rng.normal(size=(16, 3)), rng.normal(size=(1, 3))
    assert_derivatives(outputs, region, linear, factor, tol=1e-4)


def test_where_minima_tie_the_value_has_a_gradient(dtype):
    def value(h, linear):
        return jq.minimize(jq.Polytope(jnp.array([[1.0, 1]]), h, lower=0), linear).value

    in_h, in_cost = jax.grad(value, (0, 1))(jnp.array([2.0]), jnp.array([-3.0, -3]))
    assert_allclose([in_h[0], in_cost.sum()], [-3, 2], rtol=1e-5)
