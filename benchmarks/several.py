"""The reference cases with several quadrics on the same coordinates, beside Gurobi."""

import functools
import json
import pathlib

import numpy as np

import jaxquad as jq
from benchmarks import report
from benchmarks.instances import several_quadrics
from benchmarks.peers import gurobi
from benchmarks.timing import measure

CASES = pathlib.Path(__file__).parents[1] / "tests" / "data" / "several_quadrics.json"
FIELDS = ("x", "B", "b", "c", "lower", "upper", "signs")


def run(options):
    cases = json.loads(CASES.read_text())
    families = list(dict.fromkeys(case["family"] for case in cases))[: 1 if options.quick else None]
    report.table("several", [_compare([a for a in cases if a["family"] == f]) for f in families])


def _compare(cases):
    batch = {key: np.array([case[key] for case in cases]) for key in (*FIELDS, "distance")}
    ours = measure(functools.partial(jq.solve, batch["x"], several_quadrics(batch)))
    row = {
        "family": cases[0]["family"],
        "n": batch["x"].shape[1],
        "quadrics": batch["c"].shape[1],
        "certified, %": 100 * float(np.mean(ours.result.certified)),
        "jaxquad, us": ours.seconds / len(cases) * 1e6,
        "first call, s": ours.first_call,
        "error": float(abs(ours.result.distance - batch["distance"]).max()),
    }
    if answers := gurobi.project_all(list(zip(*(batch[key] for key in FIELDS)))):
        distances = np.linalg.norm([answer.point for answer in answers] - batch["x"], axis=1)
        seconds = sum(answer.seconds for answer in answers)
        row["Gurobi, us"], row["speed-up"] = seconds / len(cases) * 1e6, seconds / ours.seconds
        row["Gurobi's error"] = float(abs(distances - batch["distance"]).max())
    return row
