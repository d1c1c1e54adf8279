"""A matrix of known rank."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jorka._core.numerics import dot, join_parts, reciprocal, split_parts
from jorka._core.pytree import static
from jorka._recovery.beliefs import Gaussian, Prior


class LowRankPrior(Prior):
    """Keeps the leading singular values, less the share of their square that is noise."""

    pooled: ClassVar[bool] = True
    shape: tuple[int, int] = static()
    rank: int = static()
    parts: int = static()

    def denoise(self, cavity: Gaussian) -> tuple[Gaussian, Self]:
        seen = join_parts(cavity.mean) if self.parts == 2 else cavity.mean
        left, values, right = jnp.linalg.svd(seen.reshape(self.shape), full_matrices=False)
        left, right, squares = left[:, : self.rank], right[: self.rank], values**2
        noise = cavity.variance * self.parts * (sum(self.shape) - self.rank)
        gains = jnp.maximum(squares[: self.rank] - noise, 0) * reciprocal(squares[: self.rank])
        mean = dot(left * (gains * values[: self.rank])[None].astype(left.dtype), right).ravel()

        # The error lies in the tangent space, whose share of each entry is known.
        rows, columns = (jnp.abs(left) ** 2).sum(1)[:, None], (jnp.abs(right) ** 2).sum(0)[None]
        tangent = (rows + columns - rows * columns).ravel()
        variance = cavity.variance * tangent * self._divergence(squares, gains) / tangent.sum()
        mean = split_parts(mean) if self.parts == 2 else mean
        return Gaussian(mean, jnp.tile(variance, self.parts)), self

    def _divergence(self, squares: Array, gains: Array) -> Array:
        """The trace of the shrinker's Jacobian, bounded where singular values nearly tie."""
        kept, dropped = squares[: self.rank, None], squares[None, self.rank :]
        across = jnp.minimum(gains[:, None] * kept * reciprocal(kept - dropped), 2).sum()
        alive = (gains > 0).astype(gains.dtype)
        own = alive * (2 - gains) + abs(self.shape[0] - self.shape[1]) * gains
        total = own.sum() + alive.sum() * (alive.sum() - 1) + 2 * across
        return jnp.maximum(total, 0.25 * self.rank * (sum(self.shape) - self.rank))
