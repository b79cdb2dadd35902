"""The cases of waits.py, in float32."""

import json
import sys

import jax
import numpy as np

import jaxquad as jq
from benchmarks.timing import timed

RNG = np.random.default_rng(0)


def best_of(call, seconds=1):
    times = [timed(call)[0]]
    while sum(times) < seconds:
        times.append(timed(call)[0])
    return min(times)


def measured(call):
    return {"first": timed(call)[0], "later": best_of(call)}


def ellipsoid(n=10):
    A = RNG.normal(size=(n, n))
    return jq.Quadric(A @ A.T / n + np.eye(n), np.full(n, 0.1), -1.0)


def points(count=256, n=10):
    """Outside the ellipsoid, from where every entry has a quick proof."""
    return np.float32(RNG.normal(size=(count, n)))


def in_a_box():
    return ellipsoid() & jq.Box(-0.4, 0.4)


def quadric():
    x, region = points(), ellipsoid()
    return measured(lambda: jq.project(x, region))


def box():
    x, region = points(), in_a_box()
    return measured(lambda: jq.project(x, region))


def narrow():
    """About one of 300 `points` needs the search here."""
    return ellipsoid() & jq.Box(-0.3, 0.3)


def box_with_search():
    x, region = points(), narrow()
    return measured(lambda: jq.solve(x, region).distance)


def box_under_jit():
    x, region, project = points(), in_a_box(), jax.jit(jq.project)
    return measured(lambda: project(x, region))


def gradient_under_jit():
    return _layer(jq.project, points(), in_a_box())


def large_search(n=50):
    outside = jq.Outside(jq.Quadric.from_norm(RNG.normal(size=(n, n)), 0, 1))
    region = ellipsoid(n) & outside & jq.Polytope(RNG.normal(size=(20, n)), 1, lower=-1)
    return _layer(jq.project, points(16, n), region)


def _layer(project, *args):
    gradient = jax.jit(jax.grad(lambda *args: project(*args).sum()))
    return measured(lambda: gradient(*args))


def dense_layer():
    return _layer(jq.project, points(), ellipsoid())


def dense_layer_closed_over():
    region = ellipsoid()
    return _layer(lambda x: jq.project(x, region), points())


def day_of_dispatch():
    costs = {"cost_linear": np.arange(2.0, 7), "cost_quadratic": 0.01}
    ramps = {"ramp_up": 20, "ramp_down": 20}
    system = jq.dispatch.System(p_min=10, p_max=100, B=1e-5 * (np.eye(5) + 1), **costs, **ramps)
    demand = 300 + 80 * np.sin(np.arange(24) / 4)
    return measured(lambda: jq.dispatch.solve(system, demand).schedule)


def in_20_sizes(region):
    first, *others = (points(count) for count in range(4950, 5050, 5))
    result = measured(lambda: jq.project(first, region))
    rest, _ = timed(lambda: [jq.project(x, region) for x in others])
    return result | {"all": result["first"] + rest}


def quadric_in_20_sizes():
    return in_20_sizes(ellipsoid())


def box_in_20_sizes():
    return in_20_sizes(in_a_box())


def closed_over():
    x, region = points(n=1000), ellipsoid(1000)
    project = jax.jit(lambda x: jq.project(x, region))
    return measured(lambda: project(x))


def one_hard_entry():
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
    rows = jax.NamedSharding(mesh, jax.P("batch"))
    region, solve, table = narrow(), jax.jit(jq.solve), []
    pools = [jax.device_put(points(1000), jax.devices()[0]) for _ in range(4)]
    steps = np.concatenate([solve(x, region).steps for x in pools])
    ordered = np.concatenate(pools)[np.argsort(steps)]
    easy, one_hard = ordered[:1000], np.vstack([ordered[-1:], ordered[1:1000]])
    for name, place in {"one of two devices": jax.devices()[0], "sharded": rows}.items():
        row = {"batch of 1000": name}
        for kind, x in {"easy": easy, "one hard": one_hard}.items():
            x = jax.device_put(x, place)
            row[f"{kind}, most steps"] = int(np.max(solve(x, region).check().steps))
            row[f"{kind}, ms"] = 1e3 * best_of(lambda x=x: solve(x, region))
        table.append(row)
    return table


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
