"""Bits of squared magnitudes, by way of any likelihood for linear measurements."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e, i1e

from jorka._factors import Gaussian, Likelihood, Noise, Tilted
from jorka._jax import static
from jorka._numerics import reciprocal, root, totals

# Sites that are all slope would fling the estimate out.
_LEAST_SHARE = 0.2
# In mean intensities. More could take the blame for an estimate of any size.
_MOST_NOISE = 3


class Magnitudes(Likelihood):
    """``inner`` is on ``r**2``, where ``r`` is the length of a real value or of I and Q.

    The square is taken as linear over the range in which ``r`` last lay. Its direction then has an
    exact posterior, which is what lets the iteration find the phases.
    """

    inner: Likelihood
    lengths: Gaussian
    # The part of the values that a prior fixes.
    shift: Array
    parts: int = static()

    @classmethod
    def around(cls, inner: Likelihood, guesses: Array, shift: Array, parts: int) -> Self:
        lengths = Gaussian(root(jnp.maximum(guesses, 0.01)), jnp.zeros_like(guesses))
        return cls(inner.variance, inner.floor, inner, lengths, shift, parts)

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        centre, of_part, before = self._polar(cavity)
        tilted, inner = self._inner.tilt(squares := self.squares(cavity))
        slope = self._slope
        ratio = 1 - slope**2 * before.variance * tilted.curvature
        # Where that difference cancels, the inner moments' own variance has the digits.
        ratio = jnp.maximum(ratio, tilted.variance / squares.variance)
        after = Gaussian(
            jnp.maximum(before.mean + before.variance * slope * tilted.score, 0),
            before.variance * ratio,
        )
        mean, variance = _cartesian(after, centre, of_part, self.parts)
        # Without bits these rough moments would not quite give the cavity back.
        idle, kept = _cartesian(before, centre, of_part, self.parts), jnp.minimum(ratio, 1)
        mean += kept * (centre - idle.mean)
        variance = jnp.maximum(variance + kept * (of_part - idle.variance), 1e-6 * of_part)

        # A site cannot widen its cavity. The others share out what such rows give back.
        shrinkage = 1 - variance / of_part
        net, gross = totals(shrinkage, jnp.maximum(shrinkage, 0))
        shrinkage = jnp.maximum(shrinkage, 0) * jnp.maximum(net * reciprocal(gross), _LEAST_SHARE)
        gain, left = (jnp.tile(v, self.parts) for v in (mean * reciprocal(centre), 1 - shrinkage))
        mean = cavity.mean + (gain - 1) * (cavity.mean + self.shift)
        tilted = Tilted.from_moments(cavity, mean, left * cavity.variance)
        noise = jnp.minimum(
            inner.variance, jnp.maximum(self.variance, (_MOST_NOISE * self.parts) ** 2)
        )
        return tilted, self.replace(variance=noise, inner=inner, lengths=after)

    def squares(self, cavity: Gaussian) -> Gaussian:
        """The cavity of ``r**2``."""
        (mean, variance), before = self.lengths, self._polar(cavity)[2]
        return Gaussian(
            mean**2 + variance + self._slope * (before.mean - mean),
            self._slope**2 * before.variance,
        )

    @property
    def _slope(self) -> Array:
        return 2 * root(self.lengths.mean**2 + self.lengths.variance / 2 + self.floor)

    @property
    def _inner(self) -> Likelihood:
        return self.inner.replace(variance=self.variance)

    def _polar(self, cavity: Gaussian) -> tuple[Array, Array, Gaussian]:
        """The cavity's distance from 0, its variance on each part, and the moments of ``r``."""
        square = jnp.square(cavity.mean + self.shift).reshape(self.parts, -1).sum(0)
        of_part = cavity.variance.reshape(self.parts, -1).mean(0) + self.floor
        energy = square + self.parts * of_part
        # Nakagami's, from the first two moments of the square.
        variance = of_part * (square + self.parts * of_part / 2) / energy
        return root(square), of_part, Gaussian(root(energy - variance), variance)

    def log_evidence(self, cavity: Gaussian) -> Array:
        return self._inner.log_evidence(self.squares(cavity))

    def noise(self) -> Noise:
        return self._inner.noise()


def _cartesian(lengths: Gaussian, centre: Array, of_part: Array, parts: int) -> Gaussian:
    """The value's mean along its cavity's, and its variance on each part."""
    mean, step = lengths.mean, root(lengths.variance)
    ends = jnp.stack([mean - step, mean + step])
    lost = (ends * _misalignment(jnp.abs(ends) * (centre / of_part)[None], parts)).mean(0)
    return Gaussian(mean - lost, (lengths.variance + lost * (2 * mean - lost)) / parts)


def _misalignment(concentration: Array, parts: int) -> Array:
    """One less the mean cosine between a value and its cavity's mean."""
    if parts == 1:
        return 2 / (1 + jnp.exp(jnp.minimum(2 * concentration, 80)))
    near, inverse = jnp.minimum(concentration, 50), 1 / jnp.maximum(concentration, 50)
    return jnp.where(concentration < 50, 1 - i1e(near) / i0e(near), inverse / 2 + inverse**2 / 8)
