"""Cones and linear costs beside Moreau and Clarabel, and the memory that many sets take."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxquad as jq
from benchmarks import layers, report
from benchmarks.instances import landing
from benchmarks.peers import clarabel_solver, moreau_layer
from benchmarks.timing import race, without_kernel

CONTACTS, FRICTION = 4, 0.5
CONTEXTS = {"yes": contextlib.nullcontext, "no": without_kernel}


def run(options):
    count, steps, balls = (8, 5, 100) if options.quick else (1024, 60, 1000)
    report.table("cones", [*_friction(count), *_linear_cost(count)])
    report.table("landing", [_landing(steps)])
    report.table("memory", list(_memory(100 * balls, balls)))


def _friction(count):
    rng, n = np.random.default_rng(0), 3 * CONTACTS
    A, x = rng.normal(size=(n, n)), jnp.asarray(rng.normal(size=(count, n)))
    metric = A @ A.T / n + np.eye(n) / 2
    region = jq.Product([jq.Cone.circular([0, 0, 1], FRICTION)] * CONTACTS)
    cones = moreau_layer.circular_cones(CONTACTS, FRICTION)
    peers = moreau_layer.projections(metric, (), (), cones)

    def layer(x, region, metric):
        return jq.project(x, region, metric=metric)

    for kernel, context in CONTEXTS.items():
        columns = layers.beside_moreau(layer, peers, x, region, metric, context=context)
        yield {"work": "four friction cones, n = 12", "kernel": kernel, **columns}


def _linear_cost(count, n=10):
    rng = np.random.default_rng(5)
    region, constraints = layers.sets(rng, n)["solid and polytope"]
    costs = jnp.asarray(rng.normal(size=(count, n)))
    peers = moreau_layer.minimizers(np.zeros((n, n)), *constraints)

    def layer(costs, region):
        return jq.minimize(region, costs).point

    for kernel, context in CONTEXTS.items():
        columns = layers.beside_moreau(layer, peers, costs, region, context=context)
        yield {"work": "a linear cost, n = 10", "kernel": kernel, **columns}


def _landing(steps):
    """The least thrusts. Clarabel gives no gradient."""
    problem, x = landing(steps), np.zeros(3 * steps)
    arrival = np.vstack([0 * x, -problem.A]), np.r_[problem.radius, -problem.target]
    cones = [*moreau_layer.circular_cones(steps, problem.slope), arrival]
    args = jnp.asarray(x), problem.region()
    ours, with_gradient, peer = race(
        {
            1: functools.partial(jax.jit(jq.project), *args),
            2: functools.partial(layers.with_gradient(jq.project), *args),
            3: clarabel_solver.projector(cones=cones)(x),
        }
    ).values()
    return {
        "n": len(x),
        "jaxquad, ms": 1e3 * ours.seconds,
        "with gradient, ms": 1e3 * with_gradient.seconds,
        "Clarabel, ms": 1e3 * peer.seconds,
        "first call, s": with_gradient.first_call,
        "difference": float(abs(ours.result - peer.result).max()),
    }


def _memory(points, balls):
    """What XLA plans for many points and one `All`, in float32."""
    with jax.enable_x64(False):
        centers = np.random.default_rng(0).normal(size=(balls, 3))
        region = jq.All(jq.Inside(jq.Quadric.sphere(centers, 6)))
        x = jax.ShapeDtypeStruct((points, 3), np.float32)
        functions = {
            "value": jq.project,
            "with gradient": jax.grad(lambda *args: jq.project(*args).sum(), (0, 1)),
        }
        for kernel, context in CONTEXTS.items():
            row = {"points": points, "balls": balls, "kernel": kernel}
            jax.clear_caches()
            for name, function in functions.items():
                with context():
                    memory = jax.jit(function).lower(x, region).compile().memory_analysis()
                row[f"{name}, MB"] = memory.temp_size_in_bytes / 1e6
            yield row
