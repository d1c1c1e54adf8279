"""Covariance, draws, evidence and predictions, from what is kept of a fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jorka._factors import Gaussian, Noise, resolution
from jorka._inference.exact import summed_squares
from jorka._inference.low_rank_approximation import LowRankApproximation
from jorka._jax import PyTree, batch_invariant, fold_each, jit_on_any_mesh, own_key, static
from jorka._jax.types import Link
from jorka._likelihoods.knots import Counts, Knots, of_each_sign
from jorka._likelihoods.linked import integral
from jorka._numerics import (
    dot,
    is_complex,
    join_parts,
    reciprocal,
    root,
    split_parts,
    unit,
)
from jorka.operators import Operator
from jorka.operators._convert import with_precision
from jorka.operators._real_form import real_form
from jorka.operators._real_part import RealPart, has_two_channels
from jorka.operators._transforms import Selection, Transform
from jorka.priors import Prior

# A prediction's standard deviation is then good to 9%, and its probability to 0.02.
_DRAWS_FOR_PREDICTIONS = 64


class Summary(PyTree):
    """In the frame's units, but for the prior."""

    approximation: Any
    # The signal and then the offset; and their change for one standard error of the learned noise.
    mean: Array
    size_error: Array
    # What take the signal, and a measurement, to the user's units.
    unit: Array
    measurement: Array
    noise: Noise
    local_evidence: Array | None
    is_usable: Array
    direction_only: Array
    prior: Prior
    # None unless the prior has them.
    probabilities: Array | None
    shape: tuple[int, ...] = static()
    parts: int = static()
    # Whether a full covariance is worth its cost.
    is_small: bool = static()
    link: Link | None = None

    def normal(self) -> Any:
        return self.approximation.factored() if self.is_small else self.approximation


