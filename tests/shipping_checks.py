"""Run by test_shipping.py, once to save into a folder and once, in a new process, to load."""

import pathlib
import sys

import jax
import numpy as np
import orbax.checkpoint as ocp
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq

# Flax comes last here and first in test_shipping.py: either order must do.
from flax import serialization  # isort: skip

CONE, BALL = jq.Cone.circular([0, 0, 1], 0.5), jq.Quadric.ellipsoid([0, 0, 0], 2)


def objects(size):
    """Every kind of set and result. Two sizes give the same structure with other numbers."""
    eye, v = np.eye(2), np.full(2, size)
    plain, sphere = jq.Quadric(eye, v, -size), jq.Quadric.sphere(v, size)
    return {
        "plain": plain,
        "diagonalized": plain.diagonalize(),
        "diagonal": jq.Outside(jq.Quadric.diagonal(v, 0, -1)),
        "ellipsoids": [jq.Quadric.ellipsoid(v, v, eye), jq.Quadric.ellipsoid(v, v)],
        "product": jq.Product([sphere, jq.Inside(plain), sphere]) & jq.Box(0, size),
        "polytope": jq.Polytope(eye, v, lower=0),
        "system": jq.dispatch.System(p_min=0, p_max=v, cost_linear=1, B=eye, ramp_up=1),
        "cones": jq.Cone(eye, v, v, size) & jq.Product([jq.Cone.circular(v, size)]),
        "solution": jq.solve([9.0, 0], sphere),
        # Orbax refuses an empty array, so this has a multiplier of each kind.
        "minimum": jq.minimize(jq.Inside(sphere) & jq.Polytope(eye, 9, A=eye[:1], b=size), v),
        "separation": jq.separation(sphere, jq.Polytope(v[None], 0)),
    }


def programs():
    """Functions of a set or method and any number of points."""
    return {
        "solve": (jq.solve, jq.Quadric(np.eye(3), 0, -4)),
        "method": (
            lambda x, method: jq.project(x, jq.Quadric.sphere([0, 0, 0], 2), method=method),
            jq.DoubleNewton(),
        ),
        "cone": (lambda x, cone: jq.minimize(cone, -x, np.eye(3)).point, CONE),
        "body": (lambda x, body: jq.separation(body, jq.Quadric.sphere(x, 1)).distance, BALL),
        "identity": (lambda x, tree: tree, (objects(2.0), jq.DampedDouglasRachford(0.1))),
    }


def save(folder):
    (folder / "flax").write_bytes(serialization.to_bytes(objects(2.0)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", objects(2.0))
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), np.float32)
    for name, (function, argument) in programs().items():
        exported = jax.export.export(jax.jit(function))(points, argument)
        (folder / name).write_bytes(exported.serialize())


def load(folder):
    def call(name, *args):
        return jax.export.deserialize(bytearray((folder / name).read_bytes())).call(*args)

    for count in (1, 5):
        x = np.random.default_rng(0).normal(size=(count, 3)).astype(np.float32)
        expected = 2 * x / np.linalg.norm(x, axis=1, keepdims=True)
        assert_allclose(
            call("solve", x, jq.Quadric(np.eye(3), 0, -4)).check().point, expected, 1e-5
        )
    assert_allclose(call("method", x, jq.DoubleNewton()), expected, 1e-5)
    assert_allclose(call("cone", x, CONE), jq.project(x, CONE), atol=1e-4)
    assert_allclose(call("body", x, BALL), np.linalg.norm(x, axis=1) - 3, atol=1e-5)

    original, template = objects(2.0), objects(3.0)
    passed, method = call("identity", x, programs()["identity"][1])
    assert method == jq.DampedDouglasRachford(0.1)
    from_flax = serialization.from_bytes(template, (folder / "flax").read_bytes())
    from_orbax = ocp.StandardCheckpointer().restore(folder / "orbax", template)
    for copy in (passed, from_flax, from_orbax):
        jax.tree.map(assert_array_equal, copy, original)
        assert_allclose(
            jq.solve([9.0, 0], copy["product"].surface.groups[0]).distance, 53**0.5 - 2, 1e-6
        )


if __name__ == "__main__":
    globals()[sys.argv[1]](pathlib.Path(sys.argv[2]))
