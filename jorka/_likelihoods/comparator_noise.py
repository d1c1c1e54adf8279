"""Noise drawn anew for every bit, on top of any that the measurement's bits share."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import Gaussian, Likelihood, Noise, Tilted, blend, is_missing
from jorka._factors.moments import site_share
from jorka._jax import static
from jorka._likelihoods.shared_noise import refit, tilt_twice
from jorka._numerics import reciprocal, totals
from jorka._numerics.truncated_normal import Truncated, half_open_normal, truncated_normal

# All of a measurement's sites move at once, so whole steps would overshoot.
_DAMPING = 0.6
# Stands in for infinity, beyond any bound.
_OPEN = 1e12


class ComparatorNoise(Likelihood):
    """Each bit is a probit factor, approximated by a Gaussian site of its own.

    A site has a ``precision``, and a ``pull``: its log's slope at the bit's threshold.
    """

    signs: Array
    thresholds: Array
    # The share of the bits that is not missing.
    present: Array
    precision: Array
    pull: Array
    shared_variance: Array
    doubt: Array
    # None unless robust.
    flip_rate: Array | None
    corrupt: Array | None
    # For a quantiser's levels: how far beyond its threshold each one reaches.
    widths: Array | None
    learns: bool = static()
    learns_shared: bool = static()

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        learned = dict.fromkeys(("precision", "pull", "flip_rate", "corrupt"), True)
        learned |= {"variance": self.learns, "shared_variance": self.learns_shared}
        return tilt_twice(type(self)._tilt, self, cavity, learned)

    def _tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        total = cavity.variance + self.shared_variance + self.floor
        refined = self._refine_sites(Gaussian(cavity.mean, total))
        precision, pull = refined._summed_sites(cavity.mean)
        damped = 1 / (1 + total * precision)
        variance = cavity.variance * (1 + (self.shared_variance + self.floor) * precision) * damped
        tilted = Tilted.from_slopes(cavity, pull * damped, precision * damped, variance)
        if self.learns_shared:
            surprise = tilted.score**2 - tilted.curvature
            # The bits' own noise widens the variance against which the shared part is measured.
            widened = total + 1 / jnp.maximum(precision, 1e-20)
            fitted = refit(self.shared_variance, surprise, tilted.curvature, widened, self.doubt)
            refined = refined.replace(shared_variance=blend(self.shared_variance, fitted, _DAMPING))
        return tilted, refined

    def _summed_sites(self, at: Array) -> tuple[Array, Array]:
        pulls = self.pull - self.precision * (at[None] - self.thresholds)
        return self.precision.sum(0), pulls.sum(0)

    def _bit_cavities(self, measurement: Gaussian) -> Gaussian:
        """Each bit's cavity, as an offset from its threshold."""
        precision, pull = self._summed_sites(measurement.mean)
        total = measurement.variance
        mean = measurement.mean + total * pull / (1 + total * precision)
        others = jnp.maximum(precision[None] - self.precision, 0)
        variance = total[None] / (1 + total[None] * others)
        offset = mean[None] - self.thresholds
        return Gaussian(offset - variance * (self.pull - self.precision * offset), variance)

    def _refine_sites(self, measurement: Gaussian) -> Self:
        offset, variance = self._bit_cavities(measurement)
        total = variance + jnp.reshape(self.variance, (1, -1))
        cut = self._cut(offset, total)
        score, curvature = self.signs * cut.mean * lax.rsqrt(total), cut.shrinkage / total
        surprise, refined = score**2 - curvature, self
        if self.flip_rate is not None:
            sound, refined = self._weigh_flips(cut.log_mass)
            score, surprise = sound * score, sound * surprise
            curvature = jnp.maximum(score**2 - surprise, 0)
        if self.learns:
            fitted = refit(self.variance, surprise.sum(0), (curvature / total).sum(0), 1.0)
            refined = refined.replace(variance=blend(self.variance, fitted, _DAMPING))

        site = curvature / jnp.maximum(1 - curvature * variance, 1e-3)
        pull = score + site * (offset + variance * score)
        return refined.replace(
            precision=blend(self.precision, site, _DAMPING), pull=blend(self.pull, pull, _DAMPING)
        )

    def _cut(self, offset: Array, total: Array) -> Truncated:
        near = -self.signs * offset * lax.rsqrt(total)
        if self.widths is None:
            return half_open_normal(near, jnp.inf)
        widths = jnp.minimum(self.widths, _OPEN) * lax.rsqrt(total)
        return truncated_normal(near, near + widths, widths)

    def _weigh_flips(self, log_mass: Array) -> tuple[Array, Self]:
        """The chance that each bit followed the comparator; the rest are coin tosses."""
        assert self.flip_rate is not None
        rate = self.flip_rate
        sound = jax.nn.sigmoid(log_mass + jnp.log((1 - 2 * rate) / rate))
        flipped = (1 - sound) * -jnp.expm1(log_mass)
        corrupt = 1 - jnp.prod(1 - flipped, axis=0)
        return sound, self.replace(
            flip_rate=jnp.clip(flipped.mean() / self.present, 1e-6, 0.3), corrupt=corrupt
        )

    def log_evidence(self, cavity: Gaussian) -> Array:
        total = cavity.variance + self.shared_variance + self.floor
        offset, variance = self._bit_cavities(Gaussian(cavity.mean, total))
        masses = self._cut(offset, variance + jnp.reshape(self.variance, (1, -1))).log_mass
        if self.flip_rate is not None:
            flipped = jnp.log(self.flip_rate + (1 - 2 * self.flip_rate) * jnp.exp(masses))
            masses = jnp.where(is_missing(self.thresholds), 0, flipped)
        slopes = (self.pull - self.precision * offset) / (1 + self.precision * variance)
        precision, pull = self._summed_sites(cavity.mean)
        bits = masses + site_share(self.precision, variance, slopes)
        together = site_share(precision, total, pull / (1 + total * precision))
        return totals(bits.sum(0) - together)[0]

    def noise(self) -> Noise:
        centres = (self.precision * self.thresholds).sum(0) * reciprocal(self.precision.sum(0))
        (information,) = totals(
            (self.precision * jnp.square(self.thresholds - centres[None])).sum(0)
        )
        noise = Noise(self.shared_variance + self.variance, self.variance, self.corrupt)
        flip_rate = 0.0 if self.flip_rate is None else self.flip_rate
        return noise._replace(flip_rate=flip_rate, size_information=information)
