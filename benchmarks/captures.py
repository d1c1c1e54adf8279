"""Captures as they are stored, each beside its peer: python benchmarks/captures.py [section ...]"""

import functools
import itertools
import json
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import correlators
import numpy as np
from measure import ROOT, Rows, in_new_process, once, peak_gigabytes, run_sections, seconds
from scipy import signal

import jorka
from jorka import spectra

CUTS = {2: np.zeros(1), 3: np.array([-0.612, 0.612]), 4: np.array([-0.982, 0, 0.982])}


def coloured(rng: np.random.Generator, pole: float, *shape: int) -> np.ndarray:
    """Of unit variance, with the correlation ``pole**lag`` along the last axis."""
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 100))
    return signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], noise)[..., 100:]


def speed() -> Rows:
    yield ["2²⁰ samples", "first call", "later calls", "the peer", "of its time", "they differ by"]
    rng = np.random.default_rng(0)
    signs = coloured(rng, 0.5, 2**20) > 0
    antennas = rng.standard_normal((24, 2**20), np.float32) + rng.standard_normal(2**20, np.float32)
    channels = np.packbits(antennas > 0, axis=1)
    for name, ours, peer in (
        (
            "`covariance` of 24 packed channels; XOR and a bit count",
            lambda: spectra.covariance(jorka.packed(channels.T, axis=0)).matrix,
            lambda: correlators.xor_correlations(channels),
        ),
        (
            "`power_spectrum(size=4096)`; an FFT and the arcsine law",
            lambda: spectra.power_spectrum(signs, size=4096).power,
            lambda: correlators.arcsine_spectrum(signs, 4096),
        ),
    ):
        first, (later, theirs) = once(ours), seconds({"a": ours, "b": peer}).values()
        times = (f"{1e3 * time:.1f} ms" for time in (first, later, theirs))
        yield [name, *times, f"{later / theirs:.1f}x", f"{np.median(abs(ours() - peer())):.0e}"]


def from_file(path: str) -> list[float]:
    data = np.memmap(path, np.uint8, "r")
    calls = (
        lambda: spectra.covariance(jorka.packed(data.reshape(-1, 25), axis=0), progress=False),
        lambda: spectra.power_spectrum(jorka.packed(data), size=4096, progress=False),
    )
    return [*map(once, calls), peak_gigabytes()]


