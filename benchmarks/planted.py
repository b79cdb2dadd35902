"""Seeded problems with a planted point, in awkward units, and an audit of what is claimed of them.

The audit shares no code with jaxquad, and works in more digits than the dtype under test.
"""

from typing import NamedTuple

import numpy as np

import jaxquad as jq

WIDE = np.longdouble


class Planted(NamedTuple):
    """A batch of problems. A missing quadric or polytope is `None`."""

    x: np.ndarray
    weights: np.ndarray
    B: np.ndarray | None  # Shape (count, n, n), or its diagonal.
    b: np.ndarray | None
    c: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    G: np.ndarray | None
    h: np.ndarray | None
    point: np.ndarray  # Feasible, but for the rounding of the coefficients.
    is_optimal: np.ndarray  # Whether `point` is the nearest.
    blur: np.ndarray  # The change in its distance per relative change in the data.

    def region(self):
        bounds = {"lower": self.lower, "upper": self.upper}
        convex = jq.Box(**bounds) if self.G is None else jq.Polytope(self.G, self.h, **bounds)
        if self.B is None:
            return convex
        build = jq.Quadric if self.B.ndim == 3 else jq.Quadric.diagonal
        return build(self.B, self.b, self.c) & convex

    def solve(self, **options):
        return jq.solve(self.x, self.region(), weights=self.weights, **options)

    def distance_to(self, y):
        return np.sqrt(np.sum(self.weights * (np.asarray(y, WIDE) - self.x) ** 2, axis=-1))

    def infeasibility(self, y):
        """The largest violation, relative to the terms of its own constraint."""
        y = np.asarray(y, WIDE)
        shares = [np.where(np.all((self.lower <= y) & (y <= self.upper), axis=1), 0, np.inf)]
        tiny = np.finfo(WIDE).tiny
        if self.B is not None:
            quadratic = self.B * y * y if self.B.ndim == 2 else self.B * y[:, None] * y[..., None]
            terms = np.hstack([quadratic.reshape(len(y), -1), self.b * y, self.c[:, None]])
            shares.append(abs(terms.sum(1)) / (abs(terms).sum(1) + tiny))
        if self.G is not None:
            terms = np.concatenate([self.G * y[:, None], -self.h[..., None]], axis=2)
            shares.append(np.max(terms.sum(2) / (abs(terms).sum(2) + tiny), axis=1))
        return np.max(shares, axis=0)


def plant(rng, count, n, dtype, quadric="dense", rows=0, spread=1.0):
    """Problems on a "dense" or "diagonal" quadric, or on none, with bounds and `rows` inequalities.

    In half of them the planted point is optimal: it is a KKT point with a convex Lagrangian. The
    units of the coordinates differ by up to `1e7**spread`, or the weights by `1e8**spread`.
    """
    shape, is_optimal = (count, n), np.arange(count) % 2 == 0
    family = rng.integers(4, size=(count, 1))  # Plain; units; weights; both, cancelling.
    units = 10 ** (3.5 * spread * rng.uniform(-1, 1, shape) * (family % 2))
    weights = 10 ** (4 * spread * rng.uniform(-1, 1, shape) * (family == 2))
    weights = np.where(family == 3, units**-2, weights)
    stiffness = weights * units**2  # The weights, in the coordinates before the change of units.

    point, side = rng.normal(size=shape), rng.choice([-1, 0, 0, 1], shape)
    side[:, : 1 + rows // 4] = 0
    lower, upper = (
        point + sign * np.where(side == sign, 0, rng.uniform(0.05, 1.5, shape)) for sign in (-1, 1)
    )
    absent = rng.choice([1e20, np.inf], (count, 1)) / units
    is_open = rng.uniform(size=(2, *shape)) < rng.choice([0, 0, 0.5], (count, 1))
    lower = np.where(is_open[0] & (side != -1), -absent, lower)
    upper = np.where(is_open[1] & (side != 1), absent, upper)

    # The forces that hold the point. Those of the constraints suit the softest coordinate.
    force, softest = side * stiffness * rng.uniform(0, 2, shape), stiffness.min(axis=1)
    B = b = c = G = h = None
    work = np.zeros(count)
    if quadric:
        B = rng.normal(size=(count, n, n)) * (1 if quadric == "dense" else np.eye(n))
        B, b = (B + B.mT) / 2, rng.normal(size=shape)
        c = -np.einsum("ki,kij,kj->k", point, B, point) - np.sum(b * point, axis=1)
        mu = rng.uniform(-0.9, 0.9, count) * softest / np.linalg.norm(B, 2, axis=(1, 2))
        force += mu[:, None] * (np.einsum("kij,kj->ki", B, point) + b / 2)
        terms = np.einsum("ki,kij,kj->k", abs(point), abs(B), abs(point)) + abs(c)
        work += abs(mu) * (terms + np.sum(abs(b * point), axis=1))
        B, b = B / units[:, None] / units[..., None], b / units
        B = B if quadric == "dense" else np.diagonal(B, axis1=1, axis2=2)
    if rows:
        G, is_tight = rng.normal(size=(count, rows, n)), np.arange(rows) < rows // 4
        h = np.einsum("kij,kj->ki", G, point) + ~is_tight * rng.uniform(0.05, 2, (count, rows))
        z = is_tight * rng.uniform(0, 1, (count, rows)) * softest[:, None]
        force += np.einsum("ki,kij->kj", z, G)
        work += np.sum(z * (np.einsum("kij,kj->ki", abs(G), abs(point)) + abs(h)), axis=1)
        G = G / units[:, None]
    anywhere = rng.normal(size=shape) * rng.choice([0.3, 2, 30], (count, 1))
    x = point + np.where(is_optimal[:, None], force / stiffness, anywhere)

    distance = np.sqrt(np.sum(stiffness * (x - point) ** 2, axis=1))
    blur = np.sqrt(np.sum(stiffness * (point**2 + x**2), axis=1)) + is_optimal * work / distance
    data = (x * units, weights, B, b, c, lower * units, upper * units, G, h, point * units)
    return Planted(*(None if a is None else a.astype(dtype) for a in data), is_optimal, blur)


def audit(planted, solution):
    """For each kind of fault, which problems show it. All but the last two are false claims."""
    eps = float(np.finfo(planted.x.dtype).eps)
    tol, success = eps**0.83, np.asarray(solution.success)
    found, known = planted.distance_to(solution.point), planted.distance_to(planted.point)
    is_farther = found > known * (1 + eps**0.5) + 10 * tol * planted.blur
    return {
        "infeasible success": success & ~(planted.infeasibility(solution.point) <= 1.25 * tol),
        "false EMPTY": np.asarray(solution.status) == jq.Status.EMPTY,
        "false lower bound": np.asarray(solution.lower_bound) > known + 4 * eps * planted.blur,
        "false certificate": np.asarray(solution.certified) & is_farther,
        "unsolved": ~success,
        "beyond the planted point": success & is_farther,
    }
