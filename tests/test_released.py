"""Programs written against a release, and what they stored, keep working."""

import pickle

import jax
import pytest

import jaxquad as jq
from tests.helpers import ROOT, run_python


@pytest.mark.slow
@pytest.mark.newer_jax
@pytest.mark.parametrize(
    "program",
    sorted((ROOT / "tests" / "released").glob("program_*.py")),
    ids=lambda path: path.name,
)
@pytest.mark.every_case
def test_a_released_program_runs_unchanged(program):
    assert "holds" in run_python(str(program))


def test_pickled_solids_open():
    """The second release added them, and wrote this file."""
    circle = jq.Quadric.sphere([0, 0], 2)
    expected = jq.Product([jq.Inside(circle), jq.Outside(circle)]) & jq.Box(0, None)
    stored = pickle.loads((ROOT / "tests" / "released" / "stored_2.pickle").read_bytes())
    assert jax.tree.structure(stored) == jax.tree.structure(expected)
    assert repr(stored) == repr(expected)
