"""What a weighed list of candidates says of the signal and the offset, as one vector."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._jax import PyTree
from jorka._numerics import cholesky_factors, dot


class ListedApproximation(PyTree):
    """The normal law with the list's covariance, which is singular if few candidates count."""

    matrix: Array

    def factored(self) -> Self:
        return self

    def covariance(self) -> Array:
        return self.matrix

    def joint_root(self) -> Array:
        size, dtype = len(self.matrix), self.matrix.dtype
        limits = jnp.finfo(dtype)
        margin = size * limits.eps * jnp.diag(self.matrix) + limits.tiny**0.25
        return cholesky_factors((self.matrix + jnp.diag(margin))[None])[0]

    def draw(self, key: Array) -> Array:
        normal = jax.random.normal(key, self.matrix.shape[:1], self.matrix.dtype)
        return dot(self.joint_root(), normal)

    def log_volume(self) -> float:
        """The list's own evidence leaves nothing out."""
        return 0.0
