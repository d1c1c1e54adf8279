"""The result of ``recover``, in the user's units."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jorka._factors import Gaussian, Noise
from jorka._jax import xp
from jorka._numerics import dot, join_parts, reciprocal, root, totals
from jorka._recover.certify import Claim, Fault, certify, status_for
from jorka._recover.fit import Fit, Job
from jorka._recover.frame import Frame
from jorka._recover.model import Model, is_affordable
from jorka._recover.queries import Summary
from jorka._recover.size import size_of
from jorka._status import result_text
from jorka._systems.system import System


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
    fault: Array
    summary: Summary | None


def conclude(
    job: type[Job],
    fit: Fit,
    frame: Frame,
    system: System,
    model: Model,
    per_bit: Array | bool,
    with_posterior: bool,
) -> Result:
    setting, coordinates, prior = frame.setting, frame.coordinates, fit.prior or model.prior
    finished = job.finish(fit, frame, model, with_posterior)
    (x, variance), offset, faults, approximation, probabilities = finished
    absorb = functools.partial(job.absorb, frame, model)
    size = size_of(fit.rows[0], fit.noise, absorb, frame, system, model)
    faults |= {Fault.FREE_SIZE: size.is_free, Fault.RANK_LIMIT: model.prior._is_exhausted(prior)}
    values = setting.A.matvec(x + setting.origins) - frame.known - offset
    claim = Claim(values, fit.rows[0], fit.noise, fit.change)
    fault = certify(claim, frame, system, model, per_bit, faults)
    usable = (
        (fault != Fault.INVALID.value) & (fault != Fault.BLOWN_UP.value) & xp.isfinite(fit.change)
    )

    stretch = size.stretch * (x - coordinates.shift - coordinates.change(frame.centre))
    mean = x + setting.origins
    signal = Gaussian(mean, variance + stretch**2 + xp.square(rounding_of(mean)))
    shown, unit = signal, setting.unit
    if fit.across is not None:
        # Summed apart, so that a program which reads only x need not find its error bars.
        square, (across,) = dot(x, x), totals(variance * fit.across)
        # The signal is longer than its mean, and so is turned less by the same error.
        turned = variance * fit.across * root(square * reciprocal(square + across))
        shown = signal._replace(variance=xp.where(setting.direction_only, turned, signal.variance))
        unit = xp.where(setting.direction_only, reciprocal(root(square)), unit)
    units = unit, unit / setting.A.gain
    estimate = estimate_of(shown, fit.noise, units, system, model, per_bit, usable)
    direction_only = xp.asarray(setting.direction_only)
    estimate = estimate._replace(
        status=status_for(fault), steps=fit.steps, direction_only=direction_only
    )
    if not with_posterior:
        return Result(estimate, fault, None)

    if (evidence := fit.local_evidence) is not None and system.bits is None:
        # Exact measurements have densities, which have units.
        exact = (system.lower == system.upper).sum(dtype=evidence.dtype)
        evidence = evidence - exact * xp.log(frame.measurement)
    of_offset = size.stretch * (offset - coordinates.offset(frame.centre))
    moments = xp.append(signal.mean, offset), xp.append(stretch, of_offset)
    given = approximation, *moments, *units, fit.noise, evidence, usable, direction_only, prior
    form = model.shape, setting.parts, is_affordable(system.A)
    return Result(estimate, fault, Summary(*given, probabilities, *form))


def rounding_of(x: Any) -> Array:
    """How far each entry may be from the number that it stands for."""
    return float(np.finfo(x.dtype).eps) / 2 * abs(x)


def estimate_of(
    signal: Gaussian,
    noise: Noise,
    units: tuple[Array, Array],
    system: System,
    model: Model,
    per_bit: Array | bool,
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
