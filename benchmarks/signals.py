"""Priors on real signals, each beside its peer: python benchmarks/signals.py [section ...]"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imaging
import jax
import numpy as np
import pywt.data
from matplotlib.figure import Figure
from measure import Rows, decibels, peak_gigabytes, print_machine, print_table
from reference import tightened
from scipy import signal

import jorka
from jorka import operators, priors
from jorka.metrics import nmse


def bits_of(y: Any, m: int, seed: int = 1) -> jorka.Bits:
    return jorka.sample(jax.random.key(seed), y, jorka.problems.range_dither(y), sequences=m)


def tuned_low_pass(bits: jorka.Bits, truth: np.ndarray) -> np.ndarray:
    """The intervals' middles, through the zero-phase filter that does best against the truth."""
    reach = np.abs(bits.thresholds).max()
    middles = np.mean(np.clip(tightened(*map(np.asarray, bits)), -reach, reach), axis=0)
    fits = (
        signal.filtfilt(*signal.butter(2, cutoff), middles)
        for cutoff in np.geomspace(0.02, 0.9, 20)
    )
    return min(fits, key=lambda fit: np.sum((fit - truth) ** 2))


def ecg(output: Path) -> Rows:
    yield ["ECG", "`stationary()`", "zero-mean entries", "no prior", "tuned low-pass"]
    x = pywt.data.ecg().astype(np.float32)
    for name, m in (("direct", 8), ("direct", 32), ("512 x 1,024", 8), ("512 x 1,024", 32)):
        errors = []
        for seed in range(4):
            direct = name == "direct"
            A = (
                operators.identity(1024)
                if direct
                else np.random.default_rng(seed).normal(size=(512, 1024))
            )
            bits = bits_of(A @ x, m, seed)
            choices = priors.stationary(), priors.gaussian(0.0), None
            fits = [jorka.recover(A, *bits, prior=prior).x for prior in choices]
            errors.append(
                [nmse(fit, x) for fit in fits + ([tuned_low_pass(bits, x)] if direct else [])]
            )
        yield [f"{name}, m = {m}", *map(decibels, np.transpose(errors)), *([] if direct else [""])]


def photographs(output: Path) -> Rows:
    yield ["256 x 256 camera: share of rows, m", "`image()`", "`stationary()`", "sparse in the DCT"]
    x = imaging.camera(256)
    for share, m in ((1, 1), (1, 8), (0.25, 32), (1, 32)):
        rows = np.random.default_rng(0).permutation(x.size)[: int(share * x.size)]
        A = operators.subsampled_dct(
            x.shape, None if share == 1 else rows, sign_key=jax.random.key(0)
        )
        bits, basis = bits_of(A @ x.ravel(), m), operators.dct_basis(x.shape)
        fits = [
            jorka.recover(A, *bits, prior=make(x.shape)).x
            for make in (priors.image, priors.stationary)
        ]
        fits.append(basis @ jorka.recover(operators.compose(A, basis), *bits, sparsity="auto").x)
        yield [f"{share}, {m}", *(f"{imaging.psnr(fit, x):.1f}" for fit in fits)]


def imaging_cases() -> Iterator[tuple[str, Any, np.ndarray, Any]]:
    rng, rays, phantom = np.random.default_rng(0), imaging.radon_matrix(64, 45), imaging.phantom(64)
    y = rays @ phantom.ravel()
    thresholds, width = rng.uniform(0, y.max(), (8, len(y))), y.max() / 16
    yield "tomography, one bit, m = 8", rays, phantom, tightened(y >= thresholds, thresholds)
    yield "tomography, four bits", rays, phantom, (y // width * width, y // width * width + width)
    masks = rng.integers(0, 2, (1024, 1024)).astype(np.float32)
    for name, x in (("camera", imaging.camera(32)), ("phantom", imaging.phantom(32))):
        y = masks @ x.ravel()
        thresholds = rng.uniform(y.min(), y.max(), (1, len(y)))
        yield f"0/1 masks, m = 1, {name}", masks, x, tightened(y >= thresholds, thresholds)


def projections(output: Path) -> Rows:
    names = ["`total_variation()`", "`image()`", "tuned total variation"]
    yield ["case", *names]
    figure = Figure(figsize=(8, 8.8), layout="constrained")
    for axes, (name, A, x, bounds) in zip(figure.subplots(4, 4), imaging_cases(), strict=True):
        system = jorka.intervals(A, *bounds)
        fits = [
            jorka.recover_system(system, prior=make(x.shape, lower=0.0)).x
            for make in (priors.total_variation, priors.image)
        ]
        fits.append(imaging.tuned_total_variation(A, *bounds, x))
        scores = [f"{imaging.psnr(fit, x):.1f}" for fit in fits]
        titles = [name, *(f"{n.strip('`')} {s} dB" for n, s in zip(names, scores, strict=True))]
        for ax, picture, title in zip(axes, [x, *fits], titles, strict=True):
            ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
            ax.set_title(title, size=8)
            ax.set_axis_off()
        yield [name, *scores]
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "imaging.png", dpi=90)


