"""Projects one batch on two processes. Without arguments it starts both, on loopback."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxquad as jq


def work(address, rank):
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
    own_points = np.random.default_rng(rank).normal(size=(10_000, 3)).astype(np.float32)
    rows = NamedSharding(mesh, PartitionSpec("batch"))
    points = jax.make_array_from_process_local_data(rows, own_points)

    def mean_distance(radius, points):
        return jnp.mean(jq.signed_distance(points, jq.Quadric.sphere([0, 0, 0], radius)))

    (shard,) = jq.project(points, jq.Quadric.sphere([0, 0, 0], 2)).addressable_shards
    error = np.abs(np.linalg.norm(shard.data, axis=1) - 2).max()
    slope = jax.jit(jax.grad(mean_distance))(2.0, points)
    share = f"{len(shard.data)} of {len(points)} points"
    # One write: `print` may make several, and those of the two processes would interleave.
    sys.stdout.write(f"process {rank}: {share}, error {error:.0e}, slope {slope:.3f}\n")
    jax.distributed.shutdown()


def launch():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # Each process needs a device of its own, and a machine may have only one GPU.
    on_cpu = os.environ | {"JAX_PLATFORMS": "cpu"}
    workers = [
        subprocess.Popen([sys.executable, __file__, address, rank], env=on_cpu) for rank in "01"
    ]
    return max(abs(worker.wait()) for worker in workers)


if __name__ == "__main__":
    sys.exit(work(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else launch())
