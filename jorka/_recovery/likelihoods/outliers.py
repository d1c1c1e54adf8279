"""Shared noise, with some measurements hit by impulses and some bits flipped."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.pytree import static
from jorka._numerics.arithmetic import totals
from jorka._recovery.beliefs import Gaussian, Likelihood, NoiseReport, Verdict, average
from jorka._recovery.factors import cut_to
from jorka._recovery.likelihoods.shared_noise import judge_twice, refit


class Cells(NamedTuple):
    """The ``m + 1`` gaps between a measurement's thresholds, and the bits wrong in each."""

    edges: Array
    wrong: Array


def cells_of(signs: Array, thresholds: Array) -> Cells:
    thresholds, signs = lax.sort((thresholds, signs), dimension=0, num_keys=1)
    # Passing a threshold mends its bit if that is +1, and breaks it if it is -1.
    wrong_below_all = (signs > 0).sum(0, dtype=signs.dtype)
    wrong = wrong_below_all[None] - jnp.pad(jnp.cumsum(signs, axis=0), ((1, 0), (0, 0)))
    ends = ((-jnp.inf, jnp.inf), (0, 0))
    return Cells(jnp.pad(thresholds, ((1, 1), (0, 0)), constant_values=ends), wrong)


def errors_are_local(signs: Array, thresholds: Array) -> Array:
    """Whether wrong bits crowd around the measurement, as with comparator noise and not flips."""
    wrong = cells_of(signs, thresholds).wrong
    best = wrong.argmin(0).astype(wrong.dtype)
    offsets = jnp.arange(len(signs), dtype=wrong.dtype)[:, None] + 0.5 - best[None]
    mistaken = jnp.diff(wrong, axis=0) * offsets < 0
    return jnp.abs(offsets).mean(where=mistaken) < 0.7 * jnp.abs(offsets).mean()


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
    learns: bool = static()

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        learned = dict.fromkeys(("impulse_rate", "flip_rate", "corrupt"), True)
        return judge_twice(type(self)._judge, self, cavity, learned | {"variance": self.learns})

    def _judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        spread = cavity.variance + self.variance + self.floor
        calm, hit = self._calm_and_hit(cavity.mean, spread)
        odds = hit.log_evidence - calm.log_evidence + jax.scipy.special.logit(self.impulse_rate)
        struck, spared = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)

        score = spared * calm.score + struck * hit.score
        curvature = score**2 - spared * calm.surprise - struck * hit.surprise
        variance = cavity.variance * jnp.maximum(1 - cavity.variance * curvature, 0)
        flips = average(spared * calm.flips + struck * hit.flips) / (len(self.cells.wrong) - 1)
        learned = self.replace(
            impulse_rate=jnp.clip(average(struck), 1e-6, 0.4),
            flip_rate=jnp.clip(flips / self.present, self.least_flip_rate, 0.3),
            corrupt=1 - spared * calm.unflipped,
        )
        if self.learns:
            information = spared * jnp.abs(calm.score**2 - calm.surprise)
            fitted = refit(self.variance, spared * calm.surprise, information, spread)
            learned = learned.replace(variance=fitted)
        return Verdict.from_slopes(cavity, score, curvature, variance), learned

    def log_evidence(self, cavity: Gaussian) -> Array:
        calm, hit = self._calm_and_hit(cavity.mean, cavity.variance + self.variance + self.floor)
        rate, bits = self.impulse_rate, self.present * self.cells.wrong[1:].size
        logs = jnp.logaddexp(calm.log_evidence + jnp.log1p(-rate), hit.log_evidence + jnp.log(rate))
        return totals(logs)[0] + bits * jnp.log1p(-self.flip_rate)

    def _calm_and_hit(self, mean: Array, spread: Array) -> list[_Component]:
        spreads = jnp.stack([spread, spread + self.impulse_variance])
        both = jax.vmap(self._component, (None, 0))(mean, spreads)
        return [_Component(*(part[i] for part in both)) for i in range(2)]

    def _component(self, mean: Array, spread: Array) -> _Component:
        edges, wrong = self.cells
        cut = cut_to(edges[:-1], edges[1:], mean[None], spread[None])
        logs = cut.log_mass + wrong * jax.scipy.special.logit(self.flip_rate)
        weights = jax.nn.softmax(logs, axis=0)
        return _Component(
            jax.nn.logsumexp(logs, axis=0),
            (weights * cut.mean).sum(0) * lax.rsqrt(spread),
            (weights * (cut.mean**2 - cut.shrinkage)).sum(0) / spread,
            (weights * wrong).sum(0),
            jnp.where(wrong == 0, weights, 0).sum(0),
        )

    def report(self) -> NoiseReport:
        nothing = jnp.zeros_like(self.variance)
        impulses = self.impulse_rate, self.impulse_variance
        return NoiseReport(self.variance, nothing, self.corrupt, self.flip_rate, impulses)
