"""Run by test_scale.py, in a process of its own: the device count is fixed at start-up."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxquad as jq

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_enable_x64", True)


def dispatch(x, quadric):
    system = jq.dispatch.System(
        p_min=0, p_max=9, cost_linear=1, cost_quadratic=1, B=quadric.B / 100, ramp_up=3
    )
    return jq.dispatch.solve(system, 12 + x).cost


BOX = jq.Box(-0.6, 2)
# Each operation, and the ways to shard it that are compared with one device.
OPERATIONS = {
    "exact": (jq.project, "auto explicit vmap shard_map"),
    "signed_distance": (jq.signed_distance, "explicit shard_map"),
    "solid": (
        lambda x, q: jq.project(x, jq.Inside(q.to_ellipsoid()), metric=q.B),
        "shard_map explicit",
    ),
    "quasi": (jq.quasi_project, "shard_map auto"),
    "box": (lambda x, q: jq.project(x, q & BOX), "shard_map explicit"),
    "convex": (
        lambda x, q: jq.project(x, jq.Inside(q.to_ellipsoid()) & BOX & jq.Polytope(q.B[:1], 0.3)),
        "auto shard_map",
    ),
    "separable": (
        lambda x, q: jq.project(x, jq.Inside(jq.Quadric.sphere(q.b, 1.0)) & BOX),
        "explicit",
    ),
    "cone": (
        lambda x, q: jq.minimize(jq.Cone.circular(q.b, 0.7) & BOX, x, q.B).point,
        "explicit shard_map",
    ),
    "separation": (
        lambda x, q: jq.separation(jq.Quadric.sphere(x, 0.3), q.to_ellipsoid()).first_point,
        "explicit shard_map",
    ),
    "dispatch": (dispatch, "shard_map"),
    "splitting": (
        lambda x, q: (
            jq.solve(
                x, q & BOX, method=jq.AlternatingProjections("gradient"), max_steps=32, tol=1e-6
            ).point
        ),
        "shard_map auto",
    ),
}


def with_gradient(function):
    def both(x, quadric):
        y, pull_back = jax.vjp(function, x, quadric)
        return y, pull_back(jnp.cos(y))

    return jax.jit(both)


def run(name, mode, x, quadric, devices):
    """The values and gradients, which must be sharded like `x` and agree with differences."""
    operation, kind = OPERATIONS[name][0], AxisType.Auto if mode == "auto" else AxisType.Explicit
    if mode == "whole":
        return with_gradient(operation)(x, quadric)
    mesh = jax.make_mesh((len(devices),), ("batch",), (kind,), devices=devices)
    rows = NamedSharding(mesh, P("batch"))
    if mode == "shard_map":
        specs = {"in_specs": (P("batch"), P()), "out_specs": P("batch")}
        operation = jax.shard_map(operation, mesh=mesh, **specs)
    if mode == "vmap":
        operation = jax.vmap(operation, (0, None))
    sharded = jax.device_put(x, rows)
    program = with_gradient(operation).lower(sharded, quadric).compile()
    y, (dx, _) = found = program(sharded, quadric)
    assert y.sharding.is_equivalent_to(rows, y.ndim), y.sharding
    assert dx.sharding.is_equivalent_to(rows, 2), dx.sharding
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
    if name == "exact":  # Without a derivative, it has a program of its own.
        forward = jax.jit(operation).lower(sharded, quadric).compile()
        np.testing.assert_allclose(forward(sharded, quadric), y, atol=1e-9)
        assert "all-gather" not in forward.as_text()

    ahead, behind = (program(jax.device_put(x + h, rows), quadric)[0] for h in (1e-6, -1e-6))
    slope = (np.sin(ahead) - np.sin(behind)).reshape(len(x), -1).sum(axis=1) / 2e-6
    np.testing.assert_allclose(slope, np.sum(np.asarray(dx), axis=1), atol=1e-4)
    return found


def check(name):
    # Two shards of 500 box problems deadlock jaxlib 0.10, if they reach LAPACK whole.
    count, n, devices = (1000, 6, 2) if name == "box" else (64, 3, 8)
    x = np.random.default_rng(0).normal(size=(count, n))
    quadric = jq.Quadric(np.diag(1.0 + np.arange(n)) + 0.2, 0.1, -1)
    expected, *others = (
        jax.device_get(run(name, mode, x, quadric, jax.devices()[:devices]))
        for mode in ["whole", *OPERATIONS[name][1].split()]
    )
    assert np.isfinite(expected[0]).all()
    for found in others:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        check(name)
