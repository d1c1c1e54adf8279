"""What a coupling is."""

from typing import ClassVar, Self

from jax import Array

from jorka._core.pytree import PyTree
from jorka._recovery.beliefs import Factor, Gaussian, Quadratic, Verdict
from jorka._recovery.units import Rows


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

    def holds_still(self, prior: Factor) -> bool:
        """Whether it ends a long contest between rival answers by freezing the prior's sites."""
        return False

    def row_variance(self) -> Array:
        """The posterior variance of a typical measurement."""
        raise NotImplementedError

    def regress(self, values: Array, verdict: Verdict) -> tuple[Array, Array]:
        """The unknowns whose measurements best fit ``values``, and the weights of that fit."""
        raise NotImplementedError

    def variances(self, verdict: Verdict) -> Array:
        """Each unknown's variance, given the prior's verdict."""
        return verdict.variance

    def covariance_root(self) -> Array | None:
        """``W``, where ``W W'`` is the covariance of the unknowns, if that is known."""
        return None

    def likelihood_terms(self) -> Quadratic | None:
        """The likelihood's normal stand-in, if that is at hand as a matrix."""
        return None
