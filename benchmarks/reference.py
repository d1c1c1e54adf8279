"""What ``recover`` is measured against: float64 NumPy, told the true prior and noise.

It shares no code with jorka. ``hit_and_run`` in turn checks it.
"""

import numpy as np
from scipy import special

Bounds = tuple[np.ndarray, np.ndarray]


def tightened(signs: np.ndarray, thresholds: np.ndarray) -> Bounds:
    return (
        np.where(signs > 0, thresholds, -np.inf).max(0).astype(float),
        np.where(signs > 0, np.inf, thresholds).min(0).astype(float),
    )


def expectation_propagation(
    A: np.ndarray,
    bounds: Bounds,
    noise_std: float,
    variance: float,
    share: float = 1.0,
    sweeps: int = 40,
    tol: float = 0.0,
) -> np.ndarray:
    """The posterior mean when a ``share`` of the entries is normal with the given ``variance``.

    It stops early once the mean moves by under ``tol`` of its error bar.
    """
    A = A.astype(float)
    n, d = A.shape
    row_sites, signal_sites = np.zeros((2, n)), np.zeros((2, d))
    signal_sites[0] = 1 / (share * variance)
    x = np.full(d, np.inf)
    for sweep in range(sweeps):
        covariance = np.linalg.inv(A.T @ (row_sites[0][:, None] * A) + np.diag(signal_sites[0]))
        last, x = x, covariance @ (A.T @ row_sites[1] + signal_sites[1])
        if np.sum((x - last) ** 2) < tol**2 * np.trace(covariance):
            break
        cavity = _cavity(A @ x, np.sum(A @ covariance * A, axis=1), row_sites)
        row_sites = _refit(row_sites, cavity, _interval_moments(*cavity, bounds, noise_std), 0)
        if share < 1 and sweep > 0:
            cavity = _cavity(x, np.diag(covariance), signal_sites)
            moments = _spike_and_slab_moments(*cavity, variance, share)
            signal_sites = _refit(signal_sites, cavity, moments, 0.01 / variance)
    return x


def on_tangent_space(
    A: np.ndarray, bounds: Bounds, noise_std: float, X: np.ndarray, rank: int, sweeps: int = 20
) -> np.ndarray:
    """For a matrix: an oracle that also knows the rank constraint's tangent space at ``X``."""
    left, _, right = np.linalg.svd(X.astype(float))
    rows, columns = np.indices(X.shape).reshape(2, -1)
    basis = np.kron(left, right.T)[:, (rows < rank) | (columns < rank)]
    variance = np.sum(X**2) / basis.shape[1]
    return basis @ expectation_propagation(A @ basis, bounds, noise_std, variance, sweeps=sweeps)


def hit_and_run(
    A: np.ndarray, bounds: Bounds, start: np.ndarray, rng: np.random.Generator, steps: int
) -> np.ndarray:
    """Draws from a standard normal prior cut to the polyhedron, by 200 chains from ``start``."""
    A = A.astype(float)
    x = np.tile(start.astype(float), (200, 1))
    draws = []
    for _ in range(steps):
        direction = rng.normal(size=x.shape)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        ends = np.stack([(bound - x @ A.T) / (direction @ A.T) for bound in bounds])
        along = np.sum(x * direction, axis=1)
        low, high = (special.ndtr(along + end) for end in (ends.min(0).max(1), ends.max(0).min(1)))
        x = x + (special.ndtri(rng.uniform(low, high)) - along)[:, None] * direction
        draws.append(x)
    return np.concatenate(draws[steps // 2 :])


def probit(A: np.ndarray, signs: np.ndarray) -> Bounds:
    """The maximum-likelihood fit for noise of level 1, and its standard errors."""
    rows, x = A * np.where(signs > 0, 1.0, -1.0)[:, None], np.zeros(A.shape[1])
    for _ in range(25):
        margins = rows @ x
        slopes = np.exp(_log_normal(margins) - special.log_ndtr(margins))
        covariance = np.linalg.inv(rows.T @ (rows * (slopes * (slopes + margins))[:, None]))
        x = x + covariance @ (rows.T @ slopes)
    return x, np.sqrt(np.diag(covariance))


def _log_normal(x: np.ndarray, variance: np.ndarray | float = 1.0) -> np.ndarray:
    return -0.5 * (x**2 / variance + np.log(2 * np.pi * variance))


def _cavity(mean: np.ndarray, variance: np.ndarray, sites: np.ndarray) -> Bounds:
    precision = 1 / variance - sites[0]
    return (mean / variance - sites[1]) / precision, 1 / precision


def _refit(sites: np.ndarray, cavity: Bounds, moments: Bounds, least: float) -> np.ndarray:
    precision = np.maximum(1 / np.maximum(moments[1], 1e-5 * cavity[1]) - 1 / cavity[1], least)
    shift = moments[0] * (precision + 1 / cavity[1]) - cavity[0] / cavity[1]
    return (sites + np.stack([precision, shift])) / 2


def _interval_moments(
    mean: np.ndarray, variance: np.ndarray, bounds: Bounds, noise_std: float
) -> Bounds:
    spread = np.sqrt(variance + noise_std**2)
    ends = [np.clip((bound - mean) / spread, -40, 40) for bound in bounds]
    flip = np.where(ends[0] + ends[1] > 0, -1, 1)
    low, high = np.sort(flip * np.stack(ends), axis=0)
    log_high = special.log_ndtr(high)
    log_mass = log_high + np.log(-np.expm1(special.log_ndtr(low) - log_high) + 1e-300)
    at_low, at_high = (np.exp(_log_normal(end) - log_mass) for end in (low, high))
    shrinkage = np.clip((at_low - at_high) ** 2 - low * at_low + high * at_high, 0, 1)
    gain = variance / spread
    return mean + gain * flip * (at_low - at_high), variance - gain**2 * shrinkage


def _spike_and_slab_moments(
    mean: np.ndarray, variance: np.ndarray, slab: float, share: float
) -> Bounds:
    odds = _log_normal(mean, slab + variance) - _log_normal(mean, variance)
    active, gain = special.expit(odds + special.logit(share)), slab / (slab + variance)
    first = active * gain * mean
    return first, active * (gain * variance + (gain * mean) ** 2) - first**2
