"""The likelihood of a given set of sinusoids, and its maximum.

Amplitudes are in units of the noise, where the likelihood is concave in them and in the gain of
the thresholds. So one form serves bits with and without dither.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jorka._jax.control import either, repeat_while
from jorka._jax.host import xp
from jorka._numerics.arithmetic import as_complex, dot, row_squares, split_parts, totals
from jorka._numerics.lapack import inverse_factor
from jorka.spectra._record import Record
from jorka.spectra._times import Times

_MOST_STEPS = 60
# In units of log likelihood: a step of a tenth of a standard error.
_SETTLED = 0.005


class Parameters(NamedTuple):
    """A value for each of the model's numbers. The last four have one for each place for a tone."""

    # The thresholds' unit over the noise's.
    gain: Array
    # A quantiser's cuts, if they are learned; and the offset of I, and any of Q.
    cuts: Array
    offset: Array
    real: Array
    imaginary: Array
    # Over the whole record: the cycles beyond those of the tone's ticks, and its loss in nepers.
    drift: Array
    decay: Array

    @property
    def amplitudes(self) -> Array:
        return as_complex(self.real, self.imaginary)


class Model(NamedTuple):
    values: Parameters
    ticks: Array
    used: Array
    has_offset: Array
    has_decays: Array


class Fit(NamedTuple):
    model: Model
    # For each value: its log likelihood, the slope and curvature of that, and the model's value.
    logs: Array
    score: Array
    curvature: Array
    signal: Array
    # Of the log posterior, in the flattened parameters.
    gradient: Array
    information: Array
    log_prior: Array
    settled: Array


def envelopes(decays: Array, times: Times) -> Array:
    """Each has a mean square of 1, so that the prior favours no decay."""
    logs = -decays[:, None] * times.elapsed[None] + xp.minimum(decays, 0)[:, None]
    sizes = xp.exp(logs)
    return sizes * (row_squares(sizes) / logs.shape[1])[:, None] ** -0.5


def free_in(model: Model, record: Record) -> Array:
    """Which of the flattened parameters are fitted."""
    used = model.used
    cuts, offset = xp.ones(len(record.first_cuts), bool), xp.tile(model.has_offset, record.parts)
    flags = record.is_dithered, cuts, offset, used, used, used, used & model.has_decays
    return flattened(flags)


def covariance_of(fit: Fit, free: Array) -> Array:
    """That of the ``free`` parameters, if the others are known."""
    both = free[:, None] & free[None]
    scale = xp.where(free, xp.diag(fit.information), 1) ** -0.5
    scales = xp.outer(scale, scale)
    root = inverse_factor(
        xp.where(both, fit.information * scales, xp.diag((~free).astype(scale.dtype)))
    )
    return xp.where(both, dot(root.T, root) * scales, 0)


def flattened(parts: tuple[Any, ...]) -> Array:
    return xp.concatenate([part.ravel() for part in parts])


def unflattened(flat: Array, record: Record) -> Parameters:
    cuts, offset, rest = xp.split(flat[1:], np.cumsum([len(record.first_cuts), record.parts]))
    return Parameters(flat[0], cuts, offset, *rest.reshape(4, -1))


def unfitted(model: Model, record: Record) -> Fit:
    """A placeholder, for a loop to start from."""
    each, flat = (
        xp.tile(xp.zeros_like(record.times.fractions), record.parts),
        xp.zeros_like(flattened(model.values)),
    )
    return Fit(model, each, each, each, each, flat, xp.diag(flat), flat[0], xp.asarray(False))


