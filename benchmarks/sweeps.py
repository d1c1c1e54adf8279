"""Sweeps and vmapped trials, each beside its peer: python benchmarks/sweeps.py [section ...]"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import reference
from measure import Compiled, Rows, once, run_sections, seconds
from threadpoolctl import threadpool_limits

import jorka
from jorka import problems

D, SEQUENCES, TRIALS = 100, 10, 20
GRID = {"n": list(range(50, 261, 30)), "sparsity": [2, 5, 8, 12, 16, 20, 25, 30]}


def padded_problem(key: jax.Array, n: Any, sparsity: Any) -> tuple[Any, ...]:
    matrix_key, signal_key, dither_key = jax.random.split(key, 3)
    A = problems.gaussian_matrix(matrix_key, rows := max(GRID["n"]), D)
    x, where = problems.sparse_signal(signal_key, D, sparsity), jnp.arange(rows) < n
    dither = problems.range_dither(y := A @ x, where=where)
    return A, x, jorka.sample(dither_key, y, dither, sequences=SEQUENCES), where


def padded_trial(key: jax.Array, n: Any, sparsity: Any) -> tuple[Any, Any]:
    A, x, bits, where = padded_problem(key, n, sparsity)
    estimate = jorka.recover(A, *bits, sparsity=sparsity, noise_std=0.0, where=where)
    return jorka.metrics.nmse(estimate.x, x), estimate.status


def plain_trial(key: jax.Array, n: int, sparsity: int) -> Any:
    matrix_key, signal_key, dither_key = jax.random.split(key, 3)
    A = problems.gaussian_matrix(matrix_key, n, D)
    x = problems.sparse_signal(signal_key, D, sparsity)
    bits = jorka.sample(dither_key, A @ x, problems.range_dither(A @ x), sequences=SEQUENCES)
    return jorka.metrics.nmse(jorka.recover(A, *bits, sparsity=sparsity).x, x)


def numpy_diagram(key: jax.Array, tol: float) -> tuple[np.ndarray, float]:
    """Its errors on the same problems, and its time without drawing them."""
    errors, total, draw = np.zeros((*map(len, GRID.values()), TRIALS)), 0.0, jax.jit(padded_problem)
    for i, j, trial in np.ndindex(errors.shape):
        n, sparsity = GRID["n"][i], GRID["sparsity"][j]
        A, x, bits, _ = jax.device_get(draw(jax.random.fold_in(key, trial), n, sparsity))
        start = time.perf_counter()
        bounds = reference.tightened(bits.signs[:, :n], bits.thresholds[:, :n])
        found = reference.expectation_propagation(A[:n], bounds, 0, 1, sparsity / D, tol=tol)
        total += time.perf_counter() - start
        errors[i, j, trial] = np.sum((found - x) ** 2) / np.sum(x**2)
    return errors, total


def phase_diagram() -> Rows:
    yield ["8 x 8 points, 20 trials", "time", "sooner by", "mean NMSE", "behind, at worst"]
    key, run = jax.random.key(0), functools.partial(jorka.sweep, trials=TRIALS, progress=False)
    times = [once(lambda: run(padded_trial, key, GRID, traced=GRID)) for _ in range(2)]
    errors, _ = run(padded_trial, key, GRID, traced=GRID).values
    with threadpool_limits(1):
        (of_peer, peer), (of_hasty, hasty) = numpy_diagram(key, 0), numpy_diagram(key, 0.03)
    ours, theirs, sooner = (10 * np.log10(part.mean(-1)) for part in (errors, of_peer, of_hasty))
    for name, took, decibels in (
        ("`sweep` with `traced=`", times[0], ours),
        ("the same again", times[1], ours),
        ("NumPy, 40 iterations", peer, theirs),
        ("NumPy, with `recover`'s stopping rule", hasty, sooner),
    ):
        accuracy = decibels.mean(), (decibels - theirs).max()
        yield [name, f"{took:.1f} s", f"{peer / took:.1f}x", *(f"{v:.1f} dB" for v in accuracy)]


def plain_sweep() -> Rows:
    yield ["2 x 2 points, 20 trials", "time"]
    grid = {"n": [150, 250], "sparsity": [5, 10]}
    run = functools.partial(jorka.sweep, plain_trial, jax.random.key(0), grid, progress=False)
    for name, trials in ("first", TRIALS), ("again", TRIALS), ("with 40 trials", 2 * TRIALS):
        yield [name, f"{once(functools.partial(run, trials=trials)):.1f} s"]


def trials_of(n: int, d: int, m: int, trials: int, shared: bool) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, d) if shared else (trials, n, d)).astype(np.float32)
    y = (A @ rng.normal(size=(*A.shape[:-2], d, 1))).mT
    thresholds = np.float32(abs(y).max(-1, keepdims=True) * rng.uniform(-1, 1, (trials, m, n)))
    return A, np.where(y >= thresholds, 1, -1).astype(np.int8), thresholds


def solving(solver: jorka.Solver, data: Any, **options: Any) -> Compiled:
    """All the trials, from their bits."""

    def trial(A: Any, signs: Any, thresholds: Any, key: Any) -> Any:
        system = jorka.one_bit(A, signs, thresholds)
        return jorka.solve(solver, system.tighten() if tighten else system, key, **options).x

    tighten, keys = options.pop("tighten", False), jax.random.split(jax.random.key(0), len(data[1]))
    mapped = jax.vmap(trial, (0 if data[0].ndim == 3 else None, 0, 0, 0))
    return Compiled(mapped, *jax.device_put(data), keys)


def vmapped_rka() -> Rows:
    import peers

    yield ["256 trials", "A", "steps", "jorka", "Numba", "slower than Numba", "compile, memory"]

    def loop(A: np.ndarray, signs: np.ndarray, thresholds: np.ndarray, steps: int) -> None:
        for own, *bits in zip(
            np.broadcast_to(A, (256, *A.shape[-2:])), signs, thresholds, strict=True
        ):
            peers.numba_rka(np.asarray(own), *peers.tighten(*bits), steps)

    for size in (100, 10, 40), (500, 100, 30):
        for shared, steps in (False, 2000), (False, 20_000), (True, 20_000):
            data = trials_of(*size, 256, shared)
            run = solving(jorka.rka(), data, tighten=True, max_steps=steps, tol=None)
            ours, peer = seconds({"a": run, "b": functools.partial(loop, *data, steps)}).values()
            each = (f"{1e9 * time / 256 / steps:.1f} ns" for time in (ours, peer))
            kind = "shared" if shared else "own"
            yield [size, kind, f"{steps:,}", *each, f"{ours / peer:.1f}x", run.cost]


def batched_steps() -> Rows:
    yield ["a step", "size", "alone", "256 trials, own A", "256 dithers, one A"]
    solvers = {
        "`rka()`": (jorka.rka(), 4096),
        "`skm(50)`": (jorka.skm(50), 512),
        "`prskm(50)`": (jorka.prskm(50), 512),
        "`block_skm()`": (jorka.block_skm(), 128),
    }
    for name, (solver, steps) in solvers.items():
        for size in (100, 10, 40), (500, 100, 30):
            options: Any = {"max_steps": steps, "tol": None}
            own, shared = (trials_of(*size, 256, flag) for flag in (False, True))
            system = jorka.one_bit(*(part[0] for part in own))
            alone = Compiled(
                functools.partial(jorka.solve, **options), solver, system, jax.random.key(0)
            )
            runs = alone, solving(solver, own, **options), solving(solver, shared, **options)
            times = seconds(dict(zip("abc", runs, strict=True))).values()
            each = (1e6 * t / steps / count for t, count in zip(times, (1, 256, 256), strict=True))
            yield [name, size, *(f"{time:.3g} µs" for time in each)]


def one_slow_trial() -> Rows:
    yield ["256 trials", "all easy", "one of them slow", "that one alone"]

    def solve(A: Any, *bits: Any) -> Any:
        return jorka.solve(jorka.block_skm(), jorka.one_bit(A, *bits), jax.random.key(0)).steps

    easy = trials_of(500, 100, 30, 256, False)
    A, signs, thresholds = (part.copy() for part in easy)
    # With columns in other units, and bits that no longer fit them, it needs far more steps.
    A[0] *= np.geomspace(1, 100, 100, dtype=np.float32)
    signs[0, 0] *= -1
    batch, hard = jax.jit(jax.vmap(solve)), jax.device_put((A, signs, thresholds))
    runs = (batch, *jax.device_put(easy)), (batch, *hard), (jax.jit(solve), *(p[0] for p in hard))
    calls = {str(i): functools.partial(*run) for i, run in enumerate(runs)}
    jax.block_until_ready([call() for call in calls.values()])
    yield ["Block SKM", *(f"{time:.3f} s" for time in seconds(calls).values())]


if __name__ == "__main__":
    run_sections(phase_diagram, plain_sweep, vmapped_rka, batched_steps, one_slow_trial)
