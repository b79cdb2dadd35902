"""Runs the benchmarks: `python -m benchmarks [suite ...]`. Each rewrites its tables in docs/."""

import argparse
import importlib
import time

import jax

from benchmarks import manual, report

SUITES = (
    "exact",
    "intersection",
    "several",
    "solids",
    "layers",
    "cones",
    "separation",
    "dispatch",
    "claims",
    "waits",
    "paper",
    "power",
    "overview",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", metavar="suite", help=f"of {', '.join(SUITES)}; or all")
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
parser.add_argument("--trials", type=int, help="instances per size in `paper` and `power`")
options = parser.parse_args()
if unknown := set(options.suites) - set(SUITES):
    parser.error(f"no such suite: {', '.join(sorted(unknown))}")

jax.config.update("jax_enable_x64", True)
print(report.hardware())
for suite in options.suites or SUITES:
    start = time.time()
    importlib.import_module(f"benchmarks.{suite}").run(options)
    print(f"\nThe suite `{suite}` took {(time.time() - start) / 60:.1f} minutes.", flush=True)
    if not options.quick:
        manual.update(since=start)
print(f"\nResults and plots are in {report.RESULTS}")
