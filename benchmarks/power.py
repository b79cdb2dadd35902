"""The paper's power systems: APC and the default method beside Gurobi."""

import numpy as np
from tqdm import tqdm

from benchmarks import report
from benchmarks.instances import SPLITTING, power_instance
from benchmarks.paper import by_jaxquad, by_peer, summaries
from benchmarks.peers import gurobi

SIZES, TRIALS = (5, 20, 100), 10
GUROBI_SECONDS = 5


def run(options):
    sizes, count = ([10], 2) if options.quick else (SIZES, options.trials or TRIALS)
    report.table("power", [row for n in tqdm(sizes) for row in _power_systems(n, count)])


def _power_systems(n, count):
    rng = np.random.default_rng(n)
    instances = [power_instance(rng, n) for _ in range(count)]
    results = {
        "APC": by_jaxquad(instances, SPLITTING["APC"]),
        "default": by_jaxquad(instances, None),
    }
    for name, stop in {"one-shot": {"SolutionLimit": 1}, "to 1%": {"MIPGap": 0.01}}.items():
        if answers := gurobi.project_all(instances, TimeLimit=GUROBI_SECONDS, **stop):
            results[f"Gurobi, {name}"] = by_peer(answers)
    return [{"n": n, **row} for row in summaries(instances, results, "default")]
