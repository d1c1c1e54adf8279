"""From what the user knows to a prior and a likelihood."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._core import checks
from jorka._core.pytree import PyTree, static
from jorka._recovery.beliefs import Likelihood, Prior, average
from jorka._recovery.likelihoods.comparator_noise import ComparatorNoise
from jorka._recovery.likelihoods.outliers import Outliers, cells_of, errors_are_local
from jorka._recovery.likelihoods.shared_noise import SharedNoise
from jorka._recovery.priors.dense import DensePrior
from jorka._recovery.priors.low_rank import LowRankPrior
from jorka._recovery.priors.sparse import with_sparsity, with_unknown_sparsity
from jorka._recovery.units import Units
from jorka._systems.system import System

_FIRST_RATE = 0.03


class Model(PyTree):
    noise_std: Any
    sparsity: int | str | None = static()
    rank: int | None = static()
    shape: tuple[int, ...] | None = static()
    noise: str = static()
    robust: bool = static()
    method: str = static()
    max_steps: int = static()

    @classmethod
    def checked(
        cls,
        system: System,
        noise_std: Any,
        sparsity: Any,
        rank: Any,
        shape: Any,
        noise: str,
        robust: Any,
        method: str,
        max_steps: int,
    ) -> "Model":
        d = system.unknowns
        if sparsity is not None and rank is not None:
            raise ValueError("sparsity and rank cannot both be given; choose one.")
        if isinstance(sparsity, str):
            checks.one_of("sparsity", sparsity, ("auto",))
        elif sparsity is not None and (sparsity := checks.sparsity_level(sparsity, d)) == d:
            sparsity = None
        if shape is not None:
            shape = checks.sides(shape)
            checks.shape_holds(shape, d)
        if rank is not None:
            if shape is None:
                raise ValueError("rank needs shape=(rows, columns), or A of shape (n, n1, n2).")
            rank = checks.matrix_rank(rank, checks.matrix_shape(shape))
            rank = None if rank == min(shape) else rank
        if checks.is_traced(robust) or robust not in (True, False):
            raise TypeError(f"robust must be True or False, and not traced; got {robust!r}.")
        noise_std = None if noise_std is None else checks.non_negative("noise_std", noise_std)
        noise = checks.one_of("noise", noise, ("auto", "measurement", "comparator"))
        checks.one_of("method", method, ("auto", "exact", "message_passing", "matrix_free"))
        max_steps = checks.step_limit("max_steps", max_steps)
        return cls(noise_std, sparsity, rank, shape, noise, bool(robust), method, max_steps)

    @property
    def is_dense(self) -> bool:
        return self.sparsity is None and self.rank is None

    def prior(self, system: System) -> Prior:
        one, parts = jnp.ones((), system.A.dtype), system.A.shape[1] // system.unknowns
        if self.rank is not None:
            return LowRankPrior(checks.matrix_shape(self.shape), self.rank, parts)
        if isinstance(self.sparsity, int):
            return with_sparsity(self.sparsity / system.unknowns, one, parts)
        return DensePrior(one) if self.is_dense else with_unknown_sparsity(one, parts)

    def detect_comparator_noise(self, system: System) -> Array | None:
        """Only such noise, or a flip, makes an interval cross. None if it cannot apply."""
        if self.noise != "auto" or (system.bits is not None and system.sequences == 1):
            return None
        crossed = (system.lower > system.upper).any()
        return crossed & errors_are_local(*_bits(system)) if self.robust else crossed

    def likelihood(self, system: System, units: Units, per_bit: bool) -> Likelihood:
        n, d = system.A.shape
        zero = jnp.zeros((), system.A.dtype)
        learns = self.noise_std is None
        given = (
            zero
            if learns
            else jnp.square(jnp.asarray(self.noise_std, zero.dtype) / units.measurement)
        )
        # With no more measurements than free unknowns, shared noise looks just like signal.
        learns_shared = learns and (n > d or not self.is_dense)
        lower, upper = units.bounds(system.lower), units.bounds(system.upper)
        if not (per_bit or self.robust):
            return SharedNoise(
                jnp.minimum(lower, upper), jnp.maximum(lower, upper), given, learns_shared
            )

        signs, thresholds = _bits(system)
        thresholds, rate, clean = (
            units.bounds(thresholds),
            zero + _FIRST_RATE,
            jnp.zeros_like(lower),
        )
        if per_bit:
            blank = jnp.zeros_like(thresholds)
            overlap = average(jnp.clip(lower - upper, 0, 1) ** 2)
            return ComparatorNoise(
                signs,
                thresholds,
                blank,
                blank,
                shared_variance=zero,
                variance=overlap if learns else given,
                flip_rate=rate if self.robust else None,
                corrupt=clean if self.robust else None,
                learns=learns,
                learns_shared=learns_shared and self.noise == "auto",
            )
        # The ends of a plain interval are not bits, and cannot have been flipped.
        can_flip = system.bits is not None or (lower > upper).any()
        return Outliers(
            cells_of(signs, thresholds),
            variance=given,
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
