"""The build hook picks a jaxlib that the user's constraints allow, and a tag that pip accepts."""

import os
import platform
import runpy
import sys
import types

import pytest
from packaging.tags import mac_platforms

from tests.helpers import ROOT


@pytest.fixture
def hook(tmp_path, monkeypatch):
    """The hook, for a user whose only configuration is `pip.conf` in a temporary folder."""
    for name in [name for name in os.environ if name.startswith(("PIP_", "UV_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    return types.SimpleNamespace(**runpy.run_path(str(ROOT / "hatch_build.py")))


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="the oldest jaxlib has no wheel for it")
@pytest.mark.parametrize("source", ["PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT", "pip.conf"])
@pytest.mark.parametrize(
    "text, expected",
    [
        ("numpy==2.1\njax==0.11.0", "jaxlib==0.10.0"),
        ("jaxlib<0.12  # a comment", "jaxlib==0.10.0"),
        ("JAXLIB == 0.10.2 \\\n  --hash=sha256:00", "jaxlib==0.10.2"),
        ("jaxlib>=0.10.1,<0.12", "jaxlib==0.10.1"),
        ("jaxlib==0.11.*", "jaxlib==0.11"),
        ("jaxlib>0.10.1", "jaxlib>0.10.1,>=0.10.0"),
        ("jaxlib==0.11.0; python_version < '3'", "jaxlib==0.10.0"),
        ("-c more.txt", "jaxlib==0.11.1"),
        ("jaxlib @ file:///own.whl", "jaxlib @ file:///own.whl"),
    ],
)
def test_the_headers_are_the_oldest_allowed(source, text, expected, hook, tmp_path, monkeypatch):
    constraints = tmp_path / "constraints.txt"
    constraints.write_text(text)
    (tmp_path / "more.txt").write_text("jaxlib==0.11.1")
    if source == "pip.conf":
        (tmp_path / source).write_text(f"[install]\nconstraint = {constraints}")
    else:
        monkeypatch.setenv(source, str(constraints))
    assert hook.jaxlib_requirement() == expected


@pytest.mark.parametrize("release, machine", [("14.2.1", "arm64"), ("10.15.7", "x86_64")])
def test_a_mac_accepts_its_own_wheel(release, machine, hook, monkeypatch):
    monkeypatch.delenv("MACOSX_DEPLOYMENT_TARGET", raising=False)
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(platform, "mac_ver", lambda: (release, "", machine))
    monkeypatch.setattr(platform, "machine", lambda: machine)
    tag = hook.wheel_platform()
    assert tag == {"arm64": "macosx_14_0_arm64", "x86_64": "macosx_10_15_x86_64"}[machine]
    assert tag in mac_platforms(tuple(map(int, release.split(".")[:2])), machine)
