"""The likelihood of a given set of sinusoids, and its maximum.

Amplitudes are in units of the noise, where the likelihood is concave in them and in the gain of
the thresholds. So one form serves bits with and without dither.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jorka._jax.control import repeat_while, select
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import dot, row_sums, split_parts, totals
from jorka._numerics.lapack import inverse_factor
from jorka._numerics.truncated_normal import truncated_normal
from jorka.spectra._times import Times

_MOST_STEPS = 60
# In units of log likelihood: a step of a tenth of a standard error.
_SETTLED = 0.005


class Record(PyTree):
    """Each noisy value lies in each of its cells, ``(k, n)`` or I then Q as ``(k, 2 n)``."""

    lower: Array
    upper: Array
    times: Times
    is_dithered: Array
    parts: int = static()


class Parameters(NamedTuple):
    """A value for each of the model's numbers. The last four have one for each place for a tone."""

    # The thresholds' unit over the noise's.
    gain: Array
    offset: Array
    real: Array
    imaginary: Array
    # Over the whole record: the cycles beyond those of the tone's bin, and its loss in nepers.
    drift: Array
    decay: Array

    @property
    def amplitudes(self) -> Array:
        return lax.complex(self.real, self.imaginary)


class Model(NamedTuple):
    values: Parameters
    bins: Array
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
    logs = -decays[:, None] * times.elapsed[None] + jnp.minimum(decays, 0)[:, None]
    return jnp.exp(logs) * lax.rsqrt(row_sums(jnp.exp(2 * logs)) / logs.shape[1])[:, None]


def free_in(model: Model, record: Record) -> Array:
    """Which of the flattened parameters are fitted."""
    used = model.used
    flags = record.is_dithered, model.has_offset, used, used, used, used & model.has_decays
    return ravel_pytree(flags)[0]


def covariance_of(fit: Fit, free: Array) -> Array:
    """That of the ``free`` parameters, if the others are known."""
    both = free[:, None] & free[None]
    scale = lax.rsqrt(jnp.where(free, jnp.diag(fit.information), 1))
    scales = jnp.outer(scale, scale)
    root = inverse_factor(
        jnp.where(both, fit.information * scales, jnp.diag((~free).astype(scale.dtype)))
    )
    return jnp.where(both, dot(root.T, root) * scales, 0)


def unflattened(flat: Array) -> Parameters:
    return Parameters(flat[0], flat[1], *flat[2:].reshape(4, -1))


def fitted(model: Model, record: Record, like: Fit) -> Fit:
    """The maximum nearest ``model``, by Gauss-Newton steps that shorten until they gain."""
    free = free_in(model, record)

    def step(search: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        fit, direction, length, steps = search
        # The gain must stay positive, for an open cell to stay open on the same side.
        taken = length / jnp.maximum(-length * direction[0] / (0.75 * fit.model.values.gain), 1)
        values = unflattened(ravel_pytree(fit.model.values)[0] + taken * direction)
        trial = evaluated(model._replace(values=values), record)
        gain = totals(trial.logs - fit.logs)[0] + trial.log_prior - fit.log_prior
        accepted = (gain > 0) | (steps == 0)
        fit = select(accepted, trial, fit)
        direction = dot(covariance_of(fit, free), fit.gradient)
        length = jnp.where(accepted, jnp.minimum(2 * length, 1), taken / 4)
        settled = length * dot(direction, fit.gradient) < 2 * _SETTLED
        return fit._replace(settled=settled), direction, length, steps + 1

    start = like._replace(model=model, settled=jnp.bool_(False))
    search = start, jnp.zeros_like(like.gradient), jnp.ones_like(like.log_prior), jnp.int32(0)
    return repeat_while(lambda s: ~s[0].settled & (s[3] < _MOST_STEPS), step, search)[0]


def evaluated(model: Model, record: Record) -> Fit:
    values, elapsed = model.values, record.times.elapsed[None]
    phase = (
        2 * math.pi * (record.times.cycles(model.bins) + values.drift[:, None] * (elapsed - 0.5))
    )
    sizes = envelopes(values.decay, record.times)
    each = lax.complex(sizes * jnp.cos(phase), sizes * jnp.sin(phase))
    tones = values.amplitudes[:, None] * each
    fading = row_sums(sizes**2 * elapsed)[:, None] / elapsed.size - elapsed
    turning, fading = (part.astype(each.dtype) for part in (2 * math.pi * (elapsed - 0.5), fading))
    slopes = jnp.concatenate([each, 1j * each, 1j * turning * tones, fading * tones])
    slopes = split_parts(slopes) if record.parts == 2 else slopes.real
    linear = jnp.concatenate([values.real, values.imaginary])
    signal = dot(linear, slopes[: len(linear)]) + values.offset
    slopes = jnp.concatenate([jnp.ones_like(slopes[:1]), slopes])

    def of_gain(gain: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        lower, upper = (gain * end - signal[None] for end in (record.lower, record.upper))
        cut = truncated_normal(lower, upper, gain * (record.upper - record.lower))
        in_gain = (cut.shrinkage - cut.mean * (cut.mean + signal[None])) / gain
        return (cut.mean.sum(0), in_gain.sum()), (cut.log_mass.sum(0), cut.shrinkage.sum(0))

    (score, in_gain), (mixed, bend), (logs, curvature) = jax.jvp(
        of_gain, (values.gain,), (jnp.ones_like(values.gain),), has_aux=True
    )
    coupled = -dot(slopes, mixed)
    information = jnp.block(
        [
            [-bend.reshape(1, 1), coupled[None]],
            [coupled[:, None], dot(slopes * curvature[None], slopes.T)],
        ]
    )
    log_prior, pull, stiffness = _prior(model, record)
    gradient = jnp.append(in_gain, dot(slopes, score)) + pull
    information += jnp.diag(stiffness)
    unsettled = jnp.bool_(False)
    return Fit(model, logs, score, curvature, signal, gradient, information, log_prior, unsettled)


def _prior(model: Model, record: Record) -> tuple[Array, Array, Array]:
    """Student's, on what grows as the noise shrinks: its log, slope and curvature.

    It stands for the volume of the fits that are as good. So noiseless bits, which very many fit
    perfectly, give a central one and the noise level at which the thresholds blur it.
    """
    flat, places = ravel_pytree(model.values)[0], len(model.used)

    def for_each(*values: float) -> Array:
        return jnp.asarray(np.repeat(values, [1, 1, *[places] * 4]), flat.dtype)

    grows = for_each(1, 1, 1, 1, 0, 0).at[0].set(record.is_dithered.astype(flat.dtype))
    count, square = free_in(model, record).sum(dtype=flat.dtype), dot(grows * flat, flat)
    ridge = grows * jnp.maximum(count, 1) / (1 + square)
    # A tone too faint to steer moves by about a cycle, or ten nepers, at most.
    steadying = for_each(0, 0, 0, 0, 1, 0.01)
    # A factor of the gain itself keeps it off zero, where a dither that is too narrow would put it.
    wall = for_each(1, 0, 0, 0, 0, 0) / flat[0]
    log_prior = jnp.log(flat[0]) - count / 2 * jnp.log1p(square)
    return log_prior, wall - ridge * flat, ridge + steadying + wall**2
