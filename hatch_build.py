"""Compiles the kernel when a wheel is built. Without a working compiler, the wheel has none.

Run as a script, it builds in place; further arguments go to the compiler.
"""

import importlib.util
import os
import pathlib
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor

SOURCES = pathlib.Path(__file__).parent / "jaxquad" / "_native"
LIBRARY = "libjaxquad.so"
FLAGS = (
    "-std=c++17 -O3 -fno-math-errno -ffp-contract=fast -fPIC -fvisibility=hidden "
    "-Wall -Wextra -Wno-psabi"
)
CONSTRAINT_VARIABLES = ("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT", "UV_BUILD_CONSTRAINT")
# The handler picks among these at run time.
X86_FLAGS = {"avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma"}


def compile_kernel(output, extra_flags=()):
    """Raises `OSError` or `CalledProcessError` if that fails."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None:
        raise FileNotFoundError("jaxlib, which has the headers, is not installed")
    headers = pathlib.Path(jaxlib.origin).parent / "include"
    compiler = [*shlex.split(os.environ.get("CXX", "c++")), *FLAGS.split(), *extra_flags]
    machine = subprocess.run([*compiler, "-dumpmachine"], check=True, capture_output=True).stdout
    variants = {"baseline": "", **(X86_FLAGS if machine.startswith(b"x86_64") else {})}
    units = [["-O1", "-isystem", headers, SOURCES / "handler.cc"]]
    units += [
        [f"-DJAXQUAD_ISA={isa}", *flags.split(), SOURCES / source]
        for source in ("kernels.cc", "dense.cc", "conic.cc")
        for isa, flags in variants.items()
    ]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = [pathlib.Path(folder, f"{index}.o") for index in range(len(units))]
        commands = [[*compiler, "-c", *unit, "-o", path] for unit, path in zip(units, objects)]
        list(pool.map(subprocess.check_call, commands))
        subprocess.check_call([*compiler, "-shared", *objects, "-o", output])


def jaxlib_requirement():
    """A handler runs on the jaxlib that it was built on and on later ones, so that is the oldest.

    Constraints bind the build too. Where they name another, that is the one that will run it.
    """
    files = [name for key in CONSTRAINT_VARIABLES for name in os.environ.get(key, "").split()]
    is_constrained = any(map(may_constrain_jaxlib, map(pathlib.Path, files)))
    # The oldest has no wheels for later Pythons.
    return "jaxlib>=0.10" if is_constrained or sys.version_info >= (3, 15) else "jaxlib==0.10.0"


def may_constrain_jaxlib(path):
    """A URL cannot be read here, and an option such as `-c` may include another file."""
    text = path.read_text(errors="replace") if path.is_file() else "jaxlib"
    return bool(re.search(r"^\s*(jaxlib\b|-c|-r|--constraint|--requirement)", text, re.M | re.I))


def is_current(output):
    """Whether an earlier build in place still serves, as in a second environment."""
    sources = [pathlib.Path(__file__), *SOURCES.glob("*.h"), *SOURCES.glob("*.cc")]
    return output.exists() and all(s.stat().st_mtime < output.stat().st_mtime for s in sources)


if __name__ == "__main__":
    compile_kernel(SOURCES / LIBRARY, sys.argv[1:])
else:
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class KernelHook(BuildHookInterface):
        def dependencies(self):
            return [jaxlib_requirement()]

        def initialize(self, version, build_data):
            self.folder = tempfile.TemporaryDirectory()
            output = (
                SOURCES if version == "editable" else pathlib.Path(self.folder.name)
            ) / LIBRARY
            try:
                if not is_current(output):
                    compile_kernel(output)
            except (OSError, subprocess.CalledProcessError) as error:
                output.unlink(missing_ok=True)
                self.app.display_warning(f"Building jaxquad without its compiled kernel: {error}")
                return
            if version != "editable":
                # The library is loaded by ctypes, so one wheel serves every Python.
                platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
                build_data.update(pure_python=False, tag=f"py3-none-{platform}")
                build_data["force_include"][str(output)] = f"jaxquad/_native/{LIBRARY}"

        def finalize(self, version, build_data, artifact_path):
            self.folder.cleanup()
