"""Bits that follow a link, each beside its peer: python benchmarks/laws.py [section ...]"""

import functools
from typing import Any

import imaging
import jax
import numpy as np
from measure import Rows, once, run_sections, seconds
from scipy import stats
from skimage.restoration import denoise_tv_chambolle

import jorka
from jorka import links, operators, priors

# The photons that a white pixel expects in one frame.
PEAK = 2.0


def plain_probit() -> Rows:
    yield ["n, d, m", "error bars apart, at most", "first call", "later calls", "of the built-in's"]
    rng = np.random.default_rng(0)
    for n, d, m in (400, 90, 20), (500, 100, 1), (5000, 10, 1), (1800, 900, 4):
        y = (A := rng.normal(size=(n, d)).astype(np.float32)) @ rng.normal(size=d)
        thresholds = np.float32(rng.uniform(-2, 2, (m, n)) * y.std())
        run = functools.partial(
            jorka.recover, A, y + rng.normal(size=(m, n)) > thresholds, thresholds
        )
        runs = {
            "link": functools.partial(run, link=lambda u: (1 + jax.lax.erf(u / 2**0.5)) / 2),
            "noise": functools.partial(run, noise_std=1.0, noise="comparator" if m > 1 else "auto"),
        }
        first, later = [*map(once, runs.values())], [*seconds(runs).values()]
        ours, theirs = (each() for each in runs.values())
        ratios = f"{first[0] / first[1]:.1f}x, {later[0] / later[1]:.1f}x"
        gap = np.max(abs(ours.x - theirs.x) / theirs.std)
        yield [(n, d, m), f"{gap:.3f}", f"{first[0]:.1f} s", f"{1e3 * later[0]:.1f} ms", ratios]


def anscombe_and_total_variation(frames: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The binomial Anscombe transform, the best of 15 weights, and the unbiased inverse."""
    m, rates = len(frames), np.linspace(0, 1.2 * truth.max(), 400)

    def stabilised(counts: Any) -> np.ndarray:
        return (4 * m + 2) ** 0.5 * np.arcsin(((counts + 3 / 8) / (m + 3 / 4)) ** 0.5)

    chances = stats.binom.pmf(np.arange(m + 1), m, -np.expm1(-rates)[:, None])
    expected, seen = chances @ stabilised(np.arange(m + 1)), stabilised(frames.sum(0))
    fits = (
        np.interp(denoise_tv_chambolle(seen, weight, 1e-5, 500), expected, rates)
        for weight in np.geomspace(0.2, 3, 15)
    )
    return min(fits, key=lambda fit: np.sum((fit - truth) ** 2))


def photon_counting() -> Rows:
    yield ["128 x 128, PSNR in dB", "1 frame", "8 frames", "64 frames"]
    rng = np.random.default_rng(0)
    for name, picture in imaging.photographs(128).items():
        cells = []
        for m in 1, 8, 64:
            frames = rng.random((m, *picture.shape)) < -np.expm1(-PEAK * picture)
            found = jorka.recover(
                operators.identity(picture.size),
                frames.reshape(m, -1),
                prior=priors.image(picture.shape),
                link=links.photons(),
            )
            fits = found.x, anscombe_and_total_variation(frames, PEAK * picture)
            cells.append(", ".join(f"{imaging.psnr(fit / PEAK, picture):.1f}" for fit in fits))
        yield [name, *cells]


if __name__ == "__main__":
    run_sections(plain_probit, photon_counting)
