"""What each kind of layer would ask of an H100, which XLA compiles for without having one.

`python -m benchmarks.gpu_counts [layer ...]` prints the counts, and fails if one is above its
limit. With `--save` it rewrites their table in the manual. It needs the extra `gpu-counts`. Nothing
runs, so these are counts and not times.
"""

import dataclasses
import math
import os
import re
import sys
import tempfile

os.environ["JAX_PLATFORMS"] = "cpu"  # The plugin then compiles, and looks for no driver.

import jax
import numpy as np
from jax.experimental import topologies

import jaxquad as jq
from benchmarks import manual, report
from jaxquad._batching.gathering import ACCELERATOR_BYTES

POINTS = 2**16
# An easy batch takes about this many steps of a loop whose length depends on the data.
USUAL_STEPS = 6
# From NVIDIA's specification of the H100 SXM.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
}
# The most launches, trips and passes of the main layers.
LIMITS = {
    "ellipsoid": (25, 3, 8),
    "an ellipsoid for each point": (30, 3, 16),
    "dense quadric": (60, 6, 8),
    "polytope": (340, 12, 750),
    "solid and polytope": (680, 14, 1100),
}


def layers():
    """A region of each kind."""
    rng = np.random.default_rng(0)

    def ellipsoid(n, *batch):
        turn = np.linalg.qr(rng.normal(size=(*batch, n, n))).Q
        return jq.Quadric.ellipsoid(rng.normal(size=(*batch, n)), np.ones((*batch, n)), turn)

    sphere, polytope = jq.Quadric.sphere(np.zeros(10), 1), jq.Polytope(rng.normal(size=(8, 10)), 1)
    ball, box = jq.Inside(sphere), jq.Box(-0.2, 0.5)
    return {
        "sphere": sphere,
        "ellipsoid": ellipsoid(3),
        "an ellipsoid for each point": ellipsoid(3, POINTS),
        "dense quadric": jq.Quadric(np.eye(3) + 0.1, 0.1, -1),
        "dense quadric, n = 100": jq.Quadric(np.eye(100) + 0.1, 0.1, -1),
        "product": jq.Product([jq.Outside(jq.Quadric.from_norm(np.eye(5, 3), 0, 1)), ellipsoid(3)]),
        "ball and box": ball & box,
        "polytope": polytope,
        "solid and polytope": jq.Inside(ellipsoid(10)) & polytope,
        "cones": jq.Product([jq.Cone.circular([0, 0, 1], 0.5)] * 4) & jq.Box(None, 1),
        "all of 20 balls": jq.All(jq.Inside(jq.Quadric.sphere(rng.normal(size=(20, 3)), 5))),
        "sphere and box": sphere & box,
    }


def compiled(region):
    """The value and the gradient in the points, in float32; and what XLA printed meanwhile."""
    jax.devices()
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }}"
    )
    (device,) = topologies.get_topology_desc(
        "", "cuda", target_config=config, topology="1x1x1"
    ).devices
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, np.float32, sharding=sharding),
        (np.empty((POINTS, region.dim)), region),
    )

    def layer(x, region):
        y, pull_back = jax.vjp(lambda x: jq.project(x, region), x)
        return y, pull_back(x)[0]

    with tempfile.TemporaryFile("w+") as log:
        kept = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            program = jax.jit(layer).lower(*shapes).compile()
        finally:
            os.dup2(kept, 2)
        log.seek(0)
        return program, log.read()


@dataclasses.dataclass
class Instruction:
    name: str
    opcode: str
    bytes: int
    operands: list
    attributes: str


def computations(hlo):
    """The instructions of each computation in this text. The last computation is the entry."""
    found = {}
    for line in hlo.splitlines():
        if head := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
            body = found[head[1]] = []
        elif parts := re.match(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z-]+)\((.*?)\)(,.*)?$", line):
            name, shapes, opcode, operands, attributes = parts.groups("")
            size = sum(
                math.prod(map(int, re.findall(r"\d+", sides))) * max(int(bits or 0) // 8, 1)
                for bits, sides in re.findall(r"\b[a-z]+(\d*)\[(.*?)\]", shapes)
            )
            body.append(
                Instruction(name, opcode, size, re.findall(r"%([^,\s]+)", operands), attributes)
            )
    return found


def cost(program, name):
    """Launches, trips to the host, bytes moved, and loops of unknown length, for an easy batch.

    A branch takes its cheaper side. A loop around such a loop is for rare work, and counts once.
    """
    total, sizes = np.zeros(4, int), {step.name: step.bytes for step in program[name]}
    for step in program[name]:
        if step.opcode in ("fusion", "custom-call", "copy", "sort"):
            total += 1, 0, step.bytes + sum(sizes[a] for a in step.operands), 0
        if step.opcode not in ("while", "conditional", "call", "async-start"):
            continue
        callees = [a for a in re.findall(r"%([\w.-]+)", step.attributes) if a in program]
        inner = [cost(program, callee) for callee in callees]
        if step.opcode != "while":
            total += min(inner, key=tuple) + np.array([0, step.opcode == "conditional", 0, 0])
        elif length := re.search(r'"known_trip_count":\{"n":"(\d+)', step.attributes):
            total += int(length[1]) * sum(inner)
        else:
            once = sum(inner) + np.array([0, 1, 0, 0])
            total += (1 if once[3] else USUAL_STEPS) * once + np.array([0, 0, 0, 1])
    return total


def main(arguments):
    names, rows, faults = set(arguments) - {"--save"}, [], []
    for name, region in layers().items():
        if names and name not in names:
            continue
        program, log = compiled(region)
        text, size = computations(program.as_text()), 4 * POINTS * region.dim
        launches, trips, moved, _ = map(int, cost(text, list(text)[-1]))
        # A pass reads the points, and writes both results.
        counts = {"launches": launches, "trips": trips, "passes": moved / (3 * size)}
        memory = program.memory_analysis().temp_size_in_bytes
        rows.append({"layer": name, "n": region.dim, **counts, "temporaries, MB": memory / 1e6})
        faults += [
            f"{name}: {count:.3g} {what}, above {limit}"
            for (what, count), limit in zip(counts.items(), LIMITS.get(name, ()))
            if count > limit
        ]
        # Beside the search's own memory, each entry has some dozens of vectors.
        if memory > ACCELERATOR_BYTES + 100 * size:
            faults.append(f"{name}: {memory / 1e6:.0f} MB of temporaries")
        if "Constant folding" in log:
            faults.append(f"{name}: XLA warns that it folds constants slowly")
    report.table("gpu_counts", rows)
    if "--save" in arguments:
        page = manual.DOCS / "scale.md"
        page.write_text(manual.rewritten(page.read_text(), {"gpu_counts": rows}))
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
