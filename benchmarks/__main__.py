"""Runs the benchmarks: `python -m benchmarks [suite ...]`."""

import argparse
import importlib

import jax

from benchmarks import report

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
    "overview",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", metavar="suite", help=f"of {', '.join(SUITES)}; or all")
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
parser.add_argument("--trials", type=int, help="instances per size in `paper`; the paper has 100")
options = parser.parse_args()
if unknown := set(options.suites) - set(SUITES):
    parser.error(f"no such suite: {', '.join(sorted(unknown))}")

jax.config.update("jax_enable_x64", True)
print(report.hardware())
for suite in options.suites or SUITES:
    importlib.import_module(f"benchmarks.{suite}").run(options)
print(f"\nResults and plots are in {report.RESULTS}")
