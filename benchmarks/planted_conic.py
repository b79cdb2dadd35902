"""Seeded costs over cones, rows and bounds, with a planted minimum, proof of emptiness, or ray."""

from typing import NamedTuple

import jax
import numpy as np

import jaxquad as jq
from benchmarks.planted import times


class PlantedConic(NamedTuple):
    """A batch of problems. Without cones their fields are `None`, and so is a missing quadratic."""

    linear: np.ndarray
    quadratic: np.ndarray | None
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cones: tuple | None  # The arguments of `Cone`, with an axis for the cones.
    point: np.ndarray  # A minimum; or, for a ray, some point of the set.

    def region(self):
        polytope = jq.Polytope(
            self.G, self.h, A=self.A, b=self.b, lower=self.lower, upper=self.upper
        )
        return polytope if self.cones is None else polytope & jq.All(jq.Cone(*self.cones))

    def minimize(self):
        return jq.minimize(self.region(), self.linear, self.quadratic)

    def cost(self, x):
        """The cost at `x`, and the size of its terms."""
        x = np.asarray(x, float)
        terms = self.linear * x
        if self.quadratic is not None:
            square = x[..., None] * self.quadratic * x[:, None] / 2
            terms = np.concatenate([terms, square.reshape(len(x), -1)], axis=1)
        return terms.sum(axis=1), abs(terms).sum(axis=1)


def plant_conic(rng, count, n, dtype, *, cones=0, rank=0, fate="minimum", spread=0):
    """Small integers, so that many constraints meet and many minima tie, in exact arithmetic.

    The `fate` is "minimum", "empty" or "unbounded". The quadratic has this `rank` at most. The
    units of the coordinates and of the rows are powers of two, up to `2**spread` either way.
    """

    def integers(*shape, most=3):
        return rng.integers(-most, most + 1, (count, *shape)).astype(float)

    def some(*shape):
        return rng.integers(0, 2, (count, *shape)) * rng.integers(1, 4, (count, *shape))

    def dot(a, b):
        return np.sum(a * b, axis=-1)

    point, ray, rows = integers(n), integers(n, most=1), n + 2
    ray[:, 0] = 1
    G, A, factor, tails, heads = (
        integers(*s, n) for s in [(rows,), (1,), (rank,), (cones, 2), (cones,)]
    )
    has_lower, has_upper = rng.uniform(size=(2, count, n)) < 0.5
    if fate == "unbounded":
        G *= np.where(times(G, ray) > 0, -1, 1)[..., None]
        for matrix in A, factor:
            matrix[..., 0] -= times(matrix, ray)
        heads[..., 0] += (
            abs(dot(tails, ray[:, None, None])).sum(-1) - times(heads, ray) + some(cones)
        )
        has_lower, has_upper = has_lower & (ray >= 0), has_upper & (ray <= 0)

    # Each cone holds the point within it, on its side, or at its apex.
    gaps, bound_gaps, place = some(rows), some(2, n), rng.integers(0, 3, (count, cones))
    side = rng.choice([-1, 1], (count, cones, 2)) * [3, 4]
    y = dot(tails, point[:, None, None]) - side * (place < 2)[..., None]
    d = np.choose(place, [7, 5, 0]) - times(heads, point)
    h, b = times(G, point) + gaps, times(A, point)
    lower = np.where(has_lower, point - bound_gaps[:, 0], -np.inf)
    upper = np.where(has_upper, point + bound_gaps[:, 1], np.inf)

    on_cones = some(cones) * (place > 0)
    outward = (
        np.einsum("kcr,kcri->kci", side, tails) - np.where(place == 2, 6, 5)[..., None] * heads
    )
    force = times(G.mT, some(rows) * (gaps == 0)) + times(A.mT, integers(1))
    force += times(outward.mT, on_cones) + some(n) * (1.0 * (upper == point) - (lower == point))
    quadratic = factor.mT @ factor
    linear = -force - times(quadratic, point)
    if fate == "unbounded":
        linear[:, 0] -= np.maximum(dot(linear, ray) + 1, 0)
    if fate == "empty":  # The first row asks for less than the others allow.
        shares = 1 + some(rows - 1) * (rng.uniform(size=(count, rows - 1)) < 0.5)
        shares[:, 2:] -= 1
        G[:, 0] = -times(G[:, 1:].mT, shares) - times(outward.mT, on_cones)
        h[:, 0] = times(G, point)[:, 0] - dot(shares, gaps[:, 1:]) - 1
        linear = integers(n)

    units, gains = (2.0 ** rng.integers(-spread, spread + 1, (count, k)) for k in (n, rows))
    per_unit = 1 / units[:, None]
    parts = (tails * per_unit[:, None], y, heads * per_unit, d)
    planted = PlantedConic(
        linear / units,
        quadratic * per_unit * per_unit.mT if rank else None,
        G * per_unit * gains[..., None],
        h * gains,
        A * per_unit,
        b,
        lower * units,
        upper * units,
        parts if cones else None,
        point * units,
    )
    return jax.tree.map(lambda a: a.astype(dtype), planted)
