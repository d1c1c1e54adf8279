"""The messages that factors and couplings exchange."""

from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jorka._jax.pytree import PyTree
from jorka._numerics.arithmetic import totals

# The level of every test that decides a status, and the normal deviate that goes with it.
LEVEL = 1e-3
SIGNIFICANT = NormalDist().inv_cdf(1 - LEVEL)


class Gaussian(NamedTuple):
    """Independent normal beliefs."""

    mean: Array
    variance: Array


class Verdict(NamedTuple):
    """A factor's answer to a cavity.

    ``mean`` and ``variance`` are those of cavity and factor together. ``score`` and ``-curvature``
    are the first two derivatives of their log evidence in the cavity's mean. Either pair implies
    the other, but not in float32.
    """

    mean: Array
    variance: Array
    score: Array
    curvature: Array

    @classmethod
    def from_slopes(
        cls, cavity: Gaussian, score: Array, curvature: Array, variance: Array
    ) -> "Verdict":
        return cls(cavity.mean + cavity.variance * score, variance, score, curvature)

    @classmethod
    def from_moments(cls, cavity: Gaussian, mean: Array, variance: Array) -> "Verdict":
        curvature = (1 - variance / cavity.variance) / cavity.variance
        return cls(mean, variance, (mean - cavity.mean) / cavity.variance, curvature)


class Quadratic(NamedTuple):
    """The log density ``pull @ x - x @ precision @ x / 2``."""

    precision: Array
    pull: Array


class Caution(NamedTuple):
    """How to stand in for a factor that is only a denoiser."""

    # How many times its squared error exceeds what its divergence implies.
    distrust: Array
    # The most that its site's precision may be for the means, over the cavity's precision.
    stiffest: Array
    # The share of a move in the entries' mean that is left to the measurements.
    yielded: Array


class Factor(PyTree):
    """A term of the posterior, on the entries of one vector."""

    # Whether it is normal or nearly so: its stand-in then hardly depends on the cavity.
    steady: ClassVar[bool] = False

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        """The verdict on each entry, and the factor with its parameters estimated anew."""
        raise NotImplementedError

    def log_evidence(self, cavity: Gaussian) -> Array:
        """The log of its mean over the cavity, with what it learns integrated out."""
        raise NotImplementedError

    def pooled(self, size: int) -> int:
        """How many of its ``size`` entries, from the first, need one cavity variance for all."""
        return 0

    def overlooked(self, cavity: Gaussian, verdict: Verdict, data: Quadratic | None) -> Any:
        """The variance of rival answers, which a verdict on each entry alone cannot see."""
        return 0

    def beside(self, cavity: Gaussian, verdict: Verdict) -> Self:
        """For a prior's factor on rows: having seen the verdict on the unknowns themselves."""
        return self

    def caution(self) -> Caution | None:
        """None if its verdict is a true posterior."""
        return None

    def distrusting(self, factor: Array) -> Self:
        """With its caution's ``distrust`` multiplied by ``factor``."""
        return self


class NoiseReport(NamedTuple):
    shared_variance: Array
    comparator_variance: Array
    # For each measurement, the chance that it was hit by an impulse or holds a flipped bit.
    corrupt: Array | None = None
    flip_rate: Array | None = None
    # Their rate and their variance.
    impulses: tuple[Array, Array] | None = None

    @property
    def variance(self) -> Array:
        return self.shared_variance + self.comparator_variance


class Likelihood(Factor):
    """What the bits say of the measurements. ``variance`` is the noise that a user can state."""

    variance: Array
    # For each measurement, the least variance that the float type can resolve.
    floor: Array

    def report(self) -> NoiseReport:
        raise NotImplementedError

    def size_information(self) -> Any:
        """What the thresholds of one measurement say, among themselves, of the log noise."""
        return 0

    def is_waiting(self) -> Any:
        """Whether it has yet to estimate something."""
        return False


def blend(old: Array, new: Array, damping: Array | float) -> Array:
    return old + damping * (new - old)


def average(values: Array) -> Array:
    return values if values.ndim == 0 else totals(values)[0] / len(values)


def resolution(dtype: Any) -> float:
    """The least variance that means anything for values of order 1."""
    return float(2 * jnp.finfo(dtype).eps) ** 2
