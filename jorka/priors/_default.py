"""The prior of a user who states none. It must help where it fits, and yield where it does not."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import Belief, Factor, Gaussian, Setting, Terms, Tilted
from jorka._factors.moments import between, log_density, times_normal
from jorka._jax import run_if, xp
from jorka._numerics import LEVEL, dot, inverse_factor, reciprocal, row_squares, totals
from jorka.operators._dense import Dense
from jorka.priors._base import Prior, Scale, Signal
from jorka.priors._fitted import Fitted
from jorka.priors._gaussian import Independent

# Wrongly taking entries as alike gives error bars that are too small; the other mistake is safe.
_SCALED_LOG_ODDS = math.log(100)


class Default(Prior):
    _no_evidence = None

    def _for_signal(self, signal: Signal) -> Self:
        return self

    def _scale(self) -> Scale:
        return Scale(has_free_mean=True)

    def _terms(self, setting: Setting) -> Terms:
        n, d, alike = setting.A.count, setting.size, Fitted.standard(setting)
        factor, start = _Yielding(alike, None, None), setting.standard()
        if setting.method != "message_passing":
            natural, inflation = setting.natural_variances(), _inflation(setting)
            # Near the float's limit other columns cancel one exactly, and no bit can show its size.
            is_seen = inflation * np.finfo(natural.dtype).eps < 0.03
            factor = _Yielding(alike, natural * xp.where(is_seen, inflation, 1), setting.number(1))
            # Where the rows suffice, the first fit is free. From below, a variance can stop short
            # and leave the noise to take the blame.
            free = xp.where(n >= 2 * d, d * natural * inflation, natural)
            start = start._replace(variance=xp.maximum(free, 1))
        return Terms(factor, start, steady=True, mimics_noise=True)

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior:
        variance = factors[0].variances(unknowns.cavity).reshape(setting.parts, -1).mean(0)
        return Independent(setting.for_user(factors[0].alike.centres)[0], setting.std_of(variance))


class _Yielding(Factor):
    """Two accounts of the entries, weighed by their evidence, and a tail for any that fits neither.

    Either the entries are ``alike``, or their ``sizes`` follow how well ``A`` measures each, as
    the coefficients of columns in different units do.
    """

    alike: Fitted
    sizes: Array | None
    level: Array | None

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        size, terms = len(cavity.mean), self.alike.statistics(cavity)
        if self.sizes is None:
            fitted = self.replace(alike=self.alike.refitted(totals(*terms)))
            tilted = plain = fitted.alike.moments(cavity)
        else:
            scaled = self._scaled(size)
            evidence = log_density(scaled.moments(cavity)) - log_density(self.alike.moments(cavity))
            odds, *sums = totals(evidence, *terms, *scaled.statistics(cavity))
            fitted = self.replace(
                alike=self.alike.refitted(sums[: len(terms)]),
                level=scaled.refitted(sums[len(terms) :]).level,
            )
            plain, share = fitted.alike.moments(cavity), jax.nn.sigmoid(odds + _SCALED_LOG_ODDS)
            tilted = between(plain, fitted._scaled(size).moments(cavity), share)
        mean, variance = fitted.alike.law(size)
        away = jnp.maximum(jnp.square(cavity.mean - mean) - cavity.variance, 0)
        tail = times_normal(cavity, mean, variance + away)
        odds = log_density(tail) - log_density(plain) + math.log(LEVEL / size**0.5)
        return between(tilted, tail, jax.nn.sigmoid(odds)), fitted

    def log_evidence(self, cavity: Gaussian) -> Array:
        if self.sizes is None:
            return self.alike.log_evidence(cavity)
        scaled = self._scaled(len(cavity.mean)).log_evidence(cavity) + _SCALED_LOG_ODDS
        both = jnp.logaddexp(self.alike.log_evidence(cavity), scaled)
        return both - math.log1p(math.exp(_SCALED_LOG_ODDS))

    def variances(self, cavity: Gaussian) -> Array:
        """Those of the likelier account, widened for any entry that it does not fit."""
        mean, variance = self.alike.law(size := len(cavity.mean))
        if self.sizes is not None:
            scaled = self._scaled(size)
            odds = totals(
                log_density(scaled.moments(cavity)) - log_density(self.alike.moments(cavity))
            )[0]
            variance = jnp.where(odds + _SCALED_LOG_ODDS > 0, scaled.law(size).variance, variance)
        away = jnp.square(cavity.mean - mean)
        return jnp.where(
            away > 2 * math.log(size / LEVEL) * (variance + cavity.variance), away, variance
        )

    def _scaled(self, size: int) -> Fitted:
        return Fitted(self.alike.law(size).mean, self.sizes, None, self.level)


def _inflation(setting: Setting) -> Array:
    """How many times the other columns raise each entry's variance, if that is cheap to know.

    It is large for a column that they nearly cancel, as an intercept does a year.
    """
    n, d = setting.A.shape
    if (
        setting.method != "exact"
        or n <= d
        or not isinstance((A := setting.A.dense_if_small()).A, Dense)
    ):
        return setting.full(1)

    def by_correlations() -> Array:
        gram = dot((matrix := A.to_dense()).T, matrix)
        scales = reciprocal(xp.sqrt(xp.diag(gram)))
        correlations = xp.where(xp.eye(d, dtype=bool), 1, gram * scales[None] * scales[:, None])
        return row_squares(inverse_factor(correlations).T)

    return run_if(A.count > d, by_correlations, setting.full(1))
