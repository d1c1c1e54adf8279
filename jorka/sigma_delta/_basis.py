"""The matrices that all blocks of a record share. They are found once, in float64."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jorka.sigma_delta._loop import summed

# The input's variance, and the state's, before any bit is seen. The feedback is ±1, so both are
# of order 1, and the answer depends only on their logarithms.
_INPUT_VARIANCE, _STATE_VARIANCE = 0.1, 0.5
# Shapes that move the state by less than this share of its size are left out.
_FAINT = 0.01
# The spectrum is learned in bands this wide, in cycles a block. Each holds four real unknowns.
_NARROW_BAND = 2


class Basis(NamedTuple):
    """A block's unknowns ``z`` are whitened: the input is ``inputs @ z``, and the modulator's state
    is ``states @ z``, less the running sums of the signs. The last ``order`` of them are the state
    at the block's start.
    """

    inputs: Any
    # Its columns are orthonormal.
    states: Any
    # From the signs to the linear estimate of z, which takes the state for white noise.
    analysis: Any
    # For each unknown, the share of its prior variance that this estimate explains.
    shares: Any
    # For each sample, the error's variance from unit white noise in the state, and in the input.
    gains: Any
    # The variance of the state that the fit leaves over, from unit white noise in the input.
    leftover: Any
    # Sinusoids that fill the band, as columns of z; and for each narrower band, which are in it.
    sinusoids: Any
    bands: Any


@functools.lru_cache(8)
def basis_of(length: int, bandwidth: float, order: int, dtype: np.dtype) -> Basis:
    shapes, frequencies = _band_limited(length, bandwidth)
    starts = np.linalg.qr(legendre.legvander(np.linspace(-1, 1, length), order - 1))[0]
    sums = summed(shapes, order)
    states, sizes, turn = np.linalg.svd(sums - starts @ (starts.T @ sums), full_matrices=False)
    kept = sizes > _FAINT * _STATE_VARIANCE**0.5
    inputs = np.hstack([shapes @ turn[kept].T / sizes[kept], 0 * starts])
    states = np.hstack([states[:, kept], starts])
    shares = np.append(1 / (1 + _STATE_VARIANCE / sizes[kept] ** 2), np.ones(order))
    analysis = shares[:, None] * summed(states[::-1], order)[::-1].T
    of_input = ((inputs @ np.transpose(np.linalg.qr(analysis.T, "r"))) ** 2).sum(1)
    gains = np.stack([inputs**2 @ shares, of_input])
    edge = 2 * math.pi * bandwidth
    leftover = np.asarray(edge ** (1 - 2 * order) / (math.pi * (2 * order - 1)))
    sinusoids = np.pad(sizes[kept, None] * turn[kept], ((0, order), (0, 0)))
    count = math.ceil(length * bandwidth / _NARROW_BAND)
    bands = np.floor(count * frequencies / bandwidth) == np.arange(count)[:, None]
    parts = inputs, states, analysis, shares, gains, leftover, sinusoids, bands
    return Basis(*(part.astype(dtype) for part in parts))


def _band_limited(length: int, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """A root of the covariance of a flat spectrum, by Gauss's rule; and its columns' frequencies.

    Its singular vectors are Slepian's sequences, but it needs no square matrix of that length.
    """
    nodes, weights = legendre.leggauss(2 * math.ceil(math.pi / 2 * length * bandwidth) + 24)
    frequencies, sizes = bandwidth * nodes[nodes > 0], np.sqrt(_INPUT_VARIANCE * weights[nodes > 0])
    phases = 2 * np.pi * np.outer(np.arange(length) - (length - 1) / 2, frequencies)
    return np.hstack([sizes * np.cos(phases), sizes * np.sin(phases)]), np.tile(frequencies, 2)
