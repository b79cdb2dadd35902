"""The paper's view of a projection as a function of the multiplier."""

from typing import Any

import numpy as np

from jaxquad._api.project import solve
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.quadric import Quadric
from jaxquad.plot import _canvas, _regions


def secular(x: ArrayLike, quadric: Quadric, axes: Any = None) -> Any:
    """Four panels over `mu`: the curve `x(mu)`, `f = Psi(x(mu))`, `f'`, and the distance.

    `x(mu)` solves `(I + mu B) y = x - mu b / 2`. Each root of `f` is a stationary point. The
    nearest lies where `I + mu B` is positive semidefinite, which is shaded.

    Args:
        x: A single point with 2 or 3 coordinates.
        quadric: A single quadric.
        axes: Four axes, in any arrangement; the first is 3D for a surface.

    Returns:
        The four axes; new ones come as a 2-by-2 array.
    """
    _canvas.require_single(quadric)
    x = np.asarray(x)
    if x.ndim != 1:
        raise ValueError(f"`x` must be a single point; got shape {x.shape}.")
    solution = solve(x, quadric).check()
    if axes is None:
        figure = _canvas.pyplot().figure(figsize=(9, 7), layout="constrained")
        first = figure.add_subplot(2, 2, 1, projection="3d" if quadric.dim == 3 else None)
        axes = np.reshape([first, *(figure.add_subplot(2, 2, k) for k in (2, 3, 4))], (2, 2))
    if np.size(axes) != 4:
        raise ValueError(f"`axes` must hold four axes; got {np.size(axes)}.")
    space, *graphs = np.ravel(axes)

    x, best = np.asarray(x, float), float(solution.multiplier)
    B, psi = np.asarray(quadric.B, float), float(quadric(x))
    B = (B + B.T) / 2
    values, vectors = np.linalg.eigh(B)
    normal = (B @ x + np.asarray(quadric.b) / 2) @ vectors
    poles = -1 / values[np.abs(values) > 1e-6 * np.abs(values).max()]
    marks = np.concatenate([poles, [0, best]])
    span = np.ptp(marks) or 1.0
    mu = np.linspace(marks.min() - span / 2, marks.max() + span / 2, 2000)

    def curves(mu: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        with np.errstate(divide="ignore", invalid="ignore"):
            damping = 1 / (1 + mu[:, None] * values)
            move = -mu[:, None] * normal * damping
            f = psi + np.sum(move * (2 * normal + values * move), axis=1)
            slope = -2 * np.sum(normal**2 * damping**3, axis=1)
            return x + move @ vectors.T, [f, slope, np.linalg.norm(move, axis=1)]

    # NaN breaks each curve at the poles.
    mu[np.searchsorted(mu, poles)] = np.nan
    heights = curves(mu)[1]
    low = poles[poles < 0].max(initial=mu[0])
    high = poles[poles > 0].min(initial=mu[-1])
    for ax, height, label in zip(graphs, heights, ("$f$", "$f'$", r"$\|x(\mu) - x\|$")):
        ax.plot(mu, height, color="C4")
        ax.axvspan(low, high, color="C1", alpha=0.12)
        ax.axhline(0, color="0.5", linewidth=0.6)
        for pole in poles:
            ax.axvline(pole, color="0.5", linestyle=":")
        ax.axvline(best, color="C1", label=r"$\mu^*$")
        reach = 2 * np.nanpercentile(np.abs(height), 70) or 1.0
        ax.set(xlabel=r"$\mu$", ylabel=label, xlim=mu[[0, -1]], ylim=(-reach, reach))
    graphs[2].set_ylim(bottom=0)
    graphs[2].plot(best, solution.distance, "o", color="C1")
    graphs[0].legend()

    view = _canvas.view_around(*_regions.landmarks(quadric, len(x)), x, solution.point)
    _regions.quadric(quadric, space, limits=view)
    # In space the curve runs on to the centre, so take mu all the way to infinity.
    wide = span * np.tan(np.linspace(-1.57, 1.57, 8000))
    wide[np.minimum(np.searchsorted(wide, poles), len(wide) - 1)] = np.nan
    path = curves(wide)[0]
    path[~np.all((view[:, 0] <= path) & (path <= view[:, 1]), axis=1)] = np.nan
    space.plot(*path.T, color="C4", linewidth=1, label=r"$x(\mu)$")
    space.plot(*x[:, None], "o", color="0.25", label="point")
    space.plot(*np.asarray(solution.point)[:, None], "o", color="C1", label="projection")
    space.legend(fontsize="small")
    return axes
