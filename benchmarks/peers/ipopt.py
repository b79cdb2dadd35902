"""IPOPT, as it comes in the casadi wheel, with exact derivatives. Only the solve is timed."""

import functools
import time

import casadi
import numpy as np

from benchmarks.peers import Answer

# Neither rule for the barrier is the faster everywhere, so `fastest` tries both.
STRATEGIES = ("monotone", "adaptive")


def _solver(problem, strategy, **options):
    ipopt = {"print_level": 0, "sb": "yes", "mu_strategy": strategy, "max_iter": 500}
    return casadi.nlpsol("nlp", "ipopt", problem, {"print_time": False, "ipopt": ipopt, **options})


def _run(solver, **arguments):
    arguments = {name: casadi.DM(value) for name, value in arguments.items()}
    start = time.perf_counter()
    result = solver(**arguments)
    seconds, stats = time.perf_counter() - start, solver.stats()
    return Answer(result["x"].full().ravel(), seconds, stats["success"], stats["iter_count"])


def fastest(solve, problems):
    """The answers under the strategy that solves the most problems, and those soonest."""
    runs = [[solve(problem, strategy) for problem in problems] for strategy in STRATEGIES]
    return min(runs, key=lambda run: (-sum(a.solved for a in run), sum(a.seconds for a in run)))


@functools.cache
def _projector(n, strategy):
    y, data = casadi.MX.sym("y", n), casadi.MX.sym("data", n * n + 2 * n)
    x, b, B = data[:n], data[n : 2 * n], casadi.reshape(data[2 * n :], n, n)
    problem = {"x": y, "p": data, "f": casadi.sumsqr(y - x), "g": casadi.dot(y, B @ y + b)}
    # Written out, the Hessian costs one pass over B; by automatic differentiation, n of them.
    weight, mu = casadi.MX.sym("weight"), casadi.MX.sym("mu")
    hessian = casadi.triu(2 * weight * casadi.MX.eye(n) + 2 * mu * B)
    hess_lag = casadi.Function("hess_lag", [y, data, weight, mu], [hessian])
    return _solver(problem, strategy, hess_lag=hess_lag)


def project(instance, strategy):
    x, B, b, c, lower, upper = instance
    data = np.concatenate([x, b, B.ravel()])
    solver, start = _projector(len(x), strategy), np.clip(x, lower, upper)
    return _run(solver, x0=start, p=data, lbx=lower, ubx=upper, lbg=-c, ubg=-c)


def dispatcher(system, hours):
    """A function of a demand and a strategy. The model is sparse, and is built once."""
    s = {name: None if a is None else np.asarray(a) for name, a in vars(system).items()}
    # Scalar expressions evaluate fastest, but those of a large dense B take minutes to build.
    p = (casadi.SX if system.units < 50 else casadi.MX).sym("p", system.units, hours)
    hourly = casadi.horzsplit(p)
    cost = sum(casadi.dot(q, s["cost_linear"] + s["cost_quadratic"] * q) for q in hourly)
    rows = [casadi.dot(q, 1 - s["B0"] - casadi.DM(s["B"]) @ q) - s["B00"] for q in hourly]
    falls = rises = np.zeros(0)
    if hours > 1:
        rows.append(casadi.vec(p[:, 1:] - p[:, :-1]))
        falls, rises = np.tile(-s["ramp_down"], hours - 1), np.tile(s["ramp_up"], hours - 1)
    problem = {"x": casadi.vec(p), "f": cost, "g": casadi.vertcat(*rows)}
    solvers = {strategy: _solver(problem, strategy) for strategy in STRATEGIES}
    lower, upper = np.tile(s["p_min"], hours), np.tile(s["p_max"], hours)

    def solve(demand, strategy):
        limits = {"lbg": np.append(demand, falls), "ubg": np.append(demand, rises)}
        return _run(solvers[strategy], x0=(lower + upper) / 2, lbx=lower, ubx=upper, **limits)

    return solve
