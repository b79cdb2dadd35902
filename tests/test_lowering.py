"""The programs that an accelerator gets. They are lowered, and never compiled or run."""

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxquad as jq
from benchmarks.instances import SPLITTING
from jaxquad._native import library

pytestmark = pytest.mark.slow


def box(like):
    return jq.Box(like.dtype.type(-1), 1)


def polytope(x):
    return jq.Polytope(x, 1, A=x[:1], b=0, lower=-1)


def one_row(x):
    return jq.Polytope(x[:1], 1, lower=0)


def ball(q):
    return jq.Inside(jq.Quadric.sphere(q.b, 1))


def fits(q):
    return jq.Inside(jq.Quadric.from_norm(q.B.reshape(2, 3, 6), 0, 1))


def product(q):
    return jq.Product([jq.Quadric.sphere(q.b[:2], 1), jq.Inside(jq.Quadric.ellipsoid(0, q.b[2:]))])


def system(q):
    return jq.dispatch.System(p_min=0, p_max=9, cost_linear=1, cost_quadratic=1, B=q.B, ramp_up=1)


def by_method(name, surface=lambda q: q):
    return lambda x, q: jq.project(x, surface(q) & box(x), method=SPLITTING[name], max_steps=40)


# Every kind of region, and every method.
OPERATIONS = {
    "evaluate": lambda x, q: q(x),
    "exact": lambda x, q: jq.project(x, q.diagonalize(), weights=x[0], tol=1e-3),
    "ellipsoid": lambda x, q: jq.project(x, jq.Quadric.ellipsoid(q.b, x[0], q.B)),
    "solid": lambda x, q: jq.project(x, jq.Outside(q.to_ellipsoid()), metric=q.B),
    "product": lambda x, q: jq.project(x, product(q)) + jq.project(x, box(x)) * q(x)[:, None],
    "signed_distance": jq.signed_distance,
    "quasi_project": lambda x, q: jq.quasi_project(x, q) + jq.quasi_project(x, q, "center"),
    "DoubleNewton": lambda x, q: jq.project(x, q, method=jq.DoubleNewton()),
    "box": lambda x, q: jq.project(x, q & box(x)),
    "polytope": lambda x, q: jq.project(x, product(q) & polytope(x)),
    "separable": lambda x, q: (
        jq.project(x, ball(q) & box(x)) + jq.project(x, one_row(x)) * q(x)[:, None]
    ),
    "convex": lambda x, q: jq.project(x, jq.All(fits(q)) & ball(q) & polytope(x)),
    "cones": lambda x, q: jq.project(x, jq.Product([jq.Cone.circular(q.b[:3], 1)] * 2), metric=q.B),
    "minimize": lambda x, q: jq.minimize(ball(q) & polytope(x), x, q.B).point,
    "separation": lambda x, q: (
        jq.separation(jq.Quadric.ellipsoid(x, 1, q.B), ball(q)).first_point * q(x)[:, None]
    ),
    "raycast": lambda x, q: jq.raycast(x, q.b, q.transform(q.B, q.b)),
    "iterates": lambda x, q: jq.iterates(x, q & box(x), method=SPLITTING["DR"]).on_quadric,
    "optax": lambda x, q: jq.optax.keep_params_on(q).update(x[0], (), x[1])[0],
    "dispatch": lambda x, q: jq.dispatch.solve(system(q), x, p_max=2.0).cost,
    "repair": lambda x, q: jq.dispatch.repair(system(q), x[:, 0], x).schedule,
    "APE": by_method("APE", jq.Inside),
    "APC": by_method("APC", lambda q: jq.Product([q])),
    "APG": by_method("APG"),
    "DR": by_method("DR"),
    "DR-F": by_method("DR-F", jq.Outside),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.every_case
def test_gradients_lower_under_shard_map_and_stay_in_float32(name, strict):
    mesh = AbstractMesh((2,), ("batch",))

    @jax.shard_map(mesh=mesh, in_specs=(P("batch"), P()), out_specs=P())
    def loss(x, quadric):
        return jax.lax.psum(OPERATIONS[name](x, quadric).sum(), "batch")

    x = jax.ShapeDtypeStruct((4, 6), np.float32, sharding=NamedSharding(mesh, P("batch")))
    function = jax.jit(jax.value_and_grad(loss, (0, 1)))
    quadric = jq.Quadric(np.eye(6, dtype=np.float32), 0, -1)
    with jax.default_matmul_precision("default"):
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(x, quadric)
    assert {a.dtype for a in exported.out_avals} == {np.dtype("float32")}
    text = exported.mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text


# Each loop or branch costs a GPU a trip to the host. An easy batch passes only the outermost.
@pytest.mark.parametrize("name, most_loops, most_branches", [("exact", 14, 27), ("box", 20, 18)])
def test_a_gpu_gets_few_loops_and_no_tiles(name, most_loops, most_branches, dtype, strict):
    args = jax.ShapeDtypeStruct((1_000_000, 6), dtype), jq.Quadric(np.eye(6, dtype=dtype), 0, -1)
    text = jax.jit(OPERATIONS[name]).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("stablehlo.while") <= most_loops
    assert text.count("stablehlo.case") <= most_branches
    assert library.TARGET not in text and "lapack" not in text
    # Tiles would be written into the result one by one.
    assert not [
        line for line in text.splitlines() if "update_slice" in line and "<1000000x" in line
    ]
