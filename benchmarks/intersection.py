"""The default method on a quadric and a box beside IPOPT and Gurobi; on a polytope beside qpax."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from tqdm import tqdm

import jaxquad as jq
from benchmarks import report
from benchmarks.instances import paper_instance, stack
from benchmarks.peers import gurobi, ipopt
from benchmarks.timing import measure, race

# For each n: problems in jaxquad's batch, and how many of them IPOPT and Gurobi solve too.
SIZES = {2: (2000, 50, 10), 10: (2000, 50, 5), 100: (200, 20, 1), 500: (10, 4, 0)}
GUROBI_SECONDS = 3


def run(options):
    sizes = {2: (8, 2, 1)} if options.quick else SIZES
    families = [(k, s) for s in ("inside", "outside", "far") for k in ("ellipsoid", "hyperboloid")]
    work = [(n, *family, *counts) for n, counts in sizes.items() for family in families]
    report.table("intersection", [_box(*item) for item in tqdm(work, "box", leave=False)])
    report.table("polytope", [_polytope(*s) for s in [(4, 8), (10, 1000), (50, 100)][: len(sizes)]])


def _box(n, kind, start, count, for_ipopt, for_gurobi):
    rng = np.random.default_rng(n)
    instances = [paper_instance(rng, n, kind, start) for _ in range(count)]
    batch, first = stack(instances), instances[:for_ipopt]
    ours = measure(functools.partial(jq.solve, jnp.asarray(batch.x), batch.region()))
    alone = [measure(functools.partial(jq.solve, i.x, i.region()), 1).seconds for i in first[:4]]
    distances, local = np.asarray(ours.result.distance), ipopt.fastest(ipopt.project, first)

    def excess(answers):
        """Our distance minus the peer's, at worst."""
        theirs = [
            np.linalg.norm(a.point - x) if a.solved else None for a, x in zip(answers, batch.x)
        ]
        return max((d - e for d, e in zip(distances, theirs) if e is not None), default=None)

    row = {
        "n": n,
        "quadric": kind,
        "start": start,
        "feasible, %": 100 * float(np.mean(ours.result.success)),
        "certified, %": 100 * float(np.mean(ours.result.certified)),
        "batched, us": ours.seconds / count * 1e6,
        "alone, us": np.mean(alone) * 1e6,
        # The other families reuse the compiled program.
        "first call, s": ours.first_call if (kind, start) == ("ellipsoid", "inside") else None,
        "IPOPT, us": np.mean([answer.seconds for answer in local]) * 1e6,
        "excess over IPOPT": excess(local),
    }
    limits = {"TimeLimit": GUROBI_SECONDS, "FeasibilityTol": 1e-9}
    if for_gurobi and (proved := gurobi.project_all(instances[:for_gurobi], **limits)):
        row["Gurobi, us"] = np.mean([answer.seconds for answer in proved]) * 1e6
        row["Gurobi proved"] = f"{sum(answer.solved for answer in proved)}/{len(proved)}"
        row["excess over Gurobi"] = excess(proved)
    return row


def _polytope(n, count):
    rng = np.random.default_rng(n)
    G, h = jnp.asarray(rng.normal(size=(2 * n, n))), jnp.asarray(rng.uniform(0.1, 1, 2 * n))
    x, polytope = jnp.asarray(rng.normal(size=(count, n))), jq.Polytope(G, h)

    def by_qpax(tol):
        def project(x):
            return qpax.solve_qp(jnp.eye(n), -x, G[:0], h[:0], G, h, solver_tol=tol)[0]

        return functools.partial(jax.jit(jax.vmap(project)), x)

    calls = {f"qpax at {tol:g}": by_qpax(tol) for tol in (1e-5, 1e-9)}
    times = race({"jaxquad": lambda: jq.project(x, polytope), **calls}, rounds=2)
    row = {"n": n, "rows": 2 * n, "first call, s": times["jaxquad"].first_call}
    row |= {f"{name}, us": timing.seconds / count * 1e6 for name, timing in times.items()}
    for name in calls:
        row[f"{name}, difference"] = float(abs(times[name].result - times["jaxquad"].result).max())
    return row
