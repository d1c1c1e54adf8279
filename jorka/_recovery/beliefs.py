"""The messages that likelihoods, priors and couplings exchange."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jorka._core.numerics import totals
from jorka._core.pytree import PyTree


class Gaussian(NamedTuple):
    """Independent normal beliefs; ``variance`` may be one value for all."""

    mean: Array
    variance: Array


class Verdict(NamedTuple):
    """A factor's answer to a cavity.

    ``score`` and ``-curvature`` are the first two derivatives of its log evidence in the cavity's
    mean, and ``variance`` is that of cavity and factor together.
    """

    score: Array
    curvature: Array
    variance: Array


class NoiseReport(NamedTuple):
    shared_variance: Array
    comparator_variance: Array
    # For each measurement, the chance that it was hit by an impulse or holds a flipped bit.
    corrupt: Array | None = None

    @property
    def variance(self) -> Array:
        return self.shared_variance + self.comparator_variance


class Likelihood(PyTree):
    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        """The verdict on each measurement, and the likelihood with its levels estimated anew."""
        raise NotImplementedError

    def report(self) -> NoiseReport:
        raise NotImplementedError


class Prior(PyTree):
    # Whether the prior needs one cavity variance for all entries.
    pooled: ClassVar[bool] = False

    def denoise(self, cavity: Gaussian) -> tuple[Gaussian, Self]:
        """The signal's mean and variance, and the prior with its parameters estimated anew."""
        raise NotImplementedError


class Coupling(PyTree):
    def to_signal(
        self, cavity: Gaussian, verdict: Verdict, damping: Array
    ) -> tuple[Gaussian, Self]:
        """From the verdicts on the measurements to the signal's cavity."""
        raise NotImplementedError

    def to_rows(self, cavity: Gaussian, signal: Gaussian, damping: Array) -> tuple[Gaussian, Self]:
        """From the denoised signal to the measurements' cavity."""
        raise NotImplementedError


def blend(old: Array, new: Array, damping: Array | float) -> Array:
    return old + damping * (new - old)


def average(values: Array) -> Array:
    return values if values.ndim == 0 else totals(values)[0] / len(values)


def resolution(dtype: jnp.dtype) -> float:
    """The least variance that means anything for values of order 1."""
    return float(2 * jnp.finfo(dtype).eps) ** 2
