"""First calls beside release 1, and the price of one hard entry on two devices.

Each case runs in a fresh process without a compilation cache. Release 1 comes from git's history.
"""

import json
import os
import pathlib
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import report

ROOT = pathlib.Path(__file__).parents[1]
RELEASE_1 = "87ac756"
CASES = (
    "quadric",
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
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE_1, "jaxquad"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        report.table(
            "first_calls", [_row(case, release) for case in CASES[: 1 if options.quick else None]]
        )
    if not options.quick:
        report.table("one_hard_entry", _in_fresh_process("one_hard_entry", ROOT))


def _row(case, release):
    ours = _in_fresh_process(case, ROOT)
    row = {
        "work": case,
        "first, s": ours["first"],
        "later, ms": 1e3 * ours["later"],
        "all sizes, s": ours.get("all"),
    }
    if case == "box_in_20_sizes":  # Release 1 would take seven minutes to compile them.
        return row
    theirs = _in_fresh_process(case, release)
    return row | {
        "release 1: first, s": theirs["first"],
        "release 1: later, ms": 1e3 * theirs["later"],
        "release 1: all sizes, s": theirs.get("all"),
        "sooner": theirs["first"] / ours["first"],
        "difference": np.abs(np.subtract(ours["answer"], theirs["answer"])).max(),
    }


def _in_fresh_process(case, library):
    path = os.pathsep.join([str(library), str(ROOT)])
    settings = os.environ | {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-P", ROOT / "benchmarks" / "wait_cases.py", case]
    return json.loads(subprocess.check_output(command, env=settings))
