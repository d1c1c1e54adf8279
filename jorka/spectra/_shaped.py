"""Recognising the bits of a sigma-delta modulator, which are not the signs of a normal signal."""

import math
from typing import Any

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._numerics.arithmetic import dot
from jorka.spectra._capture import ALL, Capture

NOISE_SHAPED = (
    "the bits are noise-shaped, as a sigma-delta modulator's are, and so are not the signs of a "
    "normal signal. Use jorka.sigma_delta.decode, and take statistics of its result."
)
# The test reads so many samples of one channel, and needs the first number to be safe from chance.
_FEWEST, _MOST = 1024, 8192
_LAGS = 128
# In cycles a sample. Noise is shaped away from the first 16, and into the last half.
_FREQUENCIES, _LOW = np.arange(1, _LAGS // 2 + 1) / _LAGS, 16
# Chance stays above this density, for a signal of power 1. The signs of a few pure tones do not,
# but their floor is flat.
_NEGATIVE, _RISE = -0.05, 5
_STRETCH, _SELDOM = 16, 7


def is_noise_shaped(capture: Capture) -> Array:
    """Whether most low frequencies hold less power than any normal signal's signs have there.

    The arcsine law then gives a spectrum that is negative. It holds for constant thresholds only.
    """
    samples = capture.shape[1]
    if capture.levels > 2 or samples < _FEWEST or capture.threshold_shape[1] > 1:
        return xp.asarray(False)
    start, count = max(samples - _MOST, 0) // 2, min(samples, _MOST)
    piece = capture.read(slice(1) if capture.is_pooled else ALL, slice(start, start + count))
    codes, lags = piece.codes[0, 0], np.arange(_LAGS)
    signs = (codes == 2).astype(np.float32) - (codes == 1).astype(np.float32)
    sums = xp.fft.irfft(abs(xp.fft.rfft(signs, 2 * count)) ** 2)[:_LAGS]
    correlations = sums / (count - lags).astype(np.float32)
    taper = np.where(lags > 0, 1 + np.cos(np.pi * lags / _LAGS), 1)
    waves: Any = (taper * np.cos(2 * np.pi * _FREQUENCIES[:, None] * lags)).astype(np.float32)
    own, of_signal = dot(waves, correlations), dot(waves[:_LOW], xp.sin(math.pi / 2 * correlations))
    is_below_floor = (_RISE * own[:_LOW, None] < own[None, _LAGS // 4 :]).sum(1) > _LAGS // 8
    is_shaped = (is_below_floor & (of_signal < _NEGATIVE)).sum() > _LOW // 2
    if count < _MOST // 2:
        return is_shaped
    # A first-order loop's idle tones fill most low frequencies if its input is quiet.
    gaps = is_below_floor & (of_signal < xp.minimum(-own[:_LOW], _NEGATIVE / 5))
    is_faintly_shaped = (gaps.sum() > 1) & (is_below_floor.sum() > _LOW // 2)
    return is_shaped | (is_faintly_shaped & _repeats_one_sign(signs))


def _repeats_one_sign(signs: Array) -> Array:
    """Whether short stretches seldom repeat both signs; that loop repeats only its input's."""
    repeats = (signs[1:] + signs[:-1])[: (len(signs) - 1) // _STRETCH * _STRETCH]
    ups, downs = ((side * repeats > 0).reshape(-1, _STRETCH).any(1) for side in (1, -1))
    return _SELDOM * (ups & downs).sum() < (ups | downs).sum()
