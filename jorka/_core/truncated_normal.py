"""The standard normal distribution cut to an interval, accurate in float32 far into the tails."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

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
    width = jnp.minimum(upper - lower if width is None else width, _FAR)
    mirrored = upper < -lower
    near = jnp.clip(jnp.where(mirrored, -upper, lower), -_FAR, _FAR)
    far = jnp.minimum(jnp.where(mirrored, -lower, upper), 2 * _FAR)
    half, centre = width / 2, near + width / 2
    # Densities are taken relative to that at the near end, which would underflow in a tail.
    falloff = jnp.exp(-0.5 * width * jnp.maximum(near + far, 0))
    near_ratio, far_ratio = _mills_ratio(jnp.abs(near)), _mills_ratio(far) * falloff
    log_density = _LOG_PEAK - 0.5 * near**2
    in_tail = near > 0
    density = jnp.where(in_tail, 1, jnp.exp(log_density))
    mass = jnp.where(in_tail, near_ratio - far_ratio, 1 - density * (near_ratio + far_ratio))
    narrow = half * (1 + jnp.abs(centre)) < 0.15
    mass = jnp.where(narrow, 1, mass)
    mean = density * (1 - falloff) / mass
    shrinkage = jnp.clip(mean**2 - density * (near - far * falloff) / mass, 0, 1)
    log_mass = jnp.where(in_tail, log_density, 0) + jnp.log(mass)

    # Where those differences cancel, the density is nearly flat or nearly exponential.
    middle, flat = jnp.where(narrow, centre, 0), jnp.where(narrow, half, 0) ** 2 / 3
    slope = jnp.maximum(near, 1)
    reach = jnp.clip(slope * half, 0.1, 20)
    exponential = (1 - jnp.square(reach / jnp.sinh(reach))) / slope**2
    limit = jnp.where(narrow, flat, exponential)
    cancelled = narrow | (near > 20)
    log_flat = _LOG_PEAK - 0.5 * middle**2 + jnp.log(jnp.maximum(width, 1e-20))
    mean = jnp.where(narrow, middle * (1 - flat), mean)
    return Truncated(
        jnp.where(narrow, log_flat + flat * (middle**2 - 1) / 2, log_mass),
        jnp.where(mirrored, -mean, mean),
        jnp.where(cancelled, limit, 1 - shrinkage),
        jnp.where(cancelled, 1 - limit, shrinkage),
    )


def _mills_ratio(x: Array) -> Array:
    """The tail mass beyond ``x >= 0``, over the density at ``x``.

    One polynomial in ``4 / (4 + x)`` serves every ``x``. Going through ``erfc`` would take three
    exponentials, and underflow.
    """
    t = 4 / (4 + x)
    total = jnp.zeros_like(x)
    for coefficient in _polynomial(11 if x.dtype == jnp.float32 else 24):
        total = total * (2 * t - 1) + coefficient
    return t * total


@functools.cache
def _polynomial(degree: int) -> list[float]:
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
