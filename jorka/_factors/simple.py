"""Factors that several priors share."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._factors.moments import cut_to, log_normal, times_normal
from jorka._factors.protocol import Belief, Factor, Gaussian, Tilted
from jorka._jax import static, xp
from jorka._numerics import totals


class Normal(Factor):
    variance: Array

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        return times_normal(cavity, 0, self.variance), self

    def log_evidence(self, cavity: Gaussian) -> Array:
        return totals(log_normal(cavity.mean, self.variance + cavity.variance))[0]


class Anything(Factor):
    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        return Belief.untilted(cavity).tilted, self

    def log_evidence(self, cavity: Gaussian) -> Array:
        """As if it were uniform over a range of the size of the measurements."""
        return jnp.zeros((), cavity.mean.dtype)


class Box(Factor):
    lower: Array
    upper: Array

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        cut = cut_to(self.lower, self.upper, *cavity)
        score, curvature = cut.mean / xp.sqrt(cavity.variance), cut.shrinkage / cavity.variance
        tilted = Tilted.from_slopes(cavity, score, curvature, cavity.variance * cut.variance)
        return tilted._replace(mean=xp.clip(tilted.mean, self.lower, self.upper)), self


class Joined(Factor):
    """``main``, and ``rest`` on the last ``count`` entries."""

    main: Factor
    rest: Factor
    count: int = static()

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        of_main, of_rest = self._split(cavity)
        (first, main), (last, rest) = self.main.tilt(of_main), self.rest.tilt(of_rest)
        return jax.tree.map(jnp.append, first, last), self.replace(main=main, rest=rest)

    def informed(self, other: Belief) -> Self:
        return self.replace(main=self.main.informed(other))

    def log_evidence(self, cavity: Gaussian) -> Array:
        of_main, of_rest = self._split(cavity)
        return self.main.log_evidence(of_main) + self.rest.log_evidence(of_rest)

    def _split(self, cavity: Gaussian) -> list[Gaussian]:
        shares = slice(-self.count), slice(-self.count, None)
        return [Gaussian(cavity.mean[share], cavity.variance[share]) for share in shares]
