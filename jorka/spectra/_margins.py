"""Each channel alone: an ordered probit fit of its mean or its cuts, and of its gain."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.control import repeat_while
from jorka._jax.host import with_numpy, xp
from jorka._numerics import small
from jorka._numerics.arithmetic import reciprocal, root
from jorka._numerics.significance import SIGNIFICANT
from jorka.spectra._capture import Capture
from jorka.spectra._cells import REACH, Cells, Quantiser, quantiser_of
from jorka.spectra._counted import Counted, can_count
from jorka.spectra._errors import standard_errors
from jorka.spectra._listed import Listed
from jorka.spectra._survey import Survey
from jorka.spectra._tiles import Pairs

MOST_STEPS = 40
# A fit has settled once it moves by under this many standard errors.
SETTLED = 0.02

Blocks = Counted | Listed
_inverses = with_numpy(np.linalg.inv)(small.inverses)


class _Fit(NamedTuple):
    values: Array
    deviations: Array
    covariances: Array
    move: Array
    steps: Array


class Margins(NamedTuple):
    quantiser: Quantiser
    table: Cells
    # As (parameters, channels); and each block's share of their errors.
    values: Array
    deviations: Array
    # As (parameters, parameters, channels), if the samples were independent.
    covariances: Array
    # The standard deviations, where the thresholds fix them; and the shares of their logs' errors.
    sizes: Array
    has_size: Array
    log_sizes: Array
    # Whether each channel takes two levels or more, and has the size that its thresholds promise.
    varies: Array
    is_fixed: Array
    has_settled: Array


def blocks_of(capture: Capture, survey: Survey, pairs: Pairs) -> Blocks:
    return (Counted if can_count(capture) else Listed)(capture, survey, pairs)


def fit_margins(capture: Capture, survey: Survey, blocks: Blocks) -> Margins:
    quantiser = quantiser_of(survey.cuts, blocks.histogram, capture.cuts is None)
    table = quantiser.table(blocks.histogram)
    fit = _maximum(blocks, table, quantiser.start)

    # One constant threshold cannot tell a mean from a size, and the mean is then taken as zero.
    is_single, centres = survey.units == 0, survey.centres
    units = xp.where(is_single, abs(centres), survey.units).astype(capture.dtype)
    side = -xp.sign(centres).astype(capture.dtype)
    gains = xp.where(is_single, side * fit.values[0], fit.values[-1])
    of_mean, of_gain = fit.deviations[:, :, 0], fit.deviations[:, :, -1]
    deviations = xp.where(is_single[None, None], side[None, None] * of_mean, of_gain)
    errors = xp.maximum(
        standard_errors(deviations), xp.where(is_single, 0, root(fit.covariances[-1, -1]))
    )
    occupied = (blocks.histogram > 0).sum(0)
    # Empty outer levels bound the size from above only, though by up to REACH standard errors.
    needed = xp.where((occupied == 2) & (capture.levels > 2), REACH + 1, SIGNIFICANT)
    varies = occupied > 1
    has_size = varies & (gains > needed * errors)
    is_promised = (units > 0) & (capture.cuts is not None)
    return Margins(
        quantiser,
        table,
        fit.values,
        fit.deviations,
        fit.covariances,
        units * reciprocal(gains),
        has_size & is_promised,
        -deviations * reciprocal(gains)[None, None],
        varies,
        varies & (has_size | ~is_promised),
        fit.move <= SETTLED,
    )


def _maximum(blocks: Blocks, table: Cells, start: Array) -> _Fit:
    """By Newton's method."""
    identity, eps = xp.eye(len(start), dtype=start.dtype), np.finfo(start.dtype).eps

    def widths(values: Array) -> Array:
        return ((table.slopes[:, -1] - table.slopes[:, 0]) * values[:, None]).sum(0)

    def step(last: _Fit) -> _Fit:
        scores, information = blocks.of_channels(table, last.values)
        # A Cauchy prior keeps the fit finite where the thresholds separate the levels.
        ridge = 1 / (1 + (last.values**2).sum(0))
        inverse = _inverses(information.transpose(2, 0, 1) + ridge[:, None, None] * identity[None])
        scores = scores - (ridge[None] * last.values / np.prod(blocks.shape).item())[None, None]
        deviations = (inverse.transpose(1, 2, 0)[None, None] * scores[:, :, None]).sum(3)
        change = deviations.sum((0, 1))
        # A long capture's error bars can be finer than the floats.
        counts = abs(change) > 16 * eps * (1 + abs(last.values))
        move = xp.sqrt(abs(xp.where(counts, change * scores.sum((0, 1)), 0).sum(0)).max())
        # No cell may close.
        is_closed = (table.signs[0] * table.signs[-1]) < 0
        lost = xp.where(is_closed, -widths(change) * reciprocal(widths(last.values)), 0).max(0)
        values = last.values + change / xp.maximum(lost / 0.75, 1)[None]
        return _Fit(values, deviations, inverse.transpose(1, 2, 0), move, last.steps + 1)

    blank = xp.zeros((*blocks.shape, *start.shape), start.dtype)
    first = _Fit(
        start, blank, start[:, None] * start[None], xp.full((), np.inf, start.dtype), xp.int32(0)
    )
    return repeat_while(lambda m: (m.move > SETTLED) & (m.steps < MOST_STEPS), step, first)
