"""Recovering a real electrocardiogram from signs and thresholds alone."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jorka
from jorka.metrics import nmse, nmse_db

_OVERSAMPLING, _SEQUENCES, _STEPS, _RECORD_EVERY = 4, 40, 1000, 10
_CLOSE_UP = slice(220, 340)


def run_demo(output: Path, seed: int) -> None:
    import pywt.data
    from matplotlib.figure import Figure

    ecg = jnp.asarray(pywt.data.ecg(), jnp.float32)
    matrix_key, dither_key, solver_key = jax.random.split(jax.random.key(seed), 3)
    n, d = _OVERSAMPLING * len(ecg), len(ecg)
    A = jax.random.normal(matrix_key, (n, d)) / d**0.5
    y = A @ ecg
    bits = jorka.sample(dither_key, y, jorka.uniform_dither(abs(y).max()), sequences=_SEQUENCES)
    print(f"ECG of {d} samples, {n} measurements, {_SEQUENCES} one-bit comparisons of each")

    def block_skm() -> jorka.Solution:
        return jorka.solve(
            jorka.block_skm(),
            jorka.one_bit(A, *bits),
            solver_key,
            max_steps=_STEPS,
            tol=None,
            record=True,
            record_every=_RECORD_EVERY,
        )

    estimate = _report("recover", lambda: jorka.recover(A, *bits), ecg)
    solution = _report("Block SKM", block_skm, ecg)

    figure = Figure(figsize=(10, 8), layout="constrained")
    whole, close_up, convergence = figure.subplots(3)
    jorka.plot.signal(ecg, estimate.x, label="recover", ax=whole)
    whole.set(title="An ECG recovered from signs and thresholds alone", ylabel="amplitude")

    jorka.plot.signal(ecg, estimate.x, estimate.std, label="recover", ax=close_up)
    close_up.plot(solution.x, "C1.", markersize=4, label="Block SKM")
    shown = ecg[_CLOSE_UP]
    margin = 5 * estimate.std.max()
    close_up.set(
        title="Close-up, with error bars",
        ylabel="amplitude",
        xlim=(_CLOSE_UP.start, _CLOSE_UP.stop),
        ylim=(shown.min() - margin, shown.max() + margin),
    )
    close_up.legend(ncols=4, loc="upper left")

    steps = np.arange(_RECORD_EVERY, _STEPS + 1, _RECORD_EVERY)
    errors = jax.vmap(nmse, (0, None))(solution.history, ecg)
    jorka.plot.error_curve(steps, errors, label="Block SKM", ax=convergence, color="C1")
    convergence.axhline(nmse_db(estimate.x, ecg), label=f"recover ({estimate.steps} sweeps)")
    convergence.set(title="Convergence", xlabel="Block SKM steps")
    convergence.legend()
    figure.savefig(output, dpi=110)
    print(f"Saved {output}")


def _report(name: str, run: Callable[[], Any], signal: jax.Array) -> Any:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    print(
        f"{name:<10} NMSE {nmse_db(result.x, signal):6.1f} dB   {1e3 * seconds[1]:7.1f} ms"
        f"   (first call, with compiling: {seconds[0]:.1f} s)"
    )
    return result
