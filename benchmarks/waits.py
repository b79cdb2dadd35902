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
CASES = (
    "quadric",
    "dense_layer",
    "dense_layer_closed_over",
    "box",
    "box_with_search",
    "box_under_jit",
    "gradient_under_jit",
    "day_of_dispatch",
    "quadric_in_20_sizes",
    "box_in_20_sizes",
    "closed_over",
)


def run(options):
    report.table("first_calls", list(map(_row, CASES[: 1 if options.quick else None])))
    if not options.quick:
        with tempfile.TemporaryDirectory() as cache:
            report.table("one_hard_entry", _in_fresh_process("one_hard_entry", cache))


def _row(case):
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (_in_fresh_process(case, cache) for _ in range(2))
    return {
        "work": case,
        "first, s": cold["first"],
        "first with a cache, s": warm["first"],
        "later, ms": 1e3 * cold["later"],
        "all sizes, s": cold.get("all"),
    }


def _in_fresh_process(case, cache):
    command = [sys.executable, "-m", "benchmarks.wait_cases", case]
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    return json.loads(subprocess.check_output(command, env=settings, cwd=ROOT))
