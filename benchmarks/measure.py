"""Timing, peak memory and Markdown tables, for the benchmark scripts."""

import argparse
import contextlib
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

ROOT = Path(__file__).parents[1]
# A header, then the rows of a table.
Rows = Iterator[list[Any]]


def seconds(runs: Mapping[str, Callable[[], Any]], budget: float = 0.25) -> dict[str, float]:
    """Each run's time after warm-up: the best median of three rounds, taken in turn."""
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(3):
        for name, run in runs.items():
            # BLAS threads spin for a while after a call, and would slow the next runner.
            time.sleep(0.15)
            first = once(run)
            repeats = min(max(int(budget / first), 1), 300)
            best[name] = min(best[name], statistics.median(once(run) for _ in range(repeats)))
    return best


def once(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


class Compiled:
    """``function(*args)`` under ``jit``, with its compile time and working memory."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.args, start = args, time.perf_counter()
        jitted = jax.jit(lambda *args: function(*args))
        usage = jitted.lower(*args).compile().memory_analysis()
        self.compile_seconds = time.perf_counter() - start
        self.megabytes = (usage.temp_size_in_bytes + usage.output_size_in_bytes) / 1e6
        self.function = jitted
        jax.block_until_ready(self())

    def __call__(self) -> Any:
        return self.function(*self.args)

    @property
    def cost(self) -> str:
        return f"{self.compile_seconds:.1f} s, {self.megabytes:.2f} MB"


@contextlib.contextmanager
def released(commit: str) -> Iterator[Path]:
    """A folder that holds the package as it was at ``commit``."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jorka"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def in_new_process(source: Path, *arguments: str) -> Any:
    """What Python prints as JSON for these arguments, with that package and no cache on disk."""
    settings = {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(
        subprocess.check_output([sys.executable, *arguments], env=os.environ | settings)
    )


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def decibels(nmse: Any) -> str:
    """The mean of linear errors in dB, with the half-width of its 95% interval."""
    nmse = np.asarray(nmse, float)
    half = 10 / np.log(10) * 1.96 * nmse.std() / nmse.mean() / max(len(nmse) - 1, 1) ** 0.5
    return f"{10 * np.log10(nmse.mean()):.1f} ± {half:.1f}"


def print_machine() -> None:
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}; {os.cpu_count()} {platform.machine()} cores\n")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"### {title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def run_sections(*tables: Callable[[], Rows]) -> None:
    """Print the tables that the command line names, or all."""
    sections = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default all")
    for name in parser.parse_args().sections or sections:
        rows = sections[name]()
        print_table(name.replace("_", " "), next(rows), rows)
    print(f"Peak memory of this process: {peak_gigabytes():.2f} GB")
    print_machine()
