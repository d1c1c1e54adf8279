"""Gaussian noise added once to a measurement: its tightened interval then says everything."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import Gaussian, Likelihood, Noise, Tilted, resolution
from jorka._factors.moments import cut_to, log_normal
from jorka._jax import scan, static
from jorka._jax.types import Scalar
from jorka._numerics import costly_total, reciprocal, totals
from jorka._numerics.truncated_normal import Truncated, half_open_normal

L = TypeVar("L", bound=Likelihood)
_FASTEST_FALL = 10


class SharedNoise(Likelihood):
    lower: Array
    upper: Array
    # See ``refit``.
    doubt: Array
    learns: bool = static()
    # Whether each interval is one bit's, which takes a third of the work.
    is_half_open: bool = static(default=False)

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        if not self.learns:
            return self._tilt(cavity)
        return tilt_twice(type(self)._tilt, self, cavity, {"variance": True})

    def _tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        noise = self.variance + self.floor
        total = cavity.variance + noise
        cut = self._cut(cavity.mean, total)
        score, curvature = cut.mean / jnp.sqrt(total), cut.shrinkage / total
        # Far outside its interval, a cavity is more likely wrong than pinned to the nearer end.
        width = jnp.minimum(self.upper - self.lower, jnp.sqrt(total))
        left = jnp.maximum(cut.variance, width**2 / (12.5 * total))
        variance = cavity.variance * ((noise + cavity.variance * left) / total)
        tilted = Tilted.from_slopes(cavity, score, curvature, variance)
        if not self.learns:
            return tilted, self
        fitted = refit(self.variance, score**2 - curvature, curvature, total, self.doubt)
        return tilted, self.replace(variance=fitted)

    def log_evidence(self, cavity: Gaussian) -> Array:
        """A measurement that is known exactly counts by its density."""
        total = cavity.variance + self.variance + self.floor
        logs = self._cut(cavity.mean, total).log_mass
        if not self.is_half_open:
            density = log_normal(self.lower - cavity.mean, total)
            logs = jnp.where(self.lower == self.upper, density, logs)
        return costly_total(logs)

    def _cut(self, mean: Array, variance: Array) -> Truncated:
        if not self.is_half_open:
            return cut_to(self.lower, self.upper, mean, variance)
        unit = lax.rsqrt(variance)
        return half_open_normal((self.lower - mean) * unit, (self.upper - mean) * unit)

    def noise(self) -> Noise:
        return Noise(self.variance, jnp.zeros_like(self.variance))


def refit(
    variance: Array, surprise: Array, curvature: Array, total: Scalar, doubt: Array | float = 0
) -> Array:
    """A scoring step on a noise variance.

    ``surprise`` is twice the log evidence's slope in the variance, and ``curvature / total``
    approximates twice its information. Both are scaled down first, to stay in float32's range.
    Squared residuals must exceed their expectation by the share ``doubt`` to count as noise.
    """
    scale = resolution(variance.dtype)
    slope, information = totals((surprise - doubt * curvature) * scale, curvature * scale / total)
    # A fall to zero at once would make the next fit interpolate whatever noise there is.
    least = jnp.where(variance > scale, variance / _FASTEST_FALL, 0)
    return jnp.maximum(variance + slope * reciprocal(information), least)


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
