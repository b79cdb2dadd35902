"""One plot of speed beside the peers, from the results that the other suites have saved."""

import matplotlib.pyplot as plt

from benchmarks import report

EXACT = {"dtype": "float64"}
# A family that Gurobi finishes within its limit.
PAPER = {"n": 10, "start": "outside", "quadric": "hyperboloid"}
# The work, the peer, the table, the row in it, and the columns of our time and of the peer's.
BARS = [
    ("Exact, n = 3", "quadproj", "exact", EXACT | {"n": 3}, "jaxquad, ns", "quadproj, ns"),
    *(
        (f"Exact, n = {n}", "Numba", "exact", EXACT | {"n": n}, "jaxquad, ns", "Numba, ns")
        for n in (3, 100, 1000)
    ),
    ("One point, n = 3", "Numba", "exact_one_point", {"n": 3}, "under jit, us", "Numba, us"),
    *(
        ("Hyperboloid and box, n = 10", peer, "intersection", PAPER, "batched, us", f"{peer}, us")
        for peer in ("IPOPT", "Gurobi")
    ),
    ("Clear of five discs", "Gurobi", "several", {"family": "discs"}, "jaxquad, us", "Gurobi, us"),
    ("Solid and box, n = 10", "Clarabel", "solids", {"n": 10}, "jaxquad, us", "Clarabel, us"),
    ("Polytope, n = 10", "qpax", "polytope", {"n": 10}, "jaxquad, us", "qpax at 1e-05, us"),
    *(
        (f"Layer: {name}", "Moreau", "layers", {"layer": name}, "jaxquad, us", "Moreau, us")
        for name in ("ball and box", "solid and polytope", "polytope")
    ),
    ("Four friction cones", "Moreau", "cones", {"kernel": "yes"}, "jaxquad, us", "Moreau, us"),
    ("One landing, n = 180", "Clarabel", "landing", {}, "jaxquad, ms", "Clarabel, ms"),
    *(
        (f"Ellipsoids, {name}", "coal", "separation", {"bodies": name}, "jaxquad, us", "coal, us")
        for name in ("apart", "overlapping")
    ),
    ("Images in a ball and a box", "bisection", "images", {}, "jaxquad, ms", "30 bisections, ms"),
    ("A layer's first call", "Moreau", "layers", {"n": 10}, "first call, s", "Moreau's, s"),
    ("A day of dispatch", "IPOPT", "dispatch", {"hours": 24}, "jaxquad, us", "IPOPT, us"),
]


def run(options):
    found = {f"{work} ({peer})": _speed_up(*where) for work, peer, *where in BARS}
    ratios = {label: ratio for label, ratio in found.items() if ratio is not None}
    figure, ax = plt.subplots(figsize=(8, 1 + 0.3 * len(ratios)), layout="constrained")
    colors = ["C0" if ratio >= 1 else "C3" for ratio in ratios.values()]
    bars = ax.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colors)
    ax.bar_label(bars, [report.cell(float(f"{a:.2g}")) for a in ratios.values()], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="the peer's time over jaxquad's")
    ax.set_xlim(min([1, *ratios.values()]) / 4, max([1, *ratios.values()]) * 6)
    ax.invert_yaxis()
    report.save_figure("peers", figure)


def _speed_up(table, wanted, ours, theirs):
    """From the first row that matches; `None` if that has not been measured."""
    for row in report.saved_rows(table):
        if wanted.items() <= row.items() and theirs in row:
            return row[theirs] / row[ours]
    return None
