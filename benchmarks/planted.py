"""Seeded problems with a planted point, in awkward units, and an audit of what is claimed of them.

The audit shares no code with jaxquad, and works in more digits than the dtype under test.
"""

from typing import NamedTuple

import numpy as np

import jaxquad as jq

WIDE = np.longdouble
SIDES = {0: lambda quadric: quadric, 1: jq.Inside, -1: jq.Outside}


class Planted(NamedTuple):
    """A batch of problems. Missing quadrics, rows or bounds are `None`."""

    x: np.ndarray
    weights: np.ndarray  # Or a metric, of shape (count, n, n).
    B: np.ndarray | None  # Shape (count, n, n), or its diagonal.
    b: np.ndarray | None
    c: np.ndarray | None  # With a last axis if there are several blocks.
    lower: np.ndarray | None
    upper: np.ndarray | None
    G: np.ndarray | None
    h: np.ndarray | None
    point: np.ndarray  # Feasible, but for the rounding of the coefficients.
    is_optimal: np.ndarray  # Whether `point` is the nearest.
    sensitivity: np.ndarray  # The change in its distance per relative change in the data.
    signs: tuple = (0,)  # For each block, of equal sizes: 1 is `Inside`, and -1 `Outside`.
    equalities: int = 0  # So many of the last rows.

    def blocks(self):
        """The coordinates, `B`, `b`, `c` and sign of each."""
        parts = np.split(np.arange(self.x.shape[1]), len(self.signs))
        for own, c, sign in zip(parts, self.c.reshape(len(self.x), -1).T, self.signs):
            B = self.B[:, own] if self.B.ndim == 2 else self.B[:, own[:, None], own]
            yield own, B, self.b[:, own], c, sign

    def region(self):
        bounds = {"lower": self.lower, "upper": self.upper}
        convex = None if self.lower is None else jq.Box(**bounds)
        if self.G is not None:
            count = self.G.shape[1] - self.equalities
            rows = {"A": self.G[:, count:], "b": self.h[:, count:]} if self.equalities else {}
            convex = jq.Polytope(self.G[:, :count], self.h[:, :count], **rows, **bounds)
        if self.B is None:
            return convex
        build = jq.Quadric if self.B.ndim == 3 else jq.Quadric.diagonal
        blocks = [SIDES[sign](build(B, b, c)) for _, B, b, c, sign in self.blocks()]
        surface = jq.Product(blocks) if len(blocks) > 1 else blocks[0]
        return surface if convex is None else surface & convex

    def solve(self, **options):
        norm = {"metric" if self.weights.ndim == 3 else "weights": self.weights}
        return jq.solve(self.x, self.region(), **norm, **options)

    def distance_to(self, y):
        move = np.asarray(y, WIDE) - self.x
        pull = times(self.weights, move) if self.weights.ndim == 3 else self.weights * move
        return np.sqrt(np.sum(pull * move, axis=-1))

    def slip(self):
        """How far rounding the coefficients has moved the quadrics off the planted point."""
        y, slips = self.point.astype(WIDE), np.zeros(len(self.x), WIDE)
        weights = np.einsum("kii->ki", self.weights) if self.weights.ndim == 3 else self.weights
        is_free = y == y if self.lower is None else (self.lower < y) & (y < self.upper)
        for own, B, b, c, _ in () if self.B is None else self.blocks():
            image = B * y[:, own] if B.ndim == 2 else times(B, y[:, own])
            slopes = is_free[:, own] * (2 * image + b) ** 2 / weights[:, own]
            slope, psi = np.sqrt(slopes.sum(axis=1)), np.sum(y[:, own] * (image + b), axis=1) + c
            slips += abs(psi) / np.where(slope > 0, slope, np.inf)
        return slips

    def infeasibility(self, y):
        """The largest violation, relative to the terms of its own constraint."""
        y, tiny, shares = np.asarray(y, WIDE), np.finfo(WIDE).tiny, [np.zeros(len(y))]
        if self.lower is not None:
            is_within = np.all((self.lower <= y) & (y <= self.upper), axis=1)
            shares.append(np.where(is_within, 0, np.inf))
        for own, B, b, c, sign in () if self.B is None else self.blocks():
            z = y[:, own]
            quadratic = B * z * z if B.ndim == 2 else B * z[:, None] * z[..., None]
            terms = np.hstack([quadratic.reshape(len(y), -1), b * z, c[:, None]])
            share = terms.sum(1) / (abs(terms).sum(1) + tiny)
            shares.append(sign * share if sign else abs(share))
        if self.G is not None:
            terms = np.concatenate([self.G * y[:, None], -self.h[..., None]], axis=2)
            share = terms.sum(2) / (abs(terms).sum(2) + tiny)
            is_equality = np.arange(share.shape[1])[::-1] < self.equalities
            shares.append(np.max(np.where(is_equality, abs(share), share), axis=1))
        return np.max(shares, axis=0)


