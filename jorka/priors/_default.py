"""The prior of a user who states none. It must help where it fits, and yield where it does not."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Factor, Gaussian, Setting, Terms, Tilted
from jorka._factors.moments import log_density, times_normal
from jorka._jax import run_if, xp
from jorka._numerics import LEVEL, peaks, totals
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
        factor, start = _Yielding(alike, None, None, None), setting.standard()
        if setting.method != "message_passing":
            sizes = setting.natural_variances()
            # The farther apart the columns' units, the less likely that their entries are alike.
            largest, least = peaks(sizes, -sizes)
            log_odds = _SCALED_LOG_ODDS + (xp.log(largest) - xp.log(-least)) / 2
            if setting.method == "exact" and setting.A.shape[0] > d:
                # An intercept must be free to cancel a column of years.
                fitted = run_if(
                    n > d, lambda: n / d * setting.number(setting.A.whitening().variances()), sizes
                )
                sizes = xp.maximum(sizes, fitted)
            scaled = Fitted(setting.number(0), sizes, None, setting.number(1))
            factor = _Yielding(alike, scaled, setting.number(log_odds), xp.asarray(n >= 2 * d))
            # Where the rows suffice, the first fit is free. From below, a variance can stop short
            # and leave the noise to take the blame.
            width = setting.number(xp.where(n >= 2 * d, d, 1))
            start = start._replace(variance=xp.maximum(width * sizes, 1))
        return Terms(factor, start, steady=True, mimics_noise=True)

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior:
        variance = factors[0].law(unknowns.cavity).variance.reshape(setting.parts, -1).mean(0)
        return Independent(setting.for_user(factors[0].alike.centres)[0], setting.std_of(variance))


class _Yielding(Factor):
    """Normal entries, by two accounts that are weighed by their evidence.

    Either the entries are ``alike``, or they are ``scaled`` by how well ``A`` measures each, as the
    coefficients of columns in different units are.
    """

    alike: Fitted
    scaled: Fitted | None
    # For the scaled account, before the data.
    log_odds: Any
    # The first cavities of nearly dependent columns are too narrow to judge by.
    waits: Any

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        terms = self.alike.statistics(cavity)
        if self.scaled is None:
            fitted = self.replace(alike=self.alike.refitted(totals(*terms)))
            return times_normal(cavity, *fitted.law(cavity)), fitted
        sums = totals(*terms, *self.scaled.statistics(cavity))
        alike, scaled = sums[: len(terms)], sums[len(terms) :]
        fitted = self.replace(alike=self.alike.refitted(alike), scaled=self.scaled.refitted(scaled))
        return times_normal(cavity, *fitted.law(cavity)), fitted.replace(waits=jnp.bool_(False))

    def law(self, cavity: Gaussian) -> Gaussian:
        """Between the two accounts, and widened for any entry that is too far out for them."""
        mean, variance = self.alike.law(size := len(cavity.mean))
        if self.scaled is not None:
            logs = log_density(self.scaled.moments(cavity)) - log_density(
                self.alike.moments(cavity)
            )
            share = jnp.where(self.waits, 1, jax.nn.sigmoid(totals(logs)[0] + self.log_odds))
            mean = (1 - share) * mean
            variance = variance * (self.scaled.law(size).variance / variance) ** share
        away = jnp.maximum(jnp.square(cavity.mean - mean) - cavity.variance, 0)
        wide, usual = (log_density(times_normal(cavity, mean, variance + v)) for v in (away, 0))
        is_out = jax.nn.sigmoid(wide - usual + math.log(LEVEL / size**0.5))
        return Gaussian(mean, variance + is_out * away)

    def log_evidence(self, cavity: Gaussian) -> Array:
        if self.scaled is None:
            return self.alike.log_evidence(cavity)
        scaled = self.scaled.log_evidence(cavity) + self.log_odds
        both = jnp.logaddexp(self.alike.log_evidence(cavity), scaled)
        return both - jax.nn.softplus(self.log_odds)
