"""Seeded problems on thin ellipsoids and ill-conditioned norms, whose nearest point is planted.

That point is worked out with hundreds of digits from the data as they are rounded, so it is on the
very set that jaxquad is given.
"""

from typing import NamedTuple

import mpmath
import numpy as np

import jaxquad as jq
from benchmarks.planted import SIDES, WIDE, times


class PlantedThin(NamedTuple):
    """A batch of problems. Missing bounds or rows are `None`."""

    x: np.ndarray
    metric: np.ndarray
    arguments: tuple  # Of `Quadric.ellipsoid` if the first has two axes, or else of `from_norm`.
    lower: np.ndarray | None
    upper: np.ndarray | None
    G: np.ndarray | None
    h: np.ndarray | None
    ratio: np.ndarray  # Of the longest axis to the shortest, before rounding.
    point: np.ndarray  # In the set; and the nearest, but for the rounding of `x`.
    distance: np.ndarray  # To `point`, negative from within.
    sensitivity: np.ndarray  # The change in that per relative change in the data.

    def quadric(self):
        is_ellipsoid = self.arguments[0].ndim == 2
        return (jq.Quadric.ellipsoid if is_ellipsoid else jq.Quadric.from_norm)(*self.arguments)

    def region(self, sign):
        region = SIDES[sign](self.quadric())
        if self.G is not None:
            return region & jq.Polytope(self.G, self.h, lower=self.lower, upper=self.upper)
        return region if self.lower is None else region & jq.Box(self.lower, self.upper)


def plant_thin(
    rng, ratios, n, dtype, *, height=0, within=None, norm="plain", from_within=0.0, skew=0.0
):
    """A problem for each of the `ratios`: an ellipsoid, or `from_norm` with `height` rows.

    It is alone, or `within` a "box" or a "polytope". The `norm` is "plain", "weights" or "metric",
    with units that differ by up to 100 times. The share `from_within` of the starts are inside.
    The entries of the rotation are off by about `skew`.
    """
    count, eye = len(ratios), np.eye(n)
    # Discs, needles, and lengths in between. The longest or the shortest is about 1.
    powers = np.where(rng.uniform(size=(count, 1)) < 0.5, rng.uniform(size=(count, n)), 0)
    powers = np.where(rng.uniform(size=(count, n)) < 0.3, 1, powers)
    powers[:, 0], powers[:, -1] = 0, 1
    widest = np.finfo(dtype).max ** 0.45
    longest = np.maximum(np.where(rng.uniform(size=count) < 0.8, 1, ratios**0.5), ratios / widest)
    axes = longest[:, None] * ratios[:, None] ** -powers * rng.uniform(0.7, 1, (count, n))
    turn = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    center = rng.normal(size=(count, n)) * rng.choice([0, 1, 1], (count, 1))
    arguments = center, axes, turn + (skew and skew * rng.normal(size=turn.shape))
    if height:
        left = np.linalg.qr(rng.normal(size=(count, height, height)))[0]
        radius = axes.min(axis=1)
        A = left[..., :n] * (radius[:, None] / axes)[:, None] @ turn.mT
        A = A.astype(dtype).astype(float)
        arguments = A, times(A, center) + left[..., n:].sum(-1) * radius[:, None] / height, radius
    arguments = tuple(a.astype(dtype) for a in arguments)

    roots = 10 ** (rng.uniform(-1, 1, (count, n)) * (norm != "plain"))
    mixing = rng.normal(size=(count, n, n)) / n**0.5
    metric = (mixing @ mixing.mT + eye / 2 if norm == "metric" else eye) * roots[:, None]
    metric = (metric * roots[..., None]).astype(dtype)
    metric = np.triu(metric) + np.triu(metric, 1).mT

    with mpmath.workdps(40 + 3 * int(np.log10(ratios.max()))):
        found = [_on_surface(rng, *one) for one in zip(*arguments)]
    point, normal, inner_radius = (np.array(a, WIDE) for a in zip(*found))
    softest = np.linalg.eigvalsh(metric.astype(float) / roots[:, None] / roots[..., None])[:, 0]
    softest *= roots.min(axis=1) ** 2
    is_within = rng.uniform(size=count) < from_within
    push = softest * np.where(
        is_within, -inner_radius * rng.uniform(0.1, 0.9, count), 10 ** rng.uniform(-2, 1, count)
    )
    forces, lower, upper, G, h = [push[:, None] * normal], None, None, None, None
    if within:
        side = rng.choice([-1, 0, 0, 0, 1], (count, n)) * (np.arange(n) > (within == "polytope"))
        room = np.where(side == [[[-1]], [[1]]], 0, rng.choice([0.1, 2, np.inf], (2, count, n)))
        lower, upper = _outward(point - room[0], -1, dtype), _outward(point + room[1], 1, dtype)
        forces.append(side * abs(push[:, None]) * rng.uniform(size=(count, n)))
    if within == "polytope":
        G = rng.normal(size=(count, 2, n)).astype(dtype)
        h = _outward(times(G, point) + np.array([0, 0.5]), 1, dtype)
        forces.append(G[:, 0] * (abs(push) * rng.uniform(size=count))[:, None])
    x = point + np.linalg.solve(metric.astype(float), sum(forces).astype(float)[..., None])[..., 0]
    x = x.astype(dtype)

    def length(v):
        return np.sqrt(np.sum(v * times(metric, v), axis=1))

    size = length(abs(point)) + length(abs(x)) + length(center)
    # Forces that cancel each other make the distance as much more sensitive.
    total = np.maximum(abs(sum(forces) / roots).sum(1), np.finfo(WIDE).tiny)
    sensitivity = size * np.maximum(sum(abs(a / roots).sum(1) for a in forces) / total, 1)
    distance = np.where(is_within, -1, 1) * length(x - point)
    return PlantedThin(
        x, metric, arguments, lower, upper, G, h, ratios, point, distance, sensitivity
    )


