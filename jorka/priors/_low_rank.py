"""A matrix of known rank."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._core import checks
from jorka._core.numerics import dot, join_parts, reciprocal, split_parts
from jorka._core.pytree import static
from jorka._recovery.beliefs import Factor, Gaussian, Verdict
from jorka._recovery.terms import Setting, Terms
from jorka.priors._base import Prior
from jorka.priors._default import Default


def low_rank(shape: tuple[int, int], rank: int) -> Prior:
    """A matrix of the given ``shape`` and ``rank``, real or complex."""
    shape = checks.matrix_shape(shape)
    return LowRank(shape, checks.matrix_rank(rank, shape))


class LowRank(Prior):
    shape: tuple[int, int] = static()
    rank: int = static()

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.shape

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Any:
        return Default() if self.rank == min(self.shape) else self

    def _terms(self, setting: Setting) -> Terms:
        return Terms(_Shrinker(self.shape, self.rank, setting.parts), setting.standard())


class _Shrinker(Factor):
    """Keeps the leading singular values, less the share of their square that is noise."""

    shape: tuple[int, int] = static()
    rank: int = static()
    parts: int = static()

    def pooled(self, size: int) -> int:
        return size

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        seen = join_parts(cavity.mean) if self.parts == 2 else cavity.mean
        left, values, right = jnp.linalg.svd(seen.reshape(self.shape), full_matrices=False)
        left, right, squares = left[:, : self.rank], right[: self.rank], values**2
        noise = cavity.variance[0] * self.parts * (sum(self.shape) - self.rank)
        gains = jnp.maximum(squares[: self.rank] - noise, 0) * reciprocal(squares[: self.rank])
        mean = dot(left * (gains * values[: self.rank])[None].astype(left.dtype), right).ravel()

        # The error lies in the tangent space, whose share of each entry is known.
        rows, columns = (jnp.abs(left) ** 2).sum(1)[:, None], (jnp.abs(right) ** 2).sum(0)[None]
        tangent = (rows + columns - rows * columns).ravel()
        variance = cavity.variance[0] * tangent * self._divergence(squares, gains) / tangent.sum()
        mean = split_parts(mean) if self.parts == 2 else mean
        return Verdict.from_moments(cavity, mean, jnp.tile(variance, self.parts)), self

    def _divergence(self, squares: Array, gains: Array) -> Array:
        """The trace of the shrinker's Jacobian, bounded where singular values nearly tie."""
        kept, dropped = squares[: self.rank, None], squares[None, self.rank :]
        across = jnp.minimum(gains[:, None] * kept * reciprocal(kept - dropped), 2).sum()
        alive = (gains > 0).astype(gains.dtype)
        own = alive * (2 - gains) + abs(self.shape[0] - self.shape[1]) * gains
        total = own.sum() + alive.sum() * (alive.sum() - 1) + 2 * across
        return jnp.maximum(total, 0.25 * self.rank * (sum(self.shape) - self.rank))
