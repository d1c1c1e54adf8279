"""Sigma-delta and modulo converters, beside peers: python benchmarks/converters.py [section ...]"""

import itertools
import json
import sys
import warnings

import jax
import numpy as np
import pywt.data
from measure import ROOT, Rows, in_new_process, once, peak_gigabytes, run_sections
from scipy import signal

import jorka
from jorka import modulo, sigma_delta
from jorka.metrics import nmse_db


def oversampled(samples: np.ndarray, ratio: int) -> np.ndarray:
    """Periodic and band-limited, which suits the ideal filter; with a peak of a half."""
    y = signal.resample(samples - samples.mean(), ratio * len(samples))
    return 0.5 * y / abs(y).max()


def low_pass(values: np.ndarray, bandwidth: float) -> np.ndarray:
    spectrum = np.fft.rfft(np.asarray(values, float))
    return np.fft.irfft(spectrum * (np.fft.rfftfreq(len(values)) <= bandwidth), len(values))


def against_filter(y: np.ndarray, ratio: int, order: int, noise: float = 0.0) -> list[float]:
    """The NMSE of ``decode`` and of the ideal filter, and the share that 95% intervals cover."""
    noisy = y + noise * np.random.default_rng(0).normal(size=len(y))
    # The second of two periods, so that the loop's first state is unknown.
    signs = np.asarray(sigma_delta.modulate(np.tile(noisy, 2), order))[len(y) :]
    with warnings.catch_warnings(action="ignore", category=jorka.RecoveryWarning):
        found = sigma_delta.decode(signs, 0.5 / ratio, order, progress=False)
    # The filter's own error is large where the record's ends meet.
    inner = slice(len(y) // 10, -len(y) // 10)
    x, std, filtered = found.x[inner], found.std[inner], low_pass(signs, 0.5 / ratio)[inner]
    covered = np.mean(abs(x - y[inner]) < 1.96 * std)
    return [float(nmse_db(x, y[inner])), float(nmse_db(filtered, y[inner])), float(covered)]


def waveform() -> Rows:
    yield ["order", "oversampling", "`decode`", "ideal low-pass", "gain", "95% intervals cover"]
    for order, ratio in itertools.product((1, 2), (32, 64, 128)):
        ours, peer, covered = against_filter(oversampled(pywt.data.ecg(), ratio), ratio, order)
        yield [order, ratio, f"{ours:.1f}", f"{peer:.1f}", f"{peer - ours:.1f}", f"{covered:.0%}"]


def noise() -> Rows:
    levels, y = (1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1), oversampled(pywt.data.ecg(), 64)
    yield ["noise at the input", *map(str, levels)]
    for order in 1, 2:
        found = [against_filter(y, 64, order, level) for level in levels]
        yield [
            f"order {order}",
            *(f"{peer - ours:.1f}, {share:.0%}" for ours, peer, share in found),
        ]


def long_record(samples: int) -> list[float]:
    y = np.resize(oversampled(pywt.data.ecg(), 64).astype(np.float32), samples)
    signs = jorka.packed(np.packbits(np.asarray(sigma_delta.modulate(y)) > 0))
    first = once(lambda: sigma_delta.decode(sigma_delta.modulate(y[:10_000]), 1 / 128))
    return [first, once(lambda: sigma_delta.decode(signs, 1 / 128)), peak_gigabytes()]


def length() -> Rows:
    yield ["packed bits", "a first call, on 10⁴", "`decode`", "peak memory"]
    for name, samples in ("10⁶", 10**6), ("10⁷", 10**7):
        *times, peak = in_new_process(ROOT, __file__, "--record", str(samples))
        yield [name, *(f"{time:.1f} s" for time in times), f"{peak:.2f} GB"]


def sobolev_dual(A: np.ndarray, signs: np.ndarray, order: int) -> np.ndarray:
    signs = np.asarray(signs, float)
    for _ in range(order):
        A, signs = A.cumsum(0), signs.cumsum()
    return np.linalg.lstsq(A, signs)[0]


def sensing() -> Rows:
    yield ["bits", "signal", "order", "`recover_system`", "`noise_std=0.0`", "Sobolev dual", "wins"]
    sizes = (3000, 256, 8), (3000, 100, 5), (3000, 20, 20), (32768, 100, 5), (32768, 20, 20)
    for (n, d, count), order in itertools.product(sizes, (1, 2)):
        errors = []
        for rng in map(np.random.default_rng, range(20)):
            A, support, x = rng.normal(size=(n, d)), rng.permutation(d)[:count], np.zeros(d)
            x[support] = rng.normal(size=count)
            x *= 0.6 / abs(A @ x).max()
            signs, sparsity = sigma_delta.modulate(A @ x, order), count if count < d else None
            with warnings.catch_warnings(action="ignore", category=jorka.RecoveryWarning):
                system = sigma_delta.system(A, signs, order)
                found = [
                    jorka.recover_system(system, sparsity=sparsity, noise_std=level).x
                    for level in (None, 0.0)
                ]
            peer = nmse_db(sobolev_dual(A[:, support], signs, order), x[support])
            errors.append([*(nmse_db(estimate, x) for estimate in found), peer])
        errors = np.array(errors)
        wins = f"{np.mean(errors[:, :2] < errors[:, 2:]):.0%}"
        medians = (f"{error:.1f}" for error in np.median(errors, 0))
        yield [f"{n:,}", f"{count} of {d}", order, *medians, wins]


def harmonics(n: int, count: int) -> np.ndarray:
    phases = 2 * np.pi * np.outer(np.arange(n) / n, np.arange(1, count + 1))
    return np.hstack([np.cos(phases), np.sin(phases)])


def folds() -> Rows:
    yield [
        "harmonics",
        "sequences",
        "largest step",
        "median NMSE",
        "within 2 dB of known folds",
        "refused",
        "wrong in silence",
    ]
    for count, m in (5, 3), (10, 3), (10, 12), (20, 3), (40, 12), (150, 12):
        A, results = harmonics(2000, count), []
        for seed in range(100):
            x = np.random.default_rng(seed).normal(size=2 * count)
            x *= 10 / abs(A @ x).max()
            folded, dither = modulo.wrap(A @ x, 1.0), jorka.uniform_dither(1.0)
            signs, thresholds = jorka.sample(jax.random.key(seed), folded, dither, sequences=m)
            with warnings.catch_warnings(action="ignore", category=jorka.RecoveryWarning):
                system = modulo.system(A, signs, thresholds, 1.0)
                ours = nmse_db(jorka.recover_system(system).x, x)
            cells, moves = jorka.one_bit(A, signs, thresholds), A @ x - folded
            ends = (np.clip(end, -1, 1) + moves for end in (cells.lower, cells.upper))
            told = nmse_db(jorka.recover_system(jorka.intervals(A, *ends)).x, x)
            results.append([abs(np.diff(A @ x)).max(), ours, ours < told + 2, ~system.valid])
        step, error, is_close, is_refused = np.array(results, float).T
        shares = (is_close, is_refused, (1 - is_refused) * (error > -20))
        medians = f"{np.median(step):.2f}", f"{np.median(error):.1f}"
        yield [count, m, *medians, *(f"{share.mean():.0%}" for share in shares)]


if __name__ == "__main__":
    if "--record" in sys.argv:
        raise SystemExit(print(json.dumps(long_record(int(sys.argv[-1])))))
    run_sections(length, waveform, noise, sensing, folds)
