"""A link's counts, for a denoiser that sees the measurements directly.

A denoiser takes its noise to be even, and keeps any that is louder. Under the true likelihood, a
rare photon in a dark region would be such a spike. So each count's excess over its expectation is
first divided by its standard deviation, as in a quasi-likelihood.
"""

from typing import Self

import jax.numpy as jnp
from jax import lax

from jorka._factors import Gaussian, Tilted
from jorka._likelihoods.knots import Knots
from jorka._likelihoods.linked import Linked, integral
from jorka._numerics import average, reciprocal, totals

# No count is taken to vary less than this share of their average.
_EVEN = 0.1


class Matched(Linked):
    # Those of a single +1 at each threshold.
    of_one: Knots

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        total, ups, bits = cavity.variance + self.floor, self.counts.ups[0], self.counts.present[0]
        ones = jnp.ones_like(self.counts.ups)
        single = self.counts.replace(ups=ones, downs=None, present=ones)
        found = integral(single, self.of_one, Gaussian(cavity.mean, total), self.unit)
        chance = jnp.minimum(jnp.exp(found.log_mass), 1)
        slope, excess = bits * chance * found.mean * lax.rsqrt(total), ups - bits * chance
        noise = bits * chance * (1 - chance)
        weights = lax.rsqrt(noise + _EVEN * average(noise) + 1e-12)
        # At this size, the score's variance is its mean curvature.
        gain, power = totals(slope * weights, jnp.square(excess * weights))
        weights *= gain * reciprocal(power)
        curvature = jnp.clip(weights * slope, 0, 0.99 / total)
        variance = cavity.variance * (1 - curvature * total)
        return Tilted.from_slopes(cavity, weights * excess, curvature, variance), self
