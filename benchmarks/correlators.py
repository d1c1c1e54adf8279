"""The few lines of NumPy and SciPy with which each field reads its quantised data."""

from typing import Any

import numpy as np
from scipy import fft, optimize, special


def xor_correlations(channels: np.ndarray) -> np.ndarray:
    """The arcsine law, from a row of packed bytes for each channel."""
    words = channels.view(np.uint64)
    differing = np.zeros((len(words),) * 2)
    for i, row in enumerate(words):
        differing[i, i + 1 :] = np.bitwise_count(row ^ words[i + 1 :]).sum(1)
    return np.cos(np.pi * (differing + differing.T) / (64 * words.shape[1]))


def lagged_products(values: np.ndarray, count: int) -> np.ndarray:
    size = fft.next_fast_len(len(values) + count, real=True)
    sums = fft.irfft(abs(fft.rfft(values, size)) ** 2, size)[:count]
    return sums / (len(values) - np.arange(count))


def welch_of(lags: np.ndarray) -> np.ndarray:
    """The one-sided density that Hann's window gives, for an even number of lags."""
    window = np.hanning(len(lags) + 1)[:-1]
    taper = lagged_products(window, len(lags)) * np.arange(len(lags), 0, -1) / (window @ window)
    power = 2 * fft.rfft(lags * taper).real - lags[0]
    return np.maximum(power, 0) * np.r_[1, np.full(len(power) - 2, 2), 1]


def arcsine_spectrum(signs: np.ndarray, size: int) -> np.ndarray:
    return welch_of(np.sin(np.pi / 2 * lagged_products(2 * signs.astype(np.float32) - 1, size)))


def cell_chances(first: np.ndarray, second: np.ndarray, correlation: float) -> np.ndarray:
    """Of two standard normal values, between these cuts; by Owen's T function."""
    h, k = (np.r_[-9, cuts, 9] + 1e-12 for cuts in (first, second))
    h, k, root = h[:, None], k[None], np.sqrt(1 - correlation**2)
    tails = sum(special.owens_t(a, (b - correlation * a) / (a * root)) for a, b in ((h, k), (k, h)))
    below = (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - tails
    return np.diff(np.diff(below, axis=0), axis=1)


def normal_cuts(codes: np.ndarray) -> np.ndarray:
    return special.ndtri(np.cumsum(np.bincount(codes))[:-1] / len(codes))


def polychoric(first: np.ndarray, second: np.ndarray) -> float:
    """In two steps: the cuts from the margins, and then the correlation of highest likelihood."""
    first, second = (np.unique(codes, return_inverse=True)[1] for codes in (first, second))
    table, cuts = np.zeros((first.max() + 1, second.max() + 1)), map(normal_cuts, (first, second))
    np.add.at(table, (first, second), 1)

    def loss(correlation: float, cuts: Any = tuple(cuts)) -> float:
        return -np.sum(table * np.log(np.maximum(cell_chances(*cuts, correlation), 1e-16)))

    return optimize.minimize_scalar(loss, bounds=(-0.9999, 0.9999)).x


def is_monotone(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a correlation of 1 or -1 could have given these answers."""
    orders = (sign * second[np.lexsort((sign * second, first))] for sign in (1, -1))
    return any((np.diff(order) >= 0).all() for order in orders)


def van_vleck_spectrum(codes: np.ndarray, cuts: np.ndarray, size: int) -> np.ndarray:
    """For symmetric cuts and no mean. Each level has its best weight, its cell's mean."""
    std = cuts[-1] / -special.ndtri(np.mean((codes == 0) | (codes == len(cuts))) / 2)
    edges = np.r_[-np.inf, cuts / std, np.inf]
    weights = -np.diff(np.exp(-(edges**2) / 2)) / np.diff(special.ndtr(edges))
    grid = np.sin(np.linspace(-1.57, 1.57, 601))
    products = [weights @ cell_chances(edges[1:-1], edges[1:-1], r) @ weights for r in grid]
    correlations = np.interp(lagged_products(weights[codes], size), products, grid)
    return std**2 * welch_of(np.r_[1, correlations[1:]])
