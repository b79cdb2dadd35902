"""First calls, and the price of one hard entry on two devices.

Each case runs in a fresh process: once with an empty compilation cache, and once with that cache.
"""

import json
import os
import pathlib
import subprocess
import sys
import tempfile

from benchmarks import report

ROOT = pathlib.Path(__file__).parents[1]
# The functions of wait_cases.py.
CASES = {
    "quadric": "the quadric alone, outside `jit`",
    "dense_layer_closed_over": "a layer that closes over the quadric",
    "dense_layer": "a layer with the quadric as an argument",
    "box": "in a box, outside `jit`; no entry needs the search",
    "box_with_search": "in a box, outside `jit`; an entry needs it",
    "box_under_jit": "in a box, under `jit`",
    "gradient_under_jit": "a layer in a box",
    "large_search": "a layer on two quadrics and 20 rows, n = 50",
    "day_of_dispatch": "a day of dispatch with ramps, five units",
    "quadric_in_20_sizes": "the quadric, in 20 batch sizes near 5000",
    "box_in_20_sizes": "the same in a box",
    "closed_over": "a quadric that is closed over, n = 1000",
}


def run(options):
    report.table("first_calls", list(map(_row, list(CASES)[: 1 if options.quick else None])))
    if not options.quick:
        with tempfile.TemporaryDirectory() as cache:
            report.table("one_hard_entry", _in_fresh_process("one_hard_entry", cache))


def _row(case):
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (_in_fresh_process(case, cache) for _ in range(2))
    return {
        "work": CASES[case],
        "first, s": cold["first"],
        "first with a cache, s": warm["first"],
        "later, ms": 1e3 * cold["later"],
        "all sizes, s": cold.get("all"),
    }


def _in_fresh_process(case, cache):
    command = [sys.executable, "-m", "benchmarks.wait_cases", case]
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    return json.loads(subprocess.check_output(command, env=settings, cwd=ROOT))
