"""Runs every notebook: at a small size as a check, or with --save in full, keeping the outputs."""

import argparse
import os
import pathlib
import runpy

import nbclient
import nbformat

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="notebooks to run; by default all")
parser.add_argument("--save", action="store_true")
options = parser.parse_args()
folder = pathlib.Path(__file__).parent
if not options.save:
    os.environ["JAXQUAD_SMALL"] = "1"
    flags = runpy.run_path(folder.parent / "tests" / "xla_flags.py")["UNOPTIMIZED"]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))

for path in map(pathlib.Path, options.names or sorted(folder.glob("*.ipynb"))):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    settings = {"timeout": 1800, "record_timing": False, "coalesce_streams": True}
    nbclient.execute(notebook, cwd=str(folder), **settings)
    if options.save:
        nbformat.write(notebook, path)
