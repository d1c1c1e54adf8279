"""Independent normal entries of unknown size."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jorka._core.numerics import totals
from jorka._recovery.beliefs import Gaussian, Prior


class DensePrior(Prior):
    variance: Array

    def denoise(self, cavity: Gaussian) -> tuple[Gaussian, Self]:
        gain = jnp.broadcast_to(
            self.variance / (self.variance + cavity.variance), cavity.mean.shape
        )
        signal = Gaussian(gain * cavity.mean, gain * cavity.variance)
        energy, determined, unexplained = totals(signal.mean**2, gain, signal.variance)
        return signal, self.replace(variance=fitted_variance(energy, determined, unexplained))


def fitted_variance(energy: Array, determined: Array, unexplained: Array) -> Array:
    """MacKay's update: the estimate's energy for each degree of freedom that the data fix.

    One entry's worth of cavity variance is added, so that a faint signal keeps its error bars.
    """
    determined = jnp.maximum(determined, 1e-6)
    return jnp.clip((energy + unexplained / jnp.maximum(determined, 1)) / determined, 1e-12, 1e12)
