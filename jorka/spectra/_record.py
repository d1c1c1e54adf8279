"""What the bits of one record say of its signal, in units of the noise."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.host import as_python, xp
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import dot, norm, reciprocal, totals
from jorka._numerics.significance import SIGNIFICANT
from jorka._numerics.truncated_normal import half_open_normal, truncated_normal
from jorka.spectra._capture import Capture, Piece
from jorka.spectra._cells import REACH, Cells, placed, quantiser_of
from jorka.spectra._survey import Survey
from jorka.spectra._times import Times

# Stands in for infinity, so that a cell's derivative is a number.
_OPEN = 1e8
# A cell has no mass to speak of further than this from its mean.
_REACH = 6


class Terms(NamedTuple):
    # For each value: its log likelihood, and the slope and curvature of that in the signal.
    logs: Array
    score: Array
    curvature: Array
    # For the gain and any cuts: their scores; the information that each shares with each value;
    # and their own.
    of_scales: Array
    mixed: Array
    information: Array


class Record(PyTree):
    """Each noisy value lies in each of its cells, ``(k, n)`` or I then Q as ``(k, 2 n)``."""

    times: Times
    is_dithered: Array
    # Where a fit of the cuts starts; empty if they are known.
    first_cuts: Array
    parts: int = static()

    def terms(self, gain: Array, cuts: Array, signal: Array) -> Terms:
        raise NotImplementedError


class KnownCuts(Record):
    lower: Array
    upper: Array
    # Whether every cell is known to be open on one side, which is less work.
    is_half_open: bool = static()

    def terms(self, gain: Array, cuts: Array, signal: Array) -> Terms:
        *each, in_gain, mixed, bend = _of_cells(self, gain, signal)
        in_gain, bend = totals(in_gain, bend)
        return Terms(each[0], each[1], each[2], in_gain[None], -mixed[None], -bend[None, None])


def _of_cells(record: KnownCuts, gain: Array, signal: Array) -> tuple[Array, ...]:
    """Each value's log likelihood; its slope and curvature in the signal; and its slope, its
    score's slope and its second derivative in the gain."""
    lower, upper = (gain * end - signal[None] for end in (record.lower, record.upper))
    if record.is_half_open:
        logs, mean, _, shrinkage = half_open_normal(lower, upper)
    else:
        width = gain * (record.upper - record.lower)
        logs, mean, _, shrinkage = truncated_normal(lower, upper, width)
    below, above = xp.maximum(lower - mean, -_REACH), xp.minimum(upper - mean, _REACH)
    # The fall of (x - mean)**k times the density across a cell is -shrinkage for k = 1. The next
    # two follow, since (x - lower) (x - upper) is 0 at both ends.
    second = -(below + above) * shrinkage - below * above * mean
    third = (below + above) * second + below * above * shrinkage
    value = mean + signal[None]
    mixed = value * shrinkage - second
    bend = (value + mean) * second + third - value * mixed - shrinkage**2
    in_gain = (shrinkage - mean * value) / gain, mixed / gain, bend / gain**2
    return tuple(part.sum(0) for part in (logs, mean, shrinkage, *in_gain))


class LearnedCuts(Record):
    cells: Cells

    def terms(self, gain: Array, cuts: Array, signal: Array) -> Terms:
        cells = placed(self.cells, xp.append(gain, cuts)[:, None, None], signal[None])
        ratios, slopes = cells.densities / cells.chances[None], cells.slopes
        scores, score, bent = (slopes * ratios[None]).sum(1), -ratios.sum(0), cells.edges * ratios
        mixed = scores * score[None] - (slopes * bent[None]).sum(1)
        left, right = (
            xp.concatenate([scores[:, None], part], 1).reshape(len(scores), -1)
            for part in (slopes, slopes * bent[None])
        )
        logs, curvature = xp.log(cells.chances) - REACH * abs(cells.moved), score**2 + bent.sum(0)
        each = logs.sum(0), score.sum(0), curvature.sum(0)
        return Terms(*each, scores.sum((1, 2)), mixed.sum(1), dot(left, right.T))


