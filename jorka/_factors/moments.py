"""Tilted moments and evidences of normal, truncated and mixed laws."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from jorka._factors.protocol import Gaussian, Tilted
from jorka._jax import constant, xp
from jorka._numerics.truncated_normal import Truncated, truncated_normal


def cut_to(lower: Array, upper: Array, mean: Array, variance: Array) -> Truncated:
    """A normal law cut to an interval, in units of its standard deviation."""
    # An infinite end would make the derivative NaN.
    lower, upper, unit = xp.maximum(lower, -1e12), xp.minimum(upper, 1e12), 1 / xp.sqrt(variance)
    return truncated_normal((lower - mean) * unit, (upper - mean) * unit, (upper - lower) * unit)


def times_normal(cavity: Gaussian, mean: Array | float, variance: Array | int) -> Tilted:
    curvature = 1 / (variance + cavity.variance)
    gain, away = variance * curvature, cavity.mean - mean
    return Tilted(mean + gain * away, gain * cavity.variance, -curvature * away, curvature)


def added(parts: Array) -> Array:
    """``parts.sum(0)`` for a short axis. Unlike a reduction, it needs no kernel of its own."""
    return functools.reduce(xp.add, parts)


def shares_of(logs: Array) -> Array:
    """The softmax along a short first axis."""
    odds = xp.exp(logs - constant(functools.reduce(xp.maximum, logs))[None])
    return odds / added(odds)[None]


def mixed(shares: Array, parts: Tilted) -> Tilted:
    """The moments of a mixture, from those of its components along a first axis."""
    mean, score = added(shares * parts.mean), added(shares * parts.score)
    variance = added(shares * (parts.variance + xp.square(parts.mean - mean[None])))
    curvature = added(shares * (parts.curvature - xp.square(parts.score - score[None])))
    return Tilted(mean, variance, score, curvature)


def between(first: Tilted, second: Tilted, share: Array) -> Tilted:
    """:func:`mixed` for two components, of which the second has ``share``; it needs no sum."""
    mean, variance, score, curvature = (
        (1 - share) * a + share * b for a, b in zip(first, second, strict=True)
    )
    both = share * (1 - share)
    variance += both * jnp.square(first.mean - second.mean)
    return Tilted(mean, variance, score, curvature - both * jnp.square(first.score - second.score))


def log_density(tilted: Tilted) -> Array:
    """The log evidence behind :func:`times_normal`, up to a constant."""
    return 0.5 * (jnp.log(tilted.curvature) - tilted.score * (tilted.score / tilted.curvature))


def log_normal(away: Array, variance: Array) -> Array:
    return -0.5 * (xp.log(2 * math.pi * variance) + away * (away / variance))


def site_share(precision: Array, variance: Array, score: Array) -> Array:
    """Minus the log mean of a site over its cavity, if the site is 1 at their joint mean."""
    return 0.5 * (xp.log1p(precision * variance) + variance * score**2)


def occam(freedom: Array) -> Array:
    """The log evidence lost by having to learn a variance from this many degrees of freedom.

    It is Laplace's approximation, for a log variance that had a standard deviation of 2.
    """
    return -0.5 * jnp.log1p(2 * jnp.maximum(freedom, 0))


def fitted_variance(energy: Array, determined: Array, unexplained: Array) -> Array:
    """MacKay's update: the estimate's energy for each degree of freedom that the data fix.

    One entry's worth of cavity variance is added, so that a faint signal keeps its error bars.
    """
    determined = jnp.maximum(determined, 1e-6)
    return jnp.clip((energy + unexplained / jnp.maximum(determined, 1)) / determined, 1e-14, 1e14)
