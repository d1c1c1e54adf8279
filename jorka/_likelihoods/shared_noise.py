"""Gaussian noise added once to a measurement: its tightened interval then says everything."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jorka._factors import Gaussian, Likelihood, Noise, Tilted, resolution
from jorka._factors.moments import cut_to, log_normal
from jorka._jax import scan, static
from jorka._numerics import SIGNIFICANT, norm, reciprocal, totals

L = TypeVar("L", bound=Likelihood)


class SharedNoise(Likelihood):
    lower: Array
    upper: Array
    # See ``unless_hidden``.
    is_hidden: Array | None
    # If set, a hidden level stays at zero for this many iterations, and then until a test says no.
    wait: Array | None
    learns: bool = static()

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        if not self.learns:
            return self._tilt(cavity)
        tilted, learned = tilt_twice(type(self)._tilt, self, cavity, {"variance": True})
        return tilted, learned if self.wait is None else learned.replace(wait=self.wait - 1)

    def _tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        total = cavity.variance + self.variance + self.floor
        cut = cut_to(self.lower, self.upper, cavity.mean, total)
        score, curvature = cut.mean / jnp.sqrt(total), cut.shrinkage / total
        variance = cavity.variance * (self.variance + cavity.variance * cut.variance) / total
        tilted = Tilted.from_slopes(cavity, score, curvature, variance)
        if not self.learns:
            return tilted, self
        surprise = score**2 - curvature
        fitted = refit(self.variance, surprise, curvature, total)
        is_hidden = self.is_hidden
        if self.wait is not None:
            rejected = totals(surprise)[0] > SIGNIFICANT * norm(surprise)
            waits = (self.wait > 0) | ~(rejected | (self.variance > 0))
            is_hidden = waits if is_hidden is None else waits & is_hidden
        return tilted, self.replace(variance=unless_hidden(is_hidden, fitted))

    def log_evidence(self, cavity: Gaussian) -> Array:
        """A measurement that is known exactly counts by its density."""
        total = cavity.variance + self.variance + self.floor
        density = log_normal(self.lower - cavity.mean, total)
        mass = cut_to(self.lower, self.upper, cavity.mean, total).log_mass
        return totals(jnp.where(self.lower == self.upper, density, mass))[0]

    def noise(self) -> Noise:
        return Noise(self.variance, jnp.zeros_like(self.variance))


def refit(variance: Array, surprise: Array, curvature: Array, total: Array | float) -> Array:
    """A scoring step on a noise variance; unlike EM it can reach zero.

    ``surprise`` is twice the log evidence's slope in the variance, and ``curvature / total``
    approximates twice its information. Both are scaled down first, to stay in float32's range.
    """
    scale = resolution(variance.dtype)
    slope, information = totals(surprise * scale, curvature * scale / total)
    return jnp.maximum(variance + slope * reciprocal(information), 0)


def unless_hidden(is_hidden: Array | None, variance: Array) -> Array:
    """Shared noise is not learned if it would pass for signal, which a traced ``n`` may decide."""
    return variance if is_hidden is None else jnp.where(is_hidden, 0, variance)


def tilt_twice(
    tilt: Callable[[L, Gaussian], tuple[Tilted, L]],
    likelihood: L,
    cavity: Gaussian,
    learned: dict[str, bool],
) -> tuple[Tilted, L]:
    """Learn from the cavity before tilting it: a stale noise level would give wild moments.

    Only the fields marked in ``learned`` change.
    """

    def fields(source: L) -> dict[str, Any]:
        return {name: getattr(source, name) for name, changes in learned.items() if changes}

    def again(carry: Any, _: None) -> tuple[Any, None]:
        tilted, refined = tilt(likelihood.replace(**carry[1]), cavity)
        return (tilted, fields(refined)), None

    blank = Tilted(*[jnp.zeros_like(cavity.mean)] * 4)
    (tilted, changes), _ = scan(again, (blank, fields(likelihood)), length=2)
    return tilted, likelihood.replace(**changes)
