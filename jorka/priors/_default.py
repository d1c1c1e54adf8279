"""The prior of a user who states none. It must help where it fits, and yield where it does not."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._numerics.arithmetic import dot, reciprocal, row_squares, totals
from jorka._numerics.lapack import inverse_factor
from jorka._recovery.beliefs import LEVEL, Factor, Gaussian, Verdict
from jorka._recovery.couplings.exact import dense_if_small
from jorka._recovery.factors import between, log_density, normal_verdict
from jorka._recovery.terms import Lesson, Setting, Terms
from jorka.operators._dense import Dense
from jorka.priors._base import Prior
from jorka.priors._fitted import Fitted
from jorka.priors._gaussian import Independent

# Wrongly taking entries as alike gives error bars that are too small; the other mistake is safe.
_SCALED_LOG_ODDS = math.log(100)


class Default(Prior):
    @property
    def _mimics_noise(self) -> bool:
        return True

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        return self

    def _terms(self, setting: Setting) -> Terms:
        (n, d), first = setting.A.shape, setting.first_belief()
        alike = Fitted.near(first, setting.parts)
        if setting.method == "message_passing":
            return Terms(_Yielding(alike, None, None), first)
        natural, inflation = _column_sizes(setting)
        # Near the float's limit, other columns cancel one exactly and no bit can show its size.
        spreads = natural * jnp.where(inflation * jnp.finfo(natural.dtype).eps < 0.03, inflation, 1)
        # Where the rows suffice, the first fit is free. From below, a variance can stop short and
        # leave the noise to take the blame.
        free = d * natural * inflation if n >= 2 * d else first.variance * natural
        start = Gaussian(first.mean, jnp.maximum(free, first.variance))
        return Terms(_Yielding(alike, spreads, alike.level), start, typical=first.variance[0])

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        variance = lesson.factor.variances(lesson.cavity).reshape(lesson.parts, -1).mean(0)
        mean = lesson.in_users_units(lesson.factor.alike.centres)[0]
        return {"mean": mean, "std": lesson.std_of(variance)}

    def _having_learned(self, fields: dict[str, Any]) -> Prior:
        return Independent(**fields)


class _Yielding(Factor):
    """Two accounts of the entries, weighed by their evidence, and a tail for any that fits neither.

    Either the entries are ``alike``, or their ``spreads`` follow how well ``A`` measures each, as
    the coefficients of columns in different units do.
    """

    steady: ClassVar[bool] = True
    alike: Fitted
    spreads: Array | None
    level: Array | None

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        size, terms = len(cavity.mean), self.alike.statistics(cavity)
        if self.spreads is None:
            fitted = self.replace(alike=self.alike.refitted(totals(*terms)))
            verdict = plain = fitted.alike.verdict(cavity)
        else:
            scaled = self._scaled(size)
            evidence = log_density(scaled.verdict(cavity)) - log_density(self.alike.verdict(cavity))
            odds, *sums = totals(evidence, *terms, *scaled.statistics(cavity))
            fitted = self.replace(
                alike=self.alike.refitted(sums[: len(terms)]),
                level=scaled.refitted(sums[len(terms) :]).level,
            )
            plain, share = fitted.alike.verdict(cavity), jax.nn.sigmoid(odds + _SCALED_LOG_ODDS)
            verdict = between(plain, fitted._scaled(size).verdict(cavity), share)
        mean, variance = fitted.alike.belief(size)
        away = jnp.maximum(jnp.square(cavity.mean - mean) - cavity.variance, 0)
        tail = normal_verdict(cavity, mean, variance + away)
        odds = log_density(tail) - log_density(plain) + math.log(LEVEL / size**0.5)
        return between(verdict, tail, jax.nn.sigmoid(odds)), fitted

    def log_evidence(self, cavity: Gaussian) -> Array:
        if self.spreads is None:
            return self.alike.log_evidence(cavity)
        scaled = self._scaled(len(cavity.mean)).log_evidence(cavity) + _SCALED_LOG_ODDS
        both = jnp.logaddexp(self.alike.log_evidence(cavity), scaled)
        return both - math.log1p(math.exp(_SCALED_LOG_ODDS))

    def variances(self, cavity: Gaussian) -> Array:
        """Those of the likelier account, widened for any entry that it does not fit."""
        mean, variance = self.alike.belief(size := len(cavity.mean))
        if self.spreads is not None:
            scaled = self._scaled(size)
            odds = scaled.log_evidence(cavity) - self.alike.log_evidence(cavity) + _SCALED_LOG_ODDS
            variance = jnp.where(odds > 0, scaled.belief(size).variance, variance)
        away = jnp.square(cavity.mean - mean)
        return jnp.where(
            away > 2 * math.log(size / LEVEL) * (variance + cavity.variance), away, variance
        )

    def _scaled(self, size: int) -> Fitted:
        return Fitted(self.alike.belief(size).mean, self.spreads, None, self.level)


def _column_sizes(setting: Setting) -> tuple[Array, Array]:
    """Each entry's natural variance, and how many times the other columns raise it.

    The second is large for a column that they nearly cancel, as an intercept does a year.
    """
    n, d = setting.A.shape
    A = dense_if_small(setting.A) if setting.method == "exact" else setting.A
    if setting.method != "exact" or n <= d or not isinstance(A.A, Dense):
        return setting.natural_variances(), setting.full(1)
    matrix, identity = A.to_dense(), jnp.eye(d, dtype=A.dtype)
    gram = dot(matrix.T, matrix)
    scales = reciprocal(jnp.sqrt(squares := jnp.diag(gram)))
    inverse = inverse_factor(jnp.where(identity > 0, 1, gram * scales[None] * scales[:, None]))
    inflation = row_squares(inverse.T)
    return setting.natural_variances(squares), inflation
