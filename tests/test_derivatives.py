"""The derivative of the exact projection."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquad as jq
from tests.helpers import (
    WGS84,
    assert_derivatives,
    cases_by_dimension,
    length,
    linearized,
    rotation,
    slow_but,
)

pytestmark = pytest.mark.both_paths
X = np.array([0.4, -1.1, 0.8])
B = np.array([[1.0, 0.5, 0], [0.1, -2, 0.3], [0, 0.3, 0.7]])
TURN = rotation(np.random.default_rng(0), 3)
BUILDERS = {
    "plain": (jq.Quadric, B, X[::-1], -1.0),
    "diagonalized": (lambda *args: jq.Quadric(*args).diagonalize(), B, X[::-1], -1.0),
    "repeated eigenvalues": (jq.Quadric, np.eye(3), np.zeros(3), -1.0),
    "paraboloid": (jq.Quadric.diagonal, np.array([1.0, 2, 0]), np.array([0.0, 0, -1]), 0.0),
    "sphere": (jq.Quadric.sphere, X[::-1], 2.0),
    "ellipsoid": (jq.Quadric.ellipsoid, X[::-1], np.array([1.0, 1, 3]), TURN),
}


@pytest.mark.parametrize("name", slow_but(["plain", "sphere"], BUILDERS))
def test_first_order_in_everything(name):
    build, *args = BUILDERS[name]

    def outputs(x, weights, *args):
        solution = jq.solve(x, build(*args), weights=weights)
        return solution.point, solution.distance, solution.multiplier

    assert_derivatives(outputs, np.stack([X, 3 * X]), np.array([1.0, 1, 2]), *args)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diagonalized", "repeated eigenvalues"])
def test_second_order(name):
    build, *args = BUILDERS[name]

    def loss(x, *args):
        return jnp.sum(jnp.sin(jq.project(x, build(*args))))

    assert_derivatives(jax.grad(loss, (0, 1, 2, 3)), X, *args)


@pytest.mark.slow
def test_at_the_pole():
    """The point jumps across the axis; along it, and in the axes' lengths, it is smooth."""

    def project(t, axes):
        return jq.project(jnp.array([t, 0.0]), jq.Quadric.ellipsoid([0, 0], axes))

    assert_derivatives(project, 0.3, np.array([2.0, 1]))
    ellipse, near = jq.Quadric.ellipsoid([0, 0], [2, 1]), jnp.array([[0.3, 0], [0.3, 1e-9]])
    on_axis, beside = jax.vmap(jax.jacobian(jq.project), (0, None))(near, ellipse)
    assert_allclose(on_axis, beside, atol=1e-7)


def on_sphere(x):
    return jq.project(x, jq.Quadric(np.eye(3), 0, -4))


NESTINGS = {
    "jacfwd": jax.jacfwd,
    "vmap of jacrev": lambda f: lambda x: jax.vmap(jax.jacrev(f))(jnp.stack([x, -x]))[0],
    "jacrev of vmap": lambda f: jax.jacrev(lambda x: jax.vmap(f)(jnp.stack([x, -x]))[0]),
    "jacfwd of jit of vmap": lambda f: jax.jacfwd(lambda x: jax.jit(jax.vmap(f))(x[None])[0]),
    "hessian": jax.hessian,
    "jacrev of jacrev": lambda f: jax.jacrev(jax.jacrev(f)),
    "jacrev of jacfwd": lambda f: jax.jacrev(jax.jacfwd(f)),
    "jacrev of scan": lambda f: jax.jacrev(
        lambda x: jax.lax.scan(lambda y, _: (f(y + 1), None), x, length=2)[0]
    ),
}


@pytest.mark.newer_jax
@pytest.mark.parametrize("name", slow_but(["vmap of jacrev", "hessian"], NESTINGS))
def test_nestings_match_the_closed_form(name):
    expected = NESTINGS[name](lambda x: 2 * x / jnp.linalg.norm(x))(X)
    assert_allclose(jax.jit(NESTINGS[name](on_sphere))(X), expected, atol=1e-12)


def test_signed_distance_has_the_unit_normal_on_and_off_the_surface(dtype, rng):
    earth = jq.Quadric.ellipsoid([0, 0, 0], WGS84)
    direction = rng.normal(size=(30, 3))
    y = direction / length(direction)[:, None] * WGS84
    normal = y / np.square(WGS84) / length(y / np.square(WGS84))[:, None]
    x = y + np.repeat([0, 1e-3, -1e5], 10)[:, None] * normal
    gradient = jax.vmap(jax.grad(jq.signed_distance), (0, None))(x.astype(dtype), earth)
    assert_allclose(gradient, normal, atol=30 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_signed_distance_in_the_coefficients_and_to_second_order():
    def distance(x, *coefficients):
        return jq.signed_distance(x, jq.Quadric(*coefficients))

    args = (B, X[::-1], -1.0)
    x = np.stack([X, jq.project(X, jq.Quadric(*args))])
    assert_derivatives(distance, x, *args)
    assert_derivatives(jax.grad(lambda *a: distance(*a).sum()), x, *args)


@pytest.mark.slow
def test_finite_on_every_reference_case(dtype):
    cases = cases_by_dimension("nearest_point")[3]
    B, b, c, x = (cases[key].astype(dtype) for key in "Bbcx")

    def loss(x, quadric):
        solution = jq.solve(x, quadric)
        return solution.point.sum() + solution.distance.sum() + jq.signed_distance(x, quadric).sum()

    gradients = jax.jit(jax.grad(loss, (0, 1)))(x, jq.Quadric(B, b, c))
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(gradients))


