"""Covariances, tones and magnitudes: python benchmarks/receivers.py [section ...]"""

import itertools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from measure import Rows, decibels, once, run_sections
from scipy import optimize, signal, stats

import jorka
from jorka import operators, projections, spectra


def two_bit_product(x: np.ndarray, dither: float, rng: np.random.Generator) -> np.ndarray:
    """Dirksen, Maly and Rauhut's estimator, from two dithered signs of each entry."""
    first, second = np.sign(x + rng.uniform(-dither, dither, (2, *x.shape)))
    product = dither**2 * first.T @ second / len(x)
    values, vectors = np.linalg.eigh((product + product.T) / 2)
    return vectors * np.maximum(values, 0) @ vectors.T


def covariance() -> Rows:
    yield ["6 channels, 4,000 samples", "NMSE in dB", "95% intervals cover"]
    rng, sizes = np.random.default_rng(0), np.linspace(0.7, 1.4, 6)
    truth = 0.7 ** np.abs(np.subtract.outer(range(6), range(6))) * np.outer(sizes, sizes)
    samples = rng.multivariate_normal(np.zeros(6), truth, (100, 4000))

    def errors(matrices: Any) -> np.ndarray:
        return ((np.array(matrices) - truth) ** 2).sum((1, 2)) / (truth**2).sum()

    peers = {
        dither: errors([two_bit_product(x, dither, rng) for x in samples])
        for dither in np.arange(1.5, 4.1, 0.25)
    }
    best = min(peers, key=lambda dither: peers[dither].mean())
    yield [f"Two bits' product, at its best dither of ±{best}", decibels(peers[best]), ""]
    for name, thresholds in (
        ("the same dither", rng.uniform(-best, best, samples.shape)),
        ("a dither of ±2", rng.uniform(-2, 2, samples.shape)),
        ("a threshold of 0.8", np.full(len(samples), 0.8)),
    ):
        found = [spectra.covariance(x > t, t) for x, t in zip(samples, thresholds, strict=True)]
        covered = np.mean([abs(each.matrix - truth) < 1.96 * each.std for each in found])
        yield [
            f"`covariance`, one bit against {name}",
            decibels(errors([each.matrix for each in found])),
            f"{covered:.0%}",
        ]
    yield ["Unquantised samples", decibels(errors([x.T @ x / len(x) for x in samples])), ""]


def long_capture() -> Rows:
    yield ["24 channels", "first call", "next call", "NumPy's arcsine law"]
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10**6, 24), np.float32) + rng.standard_normal((10**6, 1), np.float32)
    dither = 5 * rng.random((10**5, 24), np.float32) - 2.5
    for name, signs, levels in (
        ("10⁶ ditherless samples", x > 0, 0.0),
        ("10⁵ dithered samples", x[: len(dither)] > dither, dither),
    ):
        times = [once(lambda s=signs, t=levels: spectra.covariance(s, t)) for _ in range(2)]
        peer = "" if np.any(levels) else f"{once(lambda s=signs: arcsine_law(s)):.2f} s"
        yield [name, *(f"{time:.2f} s" for time in times), peer]


def arcsine_law(signs: np.ndarray) -> np.ndarray:
    signs = 2 * signs.astype(np.float32) - 1
    return np.sin(np.pi / 2 * signs.T @ signs / len(signs))


def complex_noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def compared(y: np.ndarray, dither: float, rng: np.random.Generator) -> tuple[Any, Any]:
    thresholds = rng.uniform(-dither, dither, (len(y), 2)) @ [1, 1j]
    return np.sign((y - thresholds).real) + 1j * np.sign((y - thresholds).imag), thresholds


def waveform_bound(waves: np.ndarray, thresholds: np.ndarray, noise: float) -> float:
    """Cramér and Rao's, on the summed squared error of the tones in the columns of ``waves``."""
    slopes = np.c_[waves, 1j * waves, 1j * np.arange(len(waves))[:, None] * waves]
    slopes, gaps = np.r_[slopes.real, slopes.imag], (waves.sum(1) - thresholds) / noise
    u, normal = np.r_[gaps.real, gaps.imag], stats.norm
    weights = np.exp(2 * normal.logpdf(u) - normal.logcdf(u) - normal.logcdf(-u)) / noise**2
    return np.trace(np.linalg.solve(slopes.T * weights @ slopes, slopes.T @ slopes))


