"""The standard normal distribution cut to an interval, accurate in float32 far into the tails."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

_LOG_PEAK = -0.5 * math.log(2 * math.pi)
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
    flat = half**2 / 3
    slope = jnp.maximum(near, 1)
    reach = jnp.clip(slope * half, 0.1, 20)
    exponential = (1 - jnp.square(reach / jnp.sinh(reach))) / slope**2
    limit = jnp.where(narrow, flat, exponential)
    cancelled = narrow | (near > 20)
    log_flat = _LOG_PEAK - 0.5 * centre**2 + jnp.log(jnp.maximum(width, 1e-20))
    mean = jnp.where(narrow, centre * (1 - flat), mean)
    return Truncated(
        jnp.where(narrow, log_flat + flat * (centre**2 - 1) / 2, log_mass),
        jnp.where(mirrored, -mean, mean),
        jnp.where(cancelled, limit, 1 - shrinkage),
        jnp.where(cancelled, 1 - limit, shrinkage),
    )


def _mills_ratio(x: Array) -> Array:
    """The tail mass beyond ``x >= 0``, over the density at ``x``."""
    switch = 5.0 if x.dtype == jnp.float32 else 25.0
    small, large = jnp.minimum(x, switch), jnp.maximum(x, switch)
    direct = math.sqrt(math.pi / 2) * erfc(small / math.sqrt(2)) * jnp.exp(0.5 * small**2)
    # Laplace's continued fraction, to eight terms.
    u = 1 / large**2
    series = (1 + u * (27 + u * (185 + u * 279))) / (1 + u * (28 + u * (210 + u * (420 + u * 105))))
    return jnp.where(x < switch, direct, series / large)
