"""Gaussian noise added once to a measurement: its tightened interval then says everything."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import scan
from jorka._core.numerics import reciprocal, totals
from jorka._core.pytree import static
from jorka._core.truncated_normal import Truncated, truncated_normal
from jorka._recovery.beliefs import Gaussian, Likelihood, NoiseReport, Verdict, resolution

L = TypeVar("L")


class SharedNoise(Likelihood):
    lower: Array
    upper: Array
    variance: Array
    learns: bool = static()

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        return judge_twice(type(self)._judge, self, cavity) if self.learns else self._judge(cavity)

    def _judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        spread = spread_of(cavity, self.variance)
        cut = cut_to(self.lower, self.upper, cavity.mean, spread)
        curvature = cut.shrinkage / spread
        variance = cavity.variance * (self.variance + cavity.variance * cut.variance) / spread
        verdict = Verdict(cut.mean * lax.rsqrt(spread), curvature, variance)
        if not self.learns:
            return verdict, self
        surprise = verdict.score**2 - curvature
        return verdict, self.replace(variance=refit(self.variance, surprise, curvature, spread))

    def report(self) -> NoiseReport:
        return NoiseReport(self.variance, jnp.zeros_like(self.variance))


def spread_of(cavity: Gaussian, noise_variance: Array) -> Array:
    """The variance of the noisy measurement."""
    return cavity.variance + noise_variance + resolution(cavity.mean.dtype)


def cut_to(lower: Array, upper: Array, mean: Array, spread: Array) -> Truncated:
    unit = lax.rsqrt(spread)
    return truncated_normal((lower - mean) * unit, (upper - mean) * unit, (upper - lower) * unit)


def refit(variance: Array, surprise: Array, curvature: Array, spread: Array | float) -> Array:
    """A scoring step on a noise variance; unlike EM it can reach zero.

    ``surprise`` is twice the log evidence's slope in the variance, and ``curvature / spread``
    approximates twice its information. Both are scaled down first, to stay in float32's range.
    """
    scale = resolution(variance.dtype)
    slope, information = totals(surprise * scale, curvature * scale / spread)
    return jnp.maximum(variance + slope * reciprocal(information), 0)


def judge_twice(
    judge: Callable[[L, Gaussian], tuple[Verdict, L]], likelihood: L, cavity: Gaussian
) -> tuple[Verdict, L]:
    """Learn from the cavity before judging it: a stale noise level would give wild verdicts."""

    def again(carry: tuple[Verdict, L], _: Any) -> tuple[tuple[Verdict, L], None]:
        return judge(carry[1], cavity), None

    blank = jnp.zeros_like(cavity.mean)
    return scan(again, (Verdict(blank, blank, blank), likelihood), length=2)[0]
