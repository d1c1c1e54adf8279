"""Factors that several priors share."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.pytree import static
from jorka._numerics.arithmetic import dot, totals
from jorka._numerics.truncated_normal import Truncated, truncated_normal
from jorka._recovery.beliefs import Caution, Factor, Gaussian, Quadratic, Verdict


def cut_to(lower: Array, upper: Array, mean: Array, spread: Array) -> Truncated:
    # An infinite end would make the derivative NaN.
    lower, upper, unit = jnp.maximum(lower, -1e12), jnp.minimum(upper, 1e12), lax.rsqrt(spread)
    return truncated_normal((lower - mean) * unit, (upper - mean) * unit, (upper - lower) * unit)


def normal_verdict(cavity: Gaussian, mean: Any, variance: Any) -> Verdict:
    curvature = 1 / (variance + cavity.variance)
    gain, away = variance * curvature, cavity.mean - mean
    return Verdict(mean + gain * away, gain * cavity.variance, -curvature * away, curvature)


def mixed(shares: Array, parts: Verdict) -> Verdict:
    """The verdict of a mixture, from those of its components along a first axis."""
    mean, score = (shares * parts.mean).sum(0), (shares * parts.score).sum(0)
    variance = (shares * (parts.variance + jnp.square(parts.mean - mean[None]))).sum(0)
    curvature = (shares * (parts.curvature - jnp.square(parts.score - score[None]))).sum(0)
    return Verdict(mean, variance, score, curvature)


def between(first: Verdict, second: Verdict, share: Array) -> Verdict:
    """:func:`mixed` for two components, of which the second has ``share``; it needs no sum."""
    mean, variance, score, curvature = (
        (1 - share) * a + share * b for a, b in zip(first, second, strict=True)
    )
    both = share * (1 - share)
    variance += both * jnp.square(first.mean - second.mean)
    return Verdict(mean, variance, score, curvature - both * jnp.square(first.score - second.score))


def log_density(verdict: Verdict) -> Array:
    """The log evidence behind a :func:`normal_verdict`, up to a constant."""
    return 0.5 * (jnp.log(verdict.curvature) - verdict.score * (verdict.score / verdict.curvature))


def log_normal(away: Array, variance: Any) -> Array:
    return -0.5 * (jnp.log(2 * math.pi * variance) + away * (away / variance))


def site_share(precision: Array, variance: Array, score: Array) -> Array:
    """Minus the log mean of a site over its cavity, if the site is 1 at their joint mean."""
    return 0.5 * (jnp.log1p(precision * variance) + variance * score**2)


def occam(freedom: Array) -> Array:
    """The log evidence lost by having to learn a variance from this many degrees of freedom.

    It is Laplace's approximation, for a log variance that had a standard deviation of 2.
    """
    return -0.5 * jnp.log1p(2 * jnp.maximum(freedom, 0))


def fitted_variance(energy: Array, determined: Array, unexplained: Array) -> Array:
    """MacKay's update: the estimate's energy for each degree of freedom that the data fix.

    One entry's worth of cavity variance is added, so that a faint signal keeps its error bars.
    """
    determined = jnp.maximum(determined, 1e-6)
    return jnp.clip((energy + unexplained / jnp.maximum(determined, 1)) / determined, 1e-14, 1e14)


class Normal(Factor):
    steady: ClassVar[bool] = True
    variance: Array

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        return normal_verdict(cavity, 0, self.variance), self

    def log_evidence(self, cavity: Gaussian) -> Array:
        return totals(log_normal(cavity.mean, self.variance + cavity.variance))[0]


class Anything(Factor):
    steady: ClassVar[bool] = True

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        nothing = jnp.zeros_like(cavity.mean)
        return Verdict(*cavity, nothing, nothing), self

    def log_evidence(self, cavity: Gaussian) -> Array:
        """As if it were uniform over a range of the size of the measurements."""
        return jnp.zeros((), cavity.mean.dtype)


class Box(Factor):
    lower: Array
    upper: Array

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        cut = cut_to(self.lower, self.upper, *cavity)
        score, curvature = cut.mean * lax.rsqrt(cavity.variance), cut.shrinkage / cavity.variance
        verdict = Verdict.from_slopes(cavity, score, curvature, cavity.variance * cut.variance)
        return verdict._replace(mean=jnp.clip(verdict.mean, self.lower, self.upper)), self


class Joined(Factor):
    """``main``, and ``rest`` on the last ``count`` entries."""

    main: Factor
    rest: Factor
    count: int = static()

    @property
    def steady(self) -> bool:  # type: ignore[override]
        return self.main.steady

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        of_main, of_rest = self.split(cavity)
        (first, main), (last, rest) = self.main.judge(of_main), self.rest.judge(of_rest)
        return concatenated(first, last), self.replace(main=main, rest=rest)

    def log_evidence(self, cavity: Gaussian) -> Array:
        of_main, of_rest = self.split(cavity)
        return self.main.log_evidence(of_main) + self.rest.log_evidence(of_rest)

    def split(self, cavity: Gaussian) -> list[Gaussian]:
        shares = slice(-self.count), slice(-self.count, None)
        return [Gaussian(cavity.mean[share], cavity.variance[share]) for share in shares]

    def pooled(self, size: int) -> int:
        return self.main.pooled(size - self.count)

    def overlooked(self, cavity: Gaussian, verdict: Verdict, data: Quadratic | None) -> Any:
        kept = slice(-self.count)
        seen, judged = jax.tree.map(lambda part: part[kept], (cavity, verdict))
        if data is not None:
            # The rest are held at their means.
            pull = data.pull - dot(data.precision, verdict.mean.at[kept].set(0))
            data = Quadratic(data.precision[kept, kept], pull[kept])
        return jnp.zeros_like(cavity.mean).at[kept].add(self.main.overlooked(seen, judged, data))

    def caution(self) -> Caution | None:
        return self.main.caution()

    def distrusting(self, factor: Array) -> Self:
        return self.replace(main=self.main.distrusting(factor))


def concatenated(first: Any, last: Any) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, last)
