"""Sets in two or three dimensions."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxquad._api.project import project, solve
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.classify import canonical
from jaxquad._sets.cone import Cone
from jaxquad._sets.convex import Box, Polytope
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.intersection import Intersection
from jaxquad._sets.product import Product
from jaxquad._sets.quadric import Ellipsoid, Quadric, Sphere
from jaxquad._sets.several import All, Conjunction
from jaxquad._sets.solid import Inside, Outside, Solid, surface_of
from jaxquad.plot import _canvas

# Along each side of a view: the points of a contour's grid, and the cross-sections of a surface.
SAMPLES, SLICES = 201, 21


def quadric(
    quadric: Region, ax: Any = None, *, limits: ArrayLike | None = None, **style: Any
) -> Any:
    """Draws a curve, or a surface as a mesh of its cross-sections.

    In 2D, a solid or a cone is shaded. Of an intersection, only what is within all parts is.

    Args:
        quadric: A quadric, a solid, a `Cone`, an `All` or any other set, with 2 or 3 coordinates;
            or a batch of them.
        ax: The axes to draw on.
        limits: The view: `(low, high)`, or one such pair per coordinate. The default shows each
            centre or vertex and the surface around it.
        style: Passed to `ax.plot`.
    """
    if not isinstance(quadric, Region):
        raise TypeError(f"Only a set can be drawn; got {type(quadric).__name__}.")
    n = quadric.dim or (3 if getattr(ax, "name", None) == "3d" else 2)
    ax = _canvas.axes_for(n, ax)
    if limits is None:
        limits = _canvas.view_around(*landmarks(quadric, n))
    view = np.broadcast_to(np.asarray(limits), (n, 2))
    _canvas.show(ax, view)
    style = {"color": "C0", **({} if n == 2 else {"linewidth": 0.6, "alpha": 0.5}), **style}
    for parts in map(_parts, entries(quadric)):
        if n == 2:
            _shade(ax, parts, view, style["color"])
        for part in parts:
            box(part, ax) if isinstance(part, Box) else _outline(ax, part, view, style)
            style.pop("label", None)  # One entry in the legend stands for all.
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
    _canvas.plot_pieces(ax, edges, n, **{"color": "C2", **style})
    return ax


def entries(region: Region) -> list[Region]:
    """The single sets of a batch."""
    return [region[index] for index in np.ndindex(region.batch_shape)]


def landmarks(region: Region, n: int) -> list[np.ndarray]:
    """Points that a default view should hold."""
    parts = [part for entry in entries(region) for part in _parts(entry)]
    found = [_landmarks(surface_of(part))[0] for part in parts if not isinstance(part, Box)]
    return found + corners(region, n) or [np.zeros(n)]


def corners(region: Region, n: int) -> list[np.ndarray]:
    """Two opposite ones of each box in `region`."""
    boxes = [part for entry in entries(region) for part in _parts(entry) if isinstance(part, Box)]
    return [np.broadcast_to(a, n) for part in boxes for a in (part.lower, part.upper)]


def _parts(region: Any) -> list[Any]:
    """The quadrics, solids, cones and boxes whose intersection is the single set `region`."""
    if isinstance(region, Intersection | Conjunction | All):
        members = region.region if isinstance(region, All) else region._operands()
        return [part for member in members for part in _parts(member)]
    if isinstance(surface_of(region), Product):
        return _parts(region.transform(np.eye(region.dim)))
    if isinstance(region, Polytope):
        G, h, A, b = map(np.asarray, region._given_rows(np.dtype("float32")))
        planes = [
            side(Quadric.diagonal(0, row, -limit))
            for side, rows, limits in ((Inside, G, h), (surface_of, A, b))
            for row, limit in zip(rows, limits)
            if row.any() and limit < np.inf
        ]
        has_bounds = region.lower is not None or region.upper is not None
        return planes + ([Box(region.lower, region.upper)] if has_bounds else [])
    return [region]


def _outline(ax: Any, part: Any, view: np.ndarray, style: dict[str, Any]) -> None:
    n, surface = len(view), surface_of(part)
    if _landmarks(surface)[1]:
        # A flat's equation does not change sign, so it has no contour: show where a grid lands.
        sides = (np.linspace(low, high, 60 // n) for low, high in view)
        points = np.asarray(project(np.stack(np.meshgrid(*sides), -1).reshape(-1, n), surface))
        visible = np.all((view[:, 0] <= points) & (points <= view[:, 1]), axis=1)
        ax.plot(*points[visible].T, ".", **style)
    else:
        _canvas.plot_pieces(
            ax, list(_cross_sections(surface, _cropped(view, [surface]))), n, **style
        )


def _shade(ax: Any, parts: list[Any], view: np.ndarray, color: Any) -> None:
    if not any(isinstance(part, Solid | Cone) for part in parts):
        return
    view = _cropped(view, [part.quadric for part in parts if isinstance(part, Inside)])
    u, v = np.meshgrid(*(np.linspace(low, high, SAMPLES) for low, high in view))
    grid, depth = np.stack([u, v], axis=-1), np.full(u.shape, np.inf)
    for part in parts:
        if isinstance(part, Box):
            own = np.minimum(grid - part.lower, part.upper - grid).min(axis=-1)
        elif isinstance(part, Solid | Cone):
            own = np.asarray(part(grid), float) * (1 if isinstance(part, Outside) else -1)
        else:
            continue
        depth = np.minimum(depth, own)
    if depth.max() > 0:
        ax.contourf(u, v, depth, levels=[0, depth.max()], colors=[color], alpha=0.2)


def _cropped(view: np.ndarray, surfaces: list[Any]) -> np.ndarray:
    """The part of `view` around those that are bounded, so that a small one gets a fine grid."""
    for surface in surfaces:
        if isinstance(surface, Sphere | Ellipsoid):
            own = np.clip(_canvas.view_around(_landmarks(surface)[0]), view[:, :1], view[:, 1:])
            view = own if np.all(own[:, 0] < own[:, 1]) else view
    return view


def _landmarks(quadric: Quadric | Cone) -> tuple[np.ndarray, bool]:
    """Two opposite corners of a default view, and whether the quadric is a flat."""
    signs = np.array([[-1.0], [1.0]])
    if isinstance(quadric, Sphere | Ellipsoid):
        longest = np.max(quadric.radius if isinstance(quadric, Sphere) else quadric.semi_axes)
        return np.asarray(quadric.center) + signs * float(longest), bool(longest == 0)
    if isinstance(quadric, Cone):
        rows, limits = np.vstack([quadric.A, quadric.c]), np.append(quadric.y, -quadric.d)
        apex = np.linalg.lstsq(rows, limits)[0]
        miss = np.linalg.norm(rows @ apex - limits) / (np.linalg.norm(rows, 2) or 1)
        return apex + signs * (4 * miss if miss > 1e-4 * np.linalg.norm(apex) + 1e-30 else 1), False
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
    return center + signs * radius, bool(shape.is_flat)


def _cross_sections(quadric: Quadric | Cone, view: np.ndarray) -> Iterator[np.ndarray]:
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