def _outward(limits, side, dtype):
    rounded = limits.astype(dtype)
    return np.where(side * rounded < side * limits, np.nextafter(rounded, side * np.inf), rounded)


def _on_surface(rng, *arguments):
    """A point on the rim or the flat side, its unit normal, and the radius of a ball within."""
    first, second, third = (
        mpmath.matrix(np.atleast_1d(a).astype(float).tolist()) for a in arguments
    )
    if arguments[0].ndim == 1:
        A = mpmath.diag([1 / a for a in second]) * third.T
        y, radius = A * first, 1
    else:
        A, y, radius = first, second, third[0]
    inverse = (A.T * A) ** -1
    center = inverse * (A.T * y)
    room = radius**2 - mpmath.norm(A * center - y) ** 2
    if room <= 0:
        raise ValueError("Rounding has emptied the set; ask for a smaller ratio.")
    normal = mpmath.matrix(rng.normal(size=A.cols).tolist())
    if rng.uniform() < 0.4:
        normal = A.T * mpmath.matrix(rng.normal(size=A.rows).tolist())
    normal /= mpmath.norm(normal)
    reach = mpmath.sqrt((normal.T * inverse * normal)[0])
    point = center + inverse * normal * mpmath.sqrt(room) / reach

    def wide(v):
        return [WIDE(mpmath.nstr(a, 25)) for a in v]

    return wide(point), wide(normal), *wide([mpmath.sqrt(room) / reach / mpmath.mnorm(A, "f") ** 2])


def options(planted, norm):
    """The argument of a verb that gives it the norm."""
    weights = np.einsum("kii->ki", planted.metric)
    return {"plain": {}, "weights": {"weights": weights}, "metric": {"metric": planted.metric}}[
        norm
    ]


def audit_thin(planted, solution):
    """For each kind of fault, which problems show it. All but the last two are false claims."""
    eps = float(np.finfo(planted.x.dtype).eps)
    success, best = np.asarray(solution.success), abs(planted.distance)
    move = np.asarray(solution.point, WIDE) - planted.x
    excess = np.sqrt(np.sum(move * times(planted.metric, move), axis=1)) - best
    slack = 10 * eps**0.83 * planted.sensitivity
    is_farther = excess > eps**0.5 * best + slack
    return {
        "infeasible success": success & (excess < -slack),
        "false EMPTY": np.asarray(solution.status) == jq.Status.EMPTY,
        "false lower bound": np.asarray(solution.lower_bound) > best,
        "false certificate": np.asarray(solution.certified) & is_farther,
        "unsolved": ~success,
        "beyond the planted point": success & is_farther,
    }
