"""The highest peak of a periodogram, and the aliases that uneven times give it.

If bursts leave too many frequencies to search, the bursts' own spectra show roughly where the peak
is. The search then zooms in there, and at zero.
"""

import math

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._numerics.arithmetic import reciprocal
from jorka.spectra._times import TICKS, Times

# An alias that fits worse by this much log likelihood is ruled out, at about the usual test level.
_DECISIVE = 6
# The bins on either side of a tone in which its aliases are sought.
_NEAR = 2**13


def highest_peak(residual: Array, floor: Array, times: Times, parts: int) -> Array:
    """Its frequency in ticks. Of aliases that fit as well, it is one in the lowest band."""
    centres = [xp.int32(0)]
    if times.bursts is not None:
        centres.append(_rough_peak(residual, floor, times, parts))
    views = [_zoomed(residual, times, centre) for centre in centres]
    ticks, power = (xp.concatenate(part) for part in zip(*views, strict=True))
    heights = xp.where(_is_sought(ticks, times, parts), power / floor[times.bin_of(ticks)], -1)
    best = heights.argmax()
    if times.is_even:
        return ticks[best]
    cycles, margin = abs(ticks.astype(power.dtype)) / TICKS, _DECISIVE * (abs(residual) ** 2).sum()
    is_as_good = heights > xp.maximum(0.8 * heights[best], heights[best] - margin)
    cycles = xp.where(is_as_good & (2 * cycles * times.span <= len(residual)), cycles, np.inf)
    return ticks[xp.where(cycles.min() < np.inf, cycles.argmin(), best)]


def alias_errors(cycles: Array, strengths: Array, times: Times) -> Array:
    """How far each tone may be from its true frequency, through aliases that fit nearly as well.

    ``strengths`` are the tones' log likelihoods. The lowest alias is the right one by convention.
    """
    if times.is_even:
        return xp.zeros_like(cycles)
    ticks, power = _zoomed(xp.ones_like(times.fractions), times, xp.int32(0))
    near = np.arange(-(reach := min(_NEAR, times.bins // 2)), reach)
    gaps, likeness = ticks[near].astype(cycles.dtype) / TICKS, power[near] / len(times.slots) ** 2
    aliases, losses = cycles[:, None] + gaps[None], strengths[:, None] * (1 - likeness[None])
    counts = (likeness > 0.5)[None] & (abs(aliases) <= times.band)
    weights = xp.where(counts, xp.exp(-xp.maximum(losses, 0)), 0)
    has_lower = (counts & (losses < _DECISIVE) & (abs(aliases) < abs(cycles)[:, None])).any(1)
    variances = (weights * gaps[None] ** 2).sum(1) * reciprocal(weights.sum(1))
    return xp.where(
        has_lower | (2 * abs(cycles) * times.span > len(times.slots)), xp.sqrt(variances), 0
    )


def _is_sought(ticks: Array, times: Times, parts: int) -> Array:
    is_inside = abs(ticks.astype(times.band.dtype)) <= times.band * TICKS
    # At either end a real tone is its own mirror image, and could not move away.
    return is_inside & (ticks > 0) if parts == 1 else is_inside


def _ticks(times: Times, halvings: Array) -> Array:
    """The frequency of each bin."""
    bins = xp.roll(xp.arange(times.bins, dtype=np.int32) - times.bins // 2, times.bins // 2)
    return bins << 33 - times.bins.bit_length() - halvings


def _zoomed(values: Array, times: Times, centre: Array) -> tuple[Array, Array]:
    """Frequencies around ``centre``, and the power at each; with uneven times, only at peaks."""
    halvings = xp.int32(0) if times.bursts is None else times.bursts.halvings
    if times.bursts is not None:
        dtype = np.result_type(values.dtype, np.complex64)
        turns = times.cycles(centre[None])[0].astype(dtype)
        values = values.astype(dtype) * xp.exp(-2j * math.pi * turns)
    power = times.periodogram(values, times.slots >> halvings)
    if not times.is_even:
        # Aliases differ by less than a peak loses between two bins, so each gets a parabola.
        before, after = xp.roll(power, 1), xp.roll(power, -1)
        top = power + (after - before) * (
            (after - before) * reciprocal(8 * (2 * power - before - after))
        )
        power = xp.where((power >= before) & (power >= after), top, 0)
    return centre + _ticks(times, halvings), power


def _rough_peak(residual: Array, floor: Array, times: Times, parts: int) -> Array:
    """From the lags within the bursts, which shortening the gaps has left as they were."""
    assert times.bursts is not None
    lags = xp.fft.rfft(times.periodogram(residual))
    taper = xp.maximum(
        1 - xp.arange(len(lags), dtype=floor.dtype) / times.bursts.gap.astype(floor.dtype), 0
    )
    ticks, power = _ticks(times, xp.int32(0)), xp.fft.irfft(lags * taper.astype(lags.dtype))
    return ticks[xp.where(_is_sought(ticks, times, parts), power / floor, -np.inf).argmax()]
