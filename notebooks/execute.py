"""Runs every notebook: at a small size as a check, or with --save in full, keeping the outputs."""

import argparse
import importlib.metadata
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
    flags = "--xla_backend_optimization_level=0"
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)

folder = pathlib.Path(__file__).parent
for path in map(pathlib.Path, options.names or sorted(folder.glob("*.ipynb"))):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    settings = {"timeout": 1800, "record_timing": False, "coalesce_streams": True}
    nbclient.execute(notebook, cwd=str(folder), **settings)
    if options.save:
        nbformat.write(notebook, path)