class Units(NamedTuple):
    """A value in the record is the user's, less the origin of its part, over the unit."""

    unit: Array
    origins: Array
    is_shifted: Array
    # Whether an offset can be told from the size, and from the cuts.
    shows_offset: Array | bool


def record_of(
    capture: Capture, piece: Piece, survey: Survey, times: Times, may_shift: bool
) -> tuple[Record, Units, Array]:
    """And whether each of a sample's comparisons must be taken on its own."""
    parts, dtype, samples = capture.parts, capture.dtype, piece.codes[0].size
    codes = piece.codes * (survey.fault == 0).astype(piece.codes.dtype)
    spread, centre = (norm(part) / parts**0.5 for part in (survey.units, survey.centres))
    is_shifted = may_shift & (spread > 0) & (centre > SIGNIFICANT / samples**0.5 * spread)
    unit = xp.where(is_shifted, spread, xp.hypot(spread, centre))
    units = Units(
        unit.astype(dtype),
        xp.where(is_shifted, survey.centres, 0),
        is_shifted,
        (spread > 0) | (unit == 0),
    )
    if capture.cuts is None and capture.levels > 2:
        units = units._replace(is_shifted=xp.asarray(False), shows_offset=xp.asarray(False))
        record = _with_learned_cuts(Piece(codes, piece.thresholds), survey, times, spread)
        return record, units, xp.asarray(capture.records > 1)

    dither = piece.thresholds - units.origins[:, None, None]
    cuts = xp.asarray((0.0,) if capture.cuts is None else capture.cuts, dither.dtype)
    ends = []
    for pad, side in ((2, 0), -np.inf), ((1, 1), np.inf):
        end = xp.pad(cuts, pad, constant_values=side)[codes] + dither
        end = xp.clip(end / xp.where(unit > 0, unit, 1), -_OPEN, _OPEN)
        ends.append(xp.concatenate(list(end.astype(dtype)), 1))
    tight = ends[0].max(0, keepdims=True), ends[1].min(0, keepdims=True)
    # Only noise that each comparison draws anew can make an interval cross, or close it.
    crossed = capture.records > 1 and (tight[0] >= tight[1]).any()
    if (is_known := as_python(crossed)) is not False:
        padding = (0, capture.records - 1), (0, 0)
        tight = tuple(
            xp.where(crossed, own, xp.pad(shared, padding, constant_values=side))
            for own, shared, side in zip(ends, tight, (-_OPEN, _OPEN), strict=True)
        )
    is_half_open = capture.levels == 2 and (capture.records == 1 or is_known is True)
    record = KnownCuts(times, unit > 0, xp.zeros(0, dtype), parts, *tight, is_half_open)
    return record, units, xp.asarray(crossed)


def _with_learned_cuts(piece: Piece, survey: Survey, times: Times, spread: Array) -> Record:
    """I and Q have their own cuts, and share the gain."""
    parts, dtype, codes = len(piece.codes), survey.cuts.dtype, piece.codes
    histogram = xp.stack([(codes == k + 1).sum((1, 2)) for k in range(len(survey.cuts) + 1)])
    quantiser = quantiser_of(survey.cuts, histogram, True)
    dither = (
        survey.dither(piece.thresholds)
        * (survey.units * reciprocal(spread)).astype(dtype)[:, None, None]
    )
    signs, slopes = quantiser.table(histogram).at(codes).dithered(dither)
    own = xp.eye(parts, dtype=dtype)[:, None, None, :, None, None]
    slopes = xp.concatenate([slopes[-1:], (own * slopes[None, :-1]).reshape(-1, *signs.shape)])
    cells = (
        part.swapaxes(-3, -2).reshape(*part.shape[:-3], codes.shape[1], -1)
        for part in (signs, slopes)
    )
    return LearnedCuts(times, spread > 0, quantiser.start[:-1].T.ravel(), parts, Cells(*cells))