def _joint_draws(summary: Summary, key: Array, count: int, read: Callable[[Array], Array]) -> Array:
    """``read`` of each draw of the signal and the offset."""
    approximation = summary.normal()

    def one(key: Array) -> Array:
        for_shape, for_size = jax.random.split(key)
        stretch = summary.size_error * jax.random.normal(for_size, (), summary.mean.dtype)
        return read(summary.mean + approximation.draw(for_shape) + stretch)

    keys = fold_each(batch_invariant(key), jnp.arange(count, dtype=jnp.int32))
    longest = max(
        part.shape[0] for part in jax.tree.leaves((summary.mean, approximation)) if part.ndim
    )
    return lax.map(one, keys, batch_size=min(count, max(2**16 // longest, 1)))


@jit_on_any_mesh(keep=16)
def covariance_of(summary: Summary) -> Array:
    joint = summary.approximation.factored().covariance()
    covariance = (joint + jnp.outer(summary.size_error, summary.size_error))[:-1, :-1]
    u = unit(summary.mean[:-1])
    across = covariance - u[:, None] * dot(u, covariance)[None]
    across -= dot(across, u)[:, None] * u[None]
    # As for the error bars: the signal is longer than its mean.
    across *= lax.rsqrt(
        1 + jnp.where(summary.direction_only, jnp.trace(across) * summary.unit**2, 0)
    )
    covariance = jnp.where(summary.direction_only, across, covariance)
    covariance = (covariance + covariance.T) / 2 * summary.unit * summary.unit
    unknown = jnp.diag(jnp.full(len(covariance), jnp.inf, covariance.dtype))
    covariance = jnp.where(summary.is_usable, covariance, unknown)
    if summary.parts == 1:
        return covariance
    (real, mixed), (_, imaginary) = (jnp.split(half, 2, 1) for half in jnp.split(covariance, 2))
    return lax.complex(real + imaginary, mixed.T - mixed)


@jit_on_any_mesh(2, keep=16)
def draws_from(summary: Summary, key: Array, count: int) -> Array:
    def signal(joint: Array) -> Array:
        x, u = joint[:-1], unit(mean := summary.mean[:-1])
        x = jnp.where(summary.direction_only, unit(x - u * dot(u, x - mean)), x * summary.unit)
        x = jnp.where(summary.is_usable, x, 0)
        return (join_parts(x) if summary.parts == 2 else x).reshape(summary.shape)

    return _joint_draws(summary, key, count, signal)


@jit_on_any_mesh(keep=16)
def log_evidence_of(summary: Summary) -> Array:
    total = summary.local_evidence + summary.normal().log_volume()
    return jnp.where(summary.is_usable, total, -jnp.inf)


@jit_on_any_mesh(keep=16)
def chances_of(summary: Summary, given: Operator, thresholds: Array, noise: Array) -> Array:
    dtype, is_complex_signal, scale = summary.mean.dtype, summary.parts == 2, summary.measurement
    A = with_precision(given, dtype)
    two_channels = has_two_channels(A) or (is_complex_signal and not isinstance(A, RealPart))
    if two_channels or isinstance(A, RealPart):
        A = real_form(A, is_complex_signal)
    if is_complex(thresholds.dtype) and not two_channels:
        raise TypeError("thresholds is complex but the measurements are real; pass its real part.")
    thresholds = jnp.broadcast_to(thresholds, (*thresholds.shape[:-1], given.shape[0]))
    if two_channels:
        both = is_complex(thresholds.dtype)
        thresholds = split_parts(thresholds) if both else jnp.concatenate([thresholds] * 2, -1)
        noise = jnp.tile(noise, 2) if noise.ndim else noise

    mean, variance = _measurements(summary, A, summary.unit / scale)
    away = mean.reshape((1,) * (thresholds.ndim - 1) + (-1,)) - thresholds.astype(dtype) / scale
    variance = jnp.broadcast_to(variance + jnp.square(noise.astype(dtype) / scale), away.shape)

    def above(variance: Array) -> Array:
        sharp = (away >= 0).astype(dtype)
        return jnp.where(variance > 0, ndtr(away * reciprocal(root(variance))), sharp)

    if summary.link is not None:
        chance = jnp.where(summary.is_usable, _through(summary.link, away, variance, scale), 0.5)
        return join_parts(chance) if two_channels else chance
    chance, rates = above(variance), summary.noise
    chance += rates.impulse_rate * (above(variance + rates.impulse_variance) - chance)
    chance = jnp.where(summary.is_usable, chance + rates.flip_rate * (1 - 2 * chance), 0.5)
    return join_parts(chance) if two_channels else chance


def _through(link: Link, away: Array, variance: Array, unit: Array) -> Array:
    """The link's mean over normal inputs: the evidence for a +1."""
    (points, depths), _ = of_each_sign(link, away.dtype)
    ones = jnp.ones((1, 1), away.dtype)
    mean, variance = away.ravel(), variance.ravel() + resolution(away.dtype)
    given = Counts(link, 0 * ones, ones, None, ones), Knots(points[:, :1] / unit, depths[:, :1])
    logs = integral(*given, Gaussian(jnp.clip(mean, -1e8, 1e8), variance), unit).log_mass
    return jnp.minimum(jnp.exp(logs), 1).reshape(away.shape)


def _measurements(summary: Summary, A: Operator, gain: Array) -> tuple[Array, Array]:
    """The mean and variance of ``gain * A x`` less the offset."""

    def measured(joint: Array) -> Array:
        return A.matvec(joint[:-1].astype(A.dtype)).astype(joint.dtype) * gain - joint[-1]

    mean = measured(summary.mean)
    picks_entries = isinstance(A, Selection) or (isinstance(A, Transform) and A.kind == "identity")
    is_low_rank = isinstance(summary.approximation, LowRankApproximation)
    if is_low_rank and picks_entries:
        return mean, measured(jnp.pad(summary.approximation.variance, (0, 1))) * gain
    if not is_low_rank and summary.is_small:
        columns = jnp.hstack([summary.normal().joint_root(), summary.size_error[:, None]])
        return mean, summed_squares(measured, columns, mean)
    deviations = _joint_draws(summary, own_key(), _DRAWS_FOR_PREDICTIONS, measured) - mean[None]
    return mean, jnp.square(deviations).mean(0)
