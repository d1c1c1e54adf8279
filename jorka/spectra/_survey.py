"""A first pass over a capture: its faults, its kind, and where its thresholds lie."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jorka._inputs.levels import Levels
from jorka._inputs.packed import PackedBits
from jorka._inputs.pieces import release_pages, slices, with_progress
from jorka._jax.host import uses_numpy, xp
from jorka._numerics.arithmetic import norms, reciprocal
from jorka._systems.faults import Fault, first_fault, joined, raise_if_concrete, review, traits_of
from jorka.spectra._capture import ALL, Capture
from jorka.spectra._shaped import is_noise_shaped


class Survey(NamedTuple):
    """The thresholds of each channel, with any known cuts added to them."""

    centres: Array
    # Their standard deviations, and the means of the dither alone.
    units: Array
    dither_centres: Array
    # The known cuts, as (cuts, channels), less their mean and in those units.
    cuts: Array
    fault: Array
    is_noise_shaped: Array

    def dither(self, thresholds: Array) -> Array:
        """Those of a piece, less their mean and in the channels' units."""
        centred = thresholds - self.dither_centres[:, None, None]
        return (centred * reciprocal(self.units)[:, None, None]).astype(self.cuts.dtype)


def survey_of(capture: Capture) -> Survey:
    stats = [_spread(capture, *span) for span in _spans(capture, capture.threshold_shape)]
    counts, means, spreads, lows, highs, is_bad = (xp.stack(p, 1) for p in zip(*stats, strict=True))
    shares = counts * reciprocal(counts.sum(1, keepdims=True))
    # Thresholds that are all the same must have no spread at all.
    is_constant = lows.min(1) == highs.max(1)
    centres = xp.where(is_constant, highs.max(1), (shares * means).sum(1))
    spreads = norms(xp.sqrt(shares) * xp.hypot(spreads, means - centres[:, None]), 1)

    known = np.zeros(capture.levels - 1) if capture.cuts is None else capture.cuts
    cuts = xp.asarray(known, centres.dtype)[:, None]
    middle = cuts.mean(0, keepdims=True)
    units = xp.hypot(xp.where(is_constant, 0, spreads), norms(cuts - middle, 0) / len(cuts) ** 0.5)
    cuts = ((cuts - middle) * reciprocal(units)[None]).astype(capture.dtype)
    faults = _faults_of_signs(capture) | {Fault.THRESHOLDS: is_bad.any()}
    raise_if_concrete(fault := first_fault(faults))
    return Survey(centres + middle[0], units, centres, cuts, fault, is_noise_shaped(capture))


def _spans(capture: Capture, shape: tuple[int, int]) -> Any:
    """Slices of the records and of time, which cover an array of this shape."""
    if not uses_numpy():
        return [(ALL, ALL)]
    rows, samples = shape if capture.has_every_threshold else capture.shape
    if capture.is_pooled and rows > samples:
        spans = [(part, ALL) for part in slices(rows, samples)]
    else:
        spans = [(ALL, part) for part in slices(samples, capture.shape[0])]
    return with_progress(spans, capture.shows_progress)


def _spread(capture: Capture, records: slice, times: slice) -> tuple[Array, ...]:
    """For each channel: its thresholds' count, mean, spread and range, and whether one is bad."""
    values, unknown = capture.thresholds_at(records, times)
    present, is_bad = xp.ones((1, 1, 1), bool), xp.zeros(len(values), bool)
    if not capture.has_every_threshold:
        signs, lost = capture.stored(records, times)
        is_above = (
            capture.signs.numbers(signs) if isinstance(capture.signs, Levels) else signs
        ) > 0
        for gap in lost, unknown:
            present = present if gap is None else present & ~gap
        is_bad = (present & ~(xp.where(is_above, values, -values) < np.inf)).any((1, 2))
        present = present & xp.isfinite(values)
    values, present = (p.reshape(len(p), -1) for p in xp.broadcast_arrays(values, present))
    count = present.sum(1).astype(values.dtype)
    high = values.max(1, where=present, initial=-np.inf)
    low = values.min(1, where=present, initial=np.inf)
    mean = (xp.where(present, values, 0) * reciprocal(count)[:, None]).sum(1)
    spread = norms(xp.where(present, values - mean[:, None], 0), 1) * reciprocal(count) ** 0.5
    release_pages(capture)
    return count, mean, spread, low, high, is_bad


def _faults_of_signs(capture: Capture) -> dict[Fault, Any]:
    if isinstance(capture.signs, Levels):
        return {Fault.NOT_SIGNS: ~capture.signs.valid}
    if isinstance(capture.signs, PackedBits) or capture.signs.dtype == bool:
        return {}
    masks = []
    for span in _spans(capture, capture.shape):
        signs, lost = capture.stored(*span)
        masks.append(joined(traits_of(signs if lost is None else xp.where(lost, 1, signs))))
        release_pages(capture)
    return review(xp.stack(masks))[0]
