"""Factors that several priors share."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._core.numerics import dot
from jorka._core.pytree import static
from jorka._core.truncated_normal import Truncated, truncated_normal
from jorka._recovery.beliefs import Caution, Factor, Gaussian, Quadratic, Verdict


def cut_to(lower: Array, upper: Array, mean: Array, spread: Array) -> Truncated:
    unit = lax.rsqrt(spread)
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


class Anything(Factor):
    steady: ClassVar[bool] = True

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        nothing = jnp.zeros_like(cavity.mean)
        return Verdict(*cavity, nothing, nothing), self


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
        first, main = self.main.judge(Gaussian(*(part[: -self.count] for part in cavity)))
        last, rest = self.rest.judge(Gaussian(*(part[-self.count :] for part in cavity)))
        return concatenated(first, last), self.replace(main=main, rest=rest)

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