def files() -> Rows:
    yield [
        "a packed file",
        "`covariance`, 25 channels",
        "`power_spectrum(size=4096)`",
        "peak memory",
    ]
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for name, bits in ("10⁸ bits", 10**8), ("10⁹ bits", 10**9):
            (path := Path(folder, "capture")).write_bytes(rng.bytes(bits // 8))
            *times, peak = in_new_process(ROOT, __file__, "--file", str(path))
            yield [name, *(f"{time:.2f} s" for time in times), f"{peak:.2f} GB"]


def van_vleck() -> Rows:
    yield ["error over van Vleck's", "white", "pole at 0.5", "pole at 0.9", "resonance"]
    rng, size = np.random.default_rng(0), 64
    for count in 3, 4:
        ratios = []
        for poles in [1], [1, -0.5], [1, -0.9], [1, -1.2, 0.8]:
            response = signal.lfilter([1.0], poles, np.arange(4096) == 0)
            lags = np.correlate(response, response, "full")[4095 : 4095 + size]
            truth, cuts, errors = correlators.welch_of(lags), lags[0] ** 0.5 * CUTS[count], []
            for _ in range(100):
                codes = np.digitize(signal.lfilter([1], poles, rng.normal(size=40_000)), cuts)
                ours = spectra.power_spectrum(jorka.levels(codes, cuts), size=size).power
                errors.append(np.array([ours, correlators.van_vleck_spectrum(codes, cuts, size)]))
            squares = np.mean((np.array(errors) - truth) ** 2, 0)
            plain, relative = (
                (part[0] / part[1]) ** 0.5 for part in (squares.sum(1), (squares / truth**2).sum(1))
            )
            ratios.append(f"{plain:.2f}, {relative:.2f}")
        yield [f"{count} levels", *ratios]


def ordinal() -> Rows:
    yield ["8 questions, 20 surveys", "largest gap", "open tables", "their gap, in error bars"]
    rng, pairs = np.random.default_rng(0), np.triu_indices(8, 1)
    for rows, freedom in itertools.product((500, 5000), (np.inf, 5)):
        results = []
        for _ in range(20):
            loads = rng.uniform(-0.3, 0.9, (8, 1))
            x = loads * rng.normal(size=rows) + (1 - loads**2) ** 0.5 * rng.normal(size=(8, rows))
            x /= 1 if freedom == np.inf else (rng.chisquare(freedom, rows) / freedom) ** 0.5
            cuts = [np.sort(rng.uniform(-1.5, 1.5, rng.integers(1, 7))) for _ in x]
            codes = np.array(list(map(np.digitize, x, cuts)))
            matrix, std, *_ = map(np.array, spectra.covariance(jorka.levels(codes.T)))
            peer = list(map(correlators.polychoric, *codes[list(pairs)]))
            # Where the likelihood has no maximum inside, the peer's answer is arbitrary.
            is_open = list(map(correlators.is_monotone, *codes[list(pairs)]))
            results.append([abs(matrix[pairs] - peer), std[pairs], is_open])
        gaps, std, is_open = np.hstack(results)
        name = f"{rows:,} answers, {'normal' if freedom == np.inf else 'heavy tails'}"
        bars = f"{max((gaps / std)[is_open > 0]):.1f}" if is_open.any() else ""
        yield [name, f"{gaps[is_open == 0].max():.4f}", int(is_open.sum()), bars]


def quantised(
    rng: np.random.Generator, x: np.ndarray, mean: float, dither: float, count: Any
) -> Any:
    """Signs or levels, and thresholds. Only dither follows a mean; fixed cuts stay near zero."""
    thresholds = mean + dither * rng.uniform(-1, 1, x.shape) if dither else 0.0
    cuts = CUTS[4 if count == "learned" else count]
    codes = np.digitize(x + (mean if dither else np.tanh(mean)) - thresholds, cuts)
    if count == 2:
        return codes > 0, thresholds
    return jorka.levels(codes, None if count == "learned" else cuts), thresholds


def scores_of(rng: np.random.Generator, pole: float, shape: Any, *converter: Any) -> dict[str, Any]:
    """Each function's errors over its error bars, if it has converged."""
    x, lags = coloured(rng, pole, *shape), pole ** np.arange(16)
    bits, columns = quantised(rng, x, *converter), coloured(rng, pole, 3, x.size).T
    mixing = np.array([[1, 0.6, -0.28], [0, 0.8, 0], [0, 0, 0.96]])
    results = {
        "covariance": (
            spectra.covariance(*quantised(rng, columns @ mixing, *converter)),
            0,
            mixing.T @ mixing,
        ),
        "autocovariance": (spectra.autocovariance(*bits, lags=4), 0, lags[:5]),
        "power_spectrum": (spectra.power_spectrum(*bits, size=16), 1, correlators.welch_of(lags)),
    }
    scores = {}
    for name, (found, place, truth) in results.items():
        errors, std = np.array(found[place]) - truth, np.array(found.std)
        scores[name] = None if found.status else errors[std > 0] / std[std > 0]
    return scores


def coverage() -> Rows:
    yield ["", "`CONVERGED`", "95% intervals cover", "worst error, in error bars"]
    rng, groups = np.random.default_rng(1), {}
    grid = {
        "mean": (0, 0.5, 1000),
        "pole": (0, -0.6, 0.85),
        "records": ((1, 500), (1, 12_000), (3, 4000), (30, 400), (600, 20)),
        "dither": (0, 2.5),
        "levels": (2, 3, 4, "learned"),
    }
    for case in itertools.product(*grid.values()):
        with warnings.catch_warnings(action="ignore"):
            found = scores_of(rng, *case[1:3], case[0], *case[3:])
        for name, scores in found.items():
            for group in (
                f"`{name}`",
                *(f"{k} {v}" for k, v in zip(grid, case, strict=True)),
                "all",
            ):
                groups.setdefault(group, []).append(scores)
    for group in sorted(groups, key=lambda name: (name == "all", name)):
        runs = [scores for scores in groups[group] if scores is not None]
        scores = abs(np.concatenate(runs))
        yield [
            group,
            f"{len(runs)} of {len(groups[group])}",
            f"{np.mean(scores < 1.96):.1%}",
            f"{scores.max():.1f}",
        ]


def uneven_times() -> Rows:
    yield ["one tone, 512 samples", "time", "of regular times'", "found", "95% intervals cover"]
    rng, regular = np.random.default_rng(0), None
    for name, frequency, starts, within in (
        ("regular", 0.11, np.arange(512), np.zeros(1)),
        ("pairs, 0.001 apart", 0.11, np.arange(256), np.arange(2) / 1000),
        ("64 bursts, a slow tone", 0.11, np.arange(64), np.arange(8) / 1000),
        ("16 bursts at random, a fast tone", 110, rng.uniform(0, 100, 16), np.arange(32) / 1000),
        ("16 regular bursts, a fast tone", 110, np.arange(16), np.arange(32) / 1000),
    ):
        times, errors = np.add.outer(starts, within).ravel(), []
        for _ in range(50):
            y = np.cos(2 * np.pi * (frequency * times + rng.random())) + 0.3 * rng.normal(size=512)
            thresholds = rng.uniform(-2, 2, 512)
            run = functools.partial(spectra.tones, y > thresholds, thresholds, times=times)
            found = run()
            errors.append([abs(found.frequencies[0] - frequency), found.frequency_std[0]])
        (error, std), time = np.transpose(errors), seconds({"": run})[""]
        regular, right = regular or time, np.mean(error * np.ptp(times) < 0.5)
        yield [
            name,
            f"{1e3 * time:.0f} ms",
            f"{time / regular:.1f}x",
            f"{right:.0%}",
            f"{np.mean(error < 1.96 * std):.0%}",
        ]


if __name__ == "__main__":
    if "--file" in sys.argv:
        raise SystemExit(print(json.dumps(from_file(sys.argv[-1]))))
    run_sections(files, speed, van_vleck, ordinal, uneven_times, coverage)