def fitted(model: Model, record: Record) -> Fit:
    """The maximum nearest ``model``, by Gauss-Newton steps that shorten until they gain."""
    free = free_in(model, record)

    def step(search: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        fit, direction, length, steps = search
        # The gain must stay positive, for an open cell to stay open on the same side.
        taken = length / xp.maximum(-length * direction[0] / (0.75 * fit.model.values.gain), 1)
        values = unflattened(flattened(fit.model.values) + taken * direction, record)
        trial = evaluated(model._replace(values=values), record)
        gain = totals(trial.logs - fit.logs)[0] + trial.log_prior - fit.log_prior
        accepted = (gain > 0) | (steps == 0)
        fit = either(accepted, trial, fit)
        direction = dot(covariance_of(fit, free), fit.gradient)
        length = xp.where(accepted, xp.minimum(2 * length, 1), taken / 4)
        settled = length * dot(direction, fit.gradient) < 2 * _SETTLED
        return fit._replace(settled=settled), direction, length, steps + 1

    start = unfitted(model, record)
    search = start, start.gradient, 1 + start.log_prior, xp.int32(0)
    return repeat_while(lambda s: ~s[0].settled & (s[3] < _MOST_STEPS), step, search)[0]


def evaluated(model: Model, record: Record) -> Fit:
    values, elapsed = model.values, record.times.elapsed[None]
    phase = (
        2 * math.pi * (record.times.cycles(model.ticks) + values.drift[:, None] * (elapsed - 0.5))
    )
    sizes = envelopes(values.decay, record.times)
    each = as_complex(sizes * xp.cos(phase), sizes * xp.sin(phase))
    tones = values.amplitudes[:, None] * each
    fading = dot(sizes**2, elapsed.T) / elapsed.size - elapsed
    turning, fading = (part.astype(each.dtype) for part in (2 * math.pi * (elapsed - 0.5), fading))
    constants = xp.asarray([[1], [1j]][: record.parts], each.dtype) * xp.ones_like(each[:1])
    rows = [constants, each, 1j * each, 1j * turning * tones, fading * tones]
    observed = split_parts if record.parts == 2 else xp.real
    slopes = xp.concatenate([observed(part) for part in rows])
    signal = observed(tones.sum(0)) + xp.repeat(values.offset, elapsed.size)
    logs, score, curvature, of_scales, mixed, own = record.terms(values.gain, values.cuts, signal)
    # One product gives the gradient, the terms shared with the gain and the cuts, and the rest.
    sums = dot(slopes, xp.concatenate([score[None], mixed, slopes * curvature[None]]).T)
    information = xp.concatenate([xp.hstack([own, sums[:, 1 : 1 + len(own)].T]), sums[:, 1:]])
    log_prior, pull, stiffness = _prior(model, record)
    gradient = xp.append(of_scales, sums[:, 0]) + pull
    information += xp.diag(stiffness)
    return Fit(
        model, logs, score, curvature, signal, gradient, information, log_prior, xp.asarray(False)
    )


def _prior(model: Model, record: Record) -> tuple[Array, Array, Array]:
    """Student's, on what grows as the noise shrinks: its log, slope and curvature.

    It stands for the volume of the fits that are as good. So noiseless bits, which very many fit
    perfectly, give a central one and the noise level at which the thresholds blur it.
    """
    flat = flattened(model.values)
    grows, steadying, is_gain = _kinds(tuple(part.size for part in model.values))
    grows = xp.asarray(grows & (record.is_dithered | ~is_gain), flat.dtype)
    count, square = free_in(model, record).sum(dtype=flat.dtype), dot(grows * flat, flat)
    ridge = grows * xp.maximum(count, 1) / (1 + square)
    # A factor of the gain itself keeps it off zero, where a dither that is too narrow would put it.
    wall = xp.asarray(is_gain, flat.dtype) / flat[0]
    log_prior = xp.log(flat[0]) - count / 2 * xp.log1p(square)
    return log_prior, wall - ridge * flat, ridge + xp.asarray(steadying, flat.dtype) + wall**2


@functools.cache
def _kinds(sizes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For each parameter: whether it grows, what steadies it, and whether it is the gain."""
    kind = np.repeat(range(7), sizes)
    # A tone too faint to steer moves by about a cycle, or ten nepers, at most.
    return kind < 5, np.array([0, 0, 0, 0, 0, 1, 0.01])[kind], kind == 0
