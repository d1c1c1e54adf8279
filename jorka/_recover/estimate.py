"""The result of ``recover``, in the user's units and with an honest status."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jorka._factors import Belief, Findings, Gaussian, Noise
from jorka._inference.approximation import NormalApproximation
from jorka._inference.low_rank_approximation import LowRankApproximation
from jorka._jax import xp
from jorka._numerics import join_parts, reciprocal, root, totals
from jorka._recover import diagnosis
from jorka._recover.fit import Fit
from jorka._recover.frame import Frame
from jorka._recover.link import contradicts_link
from jorka._recover.model import Model, is_affordable
from jorka._recover.queries import Summary
from jorka._status import Status, result_text, status_of
from jorka._systems.system import System
from jorka.priors._low_rank import LowRank


class Estimate(NamedTuple):
    """The result of :func:`recover`. Under ``vmap`` each field gains the trials' axis.

    Attributes:
        x: The posterior mean.
        status: A :class:`Status`, as an integer array.
        std: Each entry's posterior standard deviation.
        noise_std: The noise on one comparison, of both kinds together; as given, or estimated.
        comparator_std: The part of it that is drawn anew for each bit.
        direction_only: True for ditherless data, unless ``unit_norm=False``. ``x`` then has unit
            norm, and ``std`` and the noise are relative to that.
        suspect: With ``robust=True``, which measurements more likely than not were hit by an
            impulse or hold a flipped bit; otherwise ``None``.
        steps: The iterations that led to ``x``.
    """

    x: Array
    status: Array
    std: Array
    noise_std: Array
    comparator_std: Array
    direction_only: Array
    suspect: Array | None
    steps: Array

    def __repr__(self) -> str:
        return result_text(self)


class Result(NamedTuple):
    estimate: Estimate
    summary: Summary | None


def conclude(
    fit: Fit, frame: Frame, system: System, model: Model, per_bit: Any, with_posterior: bool
) -> Result:
    setting, coordinates, (x, variance) = frame.setting, frame.coordinates, fit.signal
    prior, offset = fit.prior or model.prior, setting.number(0)
    if setting.method != "factors":
        own = jax.tree.map(lambda part: part[: coordinates.count], fit.unknowns)
        offset, (cavity, tilted) = coordinates.offset(fit.unknowns.tilted.mean), fit.rows[0]
        measurements = Belief(cavity, tilted._replace(mean=tilted.mean + offset))
        variance = prior._variance(Findings(fit.signal, measurements, own, fit.is_exact), setting)
    values = setting.A.matvec(x - coordinates.shift) - offset
    size = diagnosis.size_of(fit, values, frame, system, model)
    is_wild: Any = False
    if model.law is None:
        is_wild = diagnosis.is_worse_than_start(values, frame, system, model)
    status = _status(fit, frame, system, model, per_bit, size.is_free, is_wild)
    usable = (
        (status != Status.INVALID_INPUT.value)
        & (status != Status.DIVERGED.value)
        & xp.isfinite(fit.change)
    )

    stretch = size.stretch * (x - coordinates.change(frame.centre))
    signal = Gaussian(x + setting.origins, variance + stretch**2)
    shown, unit = signal, setting.unit
    if fit.across is not None:
        square, across = totals(x**2, variance * fit.across)
        # The signal is longer than its mean, and so is turned less by the same error.
        turned = variance * fit.across * root(square * reciprocal(square + across))
        shown = signal._replace(variance=xp.where(setting.direction_only, turned, signal.variance))
        unit = xp.where(setting.direction_only, reciprocal(root(square)), unit)
    units = unit, unit / setting.A.gain
    estimate = estimate_of(shown, fit.noise, units, system, model, per_bit, usable)
    direction_only = xp.asarray(setting.direction_only)
    estimate = estimate._replace(status=status, steps=fit.steps, direction_only=direction_only)
    if not with_posterior:
        return Result(estimate, None)

    approximation: Any
    if setting.method == "factors":
        left, right = fit.unknowns
        approximation = LowRankApproximation(left, right, signal.variance)
    else:
        beliefs, pooled = (*fit.rows, fit.unknowns), frame.terms.pooled
        approximation = NormalApproximation.of(frame.operators, coordinates, beliefs, pooled)
        if coordinates.basis is None:
            extra = xp.pad(xp.maximum(variance - fit.signal.variance, 0), (0, int(model.offset)))
            approximation = approximation.replace(extra=approximation.extra + extra)
    if (evidence := fit.local_evidence) is not None and system.bits is None:
        # Exact measurements have densities, which have units.
        exact = (system.lower == system.upper).sum(dtype=evidence.dtype)
        evidence = evidence - exact * xp.log(frame.measurement)
    of_offset = size.stretch * (offset - coordinates.offset(frame.centre))
    moments = xp.append(signal.mean, offset), xp.append(stretch, of_offset)
    given = approximation, *moments, *units, fit.noise, evidence, usable, direction_only, prior
    return Result(estimate, Summary(*given, model.shape, setting.parts, is_affordable(system.A)))


def estimate_of(
    signal: Gaussian,
    noise: Noise,
    units: tuple[Array, Array],
    system: System,
    model: Model,
    per_bit: Any,
    usable: Array,
) -> Estimate:
    """But for its status and steps. ``units`` take the signal, and the noise, to the user's."""
    x = xp.where(usable, signal.mean * units[0], 0)
    std = root(signal.variance.reshape(-1, system.unknowns).sum(0)) * units[0]
    levels = [root(variance) * units[1] for variance in noise[:2]]
    if model.noise_std is not None:
        given = xp.asarray(model.noise_std, std.dtype)
        levels = [given, xp.where(per_bit, given, 0)]
    std, *levels = (xp.where(usable, part, np.inf) for part in (std.reshape(model.shape), *levels))
    suspect = None
    if noise.corrupt is not None:
        suspect = usable & (noise.corrupt > 0.5).reshape(
            -1, len(system.lower) // system._channels
        ).any(0)
    x = (join_parts(x) if system._complex_signal else x).reshape(model.shape)
    unset = xp.zeros((), np.int32)
    return Estimate(x, unset, std, levels[0], levels[1], xp.zeros((), bool), suspect, unset)


