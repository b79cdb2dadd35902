"""Throughput of the exact projection on whatever backend is present. It needs no peer."""

import jax
import numpy as np

import jaxquad as jq
from benchmarks.instances import cloud
from benchmarks.timing import measure, timed


def throughput(n, count, dtype):
    """Compilation, both transfers and the computation, each timed alone."""
    with jax.enable_x64(dtype is np.float64):
        x, *coefficients = cloud(n, count, dtype)
        quadric = jq.Quadric(*coefficients).diagonalize()
        upload, points = timed(lambda: jax.device_put(x))
        compiling, project = timed(lambda: jax.jit(jq.project).lower(points, quadric).compile())
        seconds, _, y = measure(lambda: project(points, quadric), rounds=2)
        download, _ = timed(lambda: np.array(y))
        return {
            "dtype": dtype.__name__,
            "n": n,
            "points": count,
            "points per second": count / seconds,
            "compile, s": compiling,
            "to device, ms": upload * 1e3,
            "to host, ms": download * 1e3,
            "residual": float(abs(quadric(y)).max()),
        }


def layers(count, n=10):
    """For three kinds of layer in float32, the value and the gradient on each kind of device."""
    rng, side = np.random.default_rng(0), 1 / n**0.5
    turn, x = np.linalg.qr(rng.normal(size=(n, n))).Q, 2 * side * rng.normal(size=(count, n))

    @jax.jit
    def layer(x, region):
        y, pull_back = jax.vjp(lambda x: jq.project(x, region), x)
        return y, pull_back(x)[0]

    with jax.enable_x64(False):
        ellipsoid = jq.Quadric.ellipsoid(0, np.linspace(0.5, 1.5, n), turn)
        box = jq.Box(-side, side)
        regions = {
            "exact projection": ellipsoid,
            "convex layer": jq.Inside(ellipsoid) & box,
            "surface in a box": jq.Quadric.sphere(np.zeros(n), 0.7) & box,
        }
        for name, region in regions.items():
            for device in dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]]):
                args = jax.device_put((np.float32(x), region), device)
                seconds, first, (y, _) = measure(lambda args=args: layer(*args), rounds=2)
                yield {
                    "layer": name,
                    "device": device.device_kind,
                    "points per second": count / seconds,
                    "first call, s": first,
                    "solved, %": 100 * float(np.isfinite(y).all(axis=1).mean()),
                }
