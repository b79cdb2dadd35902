"""Projections, iterates and separations in two or three dimensions."""

from typing import Any

import numpy as np

from jaxquad._api.iterates import Iterates
from jaxquad._api.project import project
from jaxquad._api.separation import separation as find_separation
from jaxquad._sets.base import Region
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.solid import Inside
from jaxquad.plot import _canvas, _regions


def projection(x: ArrayLike, region: Region, ax: Any = None, **options: Any) -> Any:
    """Draws a set or a batch of sets, and joins each point to its projection.

    `options` are those of `project`.
    """
    y = np.asarray(project(x, region, **options))
    starts, ends = (np.reshape(a, (-1, y.shape[-1])) for a in np.broadcast_arrays(np.asarray(x), y))
    ax = _draw_region(region, ax, starts, ends)
    links = list(np.stack([starts, ends], axis=1))
    _canvas.plot_pieces(ax, links, y.shape[-1], color="0.6", linewidth=0.8)
    ax.plot(*starts.T, "o", color="0.25", markersize=3, label="point")
    ax.plot(*ends.T, "o", color="C1", markersize=4, label="projection")
    return ax


def iterates(path: Iterates, region: Region, ax: Any = None) -> Any:
    """Draws `Q & box` and the path that `jaxquad.iterates` recorded for a single point."""
    if path.start.ndim > 1:
        raise ValueError(
            f"Only a single path can be drawn; got a batch of {path.start.shape[:-1]}."
        )
    steps = int(path.solution.steps)
    visits = np.stack([path.on_convex[:steps], path.on_quadric[:steps]], axis=1)
    visits = np.concatenate([path.start[None], visits.reshape(-1, len(path.start))])
    ax = _draw_region(region, ax, visits)
    ax.plot(*visits.T, ".-", color="C1", linewidth=0.7, markersize=4, label="iterates")
    ax.plot(*visits[:1].T, "o", color="0.25", label="start")
    marker, label = ("*", "feasible") if path.solution.success else ("X", "infeasible")
    end = np.asarray(path.solution.point)[:, None]
    ax.plot(*end, marker, color="C3", markersize=10, label=label)
    return ax


def separation(first: Region, second: Region, ax: Any = None) -> Any:
    """Draws two bodies, or batches of them, and joins the two points of each `separation`."""
    found = find_separation(first, second)
    n = found.normal.shape[-1]
    ends = [np.reshape(a, (-1, n)) for a in (found.first_point, found.second_point)]
    bodies = [Inside(a) if isinstance(a, Quadric) else a for a in (first, second)]
    marks = [mark for a in bodies if isinstance(a, Inside) for mark in _regions.landmarks(a, n)]
    for body, color in zip(bodies, ("C0", "C2")):
        ax = _regions.quadric(body, ax, limits=_canvas.view_around(*ends, *marks), color=color)
    links = list(np.stack(ends, axis=1))
    _canvas.plot_pieces(ax, links, n, color="C1", marker="o", markersize=4, label="separation")
    return ax


def _draw_region(region: Region, ax: Any, *points: np.ndarray) -> Any:
    n = points[0].shape[-1]
    view = _canvas.view_around(*points, *_regions.corners(region, n))
    return _regions.quadric(region, _canvas.axes_for(n, ax), limits=view)