def least_squares_tones(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The waveform of the best frequencies near ``starts``, with the bits read as samples."""

    def fit(bins: np.ndarray) -> np.ndarray:
        waves = np.exp(2j * np.pi * np.outer(np.arange(len(values)) / len(values), bins))
        return waves @ np.linalg.lstsq(waves, values)[0]

    found = optimize.least_squares(lambda b: (fit(b) - values).view(float), starts * len(values))
    return fit(found.x)


def tones() -> Rows:
    yield ["noise", "count right", "above the bound", "95% intervals cover", "least squares"]
    rng, n, dither = np.random.default_rng(0), 512, 2.3
    for noise in 0.7, 0.3, 0.1:
        trials = []
        for _ in range(200):
            frequencies = rng.uniform(-0.5, 0.2) + np.array([0, 3 / n, 0.3])
            turns = np.outer(np.arange(n), frequencies) + rng.random(3)
            y = (waves := np.exp(2j * np.pi * turns) * [1, 0.8, 0.5]).sum(1)
            signs, thresholds = compared(y + noise * complex_noise(rng, n), dither, rng)
            found = spectra.tones(signs, thresholds)
            gaps = abs(np.subtract.outer(frequencies, np.array(found.frequencies)))
            covered = gaps.min(1) < 1.96 * found.frequency_std[gaps.argmin(1)]
            peer = least_squares_tones(dither * signs + thresholds, frequencies)
            errors = [np.sum(abs(estimate - y) ** 2) for estimate in (found.signal, peer)]
            bound = waveform_bound(waves, thresholds, noise)
            trials.append([found.count == 3, covered.mean(), *errors, bound])
        right, covered, ours, theirs, bound = np.mean(trials, 0)
        ours, theirs = (f"{10 * np.log10(error / bound):.1f} dB" for error in (ours, theirs))
        yield [noise, f"{right:.1%}", ours, f"{covered:.0%}", theirs]


def false_tones() -> Rows:
    yield ["noise alone", "`level=0.01`", "`level=0.1`"]
    rng = np.random.default_rng(0)
    for name, n, poles, trials in (
        ("white, I and Q, dithered", 512, None, 1000),
        ("white, real", 512, [1], 1000),
        ("coloured, real", 512, [1, -1.2, 0.6], 1000),
        ("coloured, real", 4096, [1, -1.2, 0.6], 400),
    ):
        records = [
            (signal.lfilter([1], poles, rng.normal(size=n)) > 0,)
            if poles
            else compared(complex_noise(rng, n), 2, rng)
            for _ in range(trials)
        ]
        rates = (
            np.mean([spectra.tones(*bits, max_count=4, level=level).count > 0 for bits in records])
            for level in (0.01, 0.1)
        )
        yield [f"{name}; {trials:,} records of {n:,}", *(f"{rate:.1%}" for rate in rates)]


def partials() -> Rows:
    yield ["12 partials, 4,096 samples", "tones found", "`tones`", "the intervals' middles"]
    rng, k, times = np.random.default_rng(0), np.arange(1, 13), np.arange(4096)
    for nepers, m in (0, 1), (0, 8), (1, 8):
        rates = 2j * np.pi * 0.0313 * k * (1 + 3e-4 * k**2) - nepers * (1 + k / 4) / len(times)
        counts, errors = [], []
        for _ in range(10):
            y = np.exp(np.outer(times, rates) + 2j * np.pi * rng.random(12)).real @ (1 / k)
            thresholds = (reach := abs(y).max()) * rng.uniform(-1, 1, (m, len(y)))
            signs = y + 0.05 * rng.normal(size=len(y)) > thresholds
            found = spectra.tones(signs, thresholds)
            ends = (
                np.where(signs, thresholds, -reach).max(0),
                np.where(signs, reach, thresholds).min(0),
            )
            counts.append(found.count)
            errors.append([jorka.metrics.nmse(each, y) for each in (found.signal, sum(ends) / 2)])
        name = f"{'decaying' if nepers else 'steady'}, m = {m}"
        yield [name, f"{np.mean(counts):.1f}", *map(decibels, np.transpose(errors))]


def intensity_bits(rng: np.random.Generator, y: np.ndarray, m: int) -> tuple[Any, Any]:
    thresholds = rng.uniform(0, np.quantile(y, 0.95), (m, len(y)))
    return y >= thresholds, thresholds


def phase_error(estimate: Any, x: np.ndarray) -> float:
    estimate = np.ravel(estimate)
    return np.sum(abs(estimate * np.sign(np.vdot(estimate, x)) - x) ** 2) / np.sum(abs(x) ** 2)


def gradient_steps(A: np.ndarray, signs: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """A spectral start, then L-BFGS on the amplitudes' squared distances to their intervals."""
    lower = np.where(signs, thresholds, 0).max(0) ** 0.5
    upper = np.where(signs, np.inf, thresholds).min(0) ** 0.5
    weights = signs.mean(0) - signs.mean()
    start = np.linalg.eigh(A.conj().T * weights @ A)[1][:, -1].copy()
    start *= np.linalg.norm(lower) / np.linalg.norm(A @ start)

    def loss(parts: np.ndarray) -> tuple[float, np.ndarray]:
        values = A @ parts.view(A.dtype)
        excess = abs(values) - np.clip(abs(values), lower, upper)
        return excess @ excess / 2, (A.conj().T @ (excess * np.sign(values))).view(float)

    return optimize.minimize(loss, start.view(float), jac=True, method="L-BFGS-B").x.view(A.dtype)


def lifted_orka(A: np.ndarray, signs: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    solver = jorka.projected(jorka.conjugate_cimmino(), projections.positive_semidefinite())
    system = jorka.one_bit(operators.lifted(A), signs, thresholds)
    X = jorka.solve(solver, system, np.zeros(2, np.uint32), max_steps=1000).x
    values, vectors = np.linalg.eigh(X.reshape(A.shape[1], -1))
    return vectors[:, -1] * values[-1] ** 0.5


def gaussian_problem(rng: np.random.Generator, n: int, d: int, is_complex: bool) -> Any:
    return (complex_noise(rng, *s) if is_complex else rng.normal(size=s) for s in ((n, d), (d,)))


def phase_retrieval() -> Rows:
    yield ["m = 20", "`phase_retrieval`", "its stated error", "gradient steps", "lifted ORKA"]
    rng = np.random.default_rng(0)
    for is_complex in False, True:
        errors = []
        for _ in range(20):
            A, x = gaussian_problem(rng, 640, 64, is_complex)
            bits = intensity_bits(rng, abs(A @ x) ** 2, 20)
            found = jorka.phase_retrieval(A, *bits)
            ours, *peers = (
                phase_error(each, x)
                for each in (found.x, gradient_steps(A, *bits), lifted_orka(A, *bits))
            )
            errors.append([ours, np.sum(found.std**2) / np.sum(abs(x) ** 2), *peers])
        yield [
            f"640 x 64, {'complex' if is_complex else 'real'}",
            *map(decibels, np.transpose(errors)),
        ]
    masks, x = 1j ** rng.integers(0, 4, (6, 128, 128)), complex_noise(rng, 128**2)
    A = operators.from_function(diffracted, masks.shape[1:], masks, dtype=complex)
    found = jorka.phase_retrieval(A, *intensity_bits(rng, np.abs(A @ x) ** 2, 20))
    errors = phase_error(found.x, x), np.sum(found.std**2) / np.sum(abs(x) ** 2)
    yield ["128 x 128, six masks", *(f"{10 * np.log10(error):.1f}" for error in errors), "", ""]


def diffracted(x: Any, masks: Any) -> Any:
    return jnp.fft.fft2(masks * x)


def few_bits() -> Rows:
    yield ["d = 32", "`CONVERGED`", "their worst error over stated error"]
    rng = np.random.default_rng(0)
    for is_complex, sizes in (False, (32, 48, 64)), (True, (48, 72, 96, 128)):
        ratios, runs = [], 0
        for n, m in itertools.product(sizes, (1, 4, 20) * 10):
            A, x = gaussian_problem(rng, n, 32, is_complex)
            with warnings.catch_warnings(action="ignore"):
                bits = intensity_bits(rng, abs(A @ x) ** 2, m)
                found, runs = jorka.phase_retrieval(A, *bits, layout="mn"), runs + 1
            if found.status == jorka.Status.CONVERGED:
                ratios.append(phase_error(found.x, x) * np.sum(abs(x) ** 2) / np.sum(found.std**2))
        name = f"{'complex' if is_complex else 'real'}, n from {sizes[0]} to {sizes[-1]}"
        yield [name, f"{len(ratios)} of {runs}", f"{max(ratios) ** 0.5:.1f}"]


if __name__ == "__main__":
    run_sections(long_capture, covariance, tones, false_tones, partials, phase_retrieval, few_bits)
