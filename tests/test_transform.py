"""Moving sets, and taking entries from a batch of them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from tests.helpers import assert_derivatives, rotation

Q = jq.Quadric


def regions():
    rng = np.random.default_rng(3)
    ellipsoid = Q.ellipsoid([0.1, 0, 0.2], [1, 2, 0.5], rotation(rng, 3))
    dense, disc = Q(rng.normal(size=(3, 3)), [1, 0, 2], -1), Q.ellipsoid([0, 1], [1, 2])
    return {
        "dense": jq.Inside(dense),
        "diagonalized": jq.Outside(dense.diagonalize()),
        "diagonal": jq.Inside(Q.diagonal([1, -2, 3], [0, 1, 1], -1)),
        "ellipsoid": jq.Inside(ellipsoid),
        "norm": jq.Inside(Q.from_norm(rng.normal(size=(2, 3)), [0, 1], 2)),
        "cone": jq.Cone(rng.normal(size=(2, 3)), [0, 1], [1, 0, 1], 2),
        "circular": jq.Cone.circular([0, 1, 1], 2, [0, 0, -1]),
        "box": jq.Box(-1, [1, np.inf, 0.5]),
        "polytope": jq.Polytope([[1, 1, 1]], 1, lower=-1),
        "both": jq.Inside(Q.sphere([0, 0, 1], 2)) & jq.Box(-1, 1),
        "all": jq.All(jq.Outside(Q.sphere(np.eye(3), 1))) & jq.Polytope([[0, 0, 1]], 1),
        "product": jq.Product([jq.Box([-1], 1), jq.Cone.circular([1, 0], 2, -1)]),
        "solid product": jq.Inside(jq.Product([disc, Q.sphere([0], 1)])) & jq.Box(None, 1),
    }


def holds(region, x):
    return np.asarray(jax.vmap(region._violation)(x)) == 0


@pytest.mark.parametrize("name", regions())
def test_a_moved_set_holds_the_moved_points(name, rng, strict):
    region, x = regions()[name], rng.normal(size=(200, 3))
    turns, shifts = np.stack([rotation(rng, 3) for _ in range(2)]), rng.normal(size=(4, 1, 3))
    expected = holds(region, x)
    assert 0 < expected.sum() < 200
    both, shifted = (
        jax.jit(type(region).transform)(region, turns, shifts),
        region.transform(None, shifts[0, 0]),
    )
    assert both.batch_shape == (4, 2) and both.is_convex == region.is_convex
    assert_array_equal(holds(both[3, 1], x @ turns[1].T + shifts[3]), expected)
    assert_array_equal(holds(shifted, x + shifts[0]), expected)
    assert jax.tree.structure(shifted) == jax.tree.structure(region)


def test_a_set_keeps_its_kind_and_what_a_batch_shares(rng):
    turn, shifts = rotation(rng, 2), rng.normal(size=(5, 2))
    ellipse = Q.ellipsoid([1, 0], [2, 1]).transform(turn, shifts)
    assert_allclose(ellipse.center, turn[:, 0] + shifts)
    assert_array_equal(ellipse.rotation, turn)
    box = jq.Box(-1, 1).transform(turn, shifts)
    assert isinstance(box, jq.Polytope) and box.G.shape == (4, 2) and box.h.shape == (5, 4)
    assert ellipse.transform() is ellipse
    with pytest.raises(ValueError, match="orthogonal"):
        ellipse.transform(2 * turn)
    with pytest.raises(ValueError, match="`translation` must have shape"):
        ellipse.transform(translation=[1, 2, 3])


@pytest.mark.slow
def test_a_projection_moves_with_the_set_and_has_derivatives_in_the_motion(rng):
    region, x, turn = regions()["both"], 2 * rng.normal(size=(8, 3)), rotation(rng, 3)

    def nearest(turn, shift):
        return jq.project(x @ turn.T + shift, region.transform(turn, shift))

    found = assert_derivatives(nearest, turn, np.ones(3))
    assert_allclose(found, jq.project(x, region) @ turn.T + 1, atol=1e-12)


CENTERS, RADII = np.arange(24.0).reshape(4, 3, 2), np.arange(1.0, 4)
INDICES = [
    1,
    -1,
    (2, 1),
    np.s_[1:3],
    np.s_[:, ::-2],
    np.s_[..., 0],
    np.s_[None, 1],
    [3, 0, 0],
    ([0, 1], [2, 2]),
    np.s_[[[0], [2]], [1, 2]],
    np.array([True, False, True, False]),
    CENTERS[..., 0] > 9,
]


@pytest.mark.parametrize("index", INDICES, ids=range(len(INDICES)))
def test_entries_are_taken_as_numpy_takes_them(index):
    taken = (jq.Inside(Q.sphere(CENTERS, RADII)) & jq.Box(-1, [1, 2]))[index]
    sphere, shape = taken.surface.quadric, np.empty((4, 3))[index].shape
    assert taken.batch_shape == shape and taken.convex.upper.shape == (2,)
    assert_array_equal(sphere.center, CENTERS.reshape(-1, 2)[np.arange(12).reshape(4, 3)[index]])
    assert_array_equal(np.broadcast_to(sphere.radius, shape), np.broadcast_to(RADII, (4, 3))[index])


def test_a_minibatch_under_jit():
    data = jq.All(jq.Inside(Q.sphere(CENTERS, RADII))) & jq.Box(-1, 1)
    taken = jax.jit(lambda data, index: data[index])(data, np.array([2, -1, 4]))
    sphere = taken.parts[0].region.quadric
    assert taken.batch_shape == (3,) and sphere.radius.shape == (3,)
    assert_array_equal(sphere.center[:2], CENTERS[2:])
    assert taken[2]._status() == jq.Status.INVALID_SET


def test_a_batch_ends_and_a_single_set_has_no_entries():
    batch = Q.diagonal([[1, 1], [1, -1]], 0, -1)
    assert [a.kind() for a in batch] == ["circle", "hyperbola"]
    assert jq.Product(list(batch)).dim == 4
    for index in 2, (0, 0), [0, -3]:
        with pytest.raises(IndexError, match="batch shape"):
            batch[index]
    with pytest.raises(TypeError, match="no entries"):
        list(batch[0])
    assert np.array([batch, batch], object).shape == (2,)
