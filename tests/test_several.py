"""Putting sets together with `&` and `All`."""

import pickle

import jax
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import jaxquad as jq
from benchmarks.instances import several_quadrics
from tests.helpers import cases_by_dimension, length

DISCS = jq.Inside(jq.Quadric.sphere([[-1.0, 0], [1, 0]], 2.0))
LEFT, RIGHT = (jq.Inside(jq.Quadric.sphere([side, 0.0], 2.0)) for side in (-1, 1))
BOX, ROW = jq.Box(-3, [3, 1.5]), jq.Polytope([[1, 1]], 1)


@pytest.mark.slow
@pytest.mark.both_paths
def test_the_convex_reference_cases(dtype):
    cases = cases_by_dimension("several_quadrics", family="convex")[5]
    solids = jq.All(jq.Inside(jq.Quadric(*(cases[key] for key in "Bbc"))))
    # The second boxes are far from the solids.
    lower, upper = (np.vstack([cases[key], cases[key] + 50]) for key in ("lower", "upper"))
    box = jq.Box(lower.reshape(2, 24, 5), upper.reshape(2, 24, 5))
    solution = jq.solve(cases["x"], solids & box)
    assert_allclose(
        solution.distance[0], cases["distance"], rtol=max(1e-7, 30 * np.finfo(dtype).eps)
    )
    assert solution.certified[0].all() and np.all(solution.status[1] == jq.Status.EMPTY)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["discs", "obstacles", "curve", "mixed"])
def test_the_other_reference_cases(family, dtype):
    (cases,) = cases_by_dimension("several_quadrics", family=family).values()
    solution = jq.solve(cases["x"], several_quadrics(cases)).check()
    assert_allclose(solution.distance, cases["distance"], rtol=max(1e-7, 300 * np.finfo(dtype).eps))
    assert np.all(solution.lower_bound <= cases["distance"] * (1 + 1e-7))
    assert solution.certified.all()


