"""The noise floor under a periodogram, and how high chance alone reaches above it."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._numerics.arithmetic import reciprocal
from jorka.spectra._times import Times

# Of the logarithm of an exponential variable.
_LOG_VARIANCE = math.pi**2 / 6
# Fitting a tone takes about this much out of the log periodogram around it, in all.
_NOTCH = 4


class Floor(NamedTuple):
    # At each bin, over its mean; and the variance of its logarithm.
    shape: Array
    variance: Array


def floor_of(residual: Array, times: Times) -> Floor:
    """The log periodogram, smoothed: flat if BIC allows that, and else to past AIC's order.

    In the logarithm, lines that have yet to be fitted count for little.
    """
    n, power = len(residual), times.periodogram(residual)
    # Notches, where a tone was taken out, must not count for much either.
    cepstrum = xp.fft.rfft(xp.log(power * reciprocal(power.mean()) + 1e-3))
    most = min(math.isqrt(n) // 2, times.bins // 2)
    squares = xp.square(xp.abs(cepstrum[1 : most + 1]) / times.bins) * n / _LOG_VARIANCE
    strict, loose = (xp.pad(xp.cumsum(squares - c), (1, 0)).argmax() for c in (math.log(n), 2))
    # A term left out would let noise through where the floor is then too low.
    order = xp.where(strict > 0, xp.minimum(loose + 2, most), 0)
    kept = (np.arange(len(cepstrum)) <= order) & (np.arange(len(cepstrum)) > 0)
    shape = xp.exp(xp.fft.irfft(xp.where(kept, cepstrum, 0), times.bins))
    reach = 2 * order.astype(shape.dtype) / n
    return Floor(shape / shape.mean() * xp.exp(_NOTCH * reach), _LOG_VARIANCE * reach)


def chance_gain(times: Times, parts: int, level: Array, has_decay: Array) -> Array:
    """The log likelihood that noise lends its best tone with probability ``level``.

    It is Davies' bound, which counts how often the periodogram rises through a height.
    """
    crossings = 2 * math.sqrt(math.pi) * parts * times.band * times.span * times.elapsed.std()
    gain, power = -xp.log(level), xp.where(has_decay, 1, 0.5).astype(level.dtype)
    for _ in range(4):
        gain = xp.log((1 + crossings * gain**power) / -xp.log1p(-level))
        gain = xp.maximum(gain, 0.5)
    return gain
