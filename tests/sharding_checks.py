"""Run by test_scale.py, in a process of its own: the device count is fixed at start-up."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxquad as jq

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_enable_x64", True)

OPERATIONS = {
    "exact": jq.project,
    "signed_distance": jq.signed_distance,
    "solid": lambda x, quadric: jq.project(x, jq.Inside(quadric.to_ellipsoid()), metric=quadric.B),
    "quasi": jq.quasi_project,
    "box": lambda x, quadric: jq.project(x, quadric & jq.Box(-0.6, 2)),
    "dispatch": lambda x, quadric: (
        jq.dispatch.solve(
            jq.dispatch.System(
                p_min=0, p_max=9, cost_linear=1, cost_quadratic=1, B=quadric.B / 100, ramp_up=3
            ),
            6 + x,
        ).cost
    ),
    "splitting": lambda x, quadric: jq.project(
        x, quadric & jq.Box(-0.6, 2), method=jq.AlternatingProjections("gradient")
    ),
}


def with_gradient(function):
    def both(x, quadric):
        y, pull_back = jax.vjp(function, x, quadric)
        return y, pull_back(jnp.cos(y))

    return jax.jit(both)


def check(operation, mode, x, quadric, expected):
    kind = AxisType.Auto if mode == "auto" else AxisType.Explicit
    mesh = jax.make_mesh((8,), ("batch",), (kind,))
    rows = NamedSharding(mesh, P("batch"))
    if mode == "shard_map":
        operation = jax.shard_map(
            operation, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch")
        )
    if mode == "vmap":
        operation = jax.vmap(operation, (0, None))
    x = jax.device_put(x, rows)
    if sys.argv[1] == "exact":  # Without a derivative, it has a program of its own.
        forward = jax.jit(operation).lower(x, quadric).compile()
        np.testing.assert_allclose(forward(x, quadric), expected[0], atol=1e-9)
        assert "all-gather" not in forward.as_text()
    program = with_gradient(operation).lower(x, quadric).compile()
    y, (dx, _) = found = program(x, quadric)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)
    assert y.sharding.is_equivalent_to(rows, y.ndim), y.sharding
    assert dx.sharding.is_equivalent_to(rows, 2), dx.sharding
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())


if __name__ == "__main__":
    operation = OPERATIONS[sys.argv[1]]
    args = (
        np.random.default_rng(0).normal(size=(64, 3)),
        jq.Quadric(np.diag([1.0, 2, 3]) + 0.2, 0.1, -1),
    )
    expected = with_gradient(operation)(*args)
    for mode in sys.argv[2:]:
        check(operation, mode, *args, expected)
