"""Counts false claims, and unsolved problems, over many planted ones in awkward units."""

import collections

import jax
import numpy as np

from benchmarks import report
from benchmarks.instances import SPLITTING
from benchmarks.planted import audit, plant

# The quadric, n, the rows, the method, and how many problems in each dtype.
FAMILIES = [
    ("dense", 3, 0, None, 32_768),
    ("dense", 10, 0, None, 4096),
    ("diagonal", 6, 0, None, 8192),
    (None, 5, 8, None, 6144),
    ("dense", 5, 8, None, 1024),
    ("dense", 3, 0, "APE", 2048),
]
BATCH = 1024


def run(options):
    families = FAMILIES[: 1 if options.quick else None]
    rows = [count(dtype, *family) for dtype in (np.float32, np.float64) for family in families]
    report.table("claims", rows)


def count(dtype, quadric, n, rows, method, problems):
    rng, totals = np.random.default_rng(n + rows), collections.Counter()
    with jax.enable_x64(dtype is np.float64):
        for _ in range(problems // BATCH):
            planted = plant(rng, BATCH, n, dtype, quadric, rows)
            solution = planted.solve(method=SPLITTING.get(method))
            totals.update(
                {fault: int(where.sum()) for fault, where in audit(planted, solution).items()}
            )
            totals["certified"] += int(solution.certified.sum())
    family = {"dtype": dtype.__name__, "quadric": quadric, "n": n, "rows": rows, "method": method}
    return family | {"problems": problems} | totals
