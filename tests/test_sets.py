"""Sets as data: names, pytrees and checkpoints."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxquad as jq
from tests.helpers import rotation

KINDS = {
    "sphere": ([2, 2, 2], 0, -1),
    "ellipsoid": ([-1, -2, -3], 0, 1),
    "hyperboloid of one sheet": ([1, 1, -1], 0, -1),
    "hyperboloid of two sheets": ([1, 1, -1], 0, 1),
    "cone": ([1, 1, -1], 0, 0),
    "elliptic paraboloid": ([1, 2, 0], [0, 0, 1], 0),
    "hyperbolic paraboloid": ([1, -2, 0], [0, 0, 1], 0),
    "elliptic cylinder": ([1, 2, 0], 0, -1),
    "hyperbolic cylinder": ([1, -2, 0], 0, -1),
    "parabolic cylinder": ([1, 0, 0], [0, 0, 1], 0),
    "pair of parallel planes": ([1, 0, 0], 0, -1),
    "pair of intersecting planes": ([1, -1, 0], 0, 0),
    "doubled plane": ([1, 0, 0], 0, 0),
    "plane": ([0, 0, 0], 1, 1),
    "line": ([1, 1, 0], 0, 0),
    "point": ([1, 1, 2], 0, 0),
    "empty set": ([1, 1, 0], 0, 1),
    "parabola": ([1, 0], [0, 1], 0),
    "hyperbola": ([1, -1], 0, 1),
}


def test_kinds(dtype, rng):
    for name, (d, b, c) in KINDS.items():
        turn = rotation(rng, len(d))
        assert jq.Quadric(turn * d @ turn.T, turn @ np.broadcast_to(b, len(d)), c).kind() == name


def test_repr():
    region = jq.Box(0, [1, 2]) & jq.Quadric.sphere([0, 0.5], 2)
    assert repr(region) == "Quadric.sphere(center=[0, 0.5], radius=2) & Box(lower=0, upper=[1, 2])"
    assert "B=float64[9, 9]" in repr(jq.Quadric(np.eye(9), 0, -1))


def test_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        jq.Box(0, 1).lower = 2


def stored_sets(size):
    """Every kind of set, with the keys of its leaves. These keys are in users' checkpoints."""
    eye, v = np.eye(2), np.full(2, size)
    plain, sphere = jq.Quadric(eye, v, -size), jq.Quadric.sphere(v, size)
    return [
        (plain, ".B .b .c"),
        (plain.diagonalize(), ".quadric.B .quadric.b .quadric.c .eigenvalues .eigenvectors"),
        (jq.Quadric.diagonal(v, 0, -1), ".d .b .c"),
        (jq.Quadric.ellipsoid(v, v, eye), ".center .semi_axes .rotation"),
        (jq.Polytope(eye, v, A=[v], b=1, lower=0, upper=9), ".G .h .A .b .lower .upper"),
        (jq.Product([sphere, sphere]), ".groups[0].center .groups[0].radius"),
        (sphere & jq.Box(0, v), ".surface.center .surface.radius .convex.lower .convex.upper"),
        (
            jq.dispatch.System(
                p_min=0, p_max=v, cost_linear=1, cost_quadratic=1, B=eye, ramp_up=1, ramp_down=1
            ),
            ".p_min .p_max .cost_linear .cost_quadratic .cost_constant .B .B0 .B00"
            " .ramp_up .ramp_down",
        ),
    ]


def test_sets_survive_a_save_and_load_of_their_leaves(tmp_path):
    for (original, keys), (template, _) in zip(stored_sets(2.0), stored_sets(3.0)):
        named = {jax.tree_util.keystr(k): a for k, a in jax.tree.leaves_with_path(original)}
        assert list(named) == keys.split()
        np.savez(tmp_path / "set.npz", **named)
        with np.load(tmp_path / "set.npz") as saved:
            loaded = jax.tree.map_with_path(lambda k, _: saved[jax.tree_util.keystr(k)], template)
        for copy in (loaded, pickle.loads(pickle.dumps(original)), jax.jit(lambda s: s)(original)):
            assert repr(copy) == repr(original)
            jax.tree.map(assert_array_equal, copy, original)


def test_status_codes_never_change():
    names = (
        "SUCCESS NONFINITE_POINT INVALID_SET INVALID_WEIGHTS STALE_DIAGONALIZATION EMPTY MAX_STEPS "
        "STALLED UNSUPPORTED OVERFLOW DECOMPOSITION_FAILED ILL_CONDITIONED"
    )
    assert [jq.Status[name] for name in names.split()] == list(range(12))
    assert all(status.message for status in jq.Status)
