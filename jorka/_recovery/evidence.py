"""Tests on the fit: is there a signal, is its size fixed, does the stated noise fit?"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import run_if
from jorka._numerics.arithmetic import reciprocal, root, totals
from jorka._recovery.beliefs import SIGNIFICANT, Gaussian, Likelihood, Verdict, average
from jorka._recovery.graph import Graph
from jorka._recovery.iteration import Sweep
from jorka._recovery.model import Model
from jorka._systems.system import System

# A size is free if its logarithm has a standard error over 1/2.
_LEAST_INFORMATION = 4
# With a standard error under 3%, nothing more need be worked out.
_AMPLE_INFORMATION = 1000
# Residuals of this many times their expected square would make the error bars half as wide as due.
_MISFIT = 4


class Size(NamedTuple):
    is_free: Array
    # The doubt in the learned noise level stretches the unknowns by this share, about the centre.
    spread: Array
    centre: Array


def chi_square_limit(freedom: Any) -> Array:
    """What a chi-square over its ``freedom`` exceeds at the test level (Wilson-Hilferty)."""
    variance = 2 / (9 * jnp.asarray(freedom))
    return (1 - variance + SIGNIFICANT * jnp.sqrt(variance)) ** 3


def shows_signal(sweep: Sweep, system: System, model: Model) -> Array:
    """Whether ditherless signs agree with predictions made without them, by more than chance.

    For noise, the score statistic ``T`` of ``d`` unknowns is chi-square, and leaving each bit out
    of its own prediction makes their correlation ``(T - d) / sqrt(T)``.
    """
    dtype, d = system.A.dtype, min(system.A.shape)
    if system.bits is None:
        signs = jnp.isfinite(system.lower).astype(dtype) - jnp.isfinite(system.upper).astype(dtype)
    else:
        signs = jnp.where(jnp.isfinite(system.bits.thresholds), system.bits.signs, 0).sum(0, dtype)
    mean, variance = sweep.predicted
    spread = variance + sweep.factors.likelihood.report().variance + sweep.factors.likelihood.floor
    predictions = jnp.tanh(mean * lax.rsqrt(spread))
    if model.offset:
        signs, predictions = signs - average(signs), predictions - average(predictions)
    agreement, square = totals(signs * predictions, jnp.square(signs * predictions))
    limit = d * chi_square_limit(jnp.asarray(d, dtype))
    return agreement > (limit - d) * lax.rsqrt(limit) * jnp.sqrt(square)


def contradicts_noise(predicted: Gaussian, verdict: Verdict, likelihood: Likelihood) -> Array:
    """Whether the residuals are significantly larger than the stated noise allows."""
    spread = predicted.variance + likelihood.report().variance + likelihood.floor
    surprise, expected = totals(verdict.score**2 * spread, jnp.abs(verdict.curvature) * spread)
    freedom = jnp.maximum(expected, 1)
    return surprise > _MISFIT * freedom * chi_square_limit(freedom)


def size_of(sweep: Sweep, graph: Graph, system: System, model: Model) -> Size:
    """What the bits say of the signal's size.

    Stretching ``x`` about a point ``u``, and the noise with it, changes no bit whose threshold
    is ``A u``. So the size rests on the part of the thresholds that no ``u`` fits, on intervals
    with two ends, and on a stated noise.
    """
    lower, upper = graph.units.bounds(system.lower), graph.units.bounds(system.upper)
    has_lower, has_upper = jnp.isfinite(system.lower), jnp.isfinite(system.upper)
    (predicted, variance), verdict = sweep.predicted, sweep.measurements
    nearer = jnp.where(jnp.abs(predicted - lower) < jnp.abs(predicted - upper), lower, upper)
    nearer = jnp.where(has_lower | has_upper, nearer, 0)
    closed = has_lower & has_upper & (system.bits is None or lower != upper)
    noise, curvature = sweep.factors.likelihood.report().variance, jnp.abs(verdict.curvature)
    noise_share = noise / (variance + noise + sweep.factors.likelihood.floor)
    closed_rows, from_ends, from_noise, weight, noisy = totals(
        closed.astype(curvature.dtype),
        jnp.where(closed, curvature * nearer**2, 0),
        curvature * noise * noise_share,
        curvature * (variance + noise),
        curvature * noise,
    )
    known = from_ends + sweep.factors.likelihood.size_information()
    known += 0 if model.noise_std is None else from_noise

    def from_thresholds() -> Size:
        centre, weights = sweep.coupling.regress(nearer, verdict)
        fitted = graph.operators[0].matvec(centre)
        used = (has_lower | has_upper).astype(fitted.dtype)
        information, reach, extent = totals(
            weights * jnp.square(nearer - fitted),
            used * jnp.square(nearer - fitted),
            used * (jnp.square(predicted - fitted) + variance + noise),
        )
        information += known
        # A few bits that fence the signal in carry little information, yet lie all around it.
        is_free = (information < _LEAST_INFORMATION) & (extent > 10 * reach)
        is_free &= closed_rows < len(closed) / 2
        share = noisy * reciprocal(weight) if model.noise_std is None else 0
        return Size(is_free, root(share / jnp.maximum(information, 1e-6)), centre)

    fixed = Size(jnp.bool_(False), jnp.zeros_like(weight), jnp.zeros_like(sweep.unknowns.mean))
    in_doubt = (known < _AMPLE_INFORMATION) & ~jnp.asarray(model.prior._fixes_scale())
    if graph.direction_only is not None:
        in_doubt &= ~graph.direction_only
    return run_if(in_doubt, from_thresholds, fixed)
