"""What a coupling is."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jorka._jax.pytree import PyTree
from jorka._numerics.arithmetic import reciprocal
from jorka._recovery.beliefs import Factor, Gaussian, Quadratic, Verdict
from jorka._recovery.units import Rows

# Below this ratio of marginal to cavity variance, dividing a site out would lose all digits.
LEAST_RATIO = 1e-4


def site_precision(cavity: Gaussian, verdict: Verdict, least_ratio: float) -> Array:
    """That of the Gaussian which turns the cavity's variance into the verdict's, if it is less."""
    ratio = jnp.where(cavity.variance > 0, verdict.variance * reciprocal(cavity.variance), 1)
    return jnp.maximum(verdict.curvature, 0) / jnp.maximum(ratio, least_ratio)


class Coupling(PyTree):
    """Each tuple has an item for each of the graph's operators."""

    # How much further the variances tend to move than their last change, to scale the tolerance.
    creep: ClassVar[float] = 1.0

    @classmethod
    def start(
        cls,
        operators: tuple[Rows, ...],
        prior: Factor,
        belief: Gaussian,
        rows: tuple[Gaussian, ...],
    ) -> Self:
        raise NotImplementedError

    def to_unknowns(
        self, cavities: tuple[Gaussian, ...], verdicts: tuple[Verdict, ...], damping: Array
    ) -> tuple[Gaussian, Self]:
        """From the verdicts on the rows to the unknowns' cavity."""
        raise NotImplementedError

    def to_rows(
        self, cavity: Gaussian, verdict: Verdict, prior: Factor, damping: Array
    ) -> tuple[tuple[Gaussian, ...], Self]:
        """From the prior's verdict to the rows' cavities."""
        raise NotImplementedError

    def anchored(self) -> Self:
        """For a derivative: with all that sweeps only keep up to date tied to its source."""
        return self

    def is_waiting(self) -> Any:
        """Whether it has more to do, however little the last sweep moved."""
        return False

    def holds_still(self, prior: Factor) -> bool:
        """Whether it ends a long contest between rival answers by freezing the prior's sites."""
        return False

    def row_variance(self) -> Array:
        """The posterior variance of a typical measurement."""
        raise NotImplementedError

    def regress(self, values: Array, verdict: Verdict) -> tuple[Array, Array]:
        """The unknowns whose measurements best fit ``values``, and the weights of that fit."""
        raise NotImplementedError

    def precisions(self, cavity: Gaussian, verdict: Verdict) -> tuple[Array, ...]:
        """Those of the rows' sites, given the measurements' cavity and its verdict."""
        return (site_precision(cavity, verdict, LEAST_RATIO / 100),)

    def variances(self, verdict: Verdict) -> Array:
        """Each unknown's variance, given the prior's verdict."""
        return verdict.variance

    def covariance_root(self) -> Array | None:
        """``W``, where ``W W'`` is the covariance of the unknowns, if that is known."""
        return None

    def likelihood_terms(self) -> Quadratic | None:
        """The likelihood's normal stand-in, if that is at hand as a matrix."""
        return None
