"""Bits of squared magnitudes, by way of any likelihood for linear measurements."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e, i1e

from jorka._jax.pytree import static
from jorka._numerics.arithmetic import reciprocal, root, totals
from jorka._recovery.beliefs import Gaussian, Likelihood, NoiseReport, Verdict

# Sites that are all slope would fling the estimate out.
_LEAST_SHARE = 0.2
# In mean intensities. More could take the blame for an estimate of any size.
_MOST_NOISE = 3


class Magnitudes(Likelihood):
    """``inner`` judges ``r**2``, where ``r`` is the length of a real value or of I and Q.

    The square is taken as linear over the range in which ``r`` last lay. Its direction then has an
    exact posterior, which is what lets the iteration find the phases.
    """

    inner: Likelihood
    lengths: Gaussian
    # The part of the values that a prior fixes, if any.
    shift: Array | None
    parts: int = static()

    @classmethod
    def around(
        cls, inner: Likelihood, guesses: Array, shift: Array | None, parts: int
    ) -> "Magnitudes":
        lengths = Gaussian(root(jnp.maximum(guesses, 0.01)), jnp.zeros_like(guesses))
        return cls(inner.variance, inner.floor, inner, lengths, shift, parts)

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        centre, spread, before = self._polar(cavity)
        verdict, inner = self._inner.judge(squares := self.squares(cavity))
        slope = self._slope
        ratio = 1 - slope**2 * before.variance * verdict.curvature
        # Where that difference cancels, the inner verdict's own variance has the digits.
        ratio = jnp.maximum(ratio, verdict.variance / squares.variance)
        after = Gaussian(
            jnp.maximum(before.mean + before.variance * slope * verdict.score, 0),
            before.variance * ratio,
        )
        mean, variance = _cartesian(after, centre, spread, self.parts)
        # Without bits these rough moments would not quite give the cavity back.
        idle, kept = _cartesian(before, centre, spread, self.parts), jnp.minimum(ratio, 1)
        mean += kept * (centre - idle.mean)
        variance = jnp.maximum(variance + kept * (spread - idle.variance), 1e-6 * spread)

        # A site cannot widen its cavity. The others share out what such rows give back.
        shrinkage = 1 - variance / spread
        net, gross = totals(shrinkage, jnp.maximum(shrinkage, 0))
        shrinkage = jnp.maximum(shrinkage, 0) * jnp.maximum(net * reciprocal(gross), _LEAST_SHARE)
        gain, left = (jnp.tile(v, self.parts) for v in (mean * reciprocal(centre), 1 - shrinkage))
        mean = cavity.mean + (gain - 1) * self._whole(cavity)
        verdict = Verdict.from_moments(cavity, mean, left * cavity.variance)
        noise = jnp.minimum(
            inner.variance, jnp.maximum(self.variance, (_MOST_NOISE * self.parts) ** 2)
        )
        return verdict, self.replace(variance=noise, inner=inner, lengths=after)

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

    def _whole(self, cavity: Gaussian) -> Array:
        return cavity.mean if self.shift is None else cavity.mean + self.shift

    def _polar(self, cavity: Gaussian) -> tuple[Array, Array, Gaussian]:
        """The cavity's distance from 0, its variance on each part, and the moments of ``r``."""
        square = jnp.square(self._whole(cavity)).reshape(self.parts, -1).sum(0)
        spread = cavity.variance.reshape(self.parts, -1).mean(0) + self.floor
        energy = square + self.parts * spread
        # Nakagami's, from the first two moments of the square.
        variance = spread * (square + self.parts * spread / 2) / energy
        return root(square), spread, Gaussian(root(energy - variance), variance)

    def log_evidence(self, cavity: Gaussian) -> Array:
        return self._inner.log_evidence(self.squares(cavity))

    def report(self) -> NoiseReport:
        return self._inner.report()

    def is_waiting(self) -> Any:
        return self.inner.is_waiting()


def _cartesian(lengths: Gaussian, centre: Array, spread: Array, parts: int) -> Gaussian:
    """The value's mean along its cavity's, and its variance on each part."""
    mean, step = lengths.mean, root(lengths.variance)
    ends = jnp.stack([mean - step, mean + step])
    lost = (ends * _misalignment(jnp.abs(ends) * (centre / spread)[None], parts)).mean(0)
    return Gaussian(mean - lost, (lengths.variance + lost * (2 * mean - lost)) / parts)


def _misalignment(concentration: Array, parts: int) -> Array:
    """One less the mean cosine between a value and its cavity's mean."""
    if parts == 1:
        return 2 / (1 + jnp.exp(jnp.minimum(2 * concentration, 80)))
    near, inverse = jnp.minimum(concentration, 50), 1 / jnp.maximum(concentration, 50)
    return jnp.where(concentration < 50, 1 - i1e(near) / i0e(near), inverse / 2 + inverse**2 / 8)
