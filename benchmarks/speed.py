"""Every speed ratio, from one run: python benchmarks/speed.py [section ...]

jorka runs on JAX's default device, and the peers on the CPU.
"""

import functools
import itertools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import kaczmarz
import numpy as np
import peers
from measure import Compiled, Rows, run_sections, seconds
from threadpoolctl import ThreadpoolController

import jorka

SIZES = [(100, 10, 40), (500, 100, 30), (1800, 900, 30), (2400, 800, 30), (20000, 200, 50)]
TOL, KEY = 1e-4, np.zeros(2, np.uint32)
STEPS = 4096
BLAS = ThreadpoolController()
THREADS = sorted({1, 2, os.cpu_count() or 1}, reverse=True)


def problem(
    n: int, d: int, m: int, seed: int = 0, noise: float = 0
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(n, d)).astype(np.float32), rng.normal(size=d)
    thresholds = (np.abs(A @ x).max() * rng.uniform(-1, 1, (m, n))).astype(np.float32)
    y = A @ x + noise * d**0.5 * rng.normal(size=(m, n))
    return x, (A, np.where(y >= thresholds, 1, -1).astype(np.int8), thresholds)


def on_each(function: Callable[..., Any], problems: list[Any]) -> Callable[[], None]:
    """Steps vary from problem to problem, so a timing covers several, one after another."""

    def run() -> None:
        for data in problems:
            jax.block_until_ready(function(*data))

    return run


