"""A fit of sampled entries through the two factors of a low-rank matrix."""

from typing import Any

from jax import Array

from jorka._factors import Gaussian, Likelihood
from jorka._inference.completion import Completion, State
from jorka._inference.low_rank_approximation import LowRankApproximation
from jorka._inference.sides import entry_variances
from jorka._inference.stopping import StoppingRule
from jorka._numerics import dot
from jorka._recover.certify import Fault
from jorka._recover.fit import Finished, Fit, Job
from jorka._recover.frame import Frame
from jorka._recover.model import Model
from jorka._systems.system import System
from jorka.operators._masked import unmasked
from jorka.operators._pattern import Pattern
from jorka.operators._transforms import Selection
from jorka.priors._low_rank import LowRank

# In a narrower matrix one entry can fix a whole row, and then has no cavity to speak of.
_NARROWEST = 3


def is_completion(system: System, model: Model) -> bool:
    is_sampled = isinstance(model.prior, LowRank) and isinstance(unmasked(system.A), Selection)
    is_plain = not model.offset and model.A_std is None
    return is_sampled and is_plain and min(model.shape) >= _NARROWEST


class Factoring(Job):
    retries = False

    @staticmethod
    def algorithm_for(
        frame: Frame, prior: LowRank, likelihood: Likelihood, rule: StoppingRule, method: str
    ) -> Completion:
        form = prior._most, prior.capacity, prior._chooses, 2 * prior.biases
        return Completion(_pattern(frame, prior.shape), likelihood, rule, *form)

    def read(self, state: State) -> Fit:
        sides, evidence = (state.left, state.right), None
        signal = Gaussian(
            dot(sides[0].mean, sides[1].mean.T).ravel(), entry_variances(*sides).ravel()
        )
        if self.with_posterior:
            evidence = state.row_factors[0].log_evidence(state.cavity) + state.free_energy()
        prior = self.prior.replace(found=self.algorithm.rank(state))
        return self.fit_of(state, signal, None, sides, evidence, prior)

    @staticmethod
    def finish(fit: Fit, frame: Frame, model: Model, with_posterior: bool) -> Finished:
        assert isinstance(fit.prior, LowRank)
        is_empty = frame.setting.direction_only & (fit.prior.found == 0) & (not fit.prior.biases)
        left, right = fit.unknowns
        approximation = LowRankApproximation(left, right, fit.signal.variance)
        return Finished(
            fit.signal, frame.setting.number(0), {Fault.NO_SIGNAL: is_empty}, approximation
        )

    @staticmethod
    def absorb(frame: Frame, model: Model, thresholds: Array, weights: Array) -> Array:
        """Two factors can always make a term for each row and column."""
        return _pattern(frame, model.shape).additive_fit(thresholds, weights)


def _pattern(frame: Frame, shape: Any) -> Pattern:
    entries = unmasked(frame.setting.A.A)
    assert isinstance(entries, Selection)
    return Pattern.of(entries.indices, shape)
