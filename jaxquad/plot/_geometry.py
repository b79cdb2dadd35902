"""Quadrics, boxes, projections and iterates in two or three dimensions."""

import itertools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxquad._api.iterates import Iterates
from jaxquad._api.project import project, solve
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.classify import canonical
from jaxquad._sets.convex import Box, Polytope
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.intersection import Intersection
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.several import All, Conjunction
from jaxquad._sets.solid import Solid, surface_of
from jaxquad.plot import _canvas

SAMPLES, SLICES = 201, 21


def quadric(
    quadric: Quadric | Solid, ax: Any = None, *, limits: ArrayLike | None = None, **style: Any
) -> Any:
    """Draws a curve, or a surface as a mesh of its cross-sections. A solid in 2D is shaded.

    Args:
        quadric: A single quadric with 2 or 3 coordinates.
        ax: The axes to draw on.
        limits: The view: `(low, high)`, or one such pair per coordinate. The default shows the
            centre or vertex and the surface around it.
        style: Passed to `ax.plot`.
    """
    solid, quadric = quadric, _boundary(quadric)
    n = quadric.dim
    ax = _canvas.axes_for(n, ax)
    landmarks, is_flat = _landmarks(quadric)
    view = (
        _canvas.view_around(landmarks)
        if limits is None
        else np.broadcast_to(np.asarray(limits), (n, 2))
    )
    style = {"color": "C0", **({} if n == 2 else {"linewidth": 0.6, "alpha": 0.5}), **style}
    if isinstance(solid, Solid) and n == 2:
        _shade(ax, solid, view, style["color"])
    if is_flat:
        # Psi does not change sign, so it has no contour: show where a grid lands instead.
        grid = np.stack(
            np.meshgrid(*(np.linspace(low, high, 60 // n) for low, high in view)), axis=-1
        )
        points = np.asarray(project(grid.reshape(-1, n), quadric))
        visible = np.all((view[:, 0] <= points) & (points <= view[:, 1]), axis=1)
        ax.plot(*points[visible].T, ".", **style)
    else:
        _plot_pieces(ax, list(_cross_sections(quadric, view)), n, **style)
    _canvas.show(ax, view)
    return ax


def box(box: Box, ax: Any = None, **style: Any) -> Any:
    """Draws the edges of a box. Infinite sides run to the edge of the current view."""
    if not isinstance(box, Box) or box.batch_shape:
        raise TypeError(f"Only a single Box can be drawn; got {box!r}.")
    n = box.dim or (3 if getattr(ax, "name", None) == "3d" else 2)
    is_new, ax = ax is None, _canvas.axes_for(n, ax)
    bounds = np.stack([np.broadcast_to(bound, n) for bound in (box.lower, box.upper)])
    if is_new:
        _canvas.show(ax, _canvas.view_around(bounds))
    view = np.array([getattr(ax, f"get_{name}lim")() for name in "xyz"[:n]]).T
    corners = np.array(list(itertools.product(*np.where(np.isfinite(bounds), bounds, view).T)))
    pairs = itertools.combinations(range(2**n), 2)
    edges = [corners[[i, j]] for i, j in pairs if (i ^ j).bit_count() == 1]
    _plot_pieces(ax, edges, n, **{"color": "C2", **style})
    return ax


def projection(x: ArrayLike, region: Region, ax: Any = None, **options: Any) -> Any:
    """Draws a quadric, a solid or an intersection, and joins each point to its projection.

    `options` are those of `project`.
    """
    y = np.asarray(project(x, region, **options))
    starts, ends = (np.reshape(a, (-1, y.shape[-1])) for a in np.broadcast_arrays(np.asarray(x), y))
    ax = _draw_region(region, ax, starts, ends)
    links = list(np.stack([starts, ends], axis=1))
    _plot_pieces(ax, links, y.shape[-1], color="0.6", linewidth=0.8)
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


def _draw_region(region: Region, ax: Any, *points: np.ndarray) -> Any:
    n, parts = points[0].shape[-1], list(_single_sets(region))
    boxes, ax = [part for part in parts if isinstance(part, Box)], _canvas.axes_for(n, ax)
    corners = [np.broadcast_to(a, n) for part in boxes for a in (part.lower, part.upper)]
    view = _canvas.view_around(*points, *corners)
    _canvas.show(ax, view)
    for part in parts:
        box(part, ax) if isinstance(part, Box) else quadric(part, ax, limits=view)
    return ax


def _single_sets(region: Any) -> Iterator[Any]:
    """The quadrics, solids and boxes whose intersection `region` is; a row becomes a plane."""
    if isinstance(region, Intersection | Conjunction):
        for operand in region._operands():
            yield from _single_sets(operand)
    elif isinstance(region, All) and not region.batch_shape:
        members = region._map(lambda member: member)
        for index in range(region.region.batch_shape[-1]):
            yield from _single_sets(jax.tree.map(operator.itemgetter(index), members))
    elif isinstance(region, Polytope) and not region.batch_shape:
        G, h, A, b = map(np.asarray, region._given_rows(np.dtype("float32")))
        for row, limit in zip([*G, *A], [*h, *b]):
            if row.any() and limit < np.inf:
                yield Quadric.diagonal(0, row, -limit)
        if region.lower is not None or region.upper is not None:
            yield Box(region.lower, region.upper)
    else:
        yield region


def _boundary(region: Any) -> Quadric:
    """The single quadric that `region` is, or that bounds it."""
    surface = surface_of(region)
    _canvas.require_single(surface)
    return surface


def _shade(ax: Any, solid: Solid, view: np.ndarray, color: Any) -> None:
    u, v = np.meshgrid(*(np.linspace(low, high, SAMPLES) for low, high in view))
    depth = -solid._sign * np.asarray(solid(np.stack([u, v], axis=-1)), float)
    if depth.max() > 0:
        ax.contourf(u, v, depth, levels=[0, depth.max()], colors=[color], alpha=0.2)


def _landmarks(quadric: Quadric) -> tuple[np.ndarray, bool]:
    """Points that a default view should hold, and whether the quadric is a flat."""
    quadric = quadric._astype(inputs.working_dtype([quadric.b]))
    form, origin = quadric._form(), quadric._origin()
    form = form.normalized().diagonalized(fixes_ties=False)
    basis = form.eigenbasis()
    shape = canonical(form, basis)
    center = np.asarray(
        basis.unrotate(shape.center) + shape.origin + (0 if origin is None else origin)
    )
    values = np.abs(np.asarray(shape.values))
    curved = values[values > 0]
    if shape.is_parabolic:
        center = np.asarray(solve(center, quadric).point)
        slope = np.linalg.norm(np.asarray(shape.half)[values == 0])
        radius = 4 * slope / curved.max() if len(curved) else 0
    else:
        is_bounded = abs(np.sign(shape.values).sum()) == len(values)
        radius = np.sqrt(abs(shape.level) / curved.min(initial=np.inf)) * (1 if is_bounded else 2)
    return center + np.array([[-radius], [radius]]), bool(shape.is_flat)


def _cross_sections(quadric: Quadric, view: np.ndarray) -> Iterator[np.ndarray]:
    from contourpy import contour_generator  # Comes with matplotlib.

    n, (low, high) = len(view), view.T
    for plane in itertools.combinations(range(n), 2):
        u, v = np.meshgrid(*(np.linspace(low[axis], high[axis], SAMPLES) for axis in plane))
        across = [axis for axis in range(n) if axis not in plane]
        for level in np.linspace(low[across], high[across], SLICES) if across else [0.0]:
            grid = np.full((*u.shape, n), level)
            grid[..., plane] = np.stack([u, v], axis=-1)
            for line in contour_generator(u, v, np.asarray(quadric(grid), float)).lines(0):
                section = np.full((len(line), n), level)
                section[:, plane] = line
                yield section


def _plot_pieces(ax: Any, pieces: list[np.ndarray], n: int, **style: Any) -> None:
    """Draws many polylines as one artist, so that they get one legend entry."""
    gap = np.full((1, n), np.nan)
    ax.plot(*np.concatenate([gap, *(part for piece in pieces for part in (piece, gap))]).T, **style)
