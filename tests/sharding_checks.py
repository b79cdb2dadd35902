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


def check(name, mode):
    operation = OPERATIONS[name]
    x = np.random.default_rng(0).normal(size=(64, 3))
    quadric = jq.Quadric(np.diag([1.0, 2, 3]) + 0.2, 0.1, -1)

    def with_gradient(function):
        def both(x, quadric):
            y, pull_back = jax.vjp(function, x, quadric)
            return y, pull_back(jnp.cos(y))

        return jax.jit(both)

    expected = with_gradient(operation)(x, quadric)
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
    y, (dx, _) = found = with_gradient(operation)(x, quadric)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)
    assert y.sharding.is_equivalent_to(rows, y.ndim), y.sharding
    assert dx.sharding.is_equivalent_to(rows, 2), dx.sharding
    program = jax.jit(operation).lower(x, quadric).compile().as_text()
    assert not re.search("all-gather|all-to-all|collective-permute", program)


if __name__ == "__main__":
    for mode in sys.argv[2:]:
        check(sys.argv[1], mode)
