"""Run by test_scale.py, in a process of its own: the device count is fixed at start-up."""

import os
import sys

import jax
import numpy as np
import optax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxquad as jq

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
EXPLICIT = jax.sharding.AxisType.Explicit
MESH = jax.make_mesh((2,), ("batch",), (EXPLICIT,), devices=jax.devices()[:2])
RNG = np.random.default_rng(0)
X = RNG.normal(size=(8, 3)).astype(np.float32)
UNIT = X / np.linalg.norm(X, axis=1, keepdims=True)


def sharded(a):
    return jax.device_put(a, NamedSharding(MESH, P("batch")))


def on_each_device(function):
    with jax.set_mesh(MESH):
        return jax.jit(jax.shard_map(function, in_specs=P("batch"), out_specs=P("batch")))(
            sharded(X)
        )


def constructors():
    assert_allclose(
        on_each_device(lambda x: jq.project(x, jq.Quadric(np.eye(3), 0, -1))), UNIT, atol=1e-6
    )


def large_constants():
    """Too large to be checked on the host, as any array on an accelerator is."""
    ones = np.ones(70_000, np.float32)

    def project(x):
        x = jax.numpy.pad(x, ((0, 0), (0, len(ones) - 3)))
        return jq.project(jq.project(x, jq.Quadric.sphere(0 * ones, 1)), jq.Box(-ones, ones))

    assert_allclose(np.asarray(on_each_device(project))[:, :3], UNIT, atol=1e-6)


def mixed_leaves():
    tree = {"sharded": sharded(X[:, 0]), "whole": X[0]}
    length = np.linalg.norm([*X[:, 0], *X[0]])
    found = jq.optax.projection_quadric(tree, jq.Quadric.sphere(np.zeros(11), 1))
    assert_allclose(found["sharded"], X[:, 0] / length, atol=1e-6)
    assert found["sharded"].sharding == tree["sharded"].sharding

    optimizer = jq.optax.constrain(
        optax.sgd(0.0), jq.Inside(jq.Quadric.sphere([0, 0, 0], 0.1)), axis=-1
    )
    with jax.set_mesh(MESH):
        updates, _ = optimizer.update(sharded(X), optimizer.init(X), sharded(X))
    assert_allclose(X + np.asarray(updates), UNIT / 10, atol=1e-6)
    assert updates.sharding.spec[0] == "batch"

    def project(radius):
        blocks = [jq.Quadric.sphere(np.zeros(3), r) for r in (radius, 1.0)]
        return jq.project(np.hstack([X, X]), jq.Product(blocks))

    for function in (project, jax.jit(project)):
        assert_allclose(
            function(sharded(np.full(8, 2, np.float32))), np.hstack([2 * UNIT, UNIT]), atol=1e-6
        )


def partly_manual():
    """A gradient where `shard_map` takes one of two explicit axes."""
    sphere = jq.Quadric.sphere([0, 0, 0], 1)
    expected = (1 - UNIT * UNIT.sum(axis=1, keepdims=True)) / np.linalg.norm(X, axis=1)[:, None]
    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"), (EXPLICIT, EXPLICIT))):
        project = jax.shard_map(
            lambda x: jq.project(x, sphere), in_specs=P("a"), out_specs=P("a"), axis_names={"a"}
        )
        slope = jax.jit(jax.grad(lambda x: project(x).sum()))(jax.device_put(X, P(("a", "b"))))
    assert slope.sharding.spec[0] == ("a", "b")
    assert_allclose(slope, expected, atol=1e-5)


def polytopes():
    halfspace, sphere = jq.Polytope([[1, 1, 1]], 1), jq.Quadric.sphere([0, 0, 0], 1)
    expected = X - np.maximum(X.sum(axis=1, keepdims=True) - 1, 0) / 3
    assert_allclose(on_each_device(lambda x: jq.project(x, halfspace)), expected, atol=1e-6)
    y = np.asarray(
        on_each_device(
            lambda x: jq.project(x, sphere & halfspace, method=jq.AlternatingProjections())
        )
    )
    assert_allclose(np.linalg.norm(y, axis=1), 1, atol=1e-5)
    assert y.sum(axis=1).max() <= 1 + 1e-5


def many_factorizations():
    """Batches at which jaxlib 0.10 deadlocks, if they reach LAPACK whole."""
    os.environ["JAXQUAD_NATIVE"] = "0"
    blocks = [np.eye(n) + 0.1 * RNG.normal(size=(20_000, n, n)) for n in (6, 5)]
    product, x = jq.Product([jq.Quadric(B, 0, -1) for B in blocks]), RNG.normal(size=(20_000, 11))
    assert abs(product(jq.project(x, product))).max() < 1e-4
    y = jq.project(sharded(x[:, :6]), jq.Quadric(sharded(blocks[0]), 0, -1))
    assert abs(jq.Quadric(blocks[0], 0, -1)(np.asarray(y))).max() < 1e-4


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
