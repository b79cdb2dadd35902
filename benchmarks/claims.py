"""Counts false claims, and unsolved problems, over many planted ones in awkward units."""

import collections

import jax
import numpy as np

from benchmarks import report
from benchmarks.instances import SPLITTING
from benchmarks.planted import audit, plant

# For each family: n, how many problems in each dtype, and the other arguments of `plant`.
FAMILIES = {
    "dense quadric and box": (3, 32_768, {}),
    "a larger one": (10, 4096, {}),
    "diagonal quadric and box": (6, 8192, {"quadric": "diagonal"}),
    "polytope of 8 rows": (5, 6144, {"quadric": None, "rows": 8}),
    "dense quadric and 8 rows": (5, 1024, {"rows": 8}),
    "solid alone, metric": (4, 8192, {"signs": (1,), "has_metric": True, "has_bounds": False}),
    "integer solid and box, metric": (
        3,
        4096,
        {"signs": (-1,), "has_metric": True, "is_integer": True},
    ),
    "integer product, 2 rows and an equality": (
        6,
        1024,
        {"signs": (1, 0, -1), "rows": 2, "equalities": 1, "is_integer": True},
    ),
    "APE": (3, 2048, {}),
}
BATCH = 1024


def run(options):
    names = list(FAMILIES)[: 1 if options.quick else None]
    report.table(
        "claims", [count(dtype, name) for dtype in (np.float32, np.float64) for name in names]
    )


def count(dtype, name):
    n, problems, arguments = FAMILIES[name]
    rng, totals = np.random.default_rng(n), collections.Counter()
    with jax.enable_x64(dtype is np.float64):
        for _ in range(problems // BATCH):
            planted = plant(rng, BATCH, n, dtype, **arguments)
            solution = planted.solve(method=SPLITTING.get(name))
            totals.update(
                {fault: int(where.sum()) for fault, where in audit(planted, solution).items()}
            )
            totals["certified"] += int(solution.certified.sum())
    false = sum(count for fault, count in totals.items() if fault.startswith(("false", "inf")))
    row = {"dtype": dtype.__name__, "family": name, "n": n, "problems": problems}
    return row | {"false claims": false} | totals
