"""Many devices, many processes, and other platforms."""

import re

import jax
import numpy as np
import pytest

import jaxquad as jq
from benchmarks.instances import SPLITTING
from tests.helpers import run_python

SHARDINGS = {
    "exact": "auto explicit vmap shard_map",
    "signed_distance": "explicit shard_map",
    "solid": "explicit shard_map",
    "quasi": "auto shard_map",
    "box": "explicit shard_map",
    "splitting": "auto shard_map",
    "dispatch": "shard_map",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARDINGS)
def test_a_sharded_batch_stays_sharded(name):
    run_python("-m", "tests.sharding_checks", name, *SHARDINGS[name].split())


@pytest.mark.newer_jax
def test_constructors_and_trees_on_an_explicit_mesh():
    run_python("-m", "tests.mesh_checks", "constructors", "mixed_leaves")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["many_factorizations", "polytopes"])
def test_two_devices(name):
    run_python("-m", "tests.mesh_checks", name)


def test_two_processes():
    reports = re.findall(r"error (\S+), slope (\S+)", run_python("examples/distributed.py"))
    assert len(reports) == 2
    assert all(float(error) < 1e-5 and float(slope) == -1 for error, slope in reports)


BOX = jq.Box(-1, 1)


def system(quadric):
    return jq.dispatch.System(
        p_min=0, p_max=9, cost_linear=1, cost_quadratic=1, B=quadric.B, ramp_up=1
    )


OPERATIONS = {
    "evaluate": lambda x, q: q(x),
    "exact": lambda x, q: jq.project(x, q.diagonalize(), weights=x[0]),
    "ellipsoid": lambda x, q: jq.project(x, jq.Quadric.ellipsoid(q.b, x[0], q.B)),
    "signed_distance": jq.signed_distance,
    "quasi_project": lambda x, q: jq.quasi_project(x, q) + jq.quasi_project(x, q, "center"),
    "DoubleNewton": lambda x, q: jq.project(x, q, method=jq.DoubleNewton()),
    "box": lambda x, q: jq.project(x, q & BOX),
    "solid": lambda x, q: jq.project(x, jq.Outside(q.to_ellipsoid()), metric=q.B),
    "polytope": lambda x, q: jq.project(
        x.ravel(), jq.Product([q, q]) & jq.Polytope([x.ravel()], 1)
    ),
    "iterates": lambda x, q: jq.iterates(x, q & BOX, method=SPLITTING["DR"]).on_quadric,
    "optax": lambda x, q: jq.optax.keep_params_on(q).update(x[0], (), x[1])[0],
    "dispatch": lambda x, q: jq.dispatch.solve(system(q), x).cost,
    "repair": lambda x, q: jq.dispatch.repair(system(q), x[:, 0], x).schedule,
} | {
    name: lambda x, q, method=method: jq.project(x, q & BOX, method=method)
    for name, method in SPLITTING.items()
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_lowers_for_accelerators_with_full_precision(name):
    with jax.enable_x64(False):
        function = jax.jit(jax.value_and_grad(lambda *a: OPERATIONS[name](*a).sum(), (0, 1)))
        args = np.ones((2, 6), np.float32), jq.Quadric(np.eye(6), 0, -1)
        text = jax.export.export(function, platforms=["cuda", "tpu"])(*args).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text
