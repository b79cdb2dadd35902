"""The three levels of failure: at trace time, in a constructor, and at run time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquad as jq
from jaxquad import Status

CIRCLE = jq.Quadric.sphere([0, 0], 1)
X = [1.0, 2.0]

MISTAKES = [
    (lambda: jq.project([1, 2, 3], CIRCLE), ValueError, r"`x` must have shape \(..., 2\); got"),
    (lambda: jq.project(1.0, CIRCLE), ValueError, "`x`"),
    (lambda: jq.project([1j, 0], CIRCLE), TypeError, "`x`.*complex"),
    (lambda: jq.project(["a", "b"], CIRCLE), TypeError, "`x`"),
    (lambda: jq.project(CIRCLE, X), TypeError, "point comes first"),
    (lambda: jq.project(np.ones((3, 2)), jq.Quadric.sphere(X, X)), ValueError, "broadcast"),
    (lambda: jq.project(X, CIRCLE, weights=[1, 0]), ValueError, "`weights`.*positive"),
    (lambda: jq.project(X, CIRCLE, weights=[1, 1, 1]), ValueError, "`weights`"),
    (lambda: jq.project(X, CIRCLE, tol=-1), ValueError, "`tol`"),
    (lambda: jq.project(X, CIRCLE, max_steps=0), ValueError, "`max_steps`"),
    (lambda: jq.project(X, CIRCLE, max_steps=1.5), TypeError, "`max_steps`"),
    (lambda: jq.project(X, CIRCLE, method="APE"), TypeError, "`method`"),
    (lambda: jq.project(X, CIRCLE, method=jq.DouglasRachford()), TypeError, "intersection"),
    (lambda: jq.quasi_project(X, CIRCLE, "normal"), ValueError, "`direction`"),
    (lambda: jq.signed_distance(X, jq.Box(0, 1)), TypeError, "`quadric`"),
    (lambda: jq.AlternatingProjections("fast"), ValueError, "`projection`"),
    (lambda: jq.DampedDouglasRachford(0), ValueError, "`gamma`"),
    (lambda: jq.Quadric(np.ones((2, 3)), 0, 1), ValueError, "`B`"),
    (lambda: jq.Quadric(np.eye(2), [1, 2, 3], 1), ValueError, "`b`"),
    (lambda: jq.Quadric(np.eye(2) * 1j, 0, 1), TypeError, "`B`"),
    (lambda: jq.Quadric(np.eye(2), 0, np.nan), ValueError, "`c` must be finite"),
    (lambda: jq.Quadric(np.zeros((2, 2)), 0, 0), ValueError, "all zero"),
    (lambda: jq.Quadric.sphere(X, -1), ValueError, "`radius`"),
    (lambda: jq.Quadric.ellipsoid(X, [1, 0]), ValueError, "`semi_axes`"),
    (lambda: jq.Quadric.ellipsoid(X, X, np.ones((2, 2))), ValueError, "orthogonal"),
    (lambda: jq.Box(1, 0), ValueError, "`lower` must not be above"),
    (lambda: jq.Box(np.nan, 0), ValueError, "NaN"),
    (lambda: jq.Polytope([[1, 1]], [1, 2]), ValueError, "`h`"),
    (lambda: jq.Polytope([[1, 1]], [1], A=[[1, 1]]), ValueError, "together"),
    (lambda: jq.Inside(jq.Box(0, 1)), TypeError, "`quadric`"),
    (lambda: jq.Outside(jq.Product([jq.Inside(CIRCLE)])), TypeError, "Inside"),
    (lambda: jq.project(X, CIRCLE, metric=np.eye(3)), ValueError, "`metric`"),
    (lambda: jq.project(X, CIRCLE, metric=np.eye(2), weights=X), ValueError, "not both"),
    (lambda: jq.project(X, CIRCLE, weights=np.eye(2)), ValueError, "goes in `metric`"),
    (lambda: jq.Product([]), ValueError, "at least one"),
    (lambda: CIRCLE & 1, TypeError, "joins two sets"),
    (lambda: CIRCLE & jq.Quadric.sphere([0], 1), ValueError, "one dimension"),
    (lambda: jq.All(CIRCLE), ValueError, "last batch axis"),
    (lambda: jq.All([CIRCLE, CIRCLE]), TypeError, "`&`"),
    (lambda: jq.Quadric.from_norm(np.eye(2), [1, 2, 3], 1), ValueError, "`y`"),
    (lambda: jq.Quadric.from_norm(np.eye(2), 0, -1), ValueError, "`radius`"),
    (lambda: CIRCLE & jq.Box([0, 0, 0], 1), ValueError, "one dimension"),
    (lambda: jax.jit(lambda x: jq.solve(x, CIRCLE).check())(X), TypeError, "outside `jit`"),
    (lambda: jq.Quadric.diagonal(np.ones(10**5), 0, -1).B, ValueError, "limit of 2 GiB"),
    (
        lambda: jq.project(np.ones(10**5), jq.Polytope(np.ones((2, 10**5)), 1)),
        ValueError,
        "limit of 2 GiB",
    ),
]


@pytest.mark.parametrize("call, error, message", MISTAKES)
def test_mistakes_raise_and_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("exact", marks=pytest.mark.both_paths),
        pytest.param(None, marks=pytest.mark.slow),
        pytest.param(jq.AlternatingProjections("gradient"), marks=pytest.mark.slow),
    ],
)
def test_one_bad_entry_harms_no_other(method):
    @jax.jit
    def run(x, d, c, weights):
        region, options = jq.Quadric.diagonal(d, 0, c), {"weights": weights}
        if method != "exact":
            region, options = region & jq.Box(-5, 5), {**options, "method": method}
        # The search is slow to compile, and `project` is the same for it as for any method.
        return jq.solve(x, region, **options), method and jq.project(x, region, **options)

    good = ([3, 4], [1, 1], -1, [1, 1])
    entries = [
        (Status.SUCCESS, {}),
        (Status.NONFINITE_POINT, {0: [np.nan, 0]}),
        (Status.NONFINITE_POINT, {0: [np.inf, 0]}),
        (Status.EMPTY, {2: 1}),
        (Status.EMPTY, {1: [0, 0]}),
        (Status.INVALID_SET, {1: [0, 0], 2: 0}),
        (Status.INVALID_SET, {1: [np.inf, 1]}),
        (Status.INVALID_WEIGHTS, {3: [1, -1]}),
    ]
    columns = [[change.get(i, a) for _, change in entries] for i, a in enumerate(good)]
    solution, y = run(*(np.array(column, float) for column in columns))
    assert solution.status.tolist() == [status for status, _ in entries]
    assert_allclose(solution.point[0], [0.6, 0.8])
    assert not solution.certified[1:].any()
    if method:
        assert_allclose(y, [[0.6, 0.8]] + [[np.nan] * 2] * 7)
    with pytest.raises(jq.SolveError, match=r"NONFINITE_POINT at batch entry 1 .* Mask it"):
        solution.check()


@pytest.mark.slow
@pytest.mark.both_paths
def test_running_out_of_steps_keeps_the_last_iterate():
    quadric, x = jq.Quadric.diagonal([1, 0.1, 0.01], 0, -1), [3.0, 9.0, 30.0]
    solution = jq.solve(x, quadric, max_steps=1)
    assert solution.status == Status.MAX_STEPS and np.isfinite(solution.point).all()
    assert np.isnan(jq.project(x, quadric, max_steps=1)).all()


@pytest.mark.slow
def test_an_updated_diagonalization_is_caught():
    quadric = jq.Quadric([[2, 1], [1, 3]], 0, -1).diagonalize()
    gradient = jax.grad(lambda q: jq.project(X, q).sum())(quadric)
    updated = jax.tree.map(lambda a, da: a - 0.1 * da, quadric, gradient)
    assert jq.solve(X, updated).status == Status.STALE_DIAGONALIZATION


def test_traced_nonsense_gets_a_status():
    def status(radius, lower):
        return (
            jq.solve(X, jq.Quadric.sphere([0, 0], radius)).status
            + jq.solve(X, jq.Box(lower, 1)).status
        )

    found = jax.vmap(status)(jnp.array([1.0, -1, 1]), jnp.array([0.0, 0, 2]))
    assert found.tolist() == [Status.SUCCESS, Status.INVALID_SET, Status.INVALID_SET]


@pytest.mark.slow
def test_a_failed_eigendecomposition_is_named(monkeypatch):
    def fail(matrix, **options):
        return matrix[0] * jnp.nan, matrix * jnp.nan

    monkeypatch.setattr(jnp.linalg, "eigh", fail)
    x, quadric = np.ones(17), jq.Quadric(np.eye(17), 0, -1)  # A size that no other test compiles.
    for region in (quadric, quadric.diagonalize()):
        assert jq.solve(x, region).status == Status.DECOMPOSITION_FAILED


def test_only_users_of_float32_are_told_to_use_float64(dtype):
    solution = jq.solve(np.array([3, 4], dtype), jq.Quadric.ellipsoid([0, 0], [2, 1]), max_steps=1)
    with pytest.raises(jq.SolveError, match="MAX_STEPS") as error:
        solution.check()
    assert ("float64" in str(error.value)) == (dtype is np.float32)
    assert "empty" not in str(error.value)
