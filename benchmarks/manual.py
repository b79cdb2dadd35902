"""Rewriting the manual's tables from the results of a run.

A comment above a table names its results, and may keep only some of their rows:

    <!-- results: exact; dtype = float64; n = 3, 10 -->

The header row chooses the columns. It may start a name with a capital, and write µs for us.
"""

import pathlib
import re
import shutil

from benchmarks import report

DOCS = pathlib.Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"(<!-- results: (.*) -->\n\n(\|.*\|)\n\|[-|]*\n)(?:\|.*\n)*")


def rewritten(page, results):
    """The text of a page, with new rows in each table whose name is a key of `results`."""

    def rewrite(match):
        name, *filters = match[2].split("; ")
        if name not in results:
            return match[0]
        rows = [{_plain(key): value for key, value in row.items()} for row in results[name]]
        columns = [_plain(cell) for cell in match[3].strip("| ").split(" | ")]
        if missing := set(columns).difference(*rows):
            raise KeyError(f"The results `{name}` have no column {sorted(missing)}.")
        for key, kept in (own.split(" = ") for own in filters):
            rows = [row for row in rows if str(row[key]) in kept.split(", ")]
        lines = (" | ".join(report.cell(row.get(column)) for column in columns) for row in rows)
        return match[1] + "".join(f"| {line} |\n" for line in lines)

    return TABLE.sub(rewrite, page)


def _plain(name):
    return name.lower().replace("µ", "u")


def update(since):
    """Takes the tables and the plots that have been saved after this time."""
    fresh = [path for path in report.RESULTS.iterdir() if path.stat().st_mtime >= since]
    results = {path.stem: report.saved_rows(path.stem) for path in fresh if path.suffix == ".json"}
    for page in DOCS.glob("*.md"):
        page.write_text(rewritten(page.read_text(), results))
    for plot in fresh:
        if plot.suffix == ".png" and (DOCS / plot.name).exists():
            shutil.copy(plot, DOCS)
