"""The one source of a status: tests of a result against the data, whichever method found it."""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import Belief, Noise, resolution
from jorka._inputs.link import LEAST_CHANCE, log_chances_at
from jorka._jax import constant, jit_on_any_mesh, xp
from jorka._likelihoods.knots import Counts
from jorka._numerics import (
    LEVEL,
    SIGNIFICANT,
    average,
    chi_square_limit,
    costly_total,
    only,
    totals,
)
from jorka._recover.frame import Frame
from jorka._recover.model import Model
from jorka._status import Status
from jorka._systems.system import System, row_count

# Residuals of this many times their expected square would make the error bars half as wide as due.
_MISFIT = 4
# Exact data need only be met to this variance: three digits of a measurement.
_CLOSE_ENOUGH = 1e-6
# With this slope, the logistic law is within 0.01 of the normal one.
_LOGISTIC_SLOPE = 1.7


class Fault(enum.IntEnum):
    """Why a result cannot be taken as it is. The first that holds is reported."""

    INVALID = 0
    NO_DATA = enum.auto()
    SIGNS_ALIKE = enum.auto()
    BLOWN_UP = enum.auto()
    NO_SIGNAL = enum.auto()
    AMBIGUOUS = enum.auto()
    FREE_SIZE = enum.auto()
    CONTRADICTION = enum.auto()
    RANK_LIMIT = enum.auto()
    UNSETTLED = enum.auto()
    MISFIT = enum.auto()
    NONE = enum.auto()


STATUSES = dict.fromkeys(Fault, Status.UNBOUNDED) | {
    Fault.INVALID: Status.INVALID_INPUT,
    Fault.BLOWN_UP: Status.DIVERGED,
    Fault.CONTRADICTION: Status.INFEASIBLE,
    **dict.fromkeys((Fault.RANK_LIMIT, Fault.UNSETTLED, Fault.MISFIT), Status.MAX_STEPS),
    Fault.NONE: Status.CONVERGED,
}
_CODES = np.array(list(STATUSES.values()), np.int32)


class Claim(NamedTuple):
    """What a result says of the measurements, in the frame's units."""

    # Those of the estimate itself, by a product with the user's A.
    values: Array
    # Each as the other measurements predict it, and as it is known with its own bits.
    rows: Belief
    noise: Noise
    # The last iteration's, relative to the tolerance.
    change: Array


def certify(
    claim: Claim,
    frame: Frame,
    system: System,
    model: Model,
    per_bit: Array | bool,
    known: dict[Fault, Any],
) -> Array:
    """The first fault that the tests find, or that is ``known`` to the caller."""
    claim, frame, system, model = constant((claim, frame, system, model))
    lower, upper, scale = system.lower, system.upper, model.prior._scale()
    flags = lower > -np.inf, upper < np.inf, lower > upper, system.row_norms > 0
    lowers, uppers, crossed, rows = (n > 0 for n in totals(*(f.astype(lower.dtype) for f in flags)))
    if model.law is None:
        is_wild, misfits = _against_bounds(claim, frame, system, model, per_bit)
        contradicted = crossed & xp.logical_not(per_bit | model.robust)
    else:
        is_wild, (contradicted, misfits) = xp.asarray(False), _against_link(claim, frame, model)
    if model.noise_std is not None or model.law is not None:
        contradicted = contradicted | _contradicts_noise(claim)
    direction_only = frame.setting.direction_only
    found = {
        Fault.INVALID: ~model.is_valid(system),
        Fault.NO_DATA: ~rows,
        Fault.SIGNS_ALIKE: ~((lowers & uppers) | scale.is_fixed | direction_only),
        Fault.BLOWN_UP: ~xp.isfinite(claim.change) | (is_wild & ~contradicted),
        Fault.CONTRADICTION: contradicted,
        Fault.UNSETTLED: ~(claim.change <= 1),
        Fault.MISFIT: misfits,
    }
    if system.ditherless is not None:
        # In real units, a prior that learns nothing from the bits is honest without a signal.
        is_tested = direction_only | xp.logical_not(scale.is_fixed | scale.is_flat)
        shows_signal = _shows_signal(claim, system, model)
        found[Fault.NO_SIGNAL] = system.ditherless & is_tested & ~shows_signal
    first: Any = np.int32(Fault.NONE)
    for fault, holds in (*found.items(), *known.items()):
        first = xp.where(holds, xp.minimum(first, np.int32(fault)), first)
    return first


def status_for(fault: Array) -> Array:
    return xp.asarray(_CODES)[fault]


def _predicted_variance(claim: Claim) -> Array:
    return claim.rows.cavity.variance + claim.noise.total + resolution(claim.values.dtype)


def _misfits(away: Array, variance: Array, frame: Frame) -> Array:
    n, rounding = frame.setting.A.count, _CLOSE_ENOUGH + 4 * frame.rounding
    return ~(totals(away**2 / (variance + rounding))[0] <= _MISFIT * n * chi_square_limit(n))