@pytest.mark.slow
def test_an_ellipsoid_with_a_hole_at_any_ratio(dtype, rng):
    """A ball is cut out of its edge. The planted points are where the two surfaces meet."""
    count, eps = 64, np.finfo(dtype).eps
    turn = np.linalg.qr(rng.normal(size=(count, 3, 3))).Q
    axes = np.column_stack([np.ones((count, 2)), np.geomspace(0.5, eps**0.5 / 2, count)])
    # The hole has a radius of 0.3, and its centre is on the rim. This point of the rim is on it.
    angle = 2 * np.arcsin(0.15)
    corner, hole = np.array([np.cos(angle), np.sin(angle), 0]), np.array([1.0, 0, 0])
    push = rng.uniform(0.1, 1, (count, 1)) * corner + 0.3 * (hole - corner)
    x, y, center = (
        np.einsum("kij,kj->ki", turn, a + 0 * push) for a in (corner + push, corner, hole)
    )
    solid = jq.Inside(
        jq.Quadric.ellipsoid(np.zeros(3, dtype), axes.astype(dtype), turn.astype(dtype))
    )
    region = solid & jq.Outside(jq.Quadric.sphere(center.astype(dtype), 0.3))
    solution = jq.solve(x.astype(dtype), region).check()
    assert np.all(solution.distance <= length(x - y) + 100 * eps)
    assert np.all(solution.multiplier[:, 0] > 0) and np.all(solution.multiplier[:, 1] < 0)
    assert_allclose(solution.point[count // 2 :], y[count // 2 :], atol=1e3 * eps)


def test_any_order_and_grouping():
    """The right disc and the row hold the point."""
    x, y = [-1.0, 4], [1 - 2**0.5, 2**0.5]
    mu = (6 - 2 * 2**0.5) / (2 * 2**0.5)
    for region, multipliers in (
        (LEFT & RIGHT & BOX & ROW, [0, mu]),
        ((ROW & RIGHT) & (BOX & LEFT), [mu, 0]),
        (BOX & jq.All(DISCS) & ROW, [0, mu]),
    ):
        solution = jq.solve(x, region).check()
        assert_allclose(solution.point, y)
        assert_allclose(solution.multiplier, multipliers)
        assert solution.certified and solution.deviation < 1e-12


def test_one_quadric_keeps_its_class_and_its_scalar_multiplier():
    assert type(LEFT & BOX) is type(BOX & LEFT) and (BOX & LEFT).surface is LEFT
    for region, shape in (
        (LEFT & BOX & ROW, ()),
        (BOX & ROW, ()),
        (jq.All(jq.Inside(jq.Quadric.sphere([[0, 0]], 1))), (1,)),
        (jq.All(DISCS & BOX) & jq.Product([jq.Quadric.sphere([0], 1)] * 2), (4,)),
    ):
        assert jax.eval_shape(jq.solve, np.ones((7, 2)), region).multiplier.shape == (7, *shape)


def test_all_of_boxes_polytopes_and_intersections():
    boxes = jq.Box([[[0, 0], [1, -1]], [[0, 0], [3, 0]]], [[2, 5], [4, 4]])
    solution = jq.solve([9.0, -9], jq.All(boxes))
    assert solution.status.tolist() == [0, jq.Status.EMPTY] and solution.point[0].tolist() == [2, 0]
    halves = jq.Polytope([[[0, 1]], [[1, 0]]], [[1], [0.5]])
    assert_allclose(jq.project([3.0, 3], jq.All(DISCS & halves)), [0.5, 1])
    nested = jq.All(jq.All(jq.Inside(jq.Quadric.sphere([[-1, 0], [1, 0]], [[3], [2]]))))
    solution = jq.solve([0.0, 5], nested)
    assert_allclose(solution.point, [0, 3**0.5], atol=1e-12)
    assert np.sign(solution.multiplier).tolist() == [0, 0, 1, 1]


def test_a_product_under_a_ball():
    """Each coordinate is at most 1 in size, and the first is pressed against that."""
    segments = jq.Inside(jq.Product([jq.Quadric.sphere([0], 1)] * 2))
    solution = jq.solve([6.0, 1], jq.Inside(jq.Quadric.sphere([0, 0], 1.09**0.5)) & segments)
    assert_allclose(solution.point, [1, 0.3])
    assert_allclose(solution.multiplier, [7 / 3, 8 / 3, 0])


def test_small_balls_far_from_the_origin(dtype):
    lens = jq.All(jq.Inside(jq.Quadric.sphere([[999, 1000], [1001, 1000]], 2)))
    solution = jq.solve([1000.0, 1005], lens).check()
    assert_allclose(solution.point, [1000, 1000 + 3**0.5], rtol=4 * np.finfo(dtype).eps)
    assert solution.certified


def test_optax_minimizes_over_several_sets():
    optimizer, params = jq.optax.constrain(optax.adam(0.05), jq.All(DISCS) & BOX & ROW), np.zeros(2)

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(params - np.array([-1, 4]), state, params)
        return (optax.apply_updates(params, updates), state), None

    (found, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=400)
    assert_allclose(found, [1 - 2**0.5, 2**0.5], atol=1e-4)


def test_they_are_stored_under_lasting_keys():
    region = jq.All(DISCS) & jq.Inside(jq.Quadric.from_norm([[1, 1]], 0, 1)) & BOX
    keys = [jax.tree_util.keystr(key) for key, _ in jax.tree.leaves_with_path(region)]
    assert keys == [
        *(f".parts[0].region.quadric.{name}" for name in ("center", "radius")),
        *(f".parts[1].quadric.{name}" for name in ("A", "y", "radius")),
        *(f".parts[2].{name}" for name in ("lower", "upper")),
    ]
    blank = jax.tree.map(np.zeros_like, region)
    restored = serialization.from_bytes(blank, serialization.to_bytes(region))
    assert repr(restored) == repr(pickle.loads(pickle.dumps(region))) == repr(region)


@pytest.mark.slow
def test_an_exported_program_takes_any_batch():
    region = jq.All(DISCS) & jq.Inside(jq.Quadric.from_norm([[0, 1]], 0, 1))
    x = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 2"), float)
    exported = jax.export.export(jax.jit(jq.project))(x, region).serialize()
    found = jax.export.deserialize(exported).call(np.array([[0.0, 5], [4, 0]]), region)
    assert_allclose(found, [[0, 1], [1, 0]], atol=1e-12)
