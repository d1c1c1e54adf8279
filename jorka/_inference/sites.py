"""Linear steps that keep a Gaussian site for each row and each unknown, and solve with them."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import LEAST_RATIO, Belief, Gaussian, Rows, Terms, Tilted, blend
from jorka._inference.linear_step import LinearStep
from jorka._jax import static, xp
from jorka._numerics import average

# Rival supports among correlated columns can trade places for ever. After this many iterations the
# unknowns' sites keep their precisions, and only the means go on to agree.
_FREE_ITERATIONS = 50
# At an edge, the site of a prior's row is all slope, and would fling apart entries that the bits
# hold loosely. So its peak stays within this many times the signal's size.
_FARTHEST_PEAK = 10


class Sites(NamedTuple):
    """Gaussian factors, held as their precision and their log's slope at the current mean.

    Solving for a change of the mean, and not for the mean, lets later iterations mend rounding.
    """

    mean: Array
    precision: Array
    pull: Array
    # What rounding has kept from the mean. Without it a row that cannot move would pull for ever.
    lag: Array

    @classmethod
    def at(cls, mean: Array, precision: Array) -> "Sites":
        return cls(mean, precision, jnp.zeros_like(mean), jnp.zeros_like(mean))

    def refitted(self, tilted: Tilted, precision: Array, damping: Array) -> "Sites":
        pull = tilted.score + precision * (tilted.mean - self.mean - self.lag)
        precision = blend(self.precision, precision, damping)
        return self._replace(precision=precision, pull=blend(self.pull, pull, damping))

    def moved(self, change: Array) -> "Sites":
        due, pull = self.lag + change, self.pull - self.precision * change
        mean = self.mean + due
        return Sites(mean, self.precision, pull, due - (mean - self.mean))

    def cavity(self, variance: Array) -> Gaussian:
        return Gaussian(self.mean + (self.lag - variance * self.pull), variance)


class SiteStep(LinearStep):
    operators: tuple[Rows, ...]
    rows: tuple[Sites, ...]
    unknowns: Sites
    # The cavities' variances, from the last solve.
    row_variances: tuple[Array, ...]
    variance: Array
    iterations: Array
    # As in Smoothing; None for no limit, and for no share.
    stiffest: Array | None
    mean_share: Array | None
    # For variances, the unknowns' sites are this many times as precise as for means.
    stiffness: Array
    # Whether unknowns that share a site only for speed get one each.
    separate: Array | None
    least_ratio: float = static()
    steady: bool = static()
    pooled: int = static()

    @classmethod
    def start(
        cls, operators: tuple[Rows, ...], rows: tuple[Gaussian, ...], terms: Terms, *own: Any
    ) -> Self:
        sites = tuple(Sites.at(row.mean, jnp.zeros_like(row.mean)) for row in rows)
        variance = pool(terms.start.variance, terms.pooled)
        unknowns = Sites.at(terms.start.mean, 1 / variance)
        variances = tuple(row.variance for row in rows), variance
        smoothing, one = terms.smoothing or (None, None), jnp.ones((), variance.dtype)
        prior: Any = *smoothing, one, None, terms.least_ratio, terms.steady, terms.pooled
        return cls(operators, sites, unknowns, *variances, jnp.int32(0), *prior, *own)

    def careful_if(self, is_careful: Array) -> Self:
        """A shared site that is stiffer than its cavity magnifies whatever the prior lets through.

        So each entry gets its own, if the prior allows. Otherwise the site is made no stiffer than
        the cavity. That is Douglas-Rachford splitting, which at given variances converges for any
        matrix and any denoiser that is not expansive.
        """
        if not self.pooled:
            return self.replace(separate=is_careful) if self.shared_sites else self
        stiffest = jnp.inf * self.stiffness if self.stiffest is None else self.stiffest
        return self.replace(stiffest=jnp.where(is_careful, 1, stiffest))

    def solve(self) -> tuple[Array, Self]:
        """The change of mean that balances the sites' pulls, and the cavities' new variances."""
        raise NotImplementedError

    def row_precision(self, block: int, belief: Belief) -> Array:
        precision = belief.site_precision()
        if block:
            precision = jnp.maximum(precision, jnp.abs(belief.tilted.score) / _FARTHEST_PEAK)
        return jnp.where(self.operators[block].squares > 0, precision, 0)

    @property
    def shared_sites(self) -> int:
        """How many of the unknowns share one site precision."""
        return self.pooled

    @property
    def solves_twice(self) -> bool:
        """Whether the rows hear of the prior's moments at once, and not in the next iteration."""
        return self.mean_share is not None

    @property
    def prior_precision(self) -> Array:
        """That of the unknowns' sites, for variances."""
        return self.stiffness * self.unknowns.precision

    def row_cavities(self) -> tuple[Gaussian, ...]:
        return tuple(map(Sites.cavity, self.rows, self.row_variances))

    def with_rows(self, rows: tuple[Belief, ...], damping: Array) -> tuple[Gaussian, Self]:
        solved = self.refitted(rows, damping).balanced()
        variance = solved.variance
        if self.pooled:
            # The one cavity variance that gives the pooled unknowns their mean marginal variance.
            share = 1 / (1 + solved.prior_precision * variance)
            variance = pool(variance * share, self.pooled) / pool(share, self.pooled)
        return solved.unknowns.cavity(variance), solved

    def with_prior(self, unknowns: Belief, damping: Array) -> Self:
        tilted, precision, stiffness = unknowns.tilted, self._site_of(unknowns), self.stiffness
        if self.stiffest is not None:
            softer = jnp.minimum(precision, self.stiffest / unknowns.cavity.variance)
            # Moved at once, it would let each row's own pull leak into its cavity.
            stiffness = jnp.clip(precision[0] / softer[0], stiffness / 1.5, stiffness * 1.5)
            precision = softer
        if self.mean_share is not None:
            drift = average((tilted.mean - self.unknowns.mean)[: self.pooled])
            tilted = tilted._replace(
                mean=tilted.mean.at[: self.pooled].add(-self.mean_share * drift)
            )
        sites = self.unknowns.refitted(tilted, precision, damping)
        updated = self.replace(unknowns=sites, iterations=self.iterations + 1, stiffness=stiffness)
        return updated.balanced() if self.solves_twice else updated

    def posterior(self, tilted: Tilted) -> tuple[Gaussian, Array | None]:
        # The two means agree to a share of an error bar. Where columns are nearly dependent, even
        # that share would spoil the fit to the data, and the solve's mean is the one that fits.
        reach = jnp.sqrt(lax.stop_gradient(tilted.variance)) / 2
        mean = jnp.clip(self.unknowns.mean, tilted.mean - reach, tilted.mean + reach)
        if not self.pooled:
            return Gaussian(mean, tilted.variance), None
        # A pooled factor cannot know which entries are well measured.
        marginal = self.variance / (1 + self.prior_precision * self.variance)
        return Gaussian(tilted.mean, tilted.variance * marginal / pool(marginal, self.pooled)), None

    def anchored(self) -> Self:
        pairs = zip(self.operators, self.rows, strict=True)
        return self.replace(
            rows=tuple(s._replace(mean=B.matvec(self.unknowns.mean)) for B, s in pairs)
        )

    def refitted(self, rows: tuple[Belief, ...], damping: Array) -> Self:
        sites = (
            self.rows[block].refitted(belief.tilted, self.row_precision(block, belief), damping)
            for block, belief in enumerate(rows)
        )
        return self.replace(rows=tuple(sites))

    def balanced(self) -> Self:
        change, solved = self.solve()
        rows = (s.moved(B.matvec(change)) for B, s in zip(self.operators, self.rows, strict=True))
        return solved.replace(rows=tuple(rows), unknowns=self.unknowns.moved(change))

    def _site_of(self, unknowns: Belief) -> Array:
        mean, variance, score, curvature = unknowns.tilted
        # A factor can widen its cavity. A site cannot, so it stays barely positive.
        size = mean**2 + variance
        size += average(size)
        least, ratio = 0.01 / size, variance / unknowns.cavity.variance
        if self.steady:
            return jnp.maximum(curvature / jnp.maximum(ratio, LEAST_RATIO / 100), least)

        def shared() -> Array:
            share, bend, floor = (
                pool(part, self.shared_sites) for part in (ratio, curvature, least)
            )
            return jnp.maximum(bend / jnp.maximum(share, self.least_ratio), floor)

        if self.shared_sites and self.separate is None:
            return shared()
        # A site that is all slope would fling correlated entries apart. This keeps its peak within
        # twice the entry's size.
        sloped = jnp.maximum(least, jnp.abs(score) / (2 * jnp.sqrt(size)))
        own = jnp.maximum(curvature / jnp.maximum(ratio, self.least_ratio), sloped)
        own = jnp.where(self.iterations < _FREE_ITERATIONS, own, self.unknowns.precision)
        return own if self.separate is None else jnp.where(self.separate, own, shared())


def without_site(marginal: Array, precision: Array) -> Array:
    """The cavity's variance: the ``marginal`` one with the site's own part removed."""
    return marginal / jnp.maximum(1 - precision * marginal, LEAST_RATIO / 2)


def pool(values: Array, count: int) -> Array:
    """``values``, with the first ``count`` replaced by their mean."""
    return (
        xp.where(xp.arange(len(values)) < count, average(values[:count]), values)
        if count
        else values
    )