def beside_lbfgsb(problems: list[Any], runs: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """Times a problem of ``runs``, and of L-BFGS-B at its best thread count in each precision."""

    def peer(threads: int, *data: np.ndarray) -> np.ndarray:
        if any(library["num_threads"] != threads for library in blas):
            BLAS.limit(limits=threads, user_api="blas")
            blas[:] = BLAS.select(user_api="blas").info()
        return peers.lbfgsb(*data, TOL)

    blas = BLAS.select(user_api="blas").info()
    variants = {
        f"{dtype} {threads}": on_each(
            peer, [(threads, A.astype(dtype), *bits) for A, *bits in problems]
        )
        for dtype in ("float64", "float32")
        for threads in THREADS
    }
    times = {name: time / len(problems) for name, time in seconds(runs | variants).items()}
    return times | {
        dtype: min(times[f"{dtype} {threads}"] for threads in THREADS)
        for dtype in ("float64", "float32")
    }


def milliseconds(time: float) -> str:
    return f"{1e3 * time:.3g} ms"


def feasible_point() -> Rows:
    def solve(A: Any, signs: Any, thresholds: Any, key: Any) -> jorka.Solution:
        return jorka.solve(
            jorka.conjugate_cimmino(), jorka.one_bit(A, signs, thresholds), key, tol=TOL
        )

    yield [
        "n, d, m",
        "jorka",
        "steps",
        "plain call",
        "vs L-BFGS-B",
        "vs the same with float32 products",
        "vs HiGHS",
        "compile, memory",
    ]
    for size in SIZES:
        problems = [problem(*size, seed)[1] for seed in range(10 if size[1] <= 100 else 1)]
        placed = jax.device_put([(*data, KEY) for data in problems])
        run = Compiled(solve, *placed[0])
        solutions = [run.function(*data) for data in placed]
        assert all(solution.status == jorka.Status.CONVERGED for solution in solutions)
        runs = {"jit": on_each(run.function, placed), "plain": on_each(solve, placed)}
        if size[1] <= 100:
            runs["highs"] = on_each(peers.highs, problems)
        times = beside_lbfgsb(problems, runs)
        ratios = [
            f"{times[name] / times['jit']:.1f}x" if name in times else "not run"
            for name in ("float64", "float32", "highs")
        ]
        yield [
            size,
            milliseconds(times["jit"]),
            np.mean([solution.steps for solution in solutions]),
            milliseconds(times["plain"]),
            *ratios,
            run.cost,
        ]


def recover() -> Rows:
    yield [
        "n, d, m",
        "noise given",
        "plain call",
        "vs L-BFGS-B's feasible point",
        "closer by",
        "noise estimated",
        "compile, memory",
    ]
    given = functools.partial(jorka.recover, noise_std=0.0)
    for size in SIZES[1:3]:
        _, data = problem(*size)
        run, estimating = (Compiled(f, *jax.device_put(data)) for f in (given, jorka.recover))
        runs = {"jit": run, "plain": functools.partial(given, *run.args), "estimating": estimating}
        times = beside_lbfgsb([data], runs)
        errors = np.zeros(2)
        for seed in range(10):
            x, data = problem(*size, seed)
            estimates = run.function(*data).x, peers.lbfgsb(*data, TOL)
            errors += [jorka.metrics.nmse(estimate, x) for estimate in estimates]
        yield [
            size,
            milliseconds(times["jit"]),
            milliseconds(times["plain"]),
            f"{times['float32'] / times['jit']:.2f}x as fast",
            f"{10 * np.log10(errors[1] / errors[0]):.1f} dB",
            f"{times['estimating'] / times['jit']:.2f}x the time",
            run.cost,
        ]


def rka_step() -> Rows:
    yield [
        "n, d, m",
        "rows",
        "jorka",
        "Numba",
        "of its time",
        "the bare loop",
        "faster than kaczmarz-algorithms",
        "compile, memory",
    ]
    steps, few = 102_400, 2000
    for size in SIZES[:3]:
        x, data = problem(*size)
        A, y = data[0], (data[0] @ x).astype(np.float32)
        # A little noise keeps every equation violated, so that every step moves.
        y += np.random.default_rng(0).normal(0, 0.01, len(y)).astype(np.float32)
        for kind, system in (
            ("one-bit", jorka.one_bit(*data).tighten()),
            ("equations", jorka.equations(A, y)),
        ):
            solve = functools.partial(jorka.solve, max_steps=steps, tol=None)
            run = Compiled(solve, jorka.rka(), system, KEY)
            bounds = np.array(system.lower), np.array(system.upper)
            loop = functools.partial(peers.numba_rka, A, *bounds, steps)
            runs = {"jorka": run, "numba": functools.partial(loop, True), "bare": loop}
            if kind == "equations":
                runs["peer"] = functools.partial(
                    kaczmarz.SVRandom.solve, A, y, tol=None, maxiter=few
                )
            times = seconds(runs)
            ours, limit = times["jorka"] / steps, times["numba"] / steps
            peer = (
                f"{times['peer'] / few / ours:.0f}x" if "peer" in times else "has no inequalities"
            )
            yield [
                size,
                kind,
                f"{1e9 * ours:.0f} ns",
                f"{1e9 * limit:.0f} ns",
                f"{ours / limit:.2f}x",
                f"{1e9 * times['bare'] / steps:.0f} ns",
                peer,
                run.cost,
            ]


def sampling_steps() -> Rows:
    yield [
        "solver",
        "n, d, m",
        "noise",
        "jorka",
        "Numba",
        "of its time",
        "NMSE, both",
        "compile, memory",
    ]
    BLAS.limit(limits=1, user_api="blas")
    for size, noise in itertools.product(SIZES[:2], (0, 0.1)):
        x, data = problem(*size, noise=noise)
        for name, rows in ("skm", 50), ("block_skm", min(size[1] // 2, 32)):
            solve = functools.partial(jorka.solve, max_steps=STEPS, tol=None)
            run = Compiled(solve, getattr(jorka, name)(rows), jorka.one_bit(*data), KEY)
            loop = functools.partial(getattr(peers, f"numba_{name}"), *data, rows, STEPS)
            ours, peer = seconds({"jorka": run, "numba": loop}).values()
            errors = (f"{jorka.metrics.nmse_db(found, x):.0f}" for found in (run().x, loop()))
            each = (f"{1e6 * time / STEPS:.2f} µs" for time in (ours, peer))
            ratio = f"{ours / peer:.1f}x"
            yield [
                f"`{name}({rows})`",
                size,
                noise,
                *each,
                ratio,
                ", ".join(errors) + " dB",
                run.cost,
            ]


def tightened_step() -> Rows:
    yield ["solver", "m = 10", "m = 1,000", "ratio"]
    systems = {str(m): jorka.one_bit(*problem(500, 100, m)[1]).tighten() for m in (10, 1000)}
    for solver, steps in (
        (jorka.rka(), 102_400),
        (jorka.block_skm(), 1000),
        (jorka.conjugate_cimmino(), 1000),
    ):
        solve = functools.partial(jorka.solve, solver, key=KEY, max_steps=steps, tol=None)
        times = seconds({m: functools.partial(solve, system) for m, system in systems.items()})
        yield [
            type(solver).__name__,
            *(f"{1e6 * t / steps:.3g} µs" for t in times.values()),
            f"{times['1000'] / times['10']:.2f}",
        ]


def vmapped_block_skm() -> Rows:
    yield [
        "n, d, m",
        "trials",
        "jorka",
        "Numba",
        "of its time",
        "faster than NumPy",
        "NMSE",
        "compile, memory",
    ]
    BLAS.limit(limits=1, user_api="blas")

    def trial(A: Any, signs: Any, thresholds: Any, key: Any) -> Any:
        system = jorka.one_bit(A, signs, thresholds)
        return jorka.solve(jorka.block_skm(), system, key, max_steps=1000, tol=None).x

    def looped(loop: Callable[..., Any], trials: Any, rows: int) -> list[np.ndarray]:
        return [loop(*data, rows, 1000) for data in trials]

    for size, count in zip(SIZES, (1000, 100), strict=False):
        x, trials = zip(*(problem(*size, seed) for seed in range(count)), strict=True)
        stacked = jax.device_put([np.stack(part) for part in zip(*trials, strict=True)])
        run = Compiled(jax.vmap(trial), *stacked, jax.random.split(KEY, count))
        rows = min(size[1] // 2, 32)
        # NumPy's time is linear in the trials, so five of them stand for all.
        ours, peer, five = seconds(
            {
                "jorka": run,
                "numba": functools.partial(looped, peers.numba_block_skm, trials, rows),
                "numpy": functools.partial(looped, peers.numpy_block_skm, trials[:5], rows),
            }
        ).values()
        error = jorka.metrics.db(jax.vmap(jorka.metrics.nmse)(run(), np.stack(x)).mean())
        ratios = f"{ours / peer:.1f}x", f"{five * count / 5 / ours:.0f}x"
        yield [size, count, f"{ours:.2f} s", f"{peer:.2f} s", *ratios, f"{error:.1f} dB", run.cost]


_FIRST_CALL = """
import time, jax, jorka, numpy as np
rng = np.random.default_rng(0)
A, thresholds = rng.normal(size=(500, {d})), rng.uniform(-30, 30, (30, 500))
signs = A @ rng.normal(size={d}) >= thresholds
key = jax.random.key(0)
{setup}
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""


def first_call() -> Rows:
    yield ["first call in a new process", "time"]
    solvers = ("conjugate_cimmino()", "rka()", "skm(50)", "block_skm()", "prskm(50)")
    system = "system = jorka.one_bit(A, signs, thresholds)"
    calls = [(f"jorka.solve(jorka.{solver}, system, key)", system, 100) for solver in solvers]
    for call, setup, d in calls:
        script = _FIRST_CALL.format(call=call, setup=setup, d=d)
        time = float(subprocess.check_output([sys.executable, "-c", script]))
        yield [f"`{call.replace('jorka.', '')}`, d = {d}", f"{time:.1f} s"]


if __name__ == "__main__":
    # The first calls come first, while this process holds no accelerator memory.
    run_sections(
        first_call,
        feasible_point,
        recover,
        rka_step,
        sampling_steps,
        tightened_step,
        vmapped_block_skm,
    )