def total_variation(output: Path) -> Rows:
    pictures = {"phantom": imaging.phantom(32)} | imaging.photographs(32)
    yield ["32 x 32: `total_variation()`, then its tuned peer", *pictures, "worst single draw"]
    for name, A, m, noise in total_variation_cases():
        scores = np.array(
            [
                [beside_tuned(A, x, m, noise, seed) for seed in range(1, 5)]
                for x in pictures.values()
            ]
        )
        cells = (f"{ours:.1f}, {theirs:.1f}" for ours, theirs in scores.mean(1))
        yield [name, *cells, f"{(scores[..., 0] - scores[..., 1]).min():+.1f}"]


def beside_tuned(A: Any, x: np.ndarray, m: int, noise: float, seed: int) -> list[float]:
    y, rng = A @ x.ravel(), np.random.default_rng(seed)
    thresholds = rng.uniform(y.min(), y.max(), (m, len(y)))
    bounds = tightened(y + noise * y.max() * rng.normal(size=len(y)) >= thresholds, thresholds)
    prior = priors.total_variation(x.shape, lower=0.0)
    ours = jorka.recover_system(jorka.intervals(A, *bounds), prior=prior).x
    return [imaging.psnr(fit, x) for fit in (ours, imaging.tuned_total_variation(A, *bounds, x))]


def total_variation_cases() -> Iterator[tuple[str, Any, int, float]]:
    """The noise is a share of the largest measurement."""
    masks = np.random.default_rng(0).integers(0, 2, (1024, 1024)).astype(np.float32)
    for angles, m, noise in (8, 4, 0), (24, 1, 0), (24, 8, 0.05), (24, 32, 0):
        name = f"tomography, {angles} angles, m = {m}{', noisy' if noise else ''}"
        yield name, imaging.radon_matrix(32, angles), m, noise
    yield "1,024 masks, m = 1", masks, 1, 0
    yield "512 masks, m = 16", masks[:512], 16, 0


def one_large(name: str) -> str:
    if name == "waveform":
        x = np.resize(pywt.data.ecg(), 10**6).astype(np.float32)
        A, prior = operators.identity(len(x)), priors.stationary()
    else:
        x = imaging.camera(512)
        A, prior = (
            operators.subsampled_dct(x.shape, sign_key=jax.random.key(0)),
            priors.image(x.shape),
        )
    bits, start = jax.block_until_ready(bits_of(A @ x.ravel(), 8)), time.perf_counter()
    estimate = jax.block_until_ready(jorka.recover(A, *bits, prior=prior))
    took, status = time.perf_counter() - start, jorka.Status(int(estimate.status)).name
    result = (
        f"NMSE {jorka.metrics.nmse_db(estimate.x, x):.1f} dB; {status} in {estimate.steps} steps"
    )
    return f"{took:.0f} s | {peak_gigabytes():.2f} GB | {result}"


def large(output: Path) -> Rows:
    yield ["m = 8", "time, compiling included", "peak memory", "result"]
    for name, title in (
        ("waveform", "10^6 samples, `stationary()`"),
        ("picture", "512 x 512, `image()`"),
    ):
        yield [
            title,
            subprocess.check_output([sys.executable, __file__, "--one", name], text=True).strip(),
        ]


SECTIONS = {
    section.__name__: section for section in (large, ecg, photographs, projections, total_variation)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument(
        "--output", type=Path, default=Path("build/figures"), help="folder to write"
    )
    parser.add_argument("--one", choices=["waveform", "picture"], help="one of the large cases")
    options = parser.parse_args()
    if options.one:
        raise SystemExit(print(one_large(options.one)))
    for section in options.sections or SECTIONS:
        rows = SECTIONS[section](options.output)
        print_table(section, next(rows), rows)
    print_machine()
