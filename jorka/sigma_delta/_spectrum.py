"""A prior for a block, with the spectrum that its linear estimate shows."""

import jax.numpy as jnp
from jax import Array

from jorka._jax import scan
from jorka._numerics.arithmetic import dot, norms
from jorka._numerics.lapack import orthonormal_columns
from jorka.priors import Prior, gaussian
from jorka.sigma_delta._basis import Basis

# The linear estimate has seen the same bits as the posterior will. So the prior takes it to err by
# this much, which is several times the state's size.
_LOOSELY = 4.0
# The largest ratio of signal to error that a factorisation in float32 is given.
_RANGE = 1e5
_ROUNDS = 8
# So many unknowns' worth of inertia keeps a band that the bits hardly see from being shut off.
_INERTIA = 0.3


def prior_of_correction(z: Array, error: Array, basis: Basis) -> Prior:
    """For the true unknowns less ``z``, their linear estimate, which errs by about ``error``.

    Each band's power is the most likely one, by MacKay's fixed point.
    """
    sizes, identity = norms(basis.sinusoids, 1), jnp.eye(len(z), dtype=z.dtype)
    scales, is_input = _RANGE / jnp.maximum(sizes, _RANGE), sizes > 0
    unshrunk = z / basis.shares
    observed = jnp.where(is_input, scales * unshrunk, 0)

    def whitened(powers: Array, error: Array | float) -> list[Array]:
        """The sinusoids and the error, in units in which their sum is white."""
        gains = dot(powers, basis.bands) ** 0.5 / error
        sinusoids = gains[:, None] * basis.sinusoids.T * scales[None]
        return jnp.split(orthonormal_columns(jnp.concatenate([sinusoids, identity])), [len(gains)])

    def update(powers: Array, _: None) -> tuple[Array, None]:
        signal, noise = whitened(powers, error)
        found, seen = dot(signal, dot(observed / error, noise)) ** 2, (signal**2).sum(1)
        found, expected = (dot(basis.bands, part) + _INERTIA for part in (found, seen))
        return powers * found / expected, None

    powers = scan(update, jnp.ones(len(basis.bands), z.dtype), length=_ROUNDS)[0]
    noise = jnp.where(is_input[:, None], whitened(powers, _LOOSELY)[1], 0)
    shrinkage = dot(noise, noise.T)
    # The excess over 1 keeps rounding from making a variance negative.
    covariance = _LOOSELY**2 * ((1 + 1e-4) * identity - shrinkage)
    return gaussian(unshrunk - z - dot(shrinkage, observed), covariance=covariance)
