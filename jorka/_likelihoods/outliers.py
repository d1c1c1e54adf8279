"""Shared noise, with some measurements hit by impulses and some bits flipped."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import Gaussian, Likelihood, Noise, Tilted
from jorka._factors.moments import cut_to
from jorka._jax import static, xp
from jorka._likelihoods.shared_noise import refit, tilt_twice
from jorka._numerics import average, only, totals


class Cells(NamedTuple):
    """The ``m + 1`` gaps between a measurement's thresholds, and the bits wrong in each."""

    edges: Array
    wrong: Array


def cells_of(signs: Array, thresholds: Array) -> Cells:
    order = xp.argsort(thresholds, axis=0)
    thresholds, signs = (xp.take_along_axis(part, order, 0) for part in (thresholds, signs))
    # Passing a threshold mends its bit if that is +1, and breaks it if it is -1.
    wrong_below_all = (signs > 0).sum(0, dtype=signs.dtype)
    wrong = wrong_below_all[None] - xp.pad(xp.cumsum(signs, axis=0), ((1, 0), (0, 0)))
    ends = ((-jnp.inf, jnp.inf), (0, 0))
    return Cells(xp.pad(thresholds, ((1, 1), (0, 0)), constant_values=ends), wrong)


def errors_are_local(signs: Array, thresholds: Array) -> Array:
    """Whether wrong bits crowd around the measurement, as with comparator noise and not flips."""
    edges, wrong = cells_of(signs, thresholds)
    best = wrong.argmin(0).astype(wrong.dtype)
    offsets = xp.arange(len(signs), dtype=wrong.dtype)[:, None] + 0.5 - best[None]
    mistaken = (xp.diff(wrong, axis=0) * offsets < 0).astype(wrong.dtype)
    is_present = xp.isfinite(edges[1:-1]).astype(wrong.dtype)
    usual = (abs(offsets) * is_present).sum()
    return (abs(offsets) * mistaken).sum() * is_present.sum() < 0.7 * usual * mistaken.sum()


class _Component(NamedTuple):
    log_evidence: Array
    score: Array
    # The evidence's second derivative, over the evidence.
    surprise: Array
    flips: Array
    unflipped: Array


class Outliers(Likelihood):
    cells: Cells
    # The share of the bits that is not missing.
    present: Array
    impulse_variance: Array
    impulse_rate: Array
    flip_rate: Array
    least_flip_rate: Array
    corrupt: Array
    kept: Array | None
    doubt: Array
    learns: bool = static()

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        learned = dict.fromkeys(("impulse_rate", "flip_rate", "corrupt"), True)
        return tilt_twice(type(self)._tilt, self, cavity, learned | {"variance": self.learns})

    def _tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        total = cavity.variance + self.variance + self.floor
        calm, hit = self._calm_and_hit(cavity.mean, total)
        odds = hit.log_evidence - calm.log_evidence + jax.scipy.special.logit(self.impulse_rate)
        struck, spared = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)

        score = spared * calm.score + struck * hit.score
        curvature = score**2 - spared * calm.surprise - struck * hit.surprise
        variance = cavity.variance * jnp.maximum(1 - cavity.variance * curvature, 0)
        flips = average(spared * calm.flips + struck * hit.flips) / (len(self.cells.wrong) - 1)
        learned = self.replace(
            impulse_rate=jnp.clip(average(struck, self.kept), 1e-6, 0.4),
            flip_rate=jnp.clip(flips / self.present, self.least_flip_rate, 0.3),
            corrupt=only(self.kept, 1 - spared * calm.unflipped),
        )
        if self.learns:
            information = spared * jnp.abs(calm.score**2 - calm.surprise)
            fitted = refit(self.variance, spared * calm.surprise, information, total, self.doubt)
            learned = learned.replace(variance=fitted)
        return Tilted.from_slopes(cavity, score, curvature, variance), learned

    def log_evidence(self, cavity: Gaussian) -> Array:
        calm, hit = self._calm_and_hit(cavity.mean, cavity.variance + self.variance + self.floor)
        rate, bits = self.impulse_rate, self.present * self.cells.wrong[1:].size
        logs = jnp.logaddexp(calm.log_evidence + jnp.log1p(-rate), hit.log_evidence + jnp.log(rate))
        return totals(logs)[0] + bits * jnp.log1p(-self.flip_rate)

    def _calm_and_hit(self, mean: Array, total: Array) -> list[_Component]:
        variances = jnp.stack([total, total + self.impulse_variance])
        both = jax.vmap(self._component, (None, 0))(mean, variances)
        return [_Component(*(part[i] for part in both)) for i in range(2)]

    def _component(self, mean: Array, total: Array) -> _Component:
        edges, wrong = self.cells
        cut = cut_to(edges[:-1], edges[1:], mean[None], total[None])
        logs = cut.log_mass + wrong * jax.scipy.special.logit(self.flip_rate)
        weights = jax.nn.softmax(logs, axis=0)
        return _Component(
            jax.nn.logsumexp(logs, axis=0),
            (weights * cut.mean).sum(0) * lax.rsqrt(total),
            (weights * (cut.mean**2 - cut.shrinkage)).sum(0) / total,
            (weights * wrong).sum(0),
            jnp.where(wrong == 0, weights, 0).sum(0),
        )

    def noise(self) -> Noise:
        rates = self.flip_rate, self.impulse_rate, self.impulse_variance
        return Noise(self.variance, jnp.zeros_like(self.variance), self.corrupt, *rates)