def _against_bounds(
    claim: Claim, frame: Frame, system: System, model: Model, per_bit: Array | bool
) -> tuple[Array, Array]:
    """Whether it explains the bounds worse than the prior did; and whether it misses them."""
    lower, upper, noise = frame.bounds(system.lower), frame.bounds(system.upper), claim.noise
    lower, upper = xp.minimum(lower, upper), xp.maximum(lower, upper)
    suspects = 0 * lower if noise.corrupt is None else noise.corrupt
    away = xp.where(suspects > 0.5, 0, claim.values - xp.clip(claim.values, lower, upper))
    # A bound is set by the farthest of a measurement's noisy comparisons.
    extremes = xp.where(per_bit, 1 + 2 * math.log(system.sequences), 1).astype(lower.dtype)
    misfits = _misfits(away, extremes * _predicted_variance(claim), frame)
    if model.prior._scale().is_flat:
        return xp.asarray(False), misfits

    # A wild result can inflate a learned noise to suit itself, but not the likelihood.
    before = frame.expected.variance + 1 + (noise.total - noise.variance)
    if model.noise_std is not None:
        # Under an overstated noise, error bars of that size are no sign of it.
        before += noise.variance + xp.minimum(claim.rows.tilted.variance, noise.variance)
    after = claim.rows.tilted.variance + noise.total + _CLOSE_ENOUGH
    width = xp.maximum(upper - lower, 1e-3 * xp.sqrt(after))

    def log_chance(mean: Array, variance: Array) -> Array:
        """That of each interval, to within a small factor. At the end of a wide one it is 1/2."""
        depth = xp.minimum(mean - lower, upper - mean) / xp.sqrt(variance)
        near_end = xp.log1p(xp.exp(-_LOGISTIC_SLOPE * xp.maximum(depth, 0)))
        narrowness = xp.log1p(2 * math.pi * variance / width**2)
        return -(xp.minimum(depth, 0) ** 2 + narrowness) / 2 - near_end

    ratios = log_chance(claim.values, after) - log_chance(frame.expected.mean, before)
    # Any row may be an outlier, which the result knows no better than the prior.
    outliers = xp.clip(average(suspects, system._kept), 0.01, 0.9)
    gains = xp.log(outliers + (1 - outliers) * xp.exp(xp.minimum(ratios, 30)))
    gain, square = costly_total(gains), costly_total(gains**2)
    return gain < -SIGNIFICANT * xp.sqrt(square) - 0.02 * row_count(system), misfits


def _against_link(claim: Claim, frame: Frame, model: Model) -> tuple[Array, Array]:
    """Whether the bits contradict the link; and whether the estimate misses their measurements."""
    assert model.law is not None
    counts, (mean, variance, *_) = model.law.counts, claim.rows.tilted
    counts = counts.replace(thresholds=frame.bounds(counts.thresholds))
    contradicted = _contradicts_link(counts, mean, xp.sqrt(variance), frame.measurement)
    variance = _predicted_variance(claim) + xp.square(model.law.knots.widths() / frame.measurement)
    return xp.asarray(contradicted), _misfits(claim.values - mean, variance, frame)


@jit_on_any_mesh(keep=16)
def _contradicts_link(counts: Counts, mean: Array, std: Array, unit: Array) -> Array:
    """Whether a coin predicts the bits better, or the link gives some of them no chance at all."""
    steps = jnp.asarray([-SIGNIFICANT, 0, SIGNIFICANT], mean.dtype)[:, None, None]
    u = (mean[None, None] + steps * std[None, None] - counts.thresholds[None]) * unit
    downs = counts.present - counts.ups
    logs = [log_chances_at(counts.link, u, is_up) for is_up in (True, False)]
    # The same weights have the mean and the variance of a normal law.
    weights = jnp.where(steps == 0, 1 - SIGNIFICANT**-2, SIGNIFICANT**-2 / 2)
    of_up, of_down = (jnp.log((weights * jnp.exp(part)).sum(0) + LEAST_CHANCE) for part in logs)
    is_out = [abs(part.max(0) - math.log(LEAST_CHANCE)) < 1e-3 for part in logs]
    terms = (
        counts.ups * of_up + downs * of_down,
        only(is_out[0], counts.ups),
        only(is_out[1], downs),
    )
    total, lost_ups, lost_downs, bits = totals(*(t.ravel() for t in (*terms, counts.present)))
    # A chance that rounds to 1 hides an outlier that should pull. One of 0 may be the model's own.
    is_lost = (lost_downs > 0) | (lost_ups > 2 + LEVEL * bits)
    return is_lost | (total < -math.log(2) * bits - SIGNIFICANT * jnp.sqrt(bits) / 2)


def _contradicts_noise(claim: Claim) -> Array:
    """Whether the predictions' errors are significantly larger than the stated noise allows."""
    total, tilted = _predicted_variance(claim), claim.rows.tilted
    surprise, expected = totals(tilted.score**2 * total, abs(tilted.curvature) * total)
    freedom = xp.maximum(expected, 1)
    return surprise > _MISFIT * freedom * chi_square_limit(freedom)


def _shows_signal(claim: Claim, system: System, model: Model) -> Array:
    """Whether ditherless signs agree with predictions made without them, by more than chance.

    For noise, the score statistic ``T`` of ``d`` unknowns is chi-square, and leaving each bit out
    of its own prediction makes their correlation ``(T - d) / sqrt(T)``.
    """
    dtype, kept = system.A.dtype, system._kept
    d = xp.asarray(xp.minimum(row_count(system), system.A.shape[1]), dtype)
    if system.bits is None:
        signs = xp.isfinite(system.lower).astype(dtype) - xp.isfinite(system.upper).astype(dtype)
    else:
        signs = xp.where(xp.isfinite(system.bits.thresholds), system.bits.signs, 0).sum(0, dtype)
    predictions = xp.tanh(claim.rows.cavity.mean / xp.sqrt(_predicted_variance(claim)))
    if model.offset:
        signs, predictions = (only(kept, v - average(v, kept)) for v in (signs, predictions))
    agreement, square = totals(signs * predictions, xp.square(signs * predictions))
    limit = d * chi_square_limit(d)
    return agreement > (limit - d) / limit**0.5 * xp.sqrt(square)
