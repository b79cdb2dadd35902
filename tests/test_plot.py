"""The pictures show what they claim to."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose

import jaxquad as jq
from tests.test_sets import KINDS

pytestmark = pytest.mark.slow
ELLIPSE = jq.Quadric.ellipsoid([0, 0], [2, 1])


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def test_a_solid_is_shaded():
    for side, holds_center in ((jq.Inside, True), (jq.Outside, False)):
        (shade,) = jq.plot.projection([3.0, 2.0], side(ELLIPSE)).collections
        area = jq.plot.quadric(side(ELLIPSE)).collections[0].get_paths()[0].vertices
        assert shade.get_paths() and (ELLIPSE(area).max() < 1e-2) == holds_center


def drawn(line):
    points = np.transpose(line.get_data_3d() if line.axes.name == "3d" else line.get_data())
    return points[np.isfinite(points).all(axis=1)]


def labelled(ax, label):
    return next(drawn(line) for line in ax.lines if line.get_label() == label)


@pytest.mark.parametrize("name", KINDS)
def test_what_is_drawn_lies_on_the_quadric(name):
    quadric = jq.Quadric.diagonal(*KINDS[name])
    points = drawn(jq.plot.quadric(quadric).lines[0])
    assert (len(points) == 0) == (name == "empty set")
    assert np.all(abs(quadric(points)) < 1e-3)


def test_projection_draws_on_the_given_axes():
    _, ax = plt.subplots()
    assert jq.plot.projection([[4, 0], [0, 3]], ELLIPSE, ax) is ax
    assert_allclose(labelled(ax, "projection"), [[2, 0], [0, 1]], atol=1e-12)


def test_iterates_and_their_box():
    region = ELLIPSE & jq.Box([1.2, 0], [np.inf, 2])
    path = jq.iterates([0.0, 2.0], region, method=jq.AlternatingProjections())
    ax = jq.plot.iterates(path, region)
    assert len(labelled(ax, "iterates")) == 1 + 2 * path.solution.steps
    assert_allclose(labelled(ax, "feasible"), [[1.2, 0.8]])


def test_secular_function_crosses_zero_at_the_multiplier():
    axes = jq.plot.secular([0.8, 0.4], ELLIPSE)
    solution = jq.solve([0.8, 0.4], ELLIPSE)
    for ax, expected in ((axes[0, 1], 0), (axes[1, 1], solution.distance)):
        assert_allclose(np.interp(solution.multiplier, *drawn(ax.lines[0]).T), expected, atol=1e-3)


def test_helpful_errors(monkeypatch):
    with pytest.raises(ValueError, match="2 or 3 coordinates"):
        jq.plot.quadric(jq.Quadric.sphere(np.zeros(4), 1))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        jq.plot.quadric(ELLIPSE)


def test_several_sets_are_all_drawn():
    centers = np.array([[-1, 0], [1, 0]])
    region = jq.All(jq.Inside(jq.Quadric.sphere(centers, 2))) & jq.Polytope([[0, 1]], 1, lower=-3)
    ax = jq.plot.projection([0.0, 3], region)
    left, right, row, box = map(drawn, ax.lines[:4])
    for circle, center in zip((left, right), centers):
        assert_allclose(np.linalg.norm(circle - center, axis=1), 2, atol=1e-3)
    assert_allclose(row[:, 1], 1)
    assert box.min() == -3
    assert_allclose(labelled(ax, "projection"), [[0, 1]], atol=1e-12)


def is_shaded(ax, point):
    """A hole in a filled contour winds the other way, so count the loops around the point."""
    loops = [a for shade in ax.collections for a in shade.get_paths()[0].to_polygons()]
    return sum(Path(loop).contains_point(point) for loop in loops) % 2 == 1


def test_obstacles_are_not_shaded():
    centers = np.array([[-2, 0], [2, 0]])
    clear = jq.All(jq.Outside(jq.Quadric.sphere(centers, 1)))
    for ax in jq.plot.quadric(clear), jq.plot.projection([[-2.5, 0.2], [2.5, 2]], clear):
        assert [is_shaded(ax, point) for point in (*centers, [0, 0])] == [False, False, True]


def test_each_of_a_batch_is_drawn_finely():
    centers = np.array([[[0, 0], [100, 0]], [[0, 70], [30, 30]]])
    ax = jq.plot.quadric(jq.Inside(jq.Quadric.sphere(centers, 0.3)), label="discs")
    for line, center in zip(ax.lines, centers.reshape(4, 2), strict=True):
        assert_allclose(np.linalg.norm(drawn(line) - center, axis=1), 0.3, atol=1e-3)
        assert is_shaded(ax, center)
    assert ax.get_legend_handles_labels()[1] == ["discs"]


@pytest.mark.parametrize("axis", [[0, 1], [0, 0, 1]])
def test_a_cone_has_one_sheet(axis):
    ax = jq.plot.quadric(jq.Cone.circular(axis, 0.5, 2))
    points = drawn(ax.lines[0]) - 2
    assert len(points) > 100
    assert_allclose(np.linalg.norm(points[:, :-1], axis=1), points[:, -1] / 2, atol=1e-2)
    assert len(axis) == 3 or (is_shaded(ax, [2, 2.5]) and not is_shaded(ax, [2, 1.5]))


def test_a_product_is_drawn_on_all_coordinates():
    ax = jq.plot.quadric(
        jq.Product([jq.Inside(jq.Quadric.sphere([0], 1)), jq.Box([0], 3)]), limits=(-4, 4)
    )
    assert [is_shaded(ax, point) for point in ([0, 2], [0, -1], [2, 2])] == [True, False, False]


@pytest.mark.parametrize("second", [jq.Quadric.sphere([5, 0], 1), jq.Polytope([[-1, 0]], -4)])
def test_a_separation_joins_its_points(second):
    ax = jq.plot.separation(ELLIPSE, second)
    assert_allclose(labelled(ax, "separation"), [[2, 0], [4, 0]], atol=1e-12)
    assert [is_shaded(ax, [x, 0]) for x in (0, 3, 4.2)] == [True, False, True]
