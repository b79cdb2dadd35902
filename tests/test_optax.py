"""Constrained parameters, against optima that are known in closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from jaxquad.optax import _forces
from tests.helpers import assert_derivatives, length, slow_but

STEPS = 1500
SPHERE = jq.Quadric.sphere([0, 0, 0], 1)


def any_optimizer(choice, decay):
    """One of four at run time, so that they share a program."""
    rate = optax.cosine_decay_schedule(0.02, 2 * STEPS)
    options = (
        optax.sgd(rate),
        optax.sgd(0.005, 0.9),
        optax.adam(0.01),
        optax.adamw(rate, 0.9, 0.99, weight_decay=decay),
    )

    def update(gradients, states, params):
        updates, states = zip(*(o.update(gradients, s, params) for o, s in zip(options, states)))
        return jax.tree.map(lambda *each: jnp.stack(each)[choice], *updates), states

    return optax.GradientTransformation(lambda p: tuple(o.init(p) for o in options), update)


def descend(loss, params, optimizer, steps=STEPS):
    """The parameters after each step."""

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[1]


def planted(optimum, force):
    """A convex loss whose gradient at `optimum` is `-force`, with unequal curvatures."""
    curvature = np.resize([4.0, 1, 2], len(optimum))
    return lambda v: jnp.sum(curvature * (v - optimum) ** 2 / 2 - force * v)


def ball(*center):
    return jq.Inside(jq.Quadric.sphere(center, 1))


Y = np.array([0.48, 0.6, 0.64])  # On the unit sphere, and its normal there.
E0, E2 = np.eye(3)[[0, 2]]
# The set, and pairs of an optimum and the force that the constraints bear there.
CASES = {
    "sphere": (SPHERE, [(Y, 3 * Y), (Y, -0.3 * Y)]),
    "far sphere": (jq.Quadric.sphere([100, 0, 0], 1), [(Y + 100 * E0, 3 * Y)]),
    "ball": (jq.Inside(SPHERE), [(Y, 3 * Y), (Y / 2, 0 * Y)]),
    "outside": (jq.Outside(SPHERE), [(Y, -0.5 * Y), (2 * Y, 0 * Y)]),
    "box": (jq.Box(0.48, 2), [(Y, -E0)]),
    "two balls": (
        jq.Product([ball(0, 0), ball(0, 0)]),
        [(np.array([0.6, 0.8, 0.8, -0.6]), np.array([6, 8, 0.08, -0.06]))],
    ),
    "sphere in a box": (
        SPHERE & jq.Box([0.48, 0, 0], 1),
        [(Y, 2 * Y - E0), (Y, -0.3 * Y - 2 * E0)],
    ),
    "ball in a box": (jq.Inside(SPHERE) & jq.Box(0, [1, 1, 0.64]), [(Y, 2 * Y + E2)]),
    "simplex": (
        jq.Polytope([[1, -1, 0]], 0.2, A=[[1, 1, 1]], b=1, lower=0),
        [(np.array([0.6, 0.4, 0]), np.array([2.0, 0, -1])), (np.array([0.3, 0.7, 0]), -E2 - 1)],
    ),
    "sphere in a halfspace": (SPHERE & jq.Polytope([[1, 1, 0]], 1.08), [(Y, Y + 1 - E2)]),
}


@pytest.mark.parametrize("name", slow_but(["sphere", "ball", "box"], CASES))
def test_every_optimizer_ends_at_the_optimum(name):
    region, optima = CASES[name]

    @jax.jit
    def run(choice, optimum, force):
        # AdamW cannot hold a parameter beyond 1 / decay, with or without a constraint.
        decay = 0.1 / abs(optimum).max()
        optimizer = jq.optax.constrain(any_optimizer(choice, decay), region)
        return descend(
            planted(optimum, force), optimum + np.resize([0.4, -0.3, 0.2], len(force)), optimizer
        )

    with jax.enable_x64(False):
        for optimum, force in optima:
            for choice in range(4):
                path = np.asarray(run(choice, optimum, force))
                # With a constant rate, Adam leaves any minimum again in bursts.
                assert_allclose(np.median(path[-500:], axis=0), optimum, atol=2e-3, err_msg=choice)
                assert_allclose(path[-1], optimum, atol=2e-2, err_msg=choice)


def test_adam_finds_the_least_eigenvalue_and_not_the_greatest(dtype):
    def rayleigh(params):
        v = jnp.concatenate([params["head"], params["tail"].ravel()])
        return v @ (np.array([3, 2, 5], dtype) * v)

    start = {"head": jnp.ones(1), "tail": jnp.ones((2, 1))}
    path = descend(rayleigh, start, jq.optax.constrain(optax.adam(0.01), SPHERE), 600)
    assert_allclose(rayleigh(jax.tree.map(lambda a: a[-1], path)), 2, atol=1e-5)


def test_sgd_in_a_solid_takes_the_steps_of_projected_descent():
    region, loss = jq.Inside(SPHERE), planted(Y, 3 * Y)
    sgd = optax.chain(optax.add_decayed_weights(0.5), optax.sgd(0.1))
    wrapped, chained = (
        jq.optax.constrain(sgd, region),
        optax.chain(sgd, jq.optax.keep_params_on(region)),
    )
    assert_allclose(*(descend(loss, -Y, o, 50) for o in (wrapped, chained)), atol=1e-12)


@pytest.mark.parametrize("axis", [-1, 0])
@pytest.mark.slow
def test_each_vector_along_an_axis_stays_on_its_sphere(axis, rng):
    goals = {"words": rng.normal(size=(5, 3)), "more": rng.normal(size=(2, 5, 3))}
    radii = np.arange(1.0, 6)
    sphere, turned = (
        jq.Quadric.sphere([0, 0, 0], radii),
        functools.partial(np.moveaxis, source=-1, destination=axis),
    )

    def loss(params):
        return -sum(jnp.sum(params[name] * turned(goal)) for name, goal in goals.items())

    start = {name: turned(np.ones_like(goal)) for name, goal in goals.items()}
    for optimizer in (
        jq.optax.constrain(optax.adam(0.05), sphere, axis=axis),
        optax.chain(optax.sgd(1), jq.optax.keep_params_on(sphere, axis=axis)),
    ):
        for name, path in descend(loss, start, optimizer, 500).items():
            best = goals[name] * (radii / length(goals[name]))[..., None]
            assert_allclose(path[-1], turned(best), atol=1e-3)


def stepped(region, params, updates, **options):
    @jax.jit
    def step(params, updates):
        updates, _ = jq.optax.keep_params_on(region, **options).update(updates, (), params)
        return updates, optax.apply_updates(params, updates)

    updates, moved = step(params, updates)
    jax.tree.map(assert_array_equal, optax.apply_updates(params, updates), moved)
    return moved


@pytest.mark.parametrize("kind", [np.float64, np.float32, jnp.bfloat16, np.float16])
@pytest.mark.parametrize("lower, upper", [(1e-8, 10), (-0.3, 0.7)])
def test_bounds_hold_exactly_after_the_update(kind, lower, upper, rng, strict):
    params = np.append(1, rng.uniform(lower, upper, 999)).astype(kind)
    updates = np.append(-5, 10 * rng.normal(size=999)).astype(kind)
    bounds = np.array([lower, upper], np.float64 if kind is np.float64 else np.float32)
    moved = stepped(jq.Box(*bounds), params, updates)
    assert moved.dtype == kind
    moved, params, updates = (np.asarray(a, float) for a in (moved, params, updates))
    assert np.all((bounds[0] <= moved) & (moved <= bounds[1]))
    exact = np.clip(params + updates, *bounds)
    assert np.all(abs(moved - exact) <= 2 * float(jnp.finfo(kind).eps) * (abs(params) + abs(exact)))


def test_bfloat16_rows_are_as_near_the_surface_as_an_update_can_put_them(rng):
    rows = rng.normal(size=(500, 3))
    params, updates = (
        a.astype(jnp.bfloat16)
        for a in (rows / length(rows)[:, None], rng.normal(size=(500, 3)) / 20)
    )
    moved = np.asarray(stepped(SPHERE, params, updates, axis=-1), float)
    exact = np.asarray(params, float) + np.asarray(updates, float)
    exact /= length(exact)[:, None]
    # Half a unit in the last place, of the result and of the update.
    assert np.all(
        abs(moved - exact) <= 2.0**-8 * (abs(exact) + abs(exact - np.asarray(params, float)))
    )


@pytest.mark.parametrize("axis", [None, -1])
def test_mixed_dtypes_under_strict_promotion(axis, strict):
    params = {"half": jnp.array([3, 4], jnp.bfloat16), "single": jnp.array([0, 12], jnp.float32)}
    size = 2 if axis else 4
    ball = jq.Inside(jq.Quadric.sphere(np.zeros(size, np.float32), 1))
    optimizer = jq.optax.constrain(optax.sgd(0.0), ball, axis=axis)
    updates, _ = optimizer.update(params, optimizer.init(params), params)
    moved = optax.apply_updates(params, updates)
    assert (updates["half"].dtype, updates["single"].dtype) == (jnp.bfloat16, jnp.float32)
    assert_allclose(moved["single"], [0, 1 if axis else 12 / 13], rtol=1e-6)
    assert_allclose(
        np.asarray(moved["half"], float), np.array([3, 4]) / (5 if axis else 13), rtol=0.05
    )


@pytest.mark.parametrize("is_selected", [True, False])
def test_masked_constrains_only_what_it_selects(is_selected):
    mask = {"on": is_selected, "free": False}
    start, goal = {"on": jnp.array([1.0, 0, 0]), "free": jnp.zeros(3)}, np.array([0, 3, 4])

    def loss(params):
        return sum(jnp.sum((leaf - goal) ** 2) for leaf in params.values())

    sgd, labels = optax.sgd(0.1), {"on": "on" if is_selected else "free", "free": "free"}
    for optimizer in (
        optax.chain(sgd, optax.masked(jq.optax.keep_params_on(SPHERE), mask)),
        optax.partition({"on": jq.optax.constrain(sgd, SPHERE), "free": sgd}, labels),
    ):
        path = descend(loss, start, optimizer, 100)
        assert_allclose(path["on"][-1], goal / (5 if is_selected else 1), atol=1e-8)
        assert_allclose(path["free"][-1], goal)


def test_the_state_and_further_arguments_are_the_optimizers_own():
    inner, params = optax.polyak_sgd(), {"v": jnp.array([1.0, 0, 0]), "frozen": jnp.ones(2)}
    optimizer = jq.optax.constrain(inner, SPHERE)
    assert optimizer.init(params) == inner.init(params)
    gradients = {"v": jnp.array([5.0, -2, 0]), "frozen": None}
    updates, _ = optimizer.update(gradients, optimizer.init(params), params, value=2.0)
    assert updates["frozen"] is None
    assert_allclose(params["v"] + updates["v"], [0.5**0.5, 0.5**0.5, 0])


def test_the_free_gradient_in_a_box_has_a_derivative():
    region = SPHERE & jq.Box([0.48, 0, 0], 1)
    split = functools.partial(_forces.split, Y, region=region, resolution=1e-16)
    assert_derivatives(split, 2 * Y - E0 + np.array([0, 0.3, -0.1]))


def test_a_derivative_passes_through_a_step():
    def moved(rate):
        optimizer, params = jq.optax.constrain(optax.sgd(rate), SPHERE), jnp.array([1.0, 0, 0])
        return optimizer.update(jnp.array([5.0, -1, 0]), optimizer.init(params), params)[0][1]

    assert_allclose(jax.jit(jax.grad(moved))(0.75), 1.25**-3)


def updated(transformation, params):
    return transformation.update(params, transformation.init(params), params)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: jq.optax.keep_params_on(SPHERE).update(jnp.ones(3), ()), ValueError, "`params`"),
        (lambda: jq.optax.projection_quadric({"a": jnp.ones(2)}, SPHERE), ValueError, "hold 3"),
        (lambda: jq.optax.constrain(SPHERE, optax.sgd(1)), TypeError, "`optimizer`"),
        (lambda: jq.optax.constrain(optax.sgd(1), SPHERE, axis=0.5), TypeError, "`axis`"),
        (lambda: jq.optax.keep_params_on(jq.Box(np.zeros((2, 3)), 1)), ValueError, "single set"),
        (
            lambda: updated(jq.optax.keep_params_on(SPHERE, axis=-1), {"bias": jnp.ones(2)}),
            ValueError,
            r"\['bias'\] of shape \(2,\) must have 3",
        ),
        (
            lambda: updated(jq.optax.keep_params_on(SPHERE, axis=1), jnp.ones(3)),
            ValueError,
            "no axis",
        ),
        (
            lambda: updated(
                jq.optax.keep_params_on(jq.Box(np.zeros((2, 3)), 1), axis=0), jnp.ones(3)
            ),
            ValueError,
            "too few",
        ),
    ],
)
def test_mistakes_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_projection_keeps_the_dtype_of_each_leaf(strict):
    tree = (jnp.array([3], jnp.float32), jnp.array(4, jnp.float64))
    a, b = jq.optax.projection_quadric(tree, jq.Quadric.sphere([0, 0], 1))
    assert (a.dtype, b.dtype) == (jnp.float32, jnp.float64)
    assert_allclose([a[0], b], [0.6, 0.8], rtol=1e-6)


def one_step(optimizer, params, gradient):
    updates, _ = jax.jit(optimizer.update)(gradient, optimizer.init(params), params)
    return np.asarray(optax.apply_updates(params, updates))


@pytest.mark.parametrize("region", [SPHERE, jq.Inside(SPHERE)], ids=["sphere", "ball"])
def test_a_rejected_step_stays_rejected(region):
    guarded = jq.optax.constrain(optax.apply_if_finite(optax.adam(0.1), 5), region, axis=-1)
    params = np.float32([Y, 3 * Y, Y * 1.0000001])
    for bad in np.nan, np.inf:
        gradient = np.float32([[bad, -1, -1], [1, 2, 3], [1, 2, 3]])
        assert_array_equal(one_step(guarded, params, gradient), params)
    # Only the NaN is dropped here, and the rest of the gradient counts.
    cleaned = jq.optax.constrain(optax.chain(optax.zero_nans(), optax.sgd(0.1)), region)
    moved = one_step(cleaned, params[0], np.float32([np.nan, -1, 0]))
    assert abs(length(moved) - 1) < 1e-6 and moved[1] > Y[1] + 0.01


def test_gradients_may_be_accumulated():
    optimizer = jq.optax.constrain(optax.MultiSteps(optax.adam(0.02), 3), jq.Inside(SPHERE))
    path = jax.jit(lambda p: descend(planted(Y, 3 * Y), p, optimizer))(E0)
    assert_array_equal(path[:2], [E0, E0])
    assert_array_equal(path[3], path[2])
    assert_allclose(path[-1], Y, atol=2e-3)


def test_a_schedule_free_optimizer_is_evaluated_at_the_projection():
    optimizer = jq.optax.constrain(optax.contrib.schedule_free_sgd(0.05), SPHERE)

    def step(_, carry):
        params, state = carry
        updates, state = optimizer.update(jax.grad(planted(Y, 3 * Y))(params), state, params)
        return optax.apply_updates(params, updates), state

    params, state = jax.lax.fori_loop(0, STEPS, step, (E0, optimizer.init(E0)))
    evaluated = optax.contrib.schedule_free_eval_params(state, params)
    assert_allclose(jq.optax.projection_quadric(evaluated, SPHERE), Y, atol=2e-3)


@pytest.mark.slow
def test_adam_ends_on_the_side_of_one_cone_and_at_the_apex_of_another(dtype):
    cone = jq.Cone.circular([0, 0, 1], 0.5)
    region = jq.Product([cone, cone, jq.Box([0], 1)])
    target = np.array([2, 0, 1.5, 3, 0.1, -2, 4], dtype)
    optimizer = jq.optax.constrain(optax.adam(optax.cosine_decay_schedule(0.1, 400)), region)

    def step(_, carry):
        params, state = carry
        updates, state = optimizer.update(params - target, state, params)
        return optax.apply_updates(params, updates), state

    start = np.array([0, 0.2, 1, 0, 0, 1, 0.5], dtype)
    params, _ = jax.lax.fori_loop(0, 400, step, (start, optimizer.init(start)))
    assert_allclose(params, [1, 0, 2, 0, 0, 0, 1], atol=1e-3)
