"""Most of the tests' time is tracing and compiling, so they make both as quick as they can."""

import contextlib
import ctypes
import gc
import mmap
import os
from pathlib import Path
from unittest import mock

import jax
import jaxlib


def quick_flags():
    """A value for ``XLA_FLAGS``."""
    given = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("JORKA_FULL_XLA"):
        return given
    flags = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
    # XLA aborts on a flag that it does not know.
    if tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 10):
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
    return " ".join([*flags, given])


def start_quick_backend():
    """Other processes, such as the demo, keep the settings that users have."""
    # Tracing makes millions of objects that last, and each collection would walk them all.
    gc.set_threshold(100_000, 20, 100)
    # Workers and their own processes share a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with mock.patch.dict(os.environ, XLA_FLAGS=quick_flags()):
        jax.jit(abs)(1)
    if not on_cpu():
        # For the tests' own products. test_accelerators.py checks, on CPU, that jorka's need none.
        jax.config.update("jax_default_matmul_precision", "highest")


def on_cpu():
    return jax.default_backend() == "cpu"


def x64_enabled():
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


@contextlib.contextmanager
def compiled_names():
    """The names of the programs that XLA compiles meanwhile."""
    seen, listening = [], True

    def listener(event, duration, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        listening = False


def release_programs_if_many():
    """They hold most of a worker's memory, and memory maps, of which Linux allows 65,530."""
    status, most = Path("/proc/self/statm"), 1.5e9 if on_cpu() else 6e9
    if not status.exists() or int(status.read_text().split()[1]) * mmap.PAGESIZE > most:
        jax.clear_caches()
        gc.collect()
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL("libc.so.6").malloc_trim(0)
