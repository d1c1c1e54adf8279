"""Entries that are zero, or drawn from one of a few normal slabs."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._core.pytree import static
from jorka._recovery.beliefs import Gaussian, Prior
from jorka._recovery.priors.dense import fitted_variance


class SparsePrior(Prior):
    # The first component is the spike at zero.
    weights: Array
    variances: Array
    learns_weights: bool = static()
    # 2 for a complex signal, whose real and imaginary parts vanish together.
    parts: int = static()

    def denoise(self, cavity: Gaussian) -> tuple[Gaussian, Self]:
        seen, noise = (
            jnp.broadcast_to(part, cavity.mean.shape).reshape(1, self.parts, -1) for part in cavity
        )
        spread = self.variances[:, None, None] + noise
        evidence = -0.5 * (seen**2 / spread + jnp.log(spread)).sum(1, keepdims=True)
        shares = jax.nn.softmax(evidence + jnp.log(self.weights)[:, None, None], axis=0)
        gains = self.variances[:, None, None] / spread
        gain = (shares * gains).sum(0, keepdims=True)
        doubt = (shares * (gains - gain) ** 2).sum(0, keepdims=True)
        signal = Gaussian((gain * seen).ravel(), (gain * noise + doubt * seen**2).ravel())

        sums = [(shares * term).sum((1, 2)) for term in ((gains * seen) ** 2, gains, gains * noise)]
        variances = jnp.where(self.variances > 0, fitted_variance(*sums), 0)
        weights = self.weights
        if self.learns_weights:
            counts = shares.sum((1, 2)) + 0.1
            weights = counts / counts.sum()
        return signal, self.replace(weights=weights, variances=variances)


def with_sparsity(share: float, variance: Array, parts: int) -> SparsePrior:
    """One slab, holding a known ``share`` of the entries."""
    weights = jnp.array([1 - share, share], variance.dtype)
    return SparsePrior(weights, variance * jnp.array([0, 1 / share], variance.dtype), False, parts)


def with_unknown_sparsity(variance: Array, parts: int) -> SparsePrior:
    """Three slabs with learned weights, which also fit signals that are only compressible."""
    weights = jnp.array([0.5, 0.3, 0.18, 0.02], variance.dtype)
    sizes = jnp.array([0, 0.1, 2, 30], variance.dtype)
    return SparsePrior(weights, variance * sizes, True, parts)
