"""The standard normal distribution cut to an interval, accurate in float32 far into the tails."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jorka._jax.host import uses_numpy, with_numpy, xp
from jorka._jax.types import Scalar

_LOG_PEAK = -0.5 * math.log(2 * math.pi)
# Stands in for infinity; its square still fits in float32.
_FAR = 1e15


class Truncated(NamedTuple):
    log_mass: Array
    mean: Array
    variance: Array
    # 1 - variance, without the cancellation.
    shrinkage: Array


def truncated_normal(lower: Array, upper: Array, width: Array | None = None) -> Truncated:
    """Mass and moments on ``[lower, upper]``; pass ``width`` if it is known more accurately."""
    return (_moments if uses_numpy() else _traced_once)(lower, upper, width)


def _moments(lower: Array, upper: Array, width: Array | None) -> Truncated:
    # XLA gives a kernel to each quotient or exponential that two results share. Here those are
    # only falloff, edge and limit.
    width = xp.minimum(upper - lower if width is None else width, _FAR)
    # Mirrored, if need be, so that the lower end is the nearer to the peak.
    near = xp.clip(xp.maximum(lower, -upper), -_FAR, _FAR)
    far = xp.minimum(xp.maximum(upper, -lower), 2 * _FAR)
    half, centre = width / 2, near + width / 2
    # Densities are taken relative to that at the near end, which would underflow in a tail.
    falloff = xp.exp(-0.5 * width * xp.maximum(near + far, 0))
    near_ratio, far_ratio = _mills_ratio(abs(near)), _mills_ratio(far) * falloff
    log_density = _LOG_PEAK - 0.5 * near**2
    in_tail, narrow = near > 0, half * (1 + abs(centre)) < 0.15
    density = xp.exp(xp.where(in_tail, 0, log_density))
    mass = xp.where(in_tail, near_ratio - far_ratio, 1 - density * (near_ratio + far_ratio))
    mass = xp.where(narrow, 1, mass)
    edge = density / mass
    mean = edge * (1 - falloff)
    shrinkage = xp.clip(mean**2 - edge * (near - far * falloff), 0, 1)
    log_mass = xp.where(in_tail, log_density, 0) + xp.log(mass)

    # Where those differences cancel, the density is nearly flat or nearly exponential.
    middle, flat = xp.where(narrow, centre, 0), xp.where(narrow, half, 0) ** 2 * (1 / 3)
    slope, cancelled = xp.maximum(near, 1), narrow | (near > 20)
    reach = xp.clip(slope * width, 0.2, 40)
    left = xp.exp(-reach)
    exponential = ((1 - left) ** 2 - reach**2 * left) / (slope * (1 - left)) ** 2
    limit = xp.where(narrow, flat, exponential)
    log_flat = _LOG_PEAK - 0.5 * middle**2 + xp.log(xp.maximum(width, 1e-20))
    mean = xp.where(narrow, middle * (1 - flat), mean)
    return Truncated(
        xp.where(narrow, log_flat + flat * (middle**2 - 1) / 2, log_mass),
        xp.where(upper < -lower, -mean, mean),
        xp.where(cancelled, limit, 1 - shrinkage),
        xp.where(cancelled, 1 - limit, shrinkage),
    )


_traced_once = jax.jit(_moments)


def half_open_normal(lower: Array, upper: Scalar) -> Truncated:
    """As :func:`truncated_normal` where one end is infinite, for a third of the work."""
    near = xp.maximum(xp.maximum(lower, -upper), -_FAR)
    ratio, log_density, in_tail = _mills_ratio(abs(near)), _LOG_PEAK - 0.5 * near**2, near > 0
    density = xp.exp(xp.where(in_tail, 0, log_density))
    mass = xp.where(in_tail, ratio, 1 - density * ratio)
    mean = density / mass
    # Far in the tail the difference cancels, and the density is nearly exponential.
    shrinkage = xp.where(near > 20, 1 - 1 / xp.maximum(near, 1) ** 2, mean * (mean - near))
    log_mass = xp.where(in_tail, log_density, 0) + xp.log(mass)
    return Truncated(log_mass, xp.where(upper < -lower, -mean, mean), 1 - shrinkage, shrinkage)


def _cdf_in_numpy(x: Array) -> Array:
    # SciPy's would take long to import.
    tail = xp.exp(_LOG_PEAK - 0.5 * x**2) * _mills_ratio(abs(x))
    return xp.where(x < 0, tail, 1 - tail)


@with_numpy(_cdf_in_numpy)
def normal_cdf(x: Array) -> Array:
    """With full relative precision below zero."""
    return jax.lax.erfc(x * -(0.5**0.5)) / 2


def _mills_ratio(x: Array) -> Array:
    """The tail mass beyond ``x >= 0``, over the density at ``x``.

    One polynomial in ``4 / (4 + x)`` serves every ``x``. Going through ``erfc`` would take three
    exponentials, and underflow.
    """
    t = 4 / (4 + x)
    u, (total, *coefficients) = 2 * t - 1, _polynomial(11 if x.dtype == np.float32 else 24)
    for coefficient in coefficients:
        total = total * u + coefficient
    return t * total


@functools.cache
def _polynomial(degree: int) -> list[Any]:
    """Chebyshev's interpolant to the ratio over ``t``, in powers of ``2 t - 1``, highest first."""

    def scaled_ratio(u: float) -> float:
        t = (u + 1) / 2
        x = 4 / t - 4
        if x < 3:
            return math.sqrt(math.pi / 2) * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2) / t
        # Laplace's continued fraction.
        return 1 / functools.reduce(lambda rest, k: x + k / rest, range(200, 0, -1), x) / t

    series = chebyshev.chebinterpolate(np.vectorize(scaled_ratio), degree)
    return chebyshev.cheb2poly(series)[::-1].tolist()
