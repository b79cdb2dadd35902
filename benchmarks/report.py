"""Printing and saving results."""

import json
import os
import pathlib
import platform
import re

import jax

RESULTS = pathlib.Path(__file__).parent / "results"


def hardware():
    device, cpuinfo = jax.devices()[0], pathlib.Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    cpu = f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"
    where = cpu if device.platform == "cpu" else f"{device.device_kind} ({cpu})"
    return f"{where}; Python {platform.python_version()}, JAX {jax.__version__}"


def cell(value):
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if 0 < abs(value) < 1e-3:  # An error needs only its order of magnitude.
        return f"{value:.0e}".replace("e-0", "e-")
    return f"{float(f'{value:.3g}'):,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:.3g}"


def show(rows):
    """Prints dicts as a Markdown table."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(3, *map(len, cells)) for cells in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print(f"| {' | '.join(map(str.ljust, line, widths))} |", flush=True)


def table(name, rows):
    """Prints the rows, saves them as JSON, and returns them."""
    print(f"\n{name}")
    show(rows)
    RESULTS.mkdir(exist_ok=True)
    saved = {"hardware": hardware(), "rows": rows}
    (RESULTS / f"{name}.json").write_text(json.dumps(saved, indent=1, default=float))
    return rows


def saved_rows(name):
    """Those of the last run, if any."""
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text())["rows"] if path.exists() else []


def save_figure(name, figure):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=110)
