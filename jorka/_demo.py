"""Recovering a real electrocardiogram from a few one-bit comparisons of each sample."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jorka
from jorka.metrics import nmse_db

_SEQUENCES = 8
_CLOSE_UP = slice(120, 320)


def run_demo(output: Path, seed: int) -> None:
    import pywt.data
    from matplotlib.figure import Figure

    ecg = jnp.asarray(pywt.data.ecg(), jnp.float32)
    dither_key, solver_key = jax.random.split(jax.random.key(seed))
    A = jorka.operators.identity(len(ecg))
    bits = jorka.sample(dither_key, ecg, jorka.problems.range_dither(ecg), sequences=_SEQUENCES)
    print(f"ECG of {len(ecg)} samples, each compared with {_SEQUENCES} random thresholds")

    prior, system = jorka.priors.stationary(), jorka.one_bit(A, *bits)
    estimate = _report("recover", lambda: jorka.recover(A, *bits, prior=prior), ecg)
    solution = _report("Block SKM", lambda: jorka.solve(jorka.block_skm(), system, solver_key), ecg)

    figure = Figure(figsize=(10, 8), layout="constrained")
    seen, whole, close_up = figure.subplots(3)
    places = jnp.broadcast_to(jnp.arange(len(ecg)), bits.signs.shape)
    for sign, colour, label in ((1, "C2", "signal above"), (-1, "C3", "signal below")):
        chosen = bits.signs == sign
        seen.plot(places[chosen], bits.thresholds[chosen], ".", color=colour, ms=1.5, label=label)
    seen.set(title="What the converter gives: thresholds and signs", ylabel="threshold")
    seen.legend(markerscale=6, loc="lower right")

    jorka.plot.signal(ecg, estimate.x, label="recover", ax=whole)
    whole.set(title="The ECG, recovered with a learned spectrum", ylabel="amplitude")

    jorka.plot.signal(ecg, estimate.x, estimate.std, label="recover", ax=close_up)
    close_up.plot(solution.x, "C1.", markersize=3, label="Block SKM")
    close_up.set(
        title="Close-up, with error bars",
        ylabel="amplitude",
        xlim=(_CLOSE_UP.start, _CLOSE_UP.stop),
    )
    close_up.legend(loc="upper right")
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
