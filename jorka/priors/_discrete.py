"""Symbols from an alphabet."""

from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jorka._factors import Factor, Findings, Gaussian, Setting, Terms, Tilted
from jorka._factors.moments import log_normal, shares_of
from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax import prints_as_call, xp
from jorka._jax.types import ArrayLike
from jorka._numerics import as_inexact, norm, totals
from jorka.priors._base import Prior, Scale, Signal, check_real_if

# Symbols that count as known confirm one another, even where a few of them could flip together.
_LEAST_RATIO = 1 / 6


@prints_as_call
def discrete(values: ArrayLike) -> Prior:
    """Entries that are symbols from an alphabet.

    The estimate is the posterior mean. To decide on a symbol, take the nearest value or, better,
    the likeliest by :meth:`~jorka.Posterior.probabilities`.

    Args:
        values: The real or complex symbols. They are equally likely; repeat one to make it more so.

    Returns:
        A :class:`Prior`.

    >>> import jorka
    >>> prior = jorka.priors.discrete([-3.0, -1.0, 1.0, 3.0])
    >>> jorka.recover([[1.0]], [[1], [-1]], [[0.2], [2.4]], prior=prior, noise_std=0.0).x.round()
    Array([1.], dtype=float32)
    """
    values = checks.finite("values", as_inexact(as_array("values", values)))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"values must be a non-empty vector, got shape {values.shape}.")
    return Discrete(values)


class Discrete(Prior):
    _no_evidence = None
    values: Array

    def _for_signal(self, signal: Signal) -> Self:
        check_real_if(signal, "values", self.values)
        return self

    def _scale(self) -> Scale:
        size = norm(self.values) / len(self.values) ** 0.5
        return Scale(size, True, xp.isfinite(size))

    def _points(self, setting: Setting) -> Array:
        """Of shape ``(symbols, parts)``."""
        return setting.from_user(self.values).reshape(setting.parts, -1).T

    def _moments_in(self, setting: Setting) -> Gaussian:
        points = self._points(setting)
        moments = points.mean(0), xp.maximum(points.var(0), 1e-12)
        return Gaussian(*(xp.repeat(moment, setting.unknowns) for moment in moments))

    def _terms(self, setting: Setting) -> Terms:
        alphabet, start = _Alphabet(self._points(setting)[:, :, None]), self._moments_in(setting)
        return Terms(alphabet, start, start.variance.mean(), least_ratio=_LEAST_RATIO)

    def _moments(self, findings: Findings, setting: Setting) -> Gaussian:
        """A cavity takes the other symbols as nearly known, and so is too narrow."""
        cavity, (mean, variance, *_) = findings.unknowns
        wider, _ = self._terms(setting).factor.tilt(cavity._replace(variance=1.5 * cavity.variance))
        return Gaussian(mean, xp.maximum(wider.variance + xp.square(wider.mean - mean), variance))

    def _probabilities(
        self, learned: Any, findings: Findings, moments: Gaussian, setting: Setting
    ) -> Array:
        alphabet = _Alphabet(self._points(setting)[:, :, None])
        return alphabet.shares(findings.unknowns.cavity)[:, 0].T


class _Alphabet(Factor):
    # Of shape (symbols, parts, 1).
    points: Array

    def shares(self, cavity: Gaussian) -> Array:
        seen, noise = (part.reshape(1, self.points.shape[1], -1) for part in cavity)
        return shares_of((self.points * (seen - self.points / 2) / noise).sum(1, keepdims=True))

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        shares = self.shares(cavity)
        mean = (shares * self.points).sum(0, keepdims=True)
        variance = (shares * xp.square(self.points - mean)).sum(0)
        return Tilted.from_moments(cavity, mean.ravel(), variance.ravel()), self

    def log_evidence(self, cavity: Gaussian) -> Array:
        seen, noise = (part.reshape(1, self.points.shape[1], -1) for part in cavity)
        logs = jax.nn.logsumexp(log_normal(seen - self.points, noise).sum(1), axis=0)
        return totals(logs - float(np.log(len(self.points))))[0]
