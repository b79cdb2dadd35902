"""Programs written against a release, and what they stored, keep working."""

import pytest

from tests.helpers import ROOT, run_python


@pytest.mark.newer_jax
@pytest.mark.parametrize(
    "program",
    sorted((ROOT / "tests" / "released").glob("program_*.py")),
    ids=lambda path: path.name,
)
def test_a_released_program_runs_unchanged(program):
    assert "holds" in run_python(str(program))
