"""What `staged` reads from JAX's internals, and the schedules that rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxquad._batching.gathering import where_needed
from jaxquad._batching.staging import Target, staged
from tests.helpers import run_python

pytestmark = pytest.mark.newer_jax


def targets_of(lower):
    """What a schedule is told while `lower` lowers a function."""
    seen = []

    def schedule(batch, leaves, target):
        seen.append(target)
        return batch.at_once(leaves)

    lower(jax.vmap(staged(jnp.negative, schedule)))
    return seen


def test_the_platform_and_the_purpose_are_known():
    x = np.ones(4)
    assert targets_of(lambda f: jax.jit(f).lower(x)) == [Target(True, 1, False)]
    assert targets_of(lambda f: jax.export.export(jax.jit(f))(x)) == [Target(True, 1, True)]
    for_gpu = targets_of(lambda f: jax.jit(f).trace(x).lower(lowering_platforms=("cuda",)))
    assert for_gpu == [Target(False, 1, False)]


def test_the_devices_are_those_of_the_program():
    script = """
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
from tests.test_staging import targets_of
mesh, x = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2), np.ones(8)
rows = NamedSharding(mesh, P("a"))
def manual(f, *names):
    return jax.shard_map(f, mesh=mesh, in_specs=P("a"), out_specs=P("a"), axis_names=set(names))
for lower in (
    lambda f: jax.jit(f).lower(x),
    lambda f: jax.jit(f, in_shardings=rows).lower(x),
    lambda f: jax.jit(manual(f, "a")).lower(jax.device_put(x, rows)),
    lambda f: jax.jit(manual(f, "a", "b")).lower(jax.device_put(x, rows)),
):
    print(targets_of(lower)[0].devices)
"""
    assert run_python("-c", script).split() == ["1", "4", "2", "1"]


@pytest.mark.parametrize("chunk", [1, 4, 100])
def test_only_the_entries_in_need_are_worked_on(chunk, rng):
    calls = []

    def add(state, row, column):
        jax.debug.callback(lambda _: calls.append(1), row + column)
        return state + row * column

    needed, rows, columns = rng.uniform(size=(5, 7)) < 0.2, np.arange(5.0), np.arange(7.0)
    inner = jax.vmap(where_needed(add, chunk), (0, None, None, 0))
    found = jax.jit(jax.vmap(inner, (0, None, 0, None)))(needed, 1.0, rows, columns)
    assert_array_equal(found, 1 + needed * np.outer(rows, columns))
    jax.effects_barrier()
    assert needed.sum() <= len(calls) < needed.sum() + chunk
