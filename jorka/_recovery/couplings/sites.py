"""Expectation propagation proper: Gaussian stand-ins for the factors, joined by a linear solve."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jorka._core.numerics import reciprocal, totals
from jorka._core.pytree import static
from jorka._recovery.beliefs import Coupling, Gaussian, Verdict, average, blend
from jorka._recovery.units import Normalised

# Below this ratio of marginal to cavity variance, dividing a site out would lose all digits.
_LEAST_RATIO = 1e-4
# Rival supports among correlated columns can trade places for ever. After this many sweeps the
# signal's sites keep their precisions, and only the means go on to agree.
_FREE_SWEEPS = 50


class Sites(NamedTuple):
    """Gaussian factors, held as their precision and their log's slope at the current mean.

    Solving for a change of the mean, and not for the mean, lets later sweeps mend rounding.
    """

    mean: Array
    precision: Array
    pull: Array

    def refitted(self, target: Array, score: Array, precision: Array, damping: Array) -> "Sites":
        pull = score + precision * (target - self.mean)
        return Sites(
            self.mean, blend(self.precision, precision, damping), blend(self.pull, pull, damping)
        )

    def moved(self, change: Array) -> "Sites":
        return Sites(self.mean + change, self.precision, self.pull - self.precision * change)

    def cavity(self, variance: Array, precision: Array) -> Gaussian:
        """The belief, of the given marginal ``variance``, with each site's own part removed."""
        variance = variance / jnp.maximum(1 - precision * variance, _LEAST_RATIO / 2)
        return Gaussian(self.mean - variance * self.pull, variance)


class Solved(NamedTuple):
    change: Array
    signal_variance: Array
    row_variance: Array
    memory: Array


class SiteCoupling(Coupling):
    # Whether all rows share one site precision, relative to their norms.
    pools_rows: ClassVar[bool]
    A: Normalised
    rows: Sites
    signal: Sites
    row_variance: Array
    memory: Array
    sweeps: Array
    pools_signal: bool = static()

    @classmethod
    def start(cls, A: Normalised, pooled_prior: bool) -> Self:
        rows, signal = (jnp.zeros(size, A.dtype) for size in A.A.shape)
        sites = Sites(rows, rows, rows), Sites(signal, signal + 1, signal)
        return cls(A, *sites, A.row_squares, signal, jnp.int32(0), pooled_prior or cls.pools_rows)

    def solve(self, rows: Sites, force: Array) -> Solved:
        """With ``H = A' diag(rows) A + diag(signal)``: ``H^-1 force`` and the variances."""
        raise NotImplementedError

    def to_signal(
        self, cavity: Gaussian, verdict: Verdict, damping: Array
    ) -> tuple[Gaussian, Self]:
        ratio = jnp.where(cavity.variance > 0, verdict.variance * reciprocal(cavity.variance), 1)
        curvature = verdict.curvature
        if self.pools_rows:
            squares = self.A.row_squares
            used = (squares > 0).astype(ratio.dtype)
            ratio, curvature, count = totals(ratio * used, curvature * squares, used)
            ratio, curvature = ratio / count, curvature / count * reciprocal(squares)
        precision = jnp.maximum(curvature, 0) / jnp.maximum(ratio, _LEAST_RATIO / 100)
        target = cavity.mean + cavity.variance * verdict.score
        rows = self.rows.refitted(target, verdict.score, precision, damping)

        solved = self.solve(rows, self.A.rmatvec(rows.pull) + self.signal.pull)
        signal = self.signal.moved(solved.change)
        variance, precision = solved.signal_variance, signal.precision
        if self.pools_signal:
            variance, precision = average(variance), precision[0]
        rows = rows.moved(self.A.matvec(solved.change))
        updated = self.replace(
            rows=rows, signal=signal, row_variance=solved.row_variance, memory=solved.memory
        )
        return signal.cavity(variance, precision), updated

    def to_rows(self, cavity: Gaussian, signal: Gaussian, damping: Array) -> tuple[Gaussian, Self]:
        variance = average(signal.variance) if self.pools_signal else signal.variance
        variance = jnp.maximum(variance, _LEAST_RATIO * cavity.variance)
        # A spike-and-slab factor can widen its cavity; a site cannot, so it stays barely positive.
        least = 0.01 / average(signal.mean**2 + variance) if not self.pools_signal else 0
        precision = jnp.maximum(1 / variance - 1 / cavity.variance, least + 1e-6 / cavity.variance)
        if not self.pools_signal:
            precision = jnp.where(self.sweeps < _FREE_SWEEPS, precision, self.signal.precision)
        score = (signal.mean - cavity.mean) / cavity.variance
        sites = self.signal.refitted(signal.mean, score, precision, damping)
        return self.rows.cavity(self.row_variance, self.rows.precision), self.replace(
            signal=sites, sweeps=self.sweeps + 1
        )
