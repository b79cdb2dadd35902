"""Runs every notebook: at a small size as a check, or with --save in full, keeping the outputs."""

import argparse
import os
import pathlib

import nbclient
import nbformat

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="notebooks to run; by default all")
parser.add_argument("--save", action="store_true")
options = parser.parse_args()
if not options.save:
    os.environ["JAXQUAD_SMALL"] = "1"
    # A check is mostly compilation, which this shortens.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

folder = pathlib.Path(__file__).parent
for path in map(pathlib.Path, options.names or sorted(folder.glob("*.ipynb"))):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    settings = {"timeout": 1800, "record_timing": False, "coalesce_streams": True}
    nbclient.execute(notebook, cwd=str(folder), **settings)
    if options.save:
        nbformat.write(notebook, path)
