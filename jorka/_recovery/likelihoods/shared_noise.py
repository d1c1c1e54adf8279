"""Gaussian noise added once to a measurement: its tightened interval then says everything."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import scan
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import norm, reciprocal, totals
from jorka._recovery.beliefs import (
    SIGNIFICANT,
    Gaussian,
    Likelihood,
    NoiseReport,
    Verdict,
    resolution,
)
from jorka._recovery.factors import cut_to, log_normal

L = TypeVar("L", bound=Likelihood)


class SharedNoise(Likelihood):
    lower: Array
    upper: Array
    # If set, the level stays at zero for this many sweeps, and then until a test rejects that.
    wait: Array | None
    learns: bool = static()

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        if not self.learns:
            return self._judge(cavity)
        verdict, learned = judge_twice(type(self)._judge, self, cavity, {"variance": True})
        return verdict, learned if self.wait is None else learned.replace(wait=self.wait - 1)

    def _judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        spread = cavity.variance + self.variance + self.floor
        cut = cut_to(self.lower, self.upper, cavity.mean, spread)
        score, curvature = cut.mean * lax.rsqrt(spread), cut.shrinkage / spread
        variance = cavity.variance * (self.variance + cavity.variance * cut.variance) / spread
        verdict = Verdict.from_slopes(cavity, score, curvature, variance)
        if not self.learns:
            return verdict, self
        surprise = score**2 - curvature
        fitted = refit(self.variance, surprise, curvature, spread)
        if self.wait is not None:
            rejected = totals(surprise)[0] > SIGNIFICANT * norm(surprise)
            fitted = jnp.where((self.wait <= 0) & (rejected | (self.variance > 0)), fitted, 0)
        return verdict, self.replace(variance=fitted)

    def log_evidence(self, cavity: Gaussian) -> Array:
        """A measurement that is known exactly counts by its density."""
        spread = cavity.variance + self.variance + self.floor
        density = log_normal(self.lower - cavity.mean, spread)
        mass = cut_to(self.lower, self.upper, cavity.mean, spread).log_mass
        return totals(jnp.where(self.lower == self.upper, density, mass))[0]

    def report(self) -> NoiseReport:
        return NoiseReport(self.variance, jnp.zeros_like(self.variance))

    def is_waiting(self) -> Any:
        return self.wait is not None and self.wait >= 0


def refit(variance: Array, surprise: Array, curvature: Array, spread: Array | float) -> Array:
    """A scoring step on a noise variance; unlike EM it can reach zero.

    ``surprise`` is twice the log evidence's slope in the variance, and ``curvature / spread``
    approximates twice its information. Both are scaled down first, to stay in float32's range.
    """
    scale = resolution(variance.dtype)
    slope, information = totals(surprise * scale, curvature * scale / spread)
    return jnp.maximum(variance + slope * reciprocal(information), 0)


def judge_twice(
    judge: Callable[[L, Gaussian], tuple[Verdict, L]],
    likelihood: L,
    cavity: Gaussian,
    learned: dict[str, bool],
) -> tuple[Verdict, L]:
    """Learn from the cavity before judging it: a stale noise level would give wild verdicts.

    Only the fields marked in ``learned`` change.
    """

    def fields(source: L) -> dict[str, Any]:
        return {name: getattr(source, name) for name, changes in learned.items() if changes}

    def again(carry: Any, _: None) -> tuple[Any, None]:
        verdict, refined = judge(likelihood.replace(**carry[1]), cavity)
        return (verdict, fields(refined)), None

    blank = Verdict(*[jnp.zeros_like(cavity.mean)] * 4)
    (verdict, changes), _ = scan(again, (blank, fields(likelihood)), length=2)
    return verdict, likelihood.replace(**changes)
