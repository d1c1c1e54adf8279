"""The result of ``recover``, in the user's units and with an honest status."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._core import checks
from jorka._core.numerics import reciprocal, totals
from jorka._recovery.beliefs import average
from jorka._recovery.iteration import Sweep
from jorka._recovery.model import Model
from jorka._recovery.units import Units
from jorka._status import Status
from jorka._systems.system import System, to_signal

# Residuals this many times their expected square contradict the stated noise.
_MISFIT = 25
# A direction is a guess if it explains under this share of the signal's energy, or if the noise has
# this many times the signal's power.
_LEAST_EXPLAINED, _MOST_NOISE = 0.02, 16


class Estimate(NamedTuple):
    """The result of :func:`recover`. Under ``vmap`` each field gains the trials' axis.

    Attributes:
        x: The posterior mean.
        status: A :class:`Status`, as an integer array.
        std: Each entry's posterior standard deviation.
        noise_std: The noise on one comparison, of both kinds together; as given, or estimated.
        comparator_std: The part of it that is drawn anew for each bit.
        direction_only: True for ditherless data. ``x`` then has unit norm, and ``std`` and the
            noise are relative to that.
        suspect: With ``robust=True``, which measurements more likely than not were hit by an
            impulse or hold a flipped bit; otherwise ``None``.
        steps: The sweeps that led to ``x``.
    """

    x: Array
    status: Array
    std: Array
    noise_std: Array
    comparator_std: Array
    direction_only: Array
    suspect: Array | None
    steps: Array


class RecoveryWarning(RuntimeWarning):
    """``recover`` ended with a status other than ``CONVERGED``; the message says why."""


def conclude(sweep: Sweep, system: System, units: Units, model: Model, per_bit: bool) -> Estimate:
    ditherless = jnp.bool_(False) if system.ditherless is None else system.ditherless
    usable = is_valid(system, model) & jnp.isfinite(sweep.change)
    status = jnp.where(sweep.settled, Status.CONVERGED.value, Status.MAX_STEPS.value)
    contradicted, unbounded = _diagnose(sweep, system, units, model, per_bit)
    status = jnp.where(contradicted, Status.INFEASIBLE.value, status)
    status = jnp.where(usable, status, Status.DIVERGED.value)
    status = jnp.where(
        unbounded & ~ditherless | _says_nothing(sweep, system), Status.UNBOUNDED.value, status
    )
    status = jnp.where(is_valid(system, model), status, Status.INVALID_INPUT.value)

    x = to_signal(system, jnp.where(usable, sweep.signal.mean, 0) * units.signal)
    variance = sweep.signal.variance.reshape(-1, system.unknowns).sum(0)
    std = jnp.where(usable, jnp.sqrt(variance) * units.signal, jnp.inf)
    shared, comparator, corrupt = sweep.likelihood.report()
    noise_std, comparator_std = (
        jnp.where(usable, jnp.sqrt(level) * units.measurement, jnp.inf)
        for level in (shared + comparator, comparator)
    )
    suspect = None
    if corrupt is not None:
        suspect = usable & (corrupt > 0.5).reshape(system._channels, -1).any(0)
    shape = model.shape or x.shape
    return Estimate(
        x.reshape(shape),
        status.astype(jnp.int32),
        std.reshape(shape),
        noise_std,
        comparator_std,
        ditherless,
        suspect,
        sweep.steps,
    )


def is_valid(system: System, model: Model) -> Array:
    level = model.noise_std
    return system.valid if level is None else system.valid & (level >= 0) & jnp.isfinite(level)


def _diagnose(
    sweep: Sweep, system: System, units: Units, model: Model, per_bit: bool
) -> tuple[Array, Array]:
    """Whether the bits contradict the stated noise, and whether they leave the size free."""
    lower, upper = units.bounds(system.lower), units.bounds(system.upper)
    predicted, (score, curvature, _) = sweep.rows.mean, sweep.verdict
    has_lower, has_upper = jnp.isfinite(system.lower), jnp.isfinite(system.upper)
    nearer = jnp.where(jnp.abs(predicted - lower) < jnp.abs(predicted - upper), lower, upper)
    nearer = jnp.where(has_lower | has_upper, nearer, 0)
    flags = (flag.astype(lower.dtype) for flag in (has_lower, has_upper, lower > upper))
    surprise, expected, on_size, reach, size, lowers, uppers, crossed = totals(
        score**2,
        jnp.abs(curvature),
        # The information on the logarithm of the signal's size, which only thresholds carry.
        jnp.abs(curvature) * nearer**2,
        nearer**2,
        predicted**2 + sweep.rows.variance + sweep.likelihood.report().variance,
        *flags,
    )
    contradicted = (crossed > 0) & (not per_bit and not model.robust)
    if model.noise_std is not None:
        contradicted |= surprise * reciprocal(expected) > _MISFIT
    mostly_open = lowers + uppers < 1.5 * len(lower)
    drifting = mostly_open & (on_size < 4) & (size > 10 * reach)
    return contradicted, (lowers == 0) | (uppers == 0) | drifting


def _says_nothing(sweep: Sweep, system: System) -> Array:
    silent = ~(system.row_norms > 0).any()
    if system.ditherless is not None:
        faint = average(sweep.signal.mean**2) < _LEAST_EXPLAINED
        silent |= system.ditherless & (faint | (sweep.likelihood.report().variance > _MOST_NOISE))
    return silent


def warn_unless_converged(estimate: Estimate, system: System) -> None:
    if checks.is_traced(estimate.status):
        return
    status = Status(checks.on_host(estimate.status))
    if status != Status.CONVERGED:
        message = f"recover ended with {status.name}: {_cause(status, system)}"
        warnings.warn(message, RecoveryWarning, stacklevel=4)


def _cause(status: Status, system: System) -> str:
    if status == Status.UNBOUNDED:
        if not np.any(system.row_norms):
            return "A is zero, so the bits say nothing of the signal."
        if system.ditherless:
            return "the signs look like noise, and point in no direction. Check A, or add bits."
        if not (np.isfinite(system.lower).any() and np.isfinite(system.upper).any()):
            return "all signs are alike. Use a dither that covers the measurements' range."
        return (
            "the bits do not fix the signal's size, as the dither is far too narrow or the bits "
            "too few. Trust only the direction, and widen the dither to the measurements' range."
        )
    if status == Status.INFEASIBLE:
        return (
            "the bits contradict the stated noise. Leave noise_std and noise unset to have them "
            "estimated, or pass robust=True."
        )
    if status == Status.INVALID_INPUT:
        return "the system was built from malformed data."
    return (
        "the iteration did not settle. There may be too few bits for the signal, a wrong "
        "sparsity or rank, or outliers (try robust=True); max_steps allows more sweeps."
    )
