"""A factor of the posterior, and the moments that it takes and gives."""

from typing import NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jorka._jax import PyTree, xp
from jorka._jax.types import Scalar
from jorka._numerics import reciprocal, totals

# Below this ratio of marginal to cavity variance, dividing a site out would lose all digits.
LEAST_RATIO = 1e-4


class Gaussian(NamedTuple):
    """Independent normal entries."""

    mean: Array
    variance: Array


class Tilted(NamedTuple):
    """The moments of a cavity times a factor.

    ``score`` and ``-curvature`` are the first two derivatives of their log evidence in the
    cavity's mean. They imply ``mean`` and ``variance`` and the reverse, but not in float32.
    """

    mean: Array
    variance: Array
    score: Array
    curvature: Array

    @classmethod
    def from_slopes(cls, cavity: Gaussian, score: Array, curvature: Array, variance: Array) -> Self:
        return cls(cavity.mean + cavity.variance * score, variance, score, curvature)

    @classmethod
    def from_moments(cls, cavity: Gaussian, mean: Array, variance: Array) -> Self:
        precision = reciprocal(cavity.variance)
        curvature = (1 - variance * precision) * precision
        return cls(mean, variance, (mean - cavity.mean) * precision, curvature)


class Belief(NamedTuple):
    """A cavity, and its tilted moments."""

    cavity: Gaussian
    tilted: Tilted

    @classmethod
    def untilted(cls, cavity: Gaussian) -> Self:
        nothing = xp.zeros_like(cavity.mean)
        cavity = Gaussian(cavity.mean, cavity.variance + nothing)
        return cls(cavity, Tilted(*cavity, nothing, nothing))

    @property
    def ratio(self) -> Array:
        """The share of the cavity's variance that is left."""
        variance = self.cavity.variance
        return xp.where(variance > 0, self.tilted.variance * reciprocal(variance), 1)

    def site_precision(self, least_ratio: Scalar = LEAST_RATIO / 100) -> Array:
        """That of the Gaussian which narrows the cavity as the factor does; 0 if it widens it."""
        return xp.maximum(self.tilted.curvature, 0) / xp.maximum(self.ratio, least_ratio)


class Factor(PyTree):
    """A term of the posterior, on the entries of one vector."""

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        """The tilted moments of each entry, and the factor with its parameters estimated anew."""
        raise NotImplementedError

    def informed(self, other: Belief) -> Self:
        """With any parameter updated that depends on the other side of the linear step."""
        return self

    def log_evidence(self, cavity: Gaussian) -> Array:
        """The log of its mean over the cavity, with what it learns integrated out."""
        raise NotImplementedError


class Noise(NamedTuple):
    """What a likelihood holds of the converter."""

    # Of one comparison; and the part of that which is drawn anew for each bit.
    variance: Array
    comparator_variance: Array
    # For each measurement, the chance that it was hit by an impulse or holds a flipped bit.
    corrupt: Array | None = None
    flip_rate: Scalar = 0.0
    impulse_rate: Scalar = 0.0
    impulse_variance: Scalar = 0.0
    # What the thresholds of one measurement say, among themselves, of the log noise.
    size_information: Scalar = 0.0
    # The variance that errors in A add to each measurement, if any were stated.
    of_matrix: Array | None = None

    @property
    def total(self) -> Array:
        return self.variance if self.of_matrix is None else self.variance + self.of_matrix


class Likelihood(Factor):
    """What the bits say of the measurements. ``variance`` is the noise that a user can state."""

    variance: Array
    # For each measurement, the least variance that the float type can resolve.
    floor: Array

    def noise(self) -> Noise:
        raise NotImplementedError


class Tie(Factor):
    """A prior's factor on rows of its own, which hears how the measurements stand."""

    # The degrees of freedom that they fix, and the share of noise in their predictions' variance.
    freedom: Array
    noise_share: Array

    def hearing(self, rows: Belief, noise: Noise) -> Self:
        curvature = rows.tilted.curvature
        freedom, noisy = totals(curvature * rows.cavity.variance, abs(curvature) * noise.total)
        return self.replace(freedom=freedom, noise_share=noisy * reciprocal(abs(freedom) + noisy))


def blend(old: Array, new: Array, damping: Array | float) -> Array:
    return (1 - damping) * old + damping * new


def resolution(dtype: DTypeLike) -> float:
    """The least variance that means anything for values of order 1."""
    return float(2 * np.finfo(dtype).eps) ** 2
