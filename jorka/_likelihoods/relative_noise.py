"""A stated noise level that is relative to the signal's norm, as for ditherless bits."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Coordinates, Gaussian, Likelihood, Noise, Tilted
from jorka._numerics import totals


class RelativeNoise(Likelihood):
    """``inner``, whose noise follows the size to which the estimate drifts."""

    inner: Likelihood
    coordinates: Coordinates
    # The variance for a signal of norm 1, and whether this trial's noise is relative at all.
    level: Array
    applies: Array

    def informed(self, other: Belief) -> Self:
        mean, variance = self.coordinates.signal(other.tilted.mean, other.tilted.variance)
        relative = self.level * totals(mean**2 + variance)[0]
        variance = jnp.where(self.applies, relative, self.variance)
        return self.replace(inner=self.inner.replace(variance=variance))

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        tilted, inner = self.inner.tilt(cavity)
        return tilted, self.replace(inner=inner)

    def log_evidence(self, cavity: Gaussian) -> Array:
        return self.inner.log_evidence(cavity)

    def noise(self) -> Noise:
        return self.inner.noise()
