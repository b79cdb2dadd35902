"""Every traced operation is compiled for every user, so the layers' programs must stay small."""

import re

import jax
import numpy as np
import pytest

import jaxquad as jq
from jaxquad._native import library

pytestmark = pytest.mark.slow
N = 10


def layers():
    center, box = np.zeros(N, "f"), jq.Box(np.float32(-1), 1)
    solid = jq.Inside(jq.Quadric.ellipsoid(center, center + 1, np.eye(N, dtype="f")))
    polytope = jq.Polytope(np.ones((8, N), "f"), 1)
    return {
        "sphere": jq.Quadric.sphere(center, 1),
        "dense quadric": jq.Quadric(np.eye(N, dtype="f"), center, -1),
        "ball in a box": jq.Inside(jq.Quadric.sphere(center, 1)) & box,
        "simplex": jq.Polytope(A=np.ones((1, N), "f"), b=1, lower=0),
        "polytope": polytope,
        "solid in a box": solid & box,
        "solid in a polytope": solid & polytope,
        "sphere in a box": jq.Quadric.sphere(center, 1) & box,
        "dense quadric in a box": jq.Quadric(np.eye(N, dtype="f"), center, -1) & box,
    }


def operations(region):
    """How many the lowered value and gradient have."""
    gradient = jax.value_and_grad(lambda x, region: jq.project(x, region).sum())
    with jax.enable_x64(False):
        text = jax.jit(gradient).lower(np.ones((1024, N), "f"), region).as_text()
    return len(re.findall(r"= stablehlo\.(?!constant|broadcast_in_dim|reshape|convert)", text))


# With the kernel and without it. Each is up to a tenth above the program's size.
MOST_OPERATIONS = {
    "sphere": (140, 140),
    "dense quadric": (2400, 3500),
    "ball in a box": (530, 530),
    "simplex": (490, 490),
    "polytope": (260, 1180),
    "solid in a box": (500, 2370),
    "solid in a polytope": (650, 2570),
    "sphere in a box": (4410, 5580),
    "dense quadric in a box": (5380, 6850),
}


@pytest.mark.both_paths
@pytest.mark.parametrize("name", MOST_OPERATIONS)
@pytest.mark.every_case
def test_a_layer_stays_small(name):
    assert operations(layers()[name]) <= MOST_OPERATIONS[name][library.widest_isa() is None]


@pytest.mark.both_paths
def test_more_sets_in_an_all_make_no_larger_program():
    """Both are many enough to run in tiles, whose gradient holds a second copy of the solver."""
    few, many = (jq.Inside(jq.Quadric.sphere(np.zeros((k, N), "f"), 1)) for k in (200, 2000))
    assert operations(jq.All(many)) <= 1.05 * operations(jq.All(few))


@pytest.mark.both_paths
def test_a_dense_quadric_that_is_closed_over_leaves_its_check_out():
    x = np.float32([[3, 4], [0, 1e-3]])
    plain, graded = (jq.Quadric(np.float32([[1, 0], [0, a]]), 0, -1) for a in (1, 1e4))
    assert "potrf" not in jax.jit(lambda x: jq.project(x, plain)).lower(x).as_text()
    assert "potrf" in jax.jit(lambda x: jq.project(x, graded)).lower(x).as_text()
    found = jax.jit(lambda x: jq.project(x, plain))(x)
    np.testing.assert_allclose(found, [[0.6, 0.8], [0, 1]], atol=1e-6)