def _status(
    fit: Fit,
    frame: Frame,
    system: System,
    model: Model,
    per_bit: Any,
    is_free: Array,
    is_wild: Array,
) -> Array:
    lower, upper, scale = system.lower, system.upper, model.prior._scale()
    flags = lower > -np.inf, upper < np.inf, lower > upper, system.row_norms > 0
    lowers, uppers, crossed, rows = (n > 0 for n in totals(*(f.astype(lower.dtype) for f in flags)))
    contradicted = crossed & xp.logical_not(per_bit | model.robust)
    if model.law is not None:
        contradicted |= contradicts_link(model.law, frame, fit.rows[0])
    if model.noise_std is not None or model.law is not None:
        contradicted |= diagnosis.contradicts_noise(fit.rows[0], fit.noise.variance)
    direction_only = frame.setting.direction_only
    unbounded = ~rows | is_free | ~((lowers & uppers) | scale.is_fixed | direction_only)
    if system.ditherless is not None:
        # In real units, a prior that learns nothing from the bits is honest without a signal.
        learns = xp.logical_not(scale.is_fixed) & scale.is_learned
        tested = system.ditherless & (direction_only | learns)
        unbounded |= tested & ~diagnosis.shows_signal(fit, system, model)
    is_complete = fit.settled
    if isinstance(prior := model.prior, LowRank) and isinstance(fit.prior, LowRank):
        rank: Any = fit.prior.found
        if frame.setting.method == "factors" and not prior.biases:
            unbounded |= direction_only & (rank == 0)
        if prior._chooses and prior.capacity < min(prior.shape):
            is_complete &= rank < prior.capacity
    has_blown_up = ~xp.isfinite(fit.change) | (is_wild & ~contradicted)
    return status_of(
        {
            Status.INVALID_INPUT: ~model.is_valid(system),
            Status.DIVERGED: has_blown_up & lowers & uppers & rows,
            Status.UNBOUNDED: unbounded,
            Status.INFEASIBLE: contradicted,
            Status.MAX_STEPS: ~is_complete,
        }
    )
