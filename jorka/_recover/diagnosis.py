"""Tests on a fit: is there a signal, is its size fixed, and does the result fit the bits?"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._factors import Belief, resolution
from jorka._jax import xp
from jorka._numerics import SIGNIFICANT, average, chi_square_limit, only, reciprocal, root, totals
from jorka._recover.fit import Fit
from jorka._recover.frame import Frame, pattern_of
from jorka._recover.model import Model
from jorka._systems.system import System, row_count

# A size is free if its logarithm has a standard error over 1/2.
_LEAST_INFORMATION = 4
# Residuals of this many times their expected square would make the error bars half as wide as due.
_MISFIT = 4


class Size(NamedTuple):
    is_free: Array
    # One standard error of the learned noise stretches the signal by this share, about the centre.
    stretch: Array


def _total_variance(rows: Belief, noise: Array) -> Array:
    return rows.cavity.variance + noise + resolution(noise.dtype)


def shows_signal(fit: Fit, system: System, model: Model) -> Array:
    """Whether ditherless signs agree with predictions made without them, by more than chance.

    For noise, the score statistic ``T`` of ``d`` unknowns is chi-square, and leaving each bit out
    of its own prediction makes their correlation ``(T - d) / sqrt(T)``.
    """
    dtype, rows, kept = system.A.dtype, fit.rows[0], system._kept
    d = xp.asarray(xp.minimum(row_count(system), system.A.shape[1]), dtype)
    if system.bits is None:
        signs = xp.isfinite(system.lower).astype(dtype) - xp.isfinite(system.upper).astype(dtype)
    else:
        signs = xp.where(xp.isfinite(system.bits.thresholds), system.bits.signs, 0).sum(0, dtype)
    predictions = xp.tanh(rows.cavity.mean / xp.sqrt(_total_variance(rows, fit.noise.variance)))
    if model.offset:
        signs, predictions = (only(kept, v - average(v, kept)) for v in (signs, predictions))
    agreement, square = totals(signs * predictions, xp.square(signs * predictions))
    limit = d * chi_square_limit(d)
    return agreement > (limit - d) / limit**0.5 * xp.sqrt(square)


def contradicts_noise(rows: Belief, noise: Array) -> Array:
    """Whether the residuals are significantly larger than the stated noise allows."""
    total, tilted = _total_variance(rows, noise), rows.tilted
    surprise, expected = totals(tilted.score**2 * total, abs(tilted.curvature) * total)
    freedom = xp.maximum(expected, 1)
    return surprise > _MISFIT * freedom * chi_square_limit(freedom)


def is_worse_than_start(values: Array, frame: Frame, system: System, model: Model) -> Array:
    """Whether significantly more rows lost than gained, from the prior's measurements to these.

    A row with one bound says only on which side they lie; one with two, how far away. Counting
    rows needs no noise level, which a wild result would inflate to suit itself.
    """
    lower, upper = frame.bounds(system.lower), frame.bounds(system.upper)
    is_open = ~(xp.isfinite(system.lower) & xp.isfinite(system.upper))

    def loss(values: Array) -> Array:
        beyond = xp.maximum(lower - values, values - upper)
        return xp.where(is_open, xp.sign(beyond), xp.maximum(beyond, 0))

    lost = xp.sign(loss(values) - loss(frame.expected))
    # A flipped bit can put a crossed interval anywhere.
    lost = xp.where(lower > upper, 0, lost) if model.robust else lost
    # Wide cells around the start favour it, even over values that are on the right side more often.
    ends = [xp.sign(lower - v) + xp.sign(v - upper) for v in (values, frame.expected)]
    net, count, of_ends, square = totals(lost, abs(lost), (change := ends[0] - ends[1]), change**2)
    return (net > SIGNIFICANT * xp.sqrt(count)) & (of_ends > -SIGNIFICANT * xp.sqrt(square))


def size_of(fit: Fit, values: Array, frame: Frame, system: System, model: Model) -> Size:
    """What the bits say of the size of a signal whose measurements are ``values``.

    Stretching ``x`` about a point ``u``, and the noise with it, changes no bit whose threshold
    is ``A u``. So the size rests on the part of the thresholds that no ``u`` fits, on intervals
    with two ends, and on a stated noise.
    """
    lower, upper = frame.bounds(system.lower), frame.bounds(system.upper)
    has_lower, has_upper = system.lower > -np.inf, system.upper < np.inf
    rows, noise = fit.rows[0], fit.noise.variance
    is_learned = model.noise_std is None and model.law is None
    used, weights = (has_lower | has_upper).astype(values.dtype), rows.site_precision()
    nearer = used * xp.where(abs(values - lower) < abs(values - upper), lower, upper)
    closed = has_lower & has_upper & (system.bits is None or lower != upper)
    absorbed, curvature = frame.absorbed, abs(rows.tilted.curvature)
    if frame.setting.method == "factors":
        # Two factors can always make a term for each row and column.
        absorbed = pattern_of(frame, model.shape).additive_fit(nearer, weights)
    thresholds, values = nearer - absorbed, values - absorbed
    along, square, closed_rows, from_ends, from_noise, weight, noisy = totals(
        weights * thresholds * values,
        weights * values**2,
        closed.astype(values.dtype),
        xp.where(closed, curvature * nearer**2, 0),
        curvature * noise * (noise / _total_variance(rows, noise)),
        curvature * (rows.cavity.variance + noise),
        curvature * noise,
    )
    # The thresholds that matter most lie near the signal, and draw u this far towards it.
    drawn = along * reciprocal(square)
    information, reach, extent = totals(
        weights * xp.square(thresholds - drawn * values),
        used * xp.square(thresholds - drawn * values),
        used * (xp.square((1 - drawn) * values) + rows.cavity.variance + noise),
    )
    information += from_ends + fit.noise.size_information + (0 if is_learned else from_noise)
    is_given = model.prior._scale().is_fixed | frame.setting.direction_only
    # A few bits that fence the signal in carry little information, yet lie all around it.
    is_free = (information < _LEAST_INFORMATION) & (extent > 10 * reach)
    is_free &= closed_rows < row_count(system) / 2
    share = xp.where(is_given | (not is_learned), 0, noisy * reciprocal(weight))
    return Size(
        is_free & xp.logical_not(is_given),
        (1 - drawn) * root(share / xp.maximum(information, 1e-6)),
    )
