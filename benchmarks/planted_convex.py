"""Seeded problems on several convex quadrics, rows and bounds, whose nearest point is planted."""

from typing import NamedTuple

import numpy as np

import jaxquad as jq
from benchmarks.planted import WIDE, times

BALLS, ROWS = 3, 4


class PlantedConvex(NamedTuple):
    """A batch of problems: some balls, an ellipsoid and `|Ax - y| <= radius`, in a polytope."""

    x: np.ndarray
    weights: np.ndarray
    centers: np.ndarray
    radii: np.ndarray
    center: np.ndarray
    semi_axes: np.ndarray
    rotation: np.ndarray
    A: np.ndarray
    y: np.ndarray
    radius: np.ndarray
    G: np.ndarray
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    point: np.ndarray  # The nearest, but for the rounding of the data.

    def region(self):
        balls = jq.All(jq.Inside(jq.Quadric.sphere(self.centers, self.radii)))
        ellipsoid = jq.Inside(jq.Quadric.ellipsoid(self.center, self.semi_axes, self.rotation))
        fit = jq.Inside(jq.Quadric.from_norm(self.A, self.y, self.radius))
        return (
            balls & ellipsoid & fit & jq.Box(self.lower, self.upper) & jq.Polytope(self.G, self.h)
        )

    def solve(self):
        return jq.solve(self.x, self.region(), weights=self.weights)

    def distance_to(self, y):
        return np.sqrt(np.sum(self.weights * (np.asarray(y, WIDE) - self.x) ** 2, axis=-1))

    def excess(self, y):
        """How far `y` is beyond the worst of the constraints, about, as a length."""
        y = np.asarray(y, WIDE)
        local = times(self.rotation.mT, y - self.center) / self.semi_axes
        return np.column_stack(
            [
                _length(y[:, None] - self.centers) - self.radii,
                (_length(local) - 1) * self.semi_axes.min(axis=1),
                _length(times(self.A, y) - self.y) - self.radius,
                times(self.G, y) - self.h,
                self.lower - y,
                y - self.upper,
            ]
        ).max(axis=1)


def _length(v):
    return np.sqrt(np.sum(v * v, axis=-1))


def plant_convex(rng, count, n, dtype, height=2, reach=1.0, spread=1.0):
    """Each constraint passes through the point with a chance of a half, so vertices are crowded.

    `A` has `height` rows. The start is about `reach` away, and weights differ by `1e4**spread`.
    """
    point, inward = rng.normal(size=(2, count, n))
    weights = 10 ** (2 * spread * rng.uniform(-1, 1, (count, n)))

    def slack(*shape):
        return rng.choice([0, 1], (count, *shape)) * rng.uniform(0.1, 1, (count, *shape))

    def outward(normals):
        """The normals, turned so that one direction leads clearly into the set."""
        unit = (inward / _length(inward)[:, None])[:, None]
        along = np.sum(normals * unit, axis=2, keepdims=True)
        return normals - (along + abs(along) + 0.3 * _length(normals)[..., None]) * unit

    normals = outward(rng.normal(size=(count, BALLS + 1 + ROWS, n)))
    balls = normals[:, :BALLS]
    normal, *_ = normals[:, BALLS:].swapaxes(0, 1)
    G = normals[:, BALLS + 1 :]
    rotation = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    axes = rng.uniform(0.5, 2, (count, n))
    local = times(rotation.mT, normal) * axes
    A, residual = rng.normal(size=(count, height, n)), rng.normal(size=(count, height))
    residual = residual / 3 - times(A, inward) / _length(inward)[:, None]
    residual *= -np.sign(np.sum(times(A, inward) * residual, axis=1, keepdims=True))
    gaps = [slack(BALLS), slack(1), slack(1), slack(ROWS), slack(n)]
    normals = [balls, normal[:, None], times(A.mT, residual)[:, None], G]
    normals += [-np.sign(inward)[:, None] * np.eye(n)]
    is_pressed = (np.hstack(gaps) == 0) & (rng.uniform(size=np.hstack(gaps).shape) < 0.7)
    force = times(
        np.concatenate(normals, axis=1).mT, is_pressed * rng.uniform(0.1, 1, is_pressed.shape)
    )
    data = (
        point + reach * force * weights.min(axis=1, keepdims=True) / weights,
        weights,
        point[:, None] - balls,
        _length(balls) + gaps[0],
        point - times(rotation, local * axes),
        axes * (_length(local)[:, None] + gaps[1]),
        rotation,
        A,
        times(A, point) - residual,
        _length(residual) + gaps[2][:, 0],
        G,
        times(G, point) + gaps[3],
        np.where(inward > 0, point - gaps[4], -np.inf),
        np.where(inward < 0, point + gaps[4], np.inf),
        point,
    )
    return PlantedConvex(*(a.astype(dtype) for a in data))
