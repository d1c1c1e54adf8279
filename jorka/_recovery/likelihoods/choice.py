"""The likelihood that a model calls for."""

import jax.numpy as jnp
from jax import Array

from jorka._recovery.beliefs import Likelihood, average, resolution
from jorka._recovery.likelihoods.comparator_noise import ComparatorNoise
from jorka._recovery.likelihoods.outliers import Outliers, cells_of, errors_are_local
from jorka._recovery.likelihoods.shared_noise import SharedNoise
from jorka._recovery.model import Model
from jorka._recovery.units import Rows, Units
from jorka._systems.system import System

# Where the learning of the rates of flips and impulses starts.
_FIRST_RATE = 0.03
# The sweeps that a prior gets to find its own size, before what is left may be called noise.
_HEAD_START = 6


def has_comparator_noise(system: System, model: Model) -> Array | None:
    """Only such noise, or a flip, makes an interval cross. None if the question does not arise."""
    if model.noise != "auto" or (system.bits is not None and system.sequences == 1):
        return None
    crossed = (system.lower > system.upper).any()
    return crossed & errors_are_local(*_bits(system)) if model.robust else crossed


def likelihood_of(
    system: System,
    model: Model,
    units: Units,
    A: Rows,
    known: Array | None,
    method: str,
    per_bit: bool,
) -> Likelihood:
    """On the measurements in ``units``, less their ``known`` part."""
    n, d = A.shape
    zero, learns = jnp.zeros((), A.dtype), model.noise_std is None
    given = zero
    if not learns:
        given = jnp.square(jnp.asarray(model.noise_std, A.dtype) / units.measurement)
        given = jnp.tile(given, system._channels) if given.ndim else given
    # With no more measurements than free unknowns, shared noise looks much like signal.
    doubtful = n <= d and model.prior._mimics_noise
    learns_shared = learns and not doubtful
    floor = resolution(A.dtype) * jnp.where(A.squares > 0, A.squares, 1)

    def scaled(bounds: Array) -> Array:
        bounds = units.bounds(bounds)
        return bounds if known is None else bounds - known.reshape((1,) * (bounds.ndim - 1) + (n,))

    lower, upper = scaled(system.lower), scaled(system.upper)
    if not (per_bit or model.robust):
        # Only an uneven spectrum of A can then tell the two apart.
        waits = learns and doubtful and method != "message_passing" and not A.A.is_unitary
        return SharedNoise(
            given,
            floor,
            jnp.minimum(lower, upper),
            jnp.maximum(lower, upper),
            wait=jnp.int32(_HEAD_START) if waits else None,
            learns=learns_shared or waits,
        )

    signs, thresholds = _bits(system)
    present = jnp.maximum(jnp.isfinite(thresholds).mean(dtype=A.dtype), 1e-6)
    thresholds, rate, clean = scaled(thresholds), zero + _FIRST_RATE, jnp.zeros_like(lower)
    if per_bit:
        blank = jnp.zeros_like(thresholds)
        return ComparatorNoise(
            average(jnp.clip(lower - upper, 0, 1) ** 2) if learns else given,
            floor,
            signs,
            thresholds,
            present,
            blank,
            blank,
            shared_variance=zero,
            flip_rate=rate if model.robust else None,
            corrupt=clean if model.robust else None,
            learns=learns,
            learns_shared=learns_shared and model.noise == "auto",
        )
    # The ends of a plain interval are not bits, and cannot have been flipped.
    can_flip = system.bits is not None or (lower > upper).any()
    return Outliers(
        given,
        floor,
        cells_of(signs, thresholds),
        present,
        impulse_variance=zero + 2,
        impulse_rate=rate,
        flip_rate=jnp.where(can_flip, rate, 1e-30),
        least_flip_rate=jnp.where(can_flip, zero + 1e-7, 1e-30),
        corrupt=clean,
        learns=learns_shared,
    )


def _bits(system: System) -> tuple[Array, Array]:
    """Signs, as floats, and thresholds; the two ends of a tightened interval count as two bits."""
    if system.bits is not None:
        return system.bits.signs.astype(system.A.dtype), system.bits.thresholds
    ones = jnp.ones_like(system.lower)
    return jnp.stack([ones, -ones]), jnp.stack([system.lower, system.upper])
