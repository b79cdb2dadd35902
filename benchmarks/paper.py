"""Section 4 of the paper: the five methods beside IPOPT."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jaxquad as jq
from benchmarks import report
from benchmarks.instances import SPLITTING, paper_instance, stack
from benchmarks.peers import ipopt
from benchmarks.timing import measure

KINDS = ("ellipsoid", "hyperboloid")
TRIALS = {10: 100, 100: 40, 1000: 4}
# The paper finds a restart in about one of 10,000 trials, so counting them takes many.
RESTART_TRIALS = {10: 2500}
# How many bytes of matrices go into one batch.
BATCH_BYTES = 2**26


def run(options):
    def trials(defaults):
        return {10: 2} if options.quick else {n: options.trials or k for n, k in defaults.items()}

    work = [(kind, n, count) for n, count in trials(TRIALS).items() for kind in KINDS]
    rows = [row for item in tqdm(work, "random quadrics") for row in _random_quadrics(*item)]
    _plot(report.table("paper", sorted(rows, key=lambda row: row["quadric"])))
    work = tqdm([(kind, n) for n in trials(TRIALS) if n <= 100 for kind in KINDS], "shared")
    report.table("paper_shared", [_shared_quadric(*item) for item in work])
    work = {10: 100} if options.quick else RESTART_TRIALS
    work = tqdm([(kind, *item) for item in work.items() for kind in KINDS], "restarts")
    report.table("paper_restarts", [row for item in work for row in _restarts(*item)])


def by_jaxquad(instances, method):
    """Points, seconds per problem, successes and steps. Each problem has its own quadric."""
    size, solutions, seconds = max(BATCH_BYTES // instances[0].B.nbytes, 1), [], 0
    for first in range(0, len(instances), size):
        batch = stack(instances[first : first + size])
        call = functools.partial(jq.solve, jnp.asarray(batch.x), batch.region(), method=method)
        timing = measure(call, rounds=1)
        solutions, seconds = [*solutions, timing.result], seconds + timing.seconds
    solution = jax.tree.map(lambda *parts: np.concatenate(parts), *solutions)
    return solution.point, seconds / len(instances), solution.success, solution.steps


def by_peer(answers):
    points, seconds, solved, steps = map(np.array, zip(*answers))
    return points, seconds.mean(), solved, steps


def summaries(instances, results, baseline):
    """A row per method. Distances are compared with the baseline's where both are feasible."""
    x = stack(instances).x
    reference = np.linalg.norm(results[baseline][0] - x, axis=1)
    has_reference = results[baseline][2]
    for name, (points, seconds, solved, steps) in results.items():
        distances, both = np.linalg.norm(points - x, axis=1), solved & has_reference
        deviations = np.array([i.deviation(y) for i, y in zip(instances, points)])
        yield {
            "method": name,
            "failed": f"{np.sum(~solved)}/{len(x)}",
            "distance": distances[solved].mean() if solved.any() else None,
            f"over {baseline}": distances[both].sum() / reference[both].sum()
            if both.any()
            else None,
            "deviation": deviations[solved].max() if solved.any() else None,
            "steps": steps.mean() or None,
            "time, us": seconds * 1e6,
        }


def _random_quadrics(kind, n, count):
    rng = np.random.default_rng(n)
    instances = [paper_instance(rng, n, kind) for _ in range(count)]
    results = {name: by_jaxquad(instances, method) for name, method in SPLITTING.items()}
    results["IPOPT"] = by_peer(ipopt.fastest(ipopt.project, instances))
    return [{"quadric": kind, "n": n, **row} for row in summaries(instances, results, "IPOPT")]


def _shared_quadric(kind, n):
    """Many starts in one box, where a single eigendecomposition serves them all."""
    rng = np.random.default_rng(n)
    instance = paper_instance(rng, n, kind)
    x = rng.uniform(instance.lower, instance.upper, (1000, n))
    theirs = ipopt.fastest(ipopt.project, [instance._replace(x=start) for start in x[:20]])
    points, seconds, _, _ = by_peer(theirs)
    row = {"quadric": kind, "n": n, "IPOPT, us": seconds * 1e6}
    for name in ("APE", "APG"):
        ours = measure(functools.partial(jq.solve, x, instance.region(), method=SPLITTING[name]))
        distance = ours.result.check().distance[:20].sum()
        row[f"{name}, us"] = ours.seconds / len(x) * 1e6
        row[f"{name} over IPOPT"] = float(distance / np.linalg.norm(points - x[:20], axis=1).sum())
    return row


def _restarts(kind, n, count):
    """A run restarts if, without restarts, it stalls sooner: until then the two are the same."""
    rng = np.random.default_rng(n)
    batch = stack([paper_instance(rng, n, kind) for _ in range(count)])
    for name, method in SPLITTING.items():
        full, plain = (
            jax.device_get(jq.solve(batch.x, batch.region(), method=variant))
            for variant in (method, dataclasses.replace(method, restart=False))
        )
        has_restarted = (plain.status == jq.Status.STALLED) & (full.steps > plain.steps)
        yield {
            "quadric": kind,
            "n": n,
            "method": name,
            "trials": count,
            "restarted": int(np.sum(has_restarted)),
            "then feasible": int(np.sum(has_restarted & full.success)),
            "failed without a restart": int(np.sum(~has_restarted & ~full.success)),
        }


def _plot(rows):
    figure, grid = plt.subplots(2, 4, figsize=(12, 5.5), sharex=True, layout="constrained")
    for axes, kind in zip(grid, KINDS):
        for ax, column in zip(axes, ("over IPOPT", "deviation", "steps", "time, us")):
            for name in (*SPLITTING, "IPOPT"):
                own = [row for row in rows if (row["quadric"], row["method"]) == (kind, name)]
                values = np.array([row[column] for row in own], float)
                ax.loglog([row["n"] for row in own], values, "o-", label=name, markersize=4)
            title = "distance over IPOPT's" if column == "over IPOPT" else column
            ax.set(title=f"{kind}: {title}", xlabel="n")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")
    report.save_figure("paper", figure)
