"""Economic dispatch beside IPOPT, over scenarios of demand."""

import functools

import jax
import numpy as np

import jaxquad as jq
from benchmarks import dispatch_cases, report
from benchmarks.peers import ipopt
from benchmarks.timing import measure
from examples import five_units

SCENARIOS = {1: 2000, 24: 100, 240: 10}


def run(options):
    own = jq.dispatch.System(**five_units.UNITS, **five_units.LOSSES, **five_units.RAMPS)
    work = [("five_units", own, five_units.daily_demand(hours)) for hours in SCENARIOS]
    for name, case in dispatch_cases.load_all().items():
        work.append((name, dispatch_cases.system_of(case), np.atleast_1d(case["demand"])))
    report.table("dispatch", [_scenarios(*item) for item in work[: 2 if options.quick else None]])


def _scenarios(name, system, typical):
    hours, count = len(typical), SCENARIOS[len(typical)]
    demand = typical * np.random.default_rng(0).uniform(0.9, 1, (count, 1))
    jax.clear_caches()
    ours = measure(functools.partial(jq.dispatch.solve, system, demand))
    theirs = ipopt.fastest(ipopt.dispatcher(system, hours), demand[:30])
    p = np.reshape([answer.point for answer in theirs], (-1, hours, system.units))
    costs = (system.cost_constant + p * (system.cost_linear + p * system.cost_quadratic)).sum(
        (1, 2)
    )
    seconds = np.mean([answer.seconds for answer in theirs])
    return {
        "system": name,
        "hours": hours,
        "certified": float(np.mean(ours.result.certified)),
        "jaxquad, us": ours.seconds / count * 1e6,
        "IPOPT, us": seconds * 1e6,
        "speed-up": seconds * count / ours.seconds,
        "first call, s": ours.first_call,
        "gap in cost": float(np.max(abs(ours.result.cost[: len(costs)] / costs - 1))),
    }
