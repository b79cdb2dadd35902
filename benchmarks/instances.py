"""Seeded random problems and the paper's five methods, shared by the benchmarks and the tests."""

from typing import NamedTuple

import numpy as np

import jaxquad as jq

SPLITTING = {
    "APE": jq.AlternatingProjections("exact"),
    "APC": jq.AlternatingProjections("center"),
    "APG": jq.AlternatingProjections("gradient"),
    "DR": jq.DouglasRachford(),
    "DR-F": jq.DampedDouglasRachford(),
}


class Instance(NamedTuple):
    """A point, a quadric and a box; or, with a leading axis on each field, a batch of them."""

    x: np.ndarray
    B: np.ndarray
    b: np.ndarray
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def region(self):
        return jq.Quadric(self.B, self.b, self.c) & jq.Box(self.lower, self.upper)

    def deviation(self, y):
        """|Psi(y)| of a single instance, in NumPy."""
        return abs(y @ self.B @ y + self.b @ y + self.c)


def stack(instances):
    return Instance(*map(np.stack, zip(*instances)))


def paper_instance(rng, n, kind, start="inside"):
    """The recipe of section 4 of the paper, with the sizes that it leaves open filled in.

    The box lies around a point of the quadric. Its side is 1 / sqrt(n) for an "ellipsoid", which
    is small beside it, and 2 for a "hyperboloid". A start "outside" comes with a side of 0.5
    for both, and is off the box's middle by about one side in each coordinate. A "far" one comes
    with a side of 0.5 / sqrt(n), and is off by about three.
    """
    while True:
        A = rng.normal(1, 1, (n, n))
        B, b, c = (A + A.T) / 2, rng.normal(size=n), rng.normal(-1, 1)
        values = np.linalg.eigvalsh(B)
        if kind == "ellipsoid":
            B = B + (1 + max(-values[0], 0)) * np.eye(n)
        elif values[0] * values[-1] >= 0:
            continue
        on_surface = _point_on(rng, B, b, c)
        if on_surface is not None:
            break
    sides = {
        "inside": 1 / n**0.5 if kind == "ellipsoid" else 2.0,
        "outside": 0.5,
        "far": 0.5 / n**0.5,
    }
    side, spread = sides[start], 3 if start == "far" else 1
    lower = on_surface - side * rng.uniform(size=n)
    x = lower + side * (
        rng.uniform(size=n) if start == "inside" else 0.5 + spread * rng.normal(size=n)
    )
    return Instance(x, B, b, np.float64(c), lower, lower + side)


def _point_on(rng, B, b, c):
    """Where a random line through the origin meets the quadric, if one of a few does."""
    for _ in range(20):
        direction = rng.normal(size=len(b))
        roots = np.roots([direction @ B @ direction, b @ direction, c])
        if np.isreal(roots).all():
            return direction * roots[np.argmin(abs(roots))].real
    return None


def power_instance(rng, n):
    """Section 4.2 of the paper: a nearly flat balance equation, and a start near it in the box."""
    A = rng.uniform(0, 2e-5, (n, n))
    B = (A + A.T) / 2 + np.diag(rng.uniform(0.5e-4, 1.5e-4, n))
    b, c = rng.normal(1, 0.01, n), rng.normal(-100, 1)
    lower, upper = rng.uniform(0, 50 / n, n), rng.uniform(150 / n, 250 / n, n)
    # The start balances the demand if losses are ignored, as the solution of a relaxation would.
    share = rng.uniform(0.3, 0.7, n) * (upper - lower)
    x = lower + share * (-c - b @ lower) / (b @ share)
    return Instance(np.clip(x, lower, upper), B, b, np.float64(c), lower, upper)


def cloud(n, count, dtype):
    """Points inside and outside a rotated, shifted ellipsoid with axes from 1 to 3; and B, b, c."""
    rng = np.random.default_rng(n)
    turn, axes = np.linalg.qr(rng.normal(size=(n, n)))[0], np.geomspace(1, 3, n)
    B, center = turn / axes**2 @ turn.T, rng.normal(size=n) / n**0.5
    x = center + rng.normal(size=(count, n)) * rng.uniform(1, 4, (count, 1)) / n**0.5
    B, b, c = (B + B.T) / 2, -2 * B @ center, center @ B @ center - 1
    return tuple(np.asarray(a, dtype) for a in (x, B, b, c))


def several_quadrics(cases):
    """The sets of a batch in the format of tests/data/several_quadrics.json, with equal `signs`."""
    signs, box = cases["signs"][0], jq.Box(cases["lower"], cases["upper"])
    sides = {0: lambda quadric: quadric, 1: jq.Inside, -1: jq.Outside}
    if len(set(signs)) == 1:
        return jq.All(sides[signs[0]](jq.Quadric(*(cases[key] for key in "Bbc")))) & box
    for index, sign in enumerate(signs):
        box &= sides[sign](jq.Quadric(*(cases[key][:, index] for key in "Bbc")))
    return box


class Landing(NamedTuple):
    """Thrusts, each in a cone, that bring the final position and velocity near a target."""

    A: np.ndarray
    target: np.ndarray
    slope: float = 0.5
    radius: float = 0.05

    def _arrival(self):
        return jq.Inside(jq.Quadric.from_norm(self.A, self.target, self.radius))

    def region(self):
        cone = jq.Cone.circular([0, 0, 1], self.slope)
        return jq.Product([cone] * (self.A.shape[1] // 3)) & self._arrival()

    def region_of_quadrics(self):
        """The same set, with each cone as a quadric that a bound cuts to its upper half."""
        cone = jq.Inside(jq.Quadric.diagonal([1, 1, -(self.slope**2)], 0, 0))
        steps = self.A.shape[1] // 3
        upward = jq.Box(np.tile([-np.inf, -np.inf, 0], steps), None)
        return jq.Product([cone] * steps) & self._arrival() & upward


def landing(steps, shift=0):
    velocity = 8 / steps * np.tri(steps)
    last = [(velocity @ velocity)[-1], velocity[-1]]
    return Landing(np.kron(last, np.eye(3)), np.array([1, 1, 12, 0, 0, 8]) + shift)
