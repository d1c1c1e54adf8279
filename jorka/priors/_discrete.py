"""Symbols from an alphabet."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.display import prints_as_call
from jorka._numerics.arithmetic import as_inexact, norm, totals
from jorka._recovery.beliefs import Factor, Gaussian, Quadratic, Verdict
from jorka._recovery.factors import log_normal
from jorka._recovery.terms import Setting, Terms, from_user
from jorka.priors._base import Prior, check_real_unless


@prints_as_call
def discrete(values: Any) -> Prior:
    """Entries drawn evenly from ``values``, real or complex. A repeated value is more likely.

    The estimate is the posterior mean; the nearest of the values is the decision.

    >>> import jorka
    >>> prior = discrete([-3.0, -1.0, 1.0, 3.0])
    >>> jorka.recover([[1.0]], [[1], [-1]], [[0.2], [2.4]], prior=prior, noise_std=0.0).x.round()
    Array([1.], dtype=float32)
    """
    values = checks.finite("values", as_inexact(as_array("values", values)))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"values must be a non-empty vector, got shape {values.shape}.")
    return Discrete(values)


class Discrete(Prior):
    values: Array

    def _fixes_scale(self) -> Any:
        return True

    def _size(self) -> Any:
        return norm(self.values) / len(self.values) ** 0.5

    def _is_valid(self) -> Any:
        return jnp.isfinite(self.values).all()

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        check_real_unless(complex_signal, "values", self.values)
        return self

    def _terms(self, setting: Setting) -> Terms:
        points = from_user(self.values, setting.unit, setting.parts).reshape(setting.parts, -1)
        moments = points.mean(1), jnp.maximum(points.var(1), 1e-12)
        start = Gaussian(*(jnp.repeat(moment, setting.unknowns) for moment in moments))
        return Terms(_Alphabet(points.T[:, :, None]), start)


class _Alphabet(Factor):
    # Of shape (symbols, parts, 1).
    points: Array

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        seen, noise = (part.reshape(1, self.points.shape[1], -1) for part in cavity)
        logs = (self.points * (seen - self.points / 2) / noise).sum(1, keepdims=True)
        shares = jax.nn.softmax(logs, axis=0)
        mean = (shares * self.points).sum(0, keepdims=True)
        variance = (shares * jnp.square(self.points - mean)).sum(0)
        return Verdict.from_moments(cavity, mean.ravel(), variance.ravel()), self

    def log_evidence(self, cavity: Gaussian) -> Array:
        seen, noise = (part.reshape(1, self.points.shape[1], -1) for part in cavity)
        logs = jax.nn.logsumexp(log_normal(seen - self.points, noise).sum(1), axis=0)
        return totals(logs - float(np.log(len(self.points))))[0]

    def overlooked(self, cavity: Gaussian, verdict: Verdict, data: Quadratic | None) -> Array:
        """A cavity takes the other symbols as nearly known, and so is too narrow."""
        wider = self.judge(cavity._replace(variance=1.5 * cavity.variance))[0]
        return jnp.maximum(
            wider.variance + jnp.square(wider.mean - verdict.mean) - verdict.variance, 0
        )
