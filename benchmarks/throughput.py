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
