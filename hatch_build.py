"""Compiles the kernel when a wheel is built. Without a working compiler, the wheel has none.

Run as a script, it builds in place; further arguments go to the compiler.
"""

import configparser
import contextlib
import importlib.util
import os
import pathlib
import platform
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor

SOURCES = pathlib.Path(__file__).parent / "jaxquad" / "_native"
LIBRARY = "libjaxquad.so"
FLAGS = (
    "-std=c++17 -O3 -fno-math-errno -ffp-contract=fast -fPIC -fvisibility=hidden "
    "-Wall -Wextra -Wno-psabi"
)
OLDEST_JAXLIB = "0.10.0"
MOST_INCLUDES = 8  # Files of constraints could include each other in a circle.
# The kernel is compiled for each of these instruction sets too, and picks one at run time.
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
    """The oldest jaxlib that the user's constraints allow. Later ones run its handlers too.

    Whether constraints bind an isolated build depends on the installer and its version. So they
    are read here: the answer must never conflict with them, and never be newer than they allow.
    """
    from packaging.specifiers import SpecifierSet
    from packaging.version import Version

    allowed = SpecifierSet(f">={OLDEST_JAXLIB}")
    # Constraints that are meant for builds always bind them, so those take precedence.
    found = jaxlib_constraints("build-constraint") or jaxlib_constraints("constraint")
    for constraint in found:
        if constraint.url:
            return f"jaxlib @ {constraint.url}"
        allowed &= constraint.specifier
    named = allowed.filter(clause.version.removesuffix(".*") for clause in allowed)
    oldest = min(named, key=Version, default=None)
    # jaxlib 0.10 has no wheels for Python 3.15, so there the installer chooses the version.
    return f"jaxlib=={oldest}" if oldest and sys.version_info < (3, 15) else f"jaxlib{allowed}"


def jaxlib_constraints(option):
    """The lines on jaxlib in the files that this option of pip names."""
    settings = configparser.RawConfigParser(strict=False)
    if os.environ.get("PIP_CONFIG_FILE") != os.devnull:
        settings.read(pip_configuration_files())
    values = [settings.get(section, option, fallback="") for section in ("global", "install")]
    values.append(os.environ.get(f"PIP_{option.upper().replace('-', '_')}", ""))
    if option == "build-constraint":
        values.append(os.environ.get("UV_BUILD_CONSTRAINT", ""))
    files = next(filter(None, reversed(values)), "").split()  # The last setting wins.
    return [line for file in files for line in read_jaxlib_constraints(file)]


def pip_configuration_files():
    """Where pip looks, on any system. A later file overrides an earlier one."""
    home, variables = pathlib.Path(os.path.expanduser("~")), os.environ
    support = pathlib.Path("Library", "Application Support")
    folders = [*variables.get("XDG_CONFIG_DIRS", "/etc/xdg").split(os.pathsep), "/" / support]
    folders = [*(pathlib.Path(a, "pip") for a in folders), "/etc", home / ".pip"]
    own = [home / support, variables.get("XDG_CONFIG_HOME", home / ".config")]
    folders += [pathlib.Path(a, "pip") for a in (*own, variables.get("APPDATA", home))]
    name = "pip.ini" if os.name == "nt" else "pip.conf"
    files = [pathlib.Path(folder, name) for folder in (*folders, sys.prefix)]
    return [*files, variables.get("PIP_CONFIG_FILE", "")]


def read_jaxlib_constraints(location, depth=0):
    """From a path or a URL, and the files that it includes. pip reports one that is unreadable."""
    from packaging.requirements import InvalidRequirement, Requirement

    url = location if "://" in location else pathlib.Path(location).absolute().as_uri()
    try:
        with urllib.request.urlopen(url, timeout=30) as file:
            text = file.read().decode("utf-8-sig", errors="replace")
    except OSError:
        return
    for line in re.sub(r"(^|\s)#.*", "", text.replace("\\\n", " "), flags=re.M).splitlines():
        included = re.match(r"\s*(?:-[cr]|--constraint|--requirement)[\s=]*(\S+)", line)
        if included and depth < MOST_INCLUDES:
            yield from read_jaxlib_constraints(urllib.parse.urljoin(url, included[1]), depth + 1)
        with contextlib.suppress(InvalidRequirement):
            own = Requirement(line.split(" --")[0].strip())
            if own.name.lower() == "jaxlib" and (not own.marker or own.marker.evaluate()):
                yield own


def wheel_platform():
    """The platform in the wheel's tag."""
    if sys.platform != "darwin":
        return sysconfig.get_platform().replace("-", "_").replace(".", "_")
    from packaging.tags import mac_platforms

    # Python's own platform may be universal, or have a minor version that pip does not accept.
    release = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
    major, minor = map(int, f"{release}.0".split(".")[:2])
    return next(mac_platforms((major, minor), platform.machine()))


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
                build_data.update(pure_python=False, tag=f"py3-none-{wheel_platform()}")
                build_data["force_include"][str(output)] = f"jaxquad/_native/{LIBRARY}"

        def finalize(self, version, build_data, artifact_path):
            self.folder.cleanup()
