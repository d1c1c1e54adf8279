"""Low rank for any sensing matrix: shrink the singular values of a noisy estimate."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._factors import Factor, Gaussian, Tilted
from jorka._jax import static
from jorka._numerics import dot, join_parts, reciprocal, split_parts, svd

# A chosen singular value fades in over this range of its square, in units of noise's largest.
_FADE = 1.1, 1.6


class Shrinker(Factor):
    """Keeps the leading singular values, less the share of their square that is noise."""

    allowed: Array
    shape: tuple[int, int] = static()
    parts: int = static()
    # Whether to keep only the values that stand out of the noise.
    chooses: bool = static()
    biases: bool = static()

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        noise, kept = cavity.variance[0] * self.parts, len(self.allowed)
        centred, effects, freedom = self._without_biases(cavity)
        left, values, right = svd(centred)
        left, right, squares = left[:, :kept], right[:kept], values**2
        gains = self._gains(squares[:kept], noise)
        mean = effects + dot(left * (gains * values[:kept])[None].astype(left.dtype), right)

        # The error lies in the tangent space, whose share of each entry is known.
        used = (gains if self.chooses else self.allowed.astype(gains.dtype)) + 1e-6
        rows = dot(jnp.abs(left) ** 2, used)[:, None] + self.biases / self.shape[0]
        columns = dot(used, jnp.abs(right) ** 2)[None] + self.biases / self.shape[1]
        tangent = (rows + columns - rows * columns).ravel()
        rank = jnp.maximum(used.sum(), 1)
        freedom += self._divergence(squares, noise)
        freedom = jnp.maximum(freedom, 0.25 * rank * (sum(self.shape) - rank))
        variance = cavity.variance[0] * tangent * freedom / tangent.sum()
        mean = split_parts(mean.ravel()) if self.parts == 2 else mean.ravel()
        return Tilted.from_moments(cavity, mean, jnp.tile(variance, self.parts)), self

    def rank(self, cavity: Gaussian) -> Array:
        values = svd(self._without_biases(cavity)[0])[1]
        gains = self._gains(values[: len(self.allowed)] ** 2, cavity.variance[0] * self.parts)
        return (gains > 0.25).sum(dtype=jnp.int32)

    def _without_biases(self, cavity: Gaussian) -> tuple[Array, Any, Any]:
        """The rest; James and Stein's estimate of the biases; and its degrees of freedom."""
        seen = (join_parts(cavity.mean) if self.parts == 2 else cavity.mean).reshape(self.shape)
        if not self.biases:
            return seen, 0, 0
        effects = seen.mean(keepdims=True)
        rest, freedom = seen - effects, jnp.ones_like(cavity.variance[0])
        for axis in 0, 1:
            means, count = rest.mean(axis, keepdims=True), self.shape[1 - axis] - 1
            energy = (means * means.conj()).real.sum() * self.shape[axis]
            gain = jnp.maximum(1 - count * cavity.variance[0] * self.parts * reciprocal(energy), 0)
            rest, effects = rest - means, effects + gain.astype(means.dtype) * means
            freedom += count * gain
        return rest, effects, freedom

    def _gains(self, squares: Array, noise: Array) -> Array:
        rank = 1 if self.chooses else self.allowed.sum(dtype=squares.dtype)
        gains = jnp.maximum(squares - noise * (sum(self.shape) - rank), 0) * reciprocal(squares)
        if self.chooses:
            edge = noise * sum(side**0.5 for side in self.shape) ** 2
            gains *= jnp.clip((squares / edge - _FADE[0]) / (_FADE[1] - _FADE[0]), 0, 1)
        return jnp.where(self.allowed, gains, 0)

    def _divergence(self, squares: Array, noise: Array) -> Array:
        """The trace of the shrinker's Jacobian, bounded where singular values nearly tie."""
        kept = squares[: len(self.allowed)]
        gains, slopes = jax.jvp(lambda s: self._gains(s, noise), (kept,), (2 * kept,))
        shrunk = jnp.pad(gains * kept, (0, len(squares) - len(kept)))
        apart = kept[:, None] - squares[None]
        pairs = jnp.minimum((shrunk[: len(kept), None] - shrunk[None]) * reciprocal(apart), 2)
        own = slopes + (1 + abs(self.shape[0] - self.shape[1])) * gains
        return own.sum() + 2 * jnp.triu(pairs, 1).sum()
