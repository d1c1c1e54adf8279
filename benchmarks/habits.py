"""What closing over A, functions and long Python loops cost: python benchmarks/habits.py"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from measure import Rows, peak_gigabytes, print_machine, print_table, seconds

import jorka

CALLS = 1000


def problem(n: int, d: int, m: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, d), np.float32)
    y = A @ rng.standard_normal(d, np.float32)
    thresholds = (np.abs(y).max() * rng.uniform(-1, 1, (m, n))).astype(np.float32)
    return A, y, y >= thresholds, thresholds


def compile_seconds(name: str, closed: bool) -> float:
    A, _, *bits = problem(20_000, 100, 4)

    def run(A: Any, *bits: Any) -> Any:
        if name == "recover":
            return jorka.recover(A, *bits)
        return jorka.solve(jorka.prskm(50), jorka.one_bit(A, *bits), jax.random.key(0))

    function, args = (lambda *bits: run(A, *bits), bits) if closed else (run, [A, *bits])
    start = time.perf_counter()
    jax.jit(function).lower(*args).compile()
    return time.perf_counter() - start


def closing_over() -> Rows:
    yield ["compiling at 20,000 x 100", "`A` as an argument", "`A` closed over", "ratio"]
    for name in ("recover", "prskm"):
        # Each in a new process, so that neither finds the other's traces.
        command = [sys.executable, __file__, "--compile", name]
        passed, closed = (
            float(subprocess.check_output(command + flag)) for flag in ([], ["--closed"])
        )
        yield [f"`{name}`", f"{passed:.1f} s", f"{closed:.1f} s", f"{closed / passed:.2f}"]


def functions() -> Rows:
    """Every function is made anew at every call, as in a loop."""
    yield ["`solve`, 100 steps of `rka`", "a call", "more than without"]
    A, y, *bits = problem(500, 100, 30)
    system, x = jorka.one_bit(A, *bits), np.linalg.lstsq(A, y)[0]

    def run(relaxation: Any = 1.0, record: Any = None) -> Any:
        solver, key = jorka.rka(relaxation=relaxation), jax.random.key(0)
        return jorka.solve(solver, system, key, max_steps=100, record=record, record_every=10)

    times = seconds(
        {
            "no function": run,
            "a `lambda` schedule": lambda: run(lambda count: 1 / (1 + 0.01 * count)),
            "optax's cosine schedule": lambda: run(optax.cosine_decay_schedule(1.0, 100)),
            "`record` of a norm": lambda: run(record=lambda s: jax.numpy.linalg.norm(s.x - x)),
            "`record` of `nmse_db`": lambda: run(record=lambda s: jorka.metrics.nmse_db(s.x, x)),
        }
    )
    for name, taken in times.items():
        yield [name, f"{1e3 * taken:.2f} ms", f"{1e3 * (taken - times['no function']):.2f} ms"]


def footprint() -> str:
    maps = Path("/proc/self/maps")
    count = f", {len(maps.read_text().splitlines())} maps" if maps.exists() else ""
    return f"{1000 * peak_gigabytes():.0f} MB{count}"


def long_loops() -> Rows:
    yield ["new data at every call", "after 100 calls", f"after {CALLS:,} calls"]

    def feedback(key: Any, A: Any, y: Any, signs: Any, thresholds: Any) -> Any:
        return jorka.adaptive.feedback(A, lambda key, t: y >= t, thresholds[0], key, rounds=3).x

    def sample(key: Any, A: Any, y: Any, *bits: Any) -> Any:
        return jorka.streams.sample(key, A, y, jorka.problems.range_dither(y), sequences=8).lower

    def score(key: Any, A: Any, y: Any, *bits: Any) -> Any:
        return jorka.metrics.nmse(A @ jorka.recover(A, *bits).x, y)

    def lambdas(key: Any, A: Any, y: Any, *bits: Any) -> Any:
        rate = float(abs(y[0]))
        solver = jorka.rka(relaxation=lambda count: 1 / (1 + rate * count))
        system = jorka.one_bit(A, *bits)
        return jorka.solve(solver, system, key, max_steps=20, record=lambda state: A @ state.x - y)

    for name, call in (
        ("`solve` with two new `lambda`s", lambdas),
        ("`adaptive.feedback`", feedback),
        ("`streams.sample`", sample),
        ("`recover`, `nmse`", score),
    ):
        readings = []
        for seed in range(1, CALLS + 1):
            jax.block_until_ready(call(jax.random.key(seed), *problem(60, 4, 8, seed)))
            readings += [footprint()] if seed in (100, CALLS) else []
        yield [name, *readings]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", choices=["recover", "prskm"], help="time only this")
    parser.add_argument("--closed", action="store_true")
    options = parser.parse_args()
    if options.compile:
        raise SystemExit(print(compile_seconds(options.compile, options.closed)))
    for section in (closing_over, functions, long_loops):
        rows = section()
        print_table(section.__name__.replace("_", " "), next(rows), rows)
    print_machine()
