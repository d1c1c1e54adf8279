"""A line of one-bit antennas without dither, beside Bussgang's linear estimate."""

import functools
from typing import Any

import jax
import numpy as np
from scipy import special

import jorka
from jorka import priors

ANTENNAS, USERS, TRIALS = 64, 16, 200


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


def qam(size: int) -> np.ndarray:
    """Of unit power."""
    levels = np.arange(1 - size**0.5, size**0.5, 2)
    points = np.add.outer(levels, 1j * levels).ravel()
    return points / np.mean(abs(points) ** 2) ** 0.5


def bussgang(A: Any, signs: Any, prior: Any, noise_variance: float) -> np.ndarray:
    """For a batch of signs, as :func:`recovered`."""
    options = {"noise_std": (noise_variance / 2) ** 0.5, "covariance": prior}
    each = functools.partial(jorka.baselines.bussgang, **options)
    return np.asarray(jax.vmap(each, (0 if A.ndim == 3 else None, 0))(A, signs))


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
    spread, x = root(prior - gain @ A @ prior), bussgang(A, signs, prior, noise_variance)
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
        bussgang(A, signs, prior, noise),
        *([gibbs_mean(A, signs, prior, noise)] if sample else []),
    )
    return [float(jorka.metrics.nmse_db(estimate, channels)) for estimate in estimates]


def symbol_errors(prior: np.ndarray, snr_db: float) -> list[float]:
    """The share of the users' symbols that each gets wrong, with the channels known."""
    rng, noise = np.random.default_rng(0), 10 ** (-snr_db / 10)
    channels, symbols = (
        root(prior) @ normal(rng, TRIALS, ANTENNAS, USERS),
        rng.choice(qam(4), (TRIALS, USERS)),
    )
    signs = signs_of(
        np.einsum("tau,tu->ta", channels, symbols) + noise**0.5 * normal(rng, TRIALS, ANTENNAS)
    )
    estimates = (
        recovered(channels, signs, priors.discrete(qam(4)), (noise / 2) ** 0.5),
        bussgang(channels, signs, 1.0, noise),
    )
    return [float(jorka.metrics.symbol_error_rate(x, symbols, qam(4))) for x in estimates]
