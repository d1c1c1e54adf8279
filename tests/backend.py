"""Most of the tests' time is compiling, so they start XLA with its quickest code generator."""

import os

import jax
import jaxlib


def start_quick_backend():
    """Other processes, such as the demo and the notebooks, keep the settings that users have."""
    if os.environ.get("JORKA_FULL_XLA"):
        return
    given = os.environ.get("XLA_FLAGS", "")
    flags = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
    # XLA aborts on a flag that it does not know.
    if tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 10):
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
    os.environ["XLA_FLAGS"] = " ".join([*flags, given])
    jax.jit(abs)(1)
    os.environ["XLA_FLAGS"] = given
