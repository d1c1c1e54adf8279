"""The factor of normal entries, whose mean and size may be learned."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jorka._numerics.arithmetic import totals
from jorka._recovery.beliefs import SIGNIFICANT, Factor, Gaussian, Verdict
from jorka._recovery.factors import (
    fitted_variance,
    log_normal,
    normal_verdict,
    occam,
)


class Fitted(Factor):
    """Normal entries. What is None plays no part.

    Their mean is ``mean``, or a learned centre for each part. Their variance is ``spreads`` times
    a learned ``level``.
    """

    steady: ClassVar[bool] = True
    mean: Any
    spreads: Any
    centres: Array | None
    level: Array | None

    @classmethod
    def near(cls, belief: Gaussian, parts: int) -> "Fitted":
        return cls(None, None, belief.mean.reshape(parts, -1)[:, 0], belief.variance[0])

    def belief(self, size: int) -> Gaussian:
        mean = (
            self.mean
            if self.centres is None
            else jnp.repeat(self.centres, size // len(self.centres))
        )
        if self.level is None or self.spreads is None:
            return Gaussian(mean, self.spreads if self.level is None else self.level)
        return Gaussian(mean, self.level * self.spreads)

    def verdict(self, cavity: Gaussian) -> Verdict:
        return normal_verdict(cavity, *self.belief(len(cavity.mean)))

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        fitted = self.refitted(totals(*self.statistics(cavity)))
        return fitted.verdict(cavity), fitted

    def log_evidence(self, cavity: Gaussian) -> Array:
        mean, variance = self.belief(len(cavity.mean))
        spread = variance + cavity.variance
        logs = log_normal(cavity.mean - mean, spread)
        total, freedom, deviates = totals(logs, jnp.square(variance / spread), mean**2 / spread)
        total += 0 if self.level is None else occam(freedom)
        return total if self.centres is None else total + occam(deviates)

    def statistics(self, cavity: Gaussian) -> list[Array]:
        """The terms whose sums :meth:`refitted` takes."""
        size = len(cavity.mean)
        (mean, variance), verdict = self.belief(size), self.verdict(cavity)
        terms = [jnp.square(verdict.mean - mean) / variance, variance * verdict.curvature]
        if self.centres is not None:
            weights = jnp.broadcast_to(1 / variance, (size,))
            terms += [verdict.curvature, weights]
            part = jnp.arange(size, dtype=jnp.int32) // (size // len(self.centres))
            terms += [
                jnp.where(part == i, weights * verdict.mean, 0) for i in range(len(self.centres))
            ]
        return [verdict.variance / variance, *terms]

    def refitted(self, sums: Any) -> Self:
        unexplained, energy, determined, *for_centres = sums
        level, centres = self.level, self.centres
        if level is not None:
            level = jnp.clip(level * fitted_variance(energy, determined, unexplained), 1e-14, 1e14)
        if centres is not None:
            information, weight, *moments = for_centres
            means = jnp.stack(moments) * (len(moments) / weight)
            # The estimate's mean, shrunk to 0 unless it is significant.
            deviates = jnp.maximum(means**2 * information / len(moments), SIGNIFICANT**2)
            centres = means * (1 - SIGNIFICANT**2 / deviates)
        return self.replace(level=level, centres=centres)
