"""Checkpoints and exported programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import jaxquad as jq
from tests.helpers import length, run_python, slow_but

SPHERE = jq.Quadric.sphere([0, 0, 0], 1)


@pytest.mark.slow
@pytest.mark.newer_jax
def test_a_round_trip_through_a_fresh_process(tmp_path):
    for step in ("save", "load"):
        run_python("-m", "tests.shipping_checks", step, str(tmp_path))


def test_flax_restores_the_order_of_blocks_and_refuses_another_kind():
    circle, pair = jq.Quadric.sphere([0, 0], 1), jq.Quadric.sphere([0], 2)
    saved = jq.Product([circle, pair, circle])
    restored = serialization.from_bytes(
        jq.Product([circle, circle, pair]), serialization.to_bytes(saved)
    )
    assert jax.tree.structure(restored) == jax.tree.structure(saved)
    with pytest.raises(ValueError, match="A Box has the fields"):
        serialization.from_bytes(jq.Box(0, 1), serialization.to_bytes(circle))


@pytest.mark.slow
def test_neither_flax_nor_flatbuffers_is_required():
    script = "import sys; sys.modules.update(flax=None, flatbuffers=None); import jaxquad"
    assert run_python("-c", script) == ""


@pytest.mark.slow
def test_the_import_survives_a_broken_flax_and_a_reload(tmp_path):
    (tmp_path / "flax.py").write_text("raise RuntimeError('broken')")
    script = f"""
import importlib, sys
sys.path.insert(0, {str(tmp_path)!r})
import jaxquad
print(importlib.reload(jaxquad).__name__)
"""
    assert run_python("-c", script).split() == ["jaxquad"]


def unit(x):
    return x / length(x)[:, None]


def own_spheres(x):
    return jq.Product([jq.Quadric(np.eye(3) + 0 * x[:, :, None], 0, -1)])


def an_hour(x):
    system = jq.dispatch.System(p_min=0, p_max=[1, 9], cost_linear=[1, 2], cost_quadratic=0.01)
    return jq.dispatch.solve(system, 3 + x[:, :1] ** 2 / 9).schedule[:, 0, 1]


# A function of any number of points, and what it must give.
SYMBOLIC = {
    "project": (lambda x: jq.project(x, SPHERE), unit),
    "gradient": (jax.grad(lambda x: jq.signed_distance(x, SPHERE).sum()), unit),
    "a set each": (lambda x: jq.project(x, own_spheres(x), weights=0 * x + 2), unit),
    "quasi_project": (lambda x: jq.quasi_project(x, own_spheres(x)), unit),
    "box": (lambda x: jq.project(x, SPHERE & jq.Box(-1, 1 + 0 * x)), unit),
    "splitting": (
        lambda x: jq.project(x, SPHERE & jq.Box(-9, 9), method=jq.DouglasRachford(), max_steps=9),
        unit,
    ),
    "dispatch": (an_hour, lambda x: 2 + x[:, 0] ** 2 / 9),
}


@pytest.mark.parametrize("name", slow_but(["project"], SYMBOLIC))
def test_export_with_a_symbolic_batch_size(name, rng):
    function, expected = SYMBOLIC[name]
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), np.float64)
    x = rng.normal(size=(7, 3))
    assert_allclose(jax.export.export(jax.jit(function))(points).call(x), expected(x), atol=1e-9)


@pytest.mark.slow
def test_a_large_batch_of_symbolic_size_does_not_deadlock():
    """In its own process, which has a time limit."""
    script = """
import jax, numpy as np, jaxquad as jq
def project(x, first, second):
    return jq.project(x, jq.Product([jq.Quadric(first, 0, -1), jq.Quadric(second, 0, -1)]))
rng, (count,) = np.random.default_rng(0), jax.export.symbolic_shape("b")
x, roots = rng.normal(size=(20_000, 11)), [rng.normal(size=(20_000, n, n)) for n in (6, 5)]
args = [a.astype("f") for a in (x, *(A @ A.mT + 9 * np.eye(A.shape[1]) for A in roots))]
shapes = [jax.ShapeDtypeStruct((count, *a.shape[1:]), a.dtype) for a in args]
y = np.asarray(jax.export.export(jax.jit(project))(*shapes).call(*args))[:, :6]
print(abs(np.einsum("ki,kij,kj->k", y, args[1], y) - 1).max())
"""
    assert float(run_python("-c", script)) < 1e-5


def test_parameters_of_flax_make_a_set_under_jit():
    # It uses JAX's internals, and may fail to import on the newest JAX, where other tests here run.
    from flax import nnx

    class Layer(nnx.Module):
        def __init__(self):
            self.center, self.radius = nnx.Param(jnp.ones(2)), nnx.Param(jnp.array(5.0))

        def __call__(self, x):
            box = jq.Box(0, [self.radius, 9])
            return jq.project(x, jq.Quadric.sphere(self.center, self.radius)) + jq.project(x, box)

    loss = nnx.jit(nnx.value_and_grad(lambda layer: layer(jnp.array([7.0, 9]))[0]))
    value, gradients = loss(Layer())
    assert_allclose([value, gradients["radius"][...]], [4 + 5, 0.6 + 1])
