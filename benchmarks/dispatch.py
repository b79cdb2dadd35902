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
LARGE_UNITS, LARGE_HOURS = 140, 168


def run(options):
    own = jq.dispatch.System(**five_units.UNITS, **five_units.LOSSES, **five_units.RAMPS)
    work = [("five units", own, five_units.daily_demand(hours)) for hours in SCENARIOS]
    for name, case in dispatch_cases.load_all().items():
        work.append((name, dispatch_cases.system_of(case), np.atleast_1d(case["demand"])))
    work.append(("140 made-up units", *_large_system()))
    report.table("dispatch", [_scenarios(*item) for item in work[: 2 if options.quick else None]])


def _large_system():
    """A week for many units, a third of them with linear costs; and its demand."""
    rng = np.random.default_rng(0)
    p_max, A = rng.uniform(50, 600, LARGE_UNITS), rng.normal(size=(LARGE_UNITS, LARGE_UNITS))
    system = jq.dispatch.System(
        p_min=p_max / 5,
        p_max=p_max,
        cost_linear=rng.uniform(10, 45, LARGE_UNITS),
        cost_quadratic=rng.uniform(1e-3, 2e-2, LARGE_UNITS) * (np.arange(LARGE_UNITS) % 3 > 0),
        B=5e-5 * (np.eye(LARGE_UNITS) + A @ A.T / LARGE_UNITS),
        ramp_up=p_max / 5,
        ramp_down=p_max / 5,
    )
    return system, p_max.sum() * (0.6 + 0.2 * np.sin(np.arange(LARGE_HOURS) * np.pi / 12))


def _scenarios(name, system, typical):
    hours, count = len(typical), SCENARIOS.get(len(typical), 1)
    demand = typical * np.random.default_rng(0).uniform(0.9, 1, (count, 1))
    jax.clear_caches()
    ours = measure(
        functools.partial(jq.dispatch.solve, system, demand), rounds=3 if count > 1 else 1
    )
    theirs = ipopt.fastest(ipopt.dispatcher(system, hours), demand[:10])
    p = np.reshape([answer.point for answer in theirs], (-1, hours, system.units))
    costs = (system.cost_constant + p * (system.cost_linear + p * system.cost_quadratic)).sum(
        (1, 2)
    )
    seconds = np.mean([answer.seconds for answer in theirs])
    return {
        "system": name,
        "hours": hours,
        "certified, %": 100 * float(np.mean(ours.result.certified)),
        "jaxquad, us": ours.seconds / count * 1e6,
        "IPOPT, us": seconds * 1e6,
        "speed-up": seconds * count / ours.seconds,
        "first call, s": ours.first_call,
        "gap in cost": float(np.max(abs(ours.result.cost[: len(costs)] / costs - 1))),
    }
