"""Getting axes to draw on, and checking that there is something drawable."""

from types import ModuleType
from typing import Any

import numpy as np
from jax import Array

from jaxquad._sets.quadric import Quadric


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "jaxquad.plot needs matplotlib: run `pip install matplotlib`, or install jaxquad with "
            "its `plot` extra."
        ) from error
    return matplotlib.pyplot


def axes_for(n: int | None, ax: Any) -> Any:
    """`ax`, or new axes for `n` dimensions."""
    if n not in (2, 3):
        raise ValueError(f"Only sets with 2 or 3 coordinates can be drawn; got {n}.")
    if ax is None:
        figure = pyplot().figure(layout="constrained")
        return figure.add_subplot(projection="3d" if n == 3 else None)
    if (ax.name == "3d") != (n == 3):
        kind = 'axes made with projection="3d"' if n == 3 else "2D axes"
        raise ValueError(f"`ax` must be {kind} for a set with {n} coordinates; got {ax.name}.")
    return ax


def require_single(quadric: Any) -> None:
    if not isinstance(quadric, Quadric):
        raise TypeError(f"Only a Quadric can be drawn; got {type(quadric).__name__}.")
    if quadric.batch_shape:
        raise ValueError(
            f"Only a single quadric can be drawn; got a batch of {quadric.batch_shape}."
        )


def view_around(*points: np.ndarray | Array) -> np.ndarray:
    """A cube with room around the finite coordinates of `points`, as `(n, 2)` limits."""
    rows = np.concatenate([np.reshape(a, (-1, np.shape(a)[-1])) for a in points]).astype(float)
    finite = np.ma.masked_invalid(rows)
    low, high = finite.min(axis=0).filled(0), finite.max(axis=0).filled(0)
    radius = 0.6 * np.max(high - low) or 1.0
    return (low + high)[:, None] / 2 + np.array([-radius, radius])


def show(ax: Any, view: np.ndarray) -> None:
    ax.set(**{f"{name}lim": limits for name, limits in zip("xyz", view)})
    ax.set_aspect("equal")


def plot_pieces(ax: Any, pieces: list[np.ndarray], n: int, **style: Any) -> None:
    """Draws many polylines as one artist, so that they get one legend entry."""
    gap = np.full((1, n), np.nan)
    ax.plot(*np.concatenate([gap, *(part for piece in pieces for part in (piece, gap))]).T, **style)
