"""A line of one-bit antennas without dither, beside Bussgang's linear estimate."""

from typing import Any

import jax
import numpy as np
from scipy import special

import jorka
from jorka import priors

ANTENNAS, USERS, TRIALS = 64, 16, 200
QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5


def covariance(degrees: Any, powers_db: Any, spread_degrees: Any) -> np.ndarray:
    """Of a channel at half-wavelength spacing; each cluster has a Laplace spread of 20 rays."""
    shares = (np.arange(20) + 0.5) / 10 - 1
    offsets = -np.sign(shares) * np.log1p(-np.abs(shares)) / 2**0.5
    angles = np.radians(degrees[:, None] + spread_degrees * offsets).ravel()
    rays = np.exp(1j * np.pi * np.outer(np.arange(ANTENNAS), np.sin(angles)))
    powers = np.repeat(10 ** (powers_db / 10), 20)
    return (rays * powers / powers.sum()) @ rays.conj().T


def normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0))


def signs_of(y: np.ndarray) -> np.ndarray:
    return np.where(y.real >= 0, 1, -1) + 1j * np.where(y.imag >= 0, 1, -1)


def bussgang(A: np.ndarray, prior: np.ndarray, noise_variance: float) -> np.ndarray:
    """The best linear map from the signs to the signal, by the arcsine law."""
    seen = A @ prior @ A.conj().T + noise_variance * np.eye(len(A))
    scales = np.diag(seen).real ** -0.5
    correlation = seen * np.outer(scales, scales)
    of_signs = np.arcsin(correlation.real.clip(-1, 1)) + 1j * np.arcsin(correlation.imag)
    return (np.pi**0.5 / 2) * (prior @ A.conj().T * scales) @ np.linalg.inv(of_signs)


@jax.jit
def recovered(A: Any, signs: Any, prior: priors.Prior, noise_std: float) -> Any:
    """For a batch of signs, each with its own ``A`` or all with one."""

    def one(A: Any, signs: Any) -> Any:
        return jorka.recover(
            A, signs, 0.0, prior=prior, noise_std=noise_std, unit_norm=False, method="exact"
        ).x

    return jax.vmap(one, (0 if A.ndim == 3 else None, 0))(A, signs)


def gibbs_mean(A: np.ndarray, signs: np.ndarray, prior: np.ndarray, noise_variance: float) -> Any:
    """The posterior mean itself, by Albert and Chib's sampler: the least error that can be had."""
    rng, std, total = np.random.default_rng(1), (noise_variance / 2) ** 0.5, 0
    gain = (
        prior @ A.conj().T @ np.linalg.inv(A @ prior @ A.conj().T + noise_variance * np.eye(len(A)))
    )
    spread, x = root(prior - gain @ A @ prior), signs @ bussgang(A, prior, noise_variance).T
    for _ in range(300):
        y, parts = x @ A.T, []
        for mean, sign in ((y.real, signs.real), (y.imag, signs.imag)):
            beyond = special.ndtri(rng.random(y.shape) * special.ndtr(sign * mean / std))
            parts.append(mean - sign * std * beyond)
        centre = (parts[0] + 1j * parts[1]) @ gain.T
        x, total = centre + normal(rng, *x.shape) @ spread.T, total + centre
    return total / 300


def channel_errors(prior: np.ndarray, pilots: int, snr_db: float, sample: bool) -> list[float]:
    """The NMSE in dB of ``recover``, Bussgang's estimate and perhaps the sampler's."""
    rng, noise = np.random.default_rng(0), 10 ** (-snr_db / 10)
    # The pilots step through a quarter turn, which shows the signs the most of the phase.
    A = np.kron(np.exp(0.5j * np.pi * np.arange(pilots) / pilots)[:, None], np.eye(ANTENNAS))
    channels = normal(rng, TRIALS, ANTENNAS) @ root(prior).T
    signs = signs_of(channels @ A.T + noise**0.5 * normal(rng, TRIALS, len(A)))
    estimates = (
        recovered(A, signs, priors.gaussian(0.0, covariance=prior), (noise / 2) ** 0.5),
        signs @ bussgang(A, prior, noise).T,
        *([gibbs_mean(A, signs, prior, noise)] if sample else []),
    )
    return [float(jorka.metrics.nmse_db(estimate, channels)) for estimate in estimates]


def symbol_errors(prior: np.ndarray, snr_db: float) -> list[float]:
    """The share of the users' symbols that each gets wrong, with the channels known."""
    rng, noise = np.random.default_rng(0), 10 ** (-snr_db / 10)
    channels, symbols = (
        root(prior) @ normal(rng, TRIALS, ANTENNAS, USERS),
        rng.choice(QPSK, (TRIALS, USERS)),
    )
    signs = signs_of(
        np.einsum("tau,tu->ta", channels, symbols) + noise**0.5 * normal(rng, TRIALS, ANTENNAS)
    )
    estimates = (
        np.asarray(recovered(channels, signs, priors.discrete(QPSK), (noise / 2) ** 0.5)),
        np.array(
            [bussgang(A, np.eye(USERS), noise) @ s for A, s in zip(channels, signs, strict=True)]
        ),
    )
    return [float(np.mean(signs_of(estimate) != signs_of(symbols))) for estimate in estimates]