def times(matrices, vectors):
    return np.einsum("kij,kj->ki", matrices, vectors)


def plant(
    rng,
    count,
    n,
    dtype,
    quadric="dense",
    rows=0,
    spread=1.0,
    *,
    signs=(0,),
    equalities=0,
    has_metric=False,
    has_bounds=True,
    is_integer=False,
):
    """Problems on "dense" or "diagonal" quadrics, or on none, with `rows` inequalities.

    In half of them the planted point is optimal: it is a KKT point with a convex Lagrangian. The
    units of the coordinates differ by up to `1e7**spread`, or the weights by `1e8**spread`. If it
    `is_integer`, a set has small whole numbers, and often a flat or an apex at the planted point.
    """
    shape, is_optimal = (count, n), np.arange(count) % 2 == 0
    family = rng.integers(4, size=(count, 1))  # Plain; units; weights; both, cancelling.
    units = 10 ** (3.5 * spread * rng.uniform(-1, 1, shape) * (family % 2))
    units = 2 ** np.round(np.log2(units)) if is_integer else units
    weights = 10 ** (4 * spread * rng.uniform(-1, 1, shape) * (family == 2))
    weights = np.where(family == 3, units**-2, weights)
    # The norm, in the coordinates before the change of units.
    roots, correlation = np.sqrt(weights) * units, np.eye(n)[None]
    if has_metric:
        mixing = rng.normal(size=(count, n, n)) / n**0.5
        correlation = mixing @ mixing.mT + 0.1 * np.eye(n)
    stiffness = correlation * roots[:, None] * roots[..., None]

    def whole(a):
        return np.round(a) if is_integer else a

    point, side = whole(rng.normal(size=shape)), rng.choice([-1, 0, 0, 1], shape) * has_bounds
    side[:, : len(signs) + rows // 4 + equalities] = 0
    lower, upper = (
        point + sign * np.where(side == sign, 0, whole(rng.uniform(0.05, 1.5, shape)))
        for sign in (-1, 1)
    )
    absent = rng.choice([1e20, np.inf], (count, 1)) / units
    is_open = rng.uniform(size=(2, *shape)) < rng.choice([0, 0, 0.5], (count, 1))
    lower = np.where(is_open[0] & (side != -1), -absent, lower) * units
    upper = np.where(is_open[1] & (side != 1), absent, upper) * units

    # The forces that hold the point. Those of the constraints suit the softest coordinate.
    force = side * roots**2 * rng.uniform(0, 2, shape)
    softest = np.min(roots**2, axis=1) * np.linalg.eigvalsh(correlation)[:, 0]
    B = b = c = G = h = None
    work = np.zeros(count)
    if quadric:
        members = np.repeat(np.eye(len(signs)), n // len(signs), axis=1)
        mask = members.T @ members if quadric == "dense" else np.eye(n)
        B, b = _coefficients(rng, point, mask, members, is_integer)
        c = -(point * (times(B, point) + b)) @ members.T
        mu = rng.uniform(-0.9, 0.9, (count, len(signs)))
        mu = np.where(signs, np.multiply(signs, abs(mu)), mu)
        mu *= (softest / np.maximum(np.linalg.norm(B, 2, axis=(1, 2)), is_integer))[:, None]
        force += mu @ members * (times(B, point) + b / 2)
        terms = (abs(point) * (times(abs(B), abs(point)) + abs(b))) @ members.T + abs(c)
        work += np.sum(abs(mu) * terms, axis=1)
        B, b, c = B / units[:, None] / units[..., None], b / units, c if signs[1:] else c[:, 0]
        B = B if quadric == "dense" else np.diagonal(B, axis1=1, axis2=2)
    if total := rows + equalities:
        G, is_equality = whole(rng.normal(size=(count, total, n))), np.arange(total) >= rows
        is_tight = (np.arange(total) < rows // 4) | is_equality
        h = times(G, point) + ~is_tight * whole(rng.uniform(0.05, 2, (count, total)))
        z = is_tight * rng.uniform(-1.0 * is_equality, 1, (count, total)) * softest[:, None]
        force += times(G.mT, z)
        work += np.sum(abs(z) * (times(abs(G), abs(point)) + abs(h)), axis=1)
        G = G / units[:, None]
    anywhere = rng.normal(size=shape) * rng.choice([0.3, 2, 30], (count, 1))
    held = times(np.linalg.inv(correlation), force / roots) / roots
    x = point + np.where(is_optimal[:, None], held, anywhere)

    distance = np.sqrt(np.sum(times(stiffness, x - point) * (x - point), axis=1))
    sensitivity = np.sqrt(np.sum(roots**2 * (point**2 + x**2), axis=1) * correlation.max((1, 2)))
    sensitivity += is_optimal * work / np.maximum(distance, np.finfo(float).tiny ** 0.25)
    weights = stiffness / units[:, None] / units[..., None] if has_metric else weights
    bounds = (lower, upper) if has_bounds else (None, None)
    data = (x * units, weights, B, b, c, *bounds, G, h, point * units)
    data = (None if a is None else a.astype(dtype) for a in data)
    return Planted(*data, is_optimal, sensitivity, signs, equalities)


def _coefficients(rng, point, mask, members, is_integer):
    """`B` and `b`, for quadrics whose matrices have the entries of `mask`."""
    count, n = point.shape
    B = rng.normal(size=(count, n, n)) * mask
    B, b = (B + B.mT) / 2, rng.normal(size=point.shape)
    if not is_integer:
        return B, b
    # A third of the blocks are flats through the point, and a third have their centre there.
    kind, line = rng.integers(3, size=(count, len(members))) @ members, np.round(b)
    line[:, members.argmax(axis=1)] += abs(line) @ members.T == 0
    flat = line[:, None] * line[..., None] * mask * rng.choice([-1, 1], (count, 1, 1))
    B = np.round(1.5 * B)
    B += np.eye(n) * (abs(B).sum(axis=2) @ members.T @ members == 0)[:, None]
    B = np.where((kind == 0)[:, None], flat, B)
    return B, np.where(kind == 2, np.round(b), -2 * times(B, point))


def audit(planted, solution):
    """For each kind of fault, which problems show it. All but the last two are false claims."""
    eps = float(np.finfo(planted.x.dtype).eps)
    tol, success = eps**0.83, np.asarray(solution.success)
    found, known = planted.distance_to(solution.point), planted.distance_to(planted.point)
    # The `sensitivity` of an optimal point has counted that already.
    known += ~planted.is_optimal * planted.slip()
    is_farther = found > known * (1 + eps**0.5) + 10 * tol * planted.sensitivity
    # The exact projection has no `tol` to meet, but is checked against a few times the default.
    allowed = (1.25 if planted.lower is not None else 5) * tol
    return {
        "infeasible success": success & ~(planted.infeasibility(solution.point) <= allowed),
        "false EMPTY": np.asarray(solution.status) == jq.Status.EMPTY,
        "false lower bound": np.asarray(solution.lower_bound)
        > known + 4 * eps * planted.sensitivity,
        "false certificate": np.asarray(solution.certified) & is_farther,
        "unsolved": ~success,
        "beyond the planted point": success & is_farther,
    }
