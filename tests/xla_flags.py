"""Flags under which XLA compiles several times faster, for checks that are mostly compilation."""

import importlib.metadata

# These change no arithmetic. But each change that they make sends XLA over the program again.
LOOP_PASSES = "simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking"

UNOPTIMIZED = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    f"--xla_disable_hlo_passes={LOOP_PASSES},simplify-conditional,reshape-mover",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    UNOPTIMIZED.append("--xla_cpu_use_fusion_emitters=false")
