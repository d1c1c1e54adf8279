"""Checks on public data that the project does not ship: python benchmarks/real_data.py DIR

DIR holds afiro.npz, adlittle.npz, galenet.npz and etamacro.npz (Netlib LPs); illc1033.npz,
well1850.npz and ash958.mtx (Harwell-Boeing); menarche.csv (Milicer and Szczotka, 1966); gps.npz
(the TART telescope); anes96.npz (American National Election Studies); cdl_c.npz (3GPP TR 38.901);
radar.npz (OpenRadar, by Pan, Tang, Kosaka, Yao and Gupta, Apache-2.0);
senate109.npz (roll calls collected by Lewis and Poole); pulsar.npz (the baseband project);
mobility.npz (Bangladesh Fertility Survey 1989, Huq and Cleland); contrast.csv (psignifit);
microphone.npz (Millares and Pauly, wakey_wakey, BSD-3); and dncnn.npz (the weights of DnCNN 6N,
from lanl/scico-data, BSD-3).
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import correlators
import detection
import jax
import jax.numpy as jnp
import numpy as np
import pywt.data
import radio
import ratings
import scipy.io
import scipy.optimize
import scipy.signal
import scipy.sparse.linalg
import scipy.special
import scipy.stats
from reference import probit

import jorka
from jorka import priors, sigma_delta, spectra
from jorka.metrics import nmse_db

Checks = Iterator[tuple[str, bool]]
KEY = jax.random.key(0)


def sampled(A: np.ndarray) -> tuple[np.ndarray, jorka.Bits]:
    x = np.random.default_rng(0).normal(size=A.shape[1]).astype(np.float32)
    y = A @ x
    return x, jorka.sample(KEY, y, jorka.problems.range_dither(y), sequences=40)


def ill_conditioned(folder: Path) -> Checks:
    A = np.load(folder / "illc1033.npz")["A"].astype(np.float32)
    x, bits = sampled(A)
    for name, system in (
        ("equations", jorka.equations(A, A @ x)),
        ("one-bit", jorka.one_bit(A, *bits).tighten()),
    ):
        plain, whitened = (
            jorka.solve(make(50), system, KEY, max_steps=20_000, tol=None)
            for make in (jorka.skm, jorka.prskm)
        )
        yield (
            f"illc1033, {name}: violation {plain.violation:.1e} by SKM "
            f"and {whitened.violation:.1e} by PrSKM; "
            f"NMSE {nmse_db(plain.x, x):.1f} and {nmse_db(whitened.x, x):.1f} dB",
            10 * whitened.violation < plain.violation,
        )


def sparse_and_dense(folder: Path) -> Checks:
    sparse = scipy.io.mmread(folder / "ash958.mtx").astype(np.float32)
    _, bits = sampled(sparse)
    methods = {
        "conjugate_cimmino": lambda A: jorka.solve(
            jorka.conjugate_cimmino(), jorka.one_bit(A, *bits), KEY
        ),
        "recover": lambda A: jorka.recover(A, *bits),
    }
    for name, method in methods.items():
        first, second = method(sparse), method(sparse.toarray())
        gap = float(np.abs(first.x - second.x).max())
        yield (
            f"ash958, {name}: sparse and dense differ by {gap:.0e}",
            gap < 1e-3 and first.status == jorka.Status.CONVERGED,
        )


def menarche(folder: Path) -> Checks:
    table = np.genfromtxt(folder / "menarche.csv", delimiter=",", names=True)
    counts = (
        np.column_stack([table["Menarche"], table["Total"] - table["Menarche"]]).astype(int).ravel()
    )
    signs, ages = (
        np.repeat(np.tile([-1, 1], len(table)), counts),
        np.repeat(np.repeat(table["Age"], 2), counts),
    )
    layouts = {
        "a row a girl": (np.ones((len(ages), 1)), signs, ages),
        "one row": (np.ones((1, 1)), signs[:, None], ages[:, None]),
    }
    for name, data in layouts.items():
        estimate = jorka.recover(*data)
        mean, spread = float(estimate.x[0]), float(estimate.noise_std)
        yield (
            f"menarche, {name}: mean {mean:.3f}, spread {spread:.3f}",
            abs(mean - 13.019) < 0.02 and abs(spread - 1.102) < 0.03,
        )


def gps(folder: Path) -> Checks:
    capture, n = np.load(folder / "gps.npz"), 65_472
    carriers = np.exp(2j * np.pi * np.outer(np.arange(n), capture["frequencies"]))
    columns = np.tile(capture["codes"], 4).T * carriers
    A, rng = jorka.operators.real_part(columns), np.random.default_rng(0)
    for antenna, signs in enumerate(np.unpackbits(capture["packed"], axis=-1)[:, :n]):
        with warnings.catch_warnings(action="ignore", category=jorka.RecoveryWarning):
            found, shuffled = (
                name_of(jorka.recover(A, s, 0.0)) for s in (signs, rng.permutation(signs))
            )
        fit, errors = probit(np.c_[columns.real, -columns.imag, -np.ones(n)], signs)
        x = jorka.recover(A, signs, 0.0, noise_std=1.0, unit_norm=False, offset=True).x
        gap = np.max(np.abs(np.r_[x.real, x.imag] - fit[:-1]) / errors[:-1])
        yield (
            f"gps, antenna {antenna}: {found}, and {shuffled} when shuffled; with an offset, "
            f"{gap:.2f} standard errors from the probit fit",
            (found, shuffled) == ("CONVERGED", "UNBOUNDED") and gap < 0.5,
        )


def election_survey(folder: Path) -> Checks:
    survey, options = np.load(folder / "anes96.npz"), {"noise_std": 1.0, "unit_norm": False}
    estimate = jorka.recover(survey["A"], survey["signs"], 0.0, prior=priors.flat(), **options)
    gap = np.max(np.abs(estimate.x - survey["fit"]) / survey["standard_errors"])
    widths = np.max(np.abs(estimate.std / survey["standard_errors"] - 1))
    yield (
        f"anes96: {gap:.2f} standard errors from the probit fit, error bars within {widths:.1%}",
        gap < 0.3 and widths < 0.1 and name_of(estimate) == "CONVERGED",
    )


def antennas(folder: Path) -> Checks:
    covariance = radio.covariance(**np.load(folder / "cdl_c.npz"))
    for pilots, snr_db in itertools.product((1, 8, 16), (-10, 0, 10)):
        # At 10 dB the sampler mixes too slowly to be a reference.
        ours, theirs, *best = radio.channel_errors(
            covariance, pilots, snr_db, snr_db == 0 and pilots < 16
        )
        limit = f", the posterior mean's {best[0]:.2f}" if best else ""
        yield (
            f"cdl_c, {pilots} pilots at {snr_db} dB: NMSE {ours:.2f} dB, "
            f"Bussgang's {theirs:.2f}{limit}",
            # At low power all agree, to within the draws' scatter.
            ours < min([theirs, *best]) + 0.02
            and (ours < theirs - 0.5 or snr_db < 0 or pilots < 16),
        )
    for snr_db in (-10, 0, 10):
        ours, theirs = radio.symbol_errors(covariance, snr_db)
        yield (
            f"cdl_c, QPSK at {snr_db} dB: {ours:.2%} wrong, Bussgang's {theirs:.2%}",
            ours < theirs,
        )


def radar(folder: Path) -> Checks:
    frame = np.load(folder / "radar.npz")["frame"]
    power = 20 * np.log10(abs(np.fft.ifft2(frame)))
    strong, floor = power > power.max() - 20, power < np.median(power) + 10
    for seed in range(3):
        chances = detection.cell_chances(frame, np.random.default_rng(seed), priors.sparse())
        found, false = (chances[strong] > 0.99).sum(), (chances[floor] > 0.99).sum()
        yield (
            f"radar: a chance over 0.99 for {found} of the {strong.sum()} cells within 20 dB of "
            f"the strongest, and for {false} of the {floor.sum():,} at the noise floor",
            found >= 0.95 * strong.sum() and false <= 1,
        )


def senate(folder: Path) -> Checks:
    votes = np.load(folder / "senate109.npz")["votes"]
    seen, unseen = ratings.Votes(votes.shape, *votes.nonzero(), votes[votes != 0]).split(0)
    found = ratings.completed(seen)
    right, gap = (
        unseen.right(found.estimate.x),
        unseen.miscalibration(found.predict(unseen.sampling)),
    )
    yield (
        f"senate109: {right:.1%} right at rank {found.prior.rank}, {name_of(found.estimate)}; "
        f"chances are off by {gap:.3f}",
        right >= 0.92 and name_of(found.estimate) == "CONVERGED" and gap < 0.015,
    )
    for make in jorka.factored_orka, jorka.svp_orka:
        right = unseen.right(jorka.solve(make(votes.shape, 3), seen.system, KEY, max_steps=200).x)
        yield f"senate109, {make.__name__}: {right:.1%} right", right >= 0.88


def microphone(folder: Path) -> Checks:
    stored, inner = np.load(folder / "microphone.npz")["packed"], slice(20_000, -20_000)
    taps = scipy.signal.firwin(32_001, 8000, fs=4e6, window=("kaiser", 10))
    sound = scipy.signal.fftconvolve(2.0 * np.unpackbits(stored) - 1, taps, "same")[inner]
    found = sigma_delta.decode(jorka.packed(stored), 8000 / 4e6, order=None, progress=False)
    error = nmse_db(found.x[inner] - sound.mean(), sound - sound.mean())
    yield f"microphone: {error:.1f} dB from a filter of 32,001 taps", error < -20
    with warnings.catch_warnings(action="ignore", category=jorka.RecoveryWarning):
        status = name_of(spectra.power_spectrum(jorka.packed(stored)))
    yield f"microphone: power_spectrum of the bits is {status}", status == "INFEASIBLE"


def pulsar(folder: Path) -> Checks:
    levels = np.load(folder / "pulsar.npz")["levels"]
    found, lagged = spectra.tones(levels >= 2), spectra.autocovariance(levels >= 2, lags=64)
    peak = np.abs(np.fft.rfft(2.0 * (levels >= 2) - 1)).argmax() * 32 / len(levels)
    yield (
        f"pulsar: the strongest of {found.count} tones is at {32 * found.frequencies[0]:.5f} MHz, "
        f"{abs(found.amplitudes[0]) / found.noise_std:.3f} times the noise; the periodogram "
        f"peaks at {peak:.2f}",
        abs(32 * found.frequencies[0] - 6.75) < 1e-3 and name_of(found) == "CONVERGED",
    )
    yield (
        f"pulsar: lag-1 correlation {lagged.values[1]:.3f} ± {lagged.std[1]:.3f}; that of the "
        f"signs is {np.corrcoef(levels[1:] >= 2, levels[:-1] >= 2)[0, 1]:.3f}",
        abs(lagged.values[1] - 0.81) < 0.005,
    )
    stored = jorka.levels(levels)
    found, spectrum = spectra.tones(stored), spectra.power_spectrum(stored, size=64)
    cuts, both = np.array(spectra.mean(stored).cuts), spectra.autocovariance(stored, lags=1)
    peer = correlators.van_vleck_spectrum(levels, np.ptp(cuts) / 2 * np.array([-1, 0, 1]), 64)
    gap = np.max(abs(spectrum.power - peer) / spectrum.std)
    yield (
        f"pulsar, all four levels: cuts at {cuts.round(2)}; lag-1 correlation "
        f"{both.values[1]:.3f} ± {both.std[1]:.3f}; the spectrum is within {gap:.1f} error bars of "
        f"van Vleck's; {found.count} tone at {32 * found.frequencies[0]:.5f} MHz",
        gap < 2 and abs(32 * found.frequencies[0] - 6.75) < 1e-3 and not found.status + both.status,
    )


def contrast(folder: Path) -> Checks:
    level, correct, total = np.loadtxt(folder / "contrast.csv", delimiter=",", skiprows=1).T
    A, answers = np.c_[level, np.ones_like(level)], np.arange(total.max())[:, None] < correct
    link = jorka.links.lapsing(jorka.links.probit(), guess=0.5)
    found = jorka.recover(A, answers, prior=priors.flat(), link=link)

    def loss(p: np.ndarray) -> float:
        chances = 0.5 + 0.5 * scipy.special.ndtr((1000 * level - p[0]) / p[1])
        return -scipy.stats.binom.logpmf(correct, total, chances).sum()

    best = scipy.optimize.minimize(loss, [4.5, 1.5])
    threshold, error = -found.x[1] / found.x[0], best.hess_inv[0, 0] ** 0.5 / 1000
    yield (
        f"contrast: a threshold of {threshold:.5f}; maximum likelihood gives "
        f"{best.x[0] / 1000:.5f} ± {error:.5f}",
        name_of(found) == "CONVERGED" and abs(threshold - best.x[0] / 1000) < error / 2,
    )


def logit(folder: Path) -> Checks:
    survey, rng = np.load(folder / "anes96.npz"), np.random.default_rng(0)
    A, ups, best = survey["A"].astype(float), survey["signs"] > 0, np.zeros(10)
    found = jorka.recover(A, ups, prior=priors.flat(), link=jorka.links.logistic())
    for _ in range(30):
        chances = scipy.special.expit(A @ best)
        covariance = np.linalg.inv(A.T * chances * (1 - chances) @ A)
        best = best + covariance @ A.T @ (ups - chances)
    # The posterior mean, by importance sampling.
    errors, normal = np.diag(covariance) ** 0.5, rng.normal(size=(40_000, 10))
    draws = best + 1.15 * normal @ np.linalg.cholesky(covariance).T
    logs = scipy.special.log_expit(draws @ A.T * (2 * ups - 1)).sum(1) + (normal**2).sum(1) / 2
    mean = scipy.special.softmax(logs) @ draws
    pairs = (found.x, best), (mean, best), (found.x, mean)
    gaps, bars = [np.max(abs(a - b) / errors) for a, b in pairs], abs(found.std / errors - 1).max()
    yield (
        "anes96, logistic: {:.2f} standard errors from the logit fit, where the posterior mean is "
        "{:.2f}; {:.2f} from that mean; error bars within {:.1%}".format(*gaps, bars),
        name_of(found) == "CONVERGED" and gaps[2] < 0.1 and bars < 0.1,
    )


def mobility(folder: Path) -> Checks:
    survey = np.load(folder / "mobility.npz")
    found = spectra.covariance(survey["answers"])
    gap = abs(found.matrix - survey["correlations"]).max()
    yield (
        f"mobility: {name_of(found)}, within {gap:.4f} of the tetrachoric correlations",
        name_of(found) == "CONVERGED" and gap < 0.005,
    )


def trained_network(folder: Path) -> Checks:
    weights = dict(np.load(folder / "dncnn.npz"))
    kernels = [weights["first"], *weights["middle"], weights["last"]]
    biases = [0, *weights["biases"], 0]

    def denoised(noisy: Any, std: Any) -> Any:
        """The network sees the picture and the noise level, and predicts the noise."""
        channels = jnp.stack([noisy, 0 * noisy + std])
        for depth, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
            active = jnp.maximum(channels, 0) if depth else channels
            periodic = jnp.pad(active, [(0, 0), (1, 1), (1, 1)], "wrap")[None]
            filters = np.float32(kernel).transpose(3, 2, 0, 1)
            channels = jax.lax.conv(periodic, filters, (1, 1), "VALID")[0]
            channels += np.float32(bias).reshape(-1, 1, 1)
        return noisy - channels[0]

    picture = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3)) / 255
    A = jorka.operators.subsampled_dct(picture.shape, sign_key=KEY)
    y = A @ picture.ravel()
    for m in 1, 8:
        bits = jorka.sample(KEY, y, jorka.problems.range_dither(y), sequences=m)
        found = [
            jorka.recover(A, *bits, prior=prior)
            for prior in (priors.denoiser(denoised, picture.shape), priors.image(picture.shape))
        ]
        network, built_in = (-10 * np.log10(np.mean((e.x - picture) ** 2)) for e in found)
        yield (
            f"DnCNN, m = {m}: PSNR {network:.1f} dB, {name_of(found[0])}; image() {built_in:.1f}",
            name_of(found[0]) == "CONVERGED" and network > built_in - 1.5,
        )


def name_of(result: Any) -> str:
    return jorka.Status(int(result.status)).name


def linear_programs(folder: Path) -> Checks:
    jax.config.update("jax_enable_x64", True)
    solver = jorka.preconditioned(jorka.conjugate_cimmino())
    for name, expected in (
        ("afiro", "CONVERGED"),
        ("adlittle", "CONVERGED"),
        ("galenet", "INFEASIBLE"),
    ):
        program = np.load(folder / f"{name}.npz")
        solution = jorka.solve(
            solver, jorka.inequalities(program["C"], program["b"]), KEY, tol=1e-8
        )
        status = name_of(solution)
        yield f"{name}: {status} after {solution.steps} steps", status == expected
    program = np.load(folder / "etamacro.npz")
    system = jorka.intervals(
        scipy.sparse.csr_array(program["A"]), program["lower"], program["upper"]
    )
    plain, whitened = (
        jorka.solve(each, system, KEY, tol=1e-9, max_steps=20_000)
        for each in (jorka.conjugate_cimmino(), solver)
    )
    yield (
        f"etamacro: {name_of(whitened)} after {whitened.steps} steps; {plain.steps} without",
        name_of(whitened) == "CONVERGED" and whitened.steps < plain.steps,
    )


def least_squares(folder: Path) -> Checks:
    survey = np.load(folder / "well1850.npz")
    A, b = scipy.sparse.csr_array(survey["A"]), survey["b"]
    best = np.linalg.lstsq(survey["A"], b)[0]
    lsqr, _, iterations, *_ = scipy.sparse.linalg.lsqr(A, b, atol=1e-10, btol=1e-10)
    yield (
        f"well1850, LSQR: NMSE {nmse_db(lsqr, best):.0f} dB in {iterations} steps",
        nmse_db(lsqr, best) < -60,
    )
    for name, solver, steps in (
        ("conjugate_cimmino", jorka.conjugate_cimmino(normalize=False), 2000),
        ("extended_kaczmarz", jorka.extended_kaczmarz(), 2**25),
        ("averaged RKA", jorka.averaged(jorka.rka(), 2**23), 2**23 + 2**20),
    ):
        solution = jorka.solve(solver, jorka.equations(A, b), KEY, max_steps=steps, tol=1e-9)
        error = nmse_db(solution.x, best)
        yield f"well1850, {name}: NMSE {error:.0f} dB in {solution.steps:,} steps", error < -30


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    folder, failures = parser.parse_args().folder, 0
    for checks in (
        ill_conditioned,
        sparse_and_dense,
        menarche,
        gps,
        election_survey,
        antennas,
        radar,
        senate,
        pulsar,
        microphone,
        mobility,
        contrast,
        logit,
        trained_network,
        linear_programs,
        least_squares,
    ):
        for finding, passed in checks(folder):
            print("ok    " if passed else "FAILED", finding, flush=True)
            failures += not passed
    raise SystemExit(failures > 0)
