"""Optax transformations, and the projection as a layer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxquad as jq
from tests.helpers import length


def descend(loss, params, optimizer, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def test_descent_on_a_sphere_finds_the_smallest_eigenvalue(rng):
    A = rng.normal(size=(5, 5))
    A += A.T

    def rayleigh(params):
        v = jnp.concatenate([params["head"], params["tail"].ravel()])
        return v @ A @ v

    optimizer = optax.chain(optax.sgd(0.05), jq.optax.keep_params_on(jq.Quadric.sphere([0] * 5, 1)))
    params = descend(rayleigh, {"head": jnp.ones(1), "tail": jnp.ones((2, 2))}, optimizer, 500)
    assert_allclose(rayleigh(params), np.linalg.eigvalsh(A)[0], rtol=1e-9)


@pytest.mark.slow
def test_masked_constrains_only_a_part():
    arc = jq.Quadric.sphere([0, 0], 1) & jq.Box([0.8, 0], 1)
    constraint = optax.masked(jq.optax.keep_params_on(arc), {"on": True, "free": False})

    def loss(params):
        return sum(jnp.sum((leaf - jnp.array([3, 4])) ** 2) for leaf in params.values())

    start = {"on": jnp.array([1.0, 0]), "free": jnp.zeros(2)}
    params = descend(loss, start, optax.chain(optax.sgd(0.3), constraint), 50)
    assert_allclose(params["on"], [0.8, 0.6])
    assert_allclose(params["free"], [3, 4])


def test_clear_errors():
    circle = jq.Quadric.sphere([0, 0], 1)
    with pytest.raises(ValueError, match="pass `params`"):
        jq.optax.keep_params_on(circle).update(jnp.ones(2), optax.EmptyState())
    with pytest.raises(ValueError, match="must hold 2 numbers"):
        jq.optax.projection_quadric({"a": jnp.ones(3)}, circle)


def test_projection_keeps_the_dtype_of_each_leaf():
    tree = (jnp.array([3], jnp.float32), jnp.array(4, jnp.float64))
    a, b = jq.optax.projection_quadric(tree, jq.Quadric.sphere([0, 0], 1))
    assert (a.dtype, b.dtype) == (jnp.float32, jnp.float64)
    assert_allclose([a[0], b], [0.6, 0.8], rtol=1e-6)


class EquinoxModel(eqx.Module):
    linear: eqx.nn.Linear
    quadric: jq.Quadric
    learned: bool = eqx.field(static=True)

    def __call__(self, x):
        quadric = self.quadric if self.learned else jax.lax.stop_gradient(self.quadric)
        return jq.project(self.linear(x), quadric)


class FlaxModel(nnx.Module):
    def __init__(self, quadric, learned):
        self.linear = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
        self.stored = nnx.data(jax.tree.map(nnx.Param, quadric) if learned else quadric)

    @property
    def quadric(self):
        return jax.tree.map(
            lambda a: a[...], self.stored, is_leaf=lambda a: isinstance(a, nnx.Param)
        )

    def __call__(self, x):
        return jq.project(self.linear(x), self.quadric)


def task(rng, learned):
    """Inputs, targets on a circle of radius 2, and the quadric to start from."""
    x = rng.normal(size=(64, 2))
    return x, 2 * x / length(x)[:, None], jq.Quadric(np.eye(2), 0.0, -2.0 if learned else -4.0)


@pytest.mark.parametrize("learned", [False, True])
def test_equinox_layer(learned, rng, tmp_path):
    x, target, quadric = task(rng, learned)
    start = EquinoxModel(eqx.nn.Linear(2, 2, key=jax.random.key(1)), quadric, learned)
    start = eqx.tree_at(lambda m: m.linear.weight, start, jnp.array([[1.0, 0.5], [-0.3, 1]]))

    def loss(model):
        return jnp.mean((jax.vmap(model)(x) - target) ** 2)

    eqx.tree_serialise_leaves(tmp_path / "model", descend(loss, start, optax.adam(0.02), 600))
    model = eqx.tree_deserialise_leaves(tmp_path / "model", start)
    assert loss(model) < 1e-4
    assert abs(model.quadric(jax.vmap(model)(x))).max() < 1e-12
    assert (model.quadric.c != quadric.c) == learned


@pytest.mark.parametrize("learned", [False, True])
def test_flax_layer(learned, rng):
    x, target, quadric = task(rng, learned)
    model = FlaxModel(quadric, learned)
    model.linear.kernel[...] = jnp.array([[1.0, 0.5], [-0.3, 1]], jnp.float32)
    optimizer = nnx.Optimizer(model, optax.adam(0.02), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, gradients = nnx.value_and_grad(lambda m: jnp.mean((m(x) - target) ** 2))(model)
        optimizer.update(model, gradients)
        return loss

    losses = [step(model, optimizer) for _ in range(600)]
    assert losses[-1] < 1e-4
    assert abs(model.quadric(model(x))).max() < 1e-12
    assert (model.quadric.c != quadric.c) == learned
