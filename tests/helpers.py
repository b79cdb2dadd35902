"""Reference cases, and answers that are worked out without jaxquad."""

import dataclasses
import functools
import json
import pathlib
import subprocess
import sys

import jax
import mpmath
import numpy as np
import pytest

import jaxquad as jq

ROOT = pathlib.Path(__file__).parent.parent
WGS84 = [6378137, 6378137, 6356752.3142452]


def slow_but(quick, values):
    """Parameters of a test, of which `make test` runs only the `quick` ones."""
    return [a if a in quick else pytest.param(a, marks=pytest.mark.slow) for a in values]


def run_python(*args):
    """What a fresh interpreter prints; it must succeed."""
    run = subprocess.run(
        [sys.executable, *args], cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert run.returncode == 0, run.stderr[-3000:]
    return run.stdout


def cases_by_dimension(name, family=None):
    """The numeric fields of a file in tests/data, stacked into one batch per dimension."""
    cases = json.loads((ROOT / "tests" / "data" / f"{name}.json").read_text())
    cases = [case for case in cases if family in (None, case.get("family"))]
    groups = {len(case["x"]): [] for case in cases}
    for case in cases:
        groups[len(case["x"])].append(case)
    return {
        n: {key: np.array([case[key] for case in group]) for key in group[0]}
        for n, group in sorted(groups.items())
    }


def psi(B, b, c, y):
    y = np.asarray(y, float)
    return np.einsum("...i,...ij,...j", y, B, y) + np.sum(b * y, axis=-1) + c


def length(v):
    return np.linalg.norm(np.asarray(v, float), axis=-1)


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def precise_distance(B, b, c, x, metric=None):
    """The distance to a quadric on which Psi takes both signs, by bisection in 60 digits."""
    with mpmath.workdps(60):
        B, b, x = (mpmath.matrix(np.asarray(a, float).tolist()) for a in (B, b, x))
        if metric is not None:
            factor = mpmath.cholesky(mpmath.matrix(np.asarray(metric, float).tolist()))
            B, b, x = factor**-1 * B * factor.T**-1, factor**-1 * b, factor.T * x
        values, vectors = mpmath.eigsy((B + B.T) / 2)
        # A shift far below the data's digits takes the point off every axis.
        shift = (mpmath.norm(x) + 1) * mpmath.mpf(10) ** -35
        parts = [(v, h, z + shift) for v, h, z in zip(values, vectors.T * b / 2, vectors.T * x)]

        def point(mu):
            return [(z - mu * h) / (1 + mu * v) for v, h, z in parts]

        def value(mu):
            return float(c) + sum(y * (v * y + 2 * h) for y, (v, h, _) in zip(point(mu), parts))

        sign = mpmath.sign(value(0))
        pole = max(-sign * v for v in values)
        low, high = 0, 1 / pole if pole > 0 else mpmath.mpf(10) ** 25
        for _ in range(190):
            middle = (low + high) / 2
            low, high = (middle, high) if sign * value(sign * middle) > 0 else (low, middle)
        return float(mpmath.norm([y - z for y, (_, _, z) in zip(point(sign * low), parts)]))


def solve_in_box(x, B, b, c, lower, upper, weights=1.0, side=None):
    """`jq.solve` on a quadric, or on that `side` of it, in a box; a vector `B` is a diagonal.

    Every batch gets one of a few shapes, so that tests share compiled programs. Small problems
    get further coordinates that the bounds hold at 0, and the batch more points of NaN.
    """
    (count, n), is_diagonal = np.shape(x), isinstance(B, Diagonal)
    dtype, spare = jax.dtypes.canonicalize_dtype(float), (3 if n <= 3 else max(n, 6)) - n

    def stretch(a, rank, fill=0.0):
        a = np.broadcast_to(np.asarray(a, dtype), (count, *[n] * rank))
        a = np.pad(a, [(0, 0), *[(0, spare)] * rank], constant_values=fill)
        return np.resize(a, (count + -count % 128, *a.shape[1:])).reshape(-1, 128, *a.shape[1:])

    x, B = stretch(x, 1), stretch(B, 1 if is_diagonal else 2)
    x.reshape(-1, n + spare)[count:] = np.nan
    parts = []
    for *coefficients, point, low, high, w in zip(
        B,
        stretch(b, 1),
        stretch(c, 0),
        x,
        stretch(lower, 1),
        stretch(upper, 1),
        stretch(weights, 1, 1),
    ):
        quadric = (jq.Quadric.diagonal if is_diagonal else jq.Quadric)(*coefficients)
        parts.append(
            jq.solve(point, (side(quadric) if side else quadric) & jq.Box(low, high), weights=w)
        )
    solution = jax.tree.map(lambda *a: np.concatenate(a)[:count], *parts)
    return dataclasses.replace(solution, point=solution.point[:, :n])


class Diagonal(list):
    """Marks the `B` of `solve_in_box` as one for `Quadric.diagonal`."""


def onto_cone(x, slope):
    """The projection onto the boundary of `|u| <= slope * t`, for `x = (u, t)`."""
    radius = length(x[:, :-1])
    t = np.maximum((slope * radius + x[:, -1]) / (1 + slope**2), 0)
    return np.column_stack([x[:, :-1] * (slope * t / radius)[:, None], t])


@functools.partial(jax.jit, static_argnums=0)
def linearized(function, args, tangents):
    """The value, its change along `tangents`, a random cotangent, and its pullback.

    They are one program, since each would compile the solver again.
    """
    value, forward = jax.linearize(function, *args)
    rng = np.random.default_rng(2)
    cotangent = jax.tree.map(lambda a: rng.normal(size=a.shape).astype(a.dtype), value)
    return value, forward(*tangents), cotangent, jax.linear_transpose(forward, *args)(cotangent)


def assert_derivatives(function, *args, step=1e-6, tol=1e-6):
    """Forward mode against central differences, and reverse mode against forward mode.

    Returns the function's value.
    """
    rng = np.random.default_rng(1)
    tangents = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), args)

    def moved(h):
        return jax.tree.map(lambda a, da: np.asarray(a) + h * da, args, tangents)

    (ahead, *_), (behind, *_), (value, forward, cotangent, reverse) = (
        jax.device_get(linearized(function, moved(h), tangents)) for h in (step, -step, 0)
    )
    for change, a, b in zip(*map(jax.tree.leaves, (forward, ahead, behind))):
        assert np.all(np.isfinite(change))
        np.testing.assert_allclose(change, (a - b) / (2 * step), rtol=tol, atol=tol)

    def inner(a, b):
        return sum(np.vdot(u, v) for u, v in zip(jax.tree.leaves(a), jax.tree.leaves(b)))

    np.testing.assert_allclose(inner(reverse, tangents), inner(cotangent, forward), rtol=1e-8)
    return value
