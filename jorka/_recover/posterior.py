"""More of the posterior than its mean."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax import PyTree
from jorka._jax.types import ArrayLike, MatrixLike
from jorka._recover import queries
from jorka._recover.estimate import Estimate
from jorka._recover.recover import fit_model, model_of
from jorka._systems.system import System
from jorka.operators._base import refuse_huge
from jorka.operators._convert import wrap
from jorka.priors import Prior


def posterior(system: System, **options: Any) -> "Posterior":
    """Recover a signal, and keep its covariance, draws, probabilities, predictions and evidence.

    Args:
        system: The bits or intervals, as from :func:`one_bit`.
        **options: Keywords of :func:`recover_system`.

    Returns:
        A :class:`Posterior`.

    >>> import jax.numpy as jnp, jorka
    >>> prior = jorka.priors.gaussian(0.0, 1.0)
    >>> found = jorka.posterior(jorka.one_bit([[1.0]], [1], [0.5]), prior=prior, noise_std=0.0)
    >>> round(float(jnp.exp(found.log_evidence)), 2)  # the chance that x >= 0.5
    0.31
    >>> round(float(found.covariance()[0, 0]), 2)
    0.27
    """
    estimate, _, summary = fit_model(system, model_of(system, options), with_posterior=True)
    assert summary is not None
    return Posterior(estimate, summary)


class Posterior(PyTree):
    """What the bits and the prior say of the signal, as :func:`posterior` gives it.

    Covariance, draws and predictions are of a normal approximation, which has the posterior's mean
    and covariance: draws are not sparse, in a box or from an alphabet. Under ``vmap``, use the
    methods inside the mapped function, or map over the batch of posteriors.

    Attributes:
        estimate: The result of :func:`recover_system`. Check its status.
    """

    estimate: Estimate
    _summary: queries.Summary

    def __repr__(self) -> str:
        return f"Posterior(estimate={self.estimate!r})"

    def covariance(self) -> Array:
        """``E (x - mean) (x - mean)^H``, of the entries in C order. Refused above 2**27 entries."""
        size = len(self._one().mean) - 1
        alternative = "use .estimate.std, or draws from .sample(key, count)"
        refuse_huge("covariance()", (size, size), self._summary.mean.dtype, alternative)
        return queries.covariance_of(self._one())

    def sample(self, key: Array, count: int) -> Array:
        """``count`` draws of the signal, along a first axis; of unit norm if it is a direction."""
        count, size = checks.count("count", count), len(self._one().mean) - 1
        refuse_huge("sample()", (count, size), self._summary.mean.dtype, "draw fewer at a time")
        return queries.draws_from(self._one(), checks.prng_key(key), count)

    def predict(
        self, A: MatrixLike, thresholds: ArrayLike = 0.0, *, noise_std: ArrayLike | None = None
    ) -> Array:
        """The chance of +1 when the measurements ``A x`` are compared with ``thresholds``.

        It allows for the signal's uncertainty, the noise or link, and any offset, flips and
        impulses.

        Args:
            A: A matrix or operator for the same signal.
            thresholds: A scalar, one for each row, or ``(m, n)``.
            noise_std: The noise of the new measurements, if it is not the estimate's.

        Returns:
            The broadcast shape; for complex measurements, the chances for I plus ``1j`` times
            those for Q.
        """
        operator, unknowns = wrap(A, "A"), math.prod(self._one().shape)
        if operator.shape[1] != unknowns:
            raise ValueError(
                f"A must have a column for each of the {unknowns} unknowns, got shape "
                f"{operator.shape}."
            )
        n, thresholds = operator.shape[0], as_array("thresholds", thresholds)
        if thresholds.ndim > 2 or thresholds.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(
                f"thresholds must be a scalar or have shape ({n},) or (m, {n}), got "
                f"{thresholds.shape}."
            )
        checks.require(~jnp.isnan(thresholds).any(), "thresholds holds NaN; replace those entries.")
        return queries.chances_of(self._one(), operator, thresholds, self._noise_for(n, noise_std))

    def probabilities(self) -> Array:
        """Each symbol's chance under ``discrete``; under ``sparse``, that an entry is not zero.

        Returns:
            The shape of ``x``. For ``discrete`` it has a last axis more, in the order of
            ``values``. The entries of a group share its chance.
        """
        summary = self._one()
        if (chances := summary.probabilities) is None:
            raise ValueError(
                "This prior has no probabilities; pass prior=priors.discrete(values) for those of "
                "symbols, or priors.sparse() for detections. Otherwise use .estimate.std."
            )
        uninformed = 1 / chances.shape[1] if chances.ndim == 2 else 0.5
        chances = jnp.where(summary.is_usable, chances, uninformed)
        return chances.reshape(summary.shape + chances.shape[1:])

    @property
    def log_evidence(self) -> Array:
        """The log probability of the bits under the prior, at the estimated noise level.

        What the prior learns is integrated out, so priors of different freedom can be compared.
        A trial whose input was invalid, or that diverged, gets ``-inf``.
        """
        if self._one().local_evidence is None:
            reason = self.prior._no_evidence
            raise ValueError(
                f"This prior has no log evidence: {reason}. Compare priors by what .predict gives "
                "for held-out bits."
            )
        return queries.log_evidence_of(self._one())

    @property
    def offset(self) -> Array:
        """The bias that is added to every threshold; 0 unless ``offset=True``."""
        summary = self._one()
        return jnp.where(summary.is_usable, summary.mean[-1] * summary.measurement, 0)

    @property
    def prior(self) -> Prior:
        """The prior, with what was learned now stated. It can be passed again."""
        return self._summary.prior

    def _one(self) -> queries.Summary:
        if self.estimate.status.ndim:
            raise ValueError(
                "This is a batch of posteriors; map over it, as in "
                "jax.vmap(lambda one: one.covariance())(posteriors)."
            )
        return self._summary

    def _noise_for(self, n: int, noise_std: ArrayLike | None) -> Array:
        if noise_std is None and self.estimate.noise_std.ndim:
            raise ValueError("noise_std must be given, as each measurement had its own level.")
        if noise_std is None:
            return self.estimate.noise_std
        levels = checks.numbers_where("noise_std", noise_std, lambda v: v >= 0, "at least 0")
        if np.shape(levels) not in ((), (n,)):
            raise ValueError(f"noise_std must be a scalar or one level for each of the {n} rows.")
        return jnp.asarray(levels, self._summary.mean.dtype)
