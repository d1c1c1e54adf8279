"""The factor of normal entries, whose mean and size may be learned."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jorka._factors import Factor, Gaussian, Setting, Tilted
from jorka._factors.moments import fitted_variance, log_normal, occam, times_normal
from jorka._jax import xp
from jorka._numerics import SIGNIFICANT, totals


class Fitted(Factor):
    """Normal entries. What is None plays no part.

    Their mean is ``mean``, or a learned centre for each part. Their variance is ``sizes`` times a
    learned ``level``.
    """

    mean: Any
    sizes: Array
    centres: Array | None
    level: Array | None

    @classmethod
    def standard(cls, setting: Setting) -> Self:
        return cls(None, setting.number(1), setting.number([0] * setting.parts), setting.number(1))

    def law(self, size: int) -> Gaussian:
        variance = self.sizes if self.level is None else self.level * self.sizes
        if self.centres is None:
            return Gaussian(self.mean, variance)
        return Gaussian(xp.repeat(self.centres, size // len(self.centres)), variance)

    def moments(self, cavity: Gaussian) -> Tilted:
        return times_normal(cavity, *self.law(len(cavity.mean)))

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        fitted = self.refitted(totals(*self.statistics(cavity)))
        return fitted.moments(cavity), fitted

    def log_evidence(self, cavity: Gaussian) -> Array:
        mean, variance = self.law(len(cavity.mean))
        both = variance + cavity.variance
        logs = log_normal(cavity.mean - mean, both)
        total, freedom, deviates = totals(logs, jnp.square(variance / both), mean**2 / both)
        total += 0 if self.level is None else occam(freedom)
        return total if self.centres is None else total + occam(deviates)

    def statistics(self, cavity: Gaussian) -> list[Array]:
        """The terms whose sums :meth:`refitted` takes."""
        size = len(cavity.mean)
        (mean, variance), tilted = self.law(size), self.moments(cavity)
        terms = [jnp.square(tilted.mean - mean) / variance, variance * tilted.curvature]
        if self.centres is not None:
            weights, parts = jnp.broadcast_to(1 / variance, (size,)), len(self.centres)
            part = jnp.arange(size, dtype=jnp.int32) // (size // parts)
            terms += [tilted.curvature, weights]
            terms += [jnp.where(part == i, weights * tilted.mean, 0) for i in range(parts)]
        return [tilted.variance / variance, *terms]

    def refitted(self, sums: Any) -> Self:
        unexplained, energy, determined, *for_centres = sums
        level, centres = self.level, self.centres
        if level is not None:
            level = jnp.clip(level * fitted_variance(energy, determined, unexplained), 1e-14, 1e24)
        if centres is not None:
            information, weight, *moments = for_centres
            means = jnp.stack(moments) * (len(moments) / weight)
            # The estimate's mean, shrunk to 0 unless it is significant.
            deviates = jnp.maximum(means**2 * information / len(moments), SIGNIFICANT**2)
            centres = means * (1 - SIGNIFICANT**2 / deviates)
        return self.replace(level=level, centres=centres)
