"""The linear step: from tilted moments on one side of the operators to cavities on the other."""

from typing import ClassVar, Self

from jax import Array

from jorka._factors import Belief, Gaussian, Rows, Terms, Tilted
from jorka._jax import PyTree


class LinearStep(PyTree):
    """Each tuple has an item for each operator, the measurements' first."""

    # How much further the variances tend to move than their last change, to scale the tolerance.
    lag: ClassVar[float] = 1.0

    @classmethod
    def start(cls, operators: tuple[Rows, ...], rows: tuple[Gaussian, ...], terms: Terms) -> Self:
        """With the unknowns at ``terms.start``, where ``rows`` are the first cavities."""
        raise NotImplementedError

    def careful_if(self, is_careful: Array) -> Self:
        """In a form that, with half steps, cannot overshoot."""
        return self

    def row_cavities(self) -> tuple[Gaussian, ...]:
        raise NotImplementedError

    def with_rows(self, rows: tuple[Belief, ...], damping: Array) -> tuple[Gaussian, Self]:
        """The unknowns' cavity, given the rows' tilted moments."""
        raise NotImplementedError

    def with_prior(self, unknowns: Belief, damping: Array) -> Self:
        raise NotImplementedError

    def posterior(self, tilted: Tilted) -> tuple[Gaussian, Array | None]:
        """The unknowns' moments; and ``W``, if their covariance is known to be ``W W'``."""
        return Gaussian(tilted.mean, tilted.variance), None

    def anchored(self) -> Self:
        """For a derivative: with all that is only updated by steps computed from its source."""
        return self
