"""Errors in the entries of ``A``, which add noise to a measurement in step with the signal."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Coordinates, Gaussian, Likelihood, Noise, Tilted
from jorka._numerics import dot


class UncertainMatrix(Likelihood):
    """``inner``, on the measurements that the true matrix would give."""

    inner: Likelihood
    coordinates: Coordinates
    origins: Array
    # What an entry's squared modulus adds to a row's variance. Either axis may have length 1.
    errors: Array
    # What the signal adds so to each row, and for I and for Q.
    added: Array

    def informed(self, other: Belief) -> Self:
        mean, variance = self.coordinates.signal(other.tilted.mean, other.tilted.variance)
        squares = jnp.square(mean + self.origins) + variance
        added = dot(self.errors, squares.reshape(-1, self.errors.shape[1]).sum(0))
        added = jnp.tile(added, len(self.added) // len(added))
        return self.replace(inner=self.inner.informed(other), added=added)

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        wider = self._widened(cavity)
        (_, left, score, curvature), inner = self.inner.tilt(wider)
        share = cavity.variance / wider.variance
        variance = share * (self.added + share * left)
        return Tilted.from_slopes(cavity, score, curvature, variance), self.replace(inner=inner)

    def log_evidence(self, cavity: Gaussian) -> Array:
        return self.inner.log_evidence(self._widened(cavity))

    def noise(self) -> Noise:
        return self.inner.noise()._replace(of_matrix=self.added)

    def _widened(self, cavity: Gaussian) -> Gaussian:
        return Gaussian(cavity.mean, cavity.variance + self.added + self.floor)
