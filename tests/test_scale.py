"""Many devices and many processes. Each check has its own interpreter, and a time limit."""

import re

import pytest

from tests.helpers import run_python


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        "exact convex",
        "box",
        "signed_distance solid quasi separable",
        "cone separation",
        "splitting dispatch",
    ],
)
def test_a_sharded_batch_stays_sharded(names):
    run_python("-m", "tests.sharding_checks", *names.split())


@pytest.mark.slow
@pytest.mark.newer_jax
def test_constructors_trees_and_gradients_on_an_explicit_mesh():
    names = "constructors", "large_constants", "mixed_leaves", "partly_manual"
    run_python("-m", "tests.mesh_checks", *names)


@pytest.mark.slow
def test_two_devices():
    run_python("-m", "tests.mesh_checks", "polytopes", "many_factorizations")


@pytest.mark.slow
def test_two_processes():
    line = r"process (\d): 10000 of 20000 points, error (\S+), slope (\S+)\n"
    reports = re.findall(line, run_python("examples/distributed.py"))
    assert sorted(rank for rank, _, _ in reports) == ["0", "1"]
    assert all(float(error) < 1e-5 and float(slope) == -1 for _, error, slope in reports)
