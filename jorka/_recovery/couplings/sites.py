"""Expectation propagation proper: Gaussian stand-ins for the factors, joined by a linear solve."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jorka._jax.pytree import static
from jorka._numerics.arithmetic import reciprocal, totals
from jorka._recovery.beliefs import Factor, Gaussian, Verdict, average, blend
from jorka._recovery.couplings.protocol import LEAST_RATIO, Coupling
from jorka._recovery.units import Rows

# Rival supports among correlated columns can trade places for ever. After this many sweeps the
# unknowns' sites keep their precisions, and only the means go on to agree.
FREE_SWEEPS = 50


class Sites(NamedTuple):
    """Gaussian factors, held as their precision and their log's slope at the current mean.

    Solving for a change of the mean, and not for the mean, lets later sweeps mend rounding.
    """

    mean: Array
    precision: Array
    pull: Array

    def refitted(self, verdict: Verdict, precision: Array, damping: Array) -> "Sites":
        pull = verdict.score + precision * (verdict.mean - self.mean)
        return Sites(
            self.mean, blend(self.precision, precision, damping), blend(self.pull, pull, damping)
        )

    def moved(self, change: Array) -> "Sites":
        return Sites(self.mean + change, self.precision, self.pull - self.precision * change)

    def cavity(self, variance: Array) -> Gaussian:
        return Gaussian(self.mean - variance * self.pull, variance)

    def without_own(self, marginal: Array) -> Array:
        """The cavity's variance: the ``marginal`` one with each site's own part removed."""
        return marginal / jnp.maximum(1 - self.precision * marginal, LEAST_RATIO / 2)


class SiteCoupling(Coupling):
    operators: tuple[Rows, ...]
    rows: tuple[Sites, ...]
    unknowns: Sites
    # The cavities' variances, from the last solve.
    row_variances: tuple[Array, ...]
    variance: Array
    sweeps: Array
    # For variances, the unknowns' sites are this many times as precise as for means; None for 1.
    stiffness: Array | None
    # How many of the unknowns share one cavity variance.
    pooled: int = static()

    @staticmethod
    def first_fields(
        operators: tuple[Rows, ...], prior: Factor, belief: Gaussian, rows: tuple[Gaussian, ...]
    ) -> dict[str, Any]:
        blanks = tuple(jnp.zeros_like(row.mean) for row in rows)
        pooled = prior.pooled(len(belief.mean))
        variance = pool(belief.variance, pooled)
        return {
            "operators": operators,
            "rows": tuple(map(Sites, (row.mean for row in rows), blanks, blanks)),
            "unknowns": Sites(belief.mean, 1 / variance, jnp.zeros_like(variance)),
            "row_variances": blanks,
            "variance": variance,
            "sweeps": jnp.int32(0),
            "stiffness": None if prior.caution() is None else jnp.ones((), variance.dtype),
            "pooled": pooled,
        }

    def solve(self) -> tuple[Array, Self]:
        """The change of mean that balances the sites' pulls, and the cavities' new variances."""
        raise NotImplementedError

    def pools_rows(self, block: int) -> bool:
        """Whether an operator's rows share one site precision, relative to their norms."""
        return False

    def least_ratio(self, ratios: Array, used: Array) -> Any:
        """The least share of its cavity's variance that a row's site is taken to leave."""
        return LEAST_RATIO / 100

    def pools_unknowns(self, prior: Factor) -> int:
        return self.pooled

    def solves_twice(self, prior: Factor) -> bool:
        """Whether the rows hear of the prior's verdict at once, and not in the next sweep."""
        return prior.caution() is not None

    def to_unknowns(
        self, cavities: tuple[Gaussian, ...], verdicts: tuple[Verdict, ...], damping: Array
    ) -> tuple[Gaussian, Self]:
        rows = tuple(
            sites.refitted(verdicts[i], self._row_precision(i, cavities[i], verdicts[i]), damping)
            for i, sites in enumerate(self.rows)
        )
        solved = self.replace(rows=rows)._balanced()
        return solved.unknowns.cavity(solved._pooled_variance()), solved

    def to_rows(
        self, cavity: Gaussian, verdict: Verdict, prior: Factor, damping: Array
    ) -> tuple[tuple[Gaussian, ...], Self]:
        ratio, curvature = verdict.variance / cavity.variance, verdict.curvature
        # A factor can widen its cavity. A site cannot, so it stays barely positive.
        size = verdict.mean**2 + verdict.variance
        size += average(size)
        least = 0.01 / size
        count, least_ratio = self.pools_unknowns(prior), LEAST_RATIO / (100 if prior.steady else 1)
        if self.holds_still(prior):
            # A site that is all slope would fling correlated entries apart. This keeps its peak
            # within twice the entry's size.
            least = jnp.maximum(least, jnp.abs(verdict.score) / (2 * jnp.sqrt(size)))
        ratio, curvature, least = (pool(part, count) for part in (ratio, curvature, least))
        precision = jnp.maximum(curvature / jnp.maximum(ratio, least_ratio), least)
        if self.holds_still(prior):
            precision = jnp.where(self.sweeps < FREE_SWEEPS, precision, self.unknowns.precision)
        stiffness = self.stiffness
        if (caution := prior.caution()) is not None and stiffness is not None:
            believed = precision / caution.distrust
            precision = jnp.minimum(believed, caution.stiffest / cavity.variance)
            # Moved at once, it would let each row's own pull leak into its cavity.
            stiffness = jnp.clip(believed[0] / precision[0], stiffness / 1.5, stiffness * 1.5)
            drift = caution.yielded * average((verdict.mean - self.unknowns.mean)[:count])
            verdict = verdict._replace(mean=verdict.mean.at[:count].add(-drift))
        unknowns = self.unknowns.refitted(verdict, precision, damping)
        updated = self.replace(unknowns=unknowns, sweeps=self.sweeps + 1, stiffness=stiffness)
        updated = updated._balanced() if self.solves_twice(prior) else updated
        return tuple(map(Sites.cavity, updated.rows, updated.row_variances)), updated

    def anchored(self) -> Self:
        means = (B.matvec(self.unknowns.mean) for B in self.operators)
        return self.replace(
            rows=tuple(s._replace(mean=m) for s, m in zip(self.rows, means, strict=True))
        )

    def precisions(self, cavity: Gaussian, verdict: Verdict) -> tuple[Array, ...]:
        return tuple(sites.precision for sites in self.rows)

    def holds_still(self, prior: Factor) -> bool:
        return not (prior.steady or self.pools_unknowns(prior))

    def row_variance(self) -> Array:
        cavity = self.row_variances[0]
        return average(cavity / (1 + cavity * self.rows[0].precision))

    def variances(self, verdict: Verdict) -> Array:
        """A pooled factor cannot know which entries are well measured."""
        marginal = self.variance / (1 + self.for_variances.precision * self.variance)
        return verdict.variance * (marginal / pool(marginal, self.pooled))

    @property
    def for_variances(self) -> Sites:
        if self.stiffness is None:
            return self.unknowns
        return self.unknowns._replace(precision=self.stiffness * self.unknowns.precision)

    def force(self) -> Array:
        pulls = (B.rmatvec(sites.pull) for B, sites in zip(self.operators, self.rows, strict=True))
        return sum(pulls, self.unknowns.pull)

    def _balanced(self) -> Self:
        change, solved = self.solve()
        rows = (s.moved(B.matvec(change)) for B, s in zip(self.operators, self.rows, strict=True))
        return solved.replace(rows=tuple(rows), unknowns=self.unknowns.moved(change))

    def _row_precision(self, block: int, cavity: Gaussian, verdict: Verdict) -> Array:
        ratio = jnp.where(cavity.variance > 0, verdict.variance * reciprocal(cavity.variance), 1)
        curvature, squares = verdict.curvature, self.operators[block].squares
        used = (squares > 0).astype(ratio.dtype)
        if self.pools_rows(block):
            ratio, curvature, count = totals(ratio * used, curvature * squares, used)
            ratio, curvature = ratio / count, curvature / count * reciprocal(squares)
        return used * jnp.maximum(curvature, 0) / jnp.maximum(ratio, self.least_ratio(ratio, used))

    def _pooled_variance(self) -> Array:
        """The one cavity variance that gives the pooled unknowns their mean marginal variance."""
        if not self.pooled:
            return self.variance
        share = 1 / (1 + self.for_variances.precision * self.variance)
        return pool(self.variance * share, self.pooled) / pool(share, self.pooled)


def pool(values: Array, count: int) -> Array:
    """``values``, with the first ``count`` replaced by their mean."""
    return values.at[:count].set(average(values[:count])) if count else values
