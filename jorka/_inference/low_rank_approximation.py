"""A product of two sides, as an approximation of the signal and a zero offset as one vector."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._inference.sides import Side
from jorka._jax import PyTree
from jorka._numerics import dot


class LowRankApproximation(PyTree):
    left: Side
    right: Side
    # Each entry's.
    variance: Array

    def factored(self) -> Self:
        return self

    def covariance(self) -> Array:
        left, right = self.left, self.right
        (height, width), dtype = (len(left.mean), len(right.mean)), left.mean.dtype
        in_row, in_column = (
            dot(dot(other.mean, side.covariance), other.mean.T)
            for side, other in ((left, right), (right, left))
        )
        both = dot(left.covariance.reshape(height, -1), right.covariance.reshape(width, -1).T)
        same_row, same_column = jnp.eye(height, dtype=dtype), jnp.eye(width, dtype=dtype)
        whole = same_row[:, None, :, None] * in_row[:, :, None, :]
        whole += same_column[None, :, None, :] * in_column.swapaxes(0, 1)[..., None]
        return jnp.pad(whole.reshape(both.size, -1) + jnp.diag(both.ravel()), (0, 1))

    def draw(self, key: Array) -> Array:
        """Less the mean."""
        left, right = map(Side.deviations, (self.left, self.right), jax.random.split(key))
        change = dot(left, (self.right.mean + right).T) + dot(self.left.mean, right.T)
        return jnp.pad(change.ravel(), (0, 1))

    def log_volume(self) -> float:
        """The sides' own is in the free energy."""
        return 0.0