@pytest.mark.slow
@pytest.mark.parametrize("d, c", [([1, 1], -1), ([1, -1], 0), ([1, 0], 0), ([1, 1], 0)])
def test_singular_points_are_clean_under_debug_nans(d, c):
    """The centre of a circle, the apex of a cone, a line and a point."""
    quadric, x = jq.Quadric(np.diag(d), 0, c), jnp.array([[0.0, 0], [1, 0]])
    with jax.debug_nans(True):
        gradients = jax.grad(lambda *args: jq.project(*args).sum(), (0, 1))(x, quadric)
        slope = jax.grad(lambda x: jq.signed_distance(x, quadric).sum())(x)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves((gradients, slope)))


@pytest.mark.slow
def test_a_flat_has_the_derivative_of_a_linear_projection():
    line = jq.Quadric(TURN * [1, 2, 0] @ TURN.T, 0, 0)
    assert_allclose(jax.jacobian(jq.project)(X, line), np.outer(TURN[:, 2], TURN[:, 2]), atol=1e-9)


@pytest.mark.slow
def test_masked_failures_leave_the_other_gradients_alone():
    def loss(x, B, c):
        y = jq.project(x, jq.Quadric(B, 0, c))
        return jnp.sum(jnp.where(jnp.isnan(y), 0, y))

    x = np.array([X, [np.nan, 0, 0], [np.inf, 0, 0], X, X])
    c = np.array([-1, -1, -1, 1, np.nan])
    gradient = jax.jit(jax.grad(loss, (0, 1)))
    (dx, dB), (dx_alone, dB_alone) = gradient(x, B @ B.T, c), gradient(X, B @ B.T, -1.0)
    assert_allclose(dx, [dx_alone, *np.zeros((4, 3))])
    assert_allclose(dB, dB_alone)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_shared_quadric_needs_no_matrix_per_point(rng):
    count, n = 2000, 60
    x, quadric = rng.normal(size=(count, n)), jq.Quadric(np.eye(n), 0, -1)
    gradient = jax.jit(jax.grad(lambda *args: jq.project(*args).sum(), (0, 1)))
    memory = gradient.lower(x, quadric).compile().memory_analysis().temp_size_in_bytes
    assert memory < x.nbytes * n / 3


@pytest.mark.slow
@pytest.mark.newer_jax
def test_every_order_of_modes_gives_one_hessian():
    """The kernel takes only a plain pullback. All else that is done to it goes to JAX."""
    x, axes = np.stack([X, X[::-1]]), np.array([1.0, 2, 3])

    def total(axes):
        return jnp.sum(jq.project(x, jq.Quadric.ellipsoid(0.1, axes)) ** 3)

    def transposed_twice(axes):
        _, pull_back = jax.vjp(total, axes)
        return jax.linear_transpose(pull_back, 1.0)((axes,))[0]

    gradient = jax.jit(jax.grad(total))
    expected = [(gradient(axes + h) - gradient(axes - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    modes = itertools.product([jax.jacfwd, jax.jacrev], repeat=2)
    for outer, inner in modes:
        assert_allclose(jax.jit(outer(inner(total)))(axes), expected, atol=1e-7)
    assert_allclose(jax.jit(transposed_twice)(axes), gradient(axes) @ axes, rtol=1e-12)


WIDE = jq.Box(np.float32(-9), 9)
ON_DISC = {
    "solid": lambda x, disc, tol: jq.project(x, jq.Inside(disc) & WIDE, tol=tol),
    "surface": lambda x, disc, tol: jq.project(x, disc & WIDE, tol=tol),
    "cost": lambda x, disc, tol: jq.minimize(disc & WIDE, -x, tol=tol).point,
}


@pytest.mark.parametrize("name", slow_but(["solid"], ON_DISC))
@pytest.mark.every_case
def test_a_disc_in_a_box_has_the_derivatives_of_its_rim(name, dtype, rng):
    """Beyond the rim it is a circle, to within the square of its width."""
    turns = np.linalg.qr(rng.normal(size=(40, 3, 3))).Q
    rims = rng.normal(size=(40, 2))
    local = np.column_stack([3 * rims / length(rims)[:, None], rng.normal(size=40)])
    center, width = rng.normal(size=(40, 3)) / 9, np.finfo(dtype).eps ** 0.5 / 2
    args = [
        a.astype(dtype) for a in (center + np.einsum("kij,kj->ki", turns, local), center, turns)
    ]
    tangents = [rng.normal(size=a.shape).astype(dtype) for a in args]

    def ours(x, center, turn):
        disc = jq.Quadric.ellipsoid(center, np.array([1, 1, width], dtype), turn)
        # In float64 the default tolerance is 450 eps, which is more than this test allows.
        return ON_DISC[name](x, disc, None if dtype is np.float32 else 16 * np.finfo(dtype).eps)

    @jax.vmap
    def onto_circle(x, center, turn):
        """A change of `turn` shears the circle, so one of Newton's steps follows the point."""
        axes = jnp.linalg.inv(turn.T)[:, :2]

        def point(angle):
            return center + axes @ jnp.stack([jnp.cos(angle), jnp.sin(angle)])

        def objective(angle):
            return -x @ point(angle) + (name != "cost") * jnp.sum(point(angle) ** 2) / 2

        first, second = (x - (name != "cost") * center) @ axes
        angle, slope = jax.lax.stop_gradient(jnp.arctan2(second, first)), jax.grad(objective)
        return point(angle - slope(angle) / jax.grad(slope)(angle))

    found, expected = (linearized(f, args, tangents) for f in (ours, onto_circle))
    for a, b in zip(*map(jax.tree.leaves, (found, expected))):
        assert_allclose(a, b, rtol=0, atol=300 * np.finfo(dtype).eps)
