"""Sampled entries of a low-rank matrix, coupled through its two factors.

It is belief propagation, with a small covariance for every row and column. An entry's cavity
variance has three parts: one from the doubt of each side, and one from that of both, which acts
as noise and so tempers the first sweeps. The means are found by alternating least squares.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._jax.control import any_trial, cond, run_if, select
from jorka._jax.keys import own_key, random_signs
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import dot, reciprocal, totals
from jorka._recovery.beliefs import Factor, Gaussian, Verdict, average, resolution
from jorka._recovery.couplings.protocol import LEAST_RATIO, Coupling, site_precision
from jorka._recovery.couplings.sites import Sites
from jorka._recovery.factors import Anything
from jorka._recovery.sides import Side, aligned, is_worth, packed, unpacked
from jorka._recovery.units import Rows
from jorka.operators._pattern import Pattern

# The sweeps in which the factors grow from their random start. The priors are held, and the noise
# that stands for the doubt of both sides halves each time: ridge regression, ever less strict.
_WARM_UP = 6
# The sweeps after that over which a factor is asked for more and more of its cost.
_GRACE = 12
# Both sides answer to each new site, so a whole step would overshoot.
_DAMPING = 0.75


class SeenEntries(Anything):
    """The prior's factor when the unknowns are the seen entries: it only states the model."""

    pattern: Pattern
    # The factors to start from, and the most to end with.
    allowed: Array
    most: Array
    chooses: bool = static()
    biases: bool = static()


class _Parts(NamedTuple):
    """Of each entry's cavity variance."""

    own: Array
    other: Array
    both: Array

    @property
    def swapped(self) -> "_Parts":
        return _Parts(self.other, self.own, self.both)

    def felt(self, precision: Array) -> Array:
        """A site's precision for the own side, to which the other parts are noise."""
        return precision / (1 + precision * (self.other + self.both))


class Factorised(Coupling):
    pattern: Pattern
    left: Side
    right: Side
    sites: Sites
    # As the left side sees them.
    parts: _Parts
    sweeps: Array
    most: Array
    # The first column that is a factor, and not a bias or a constant.
    first: int = static()
    chooses: bool = static()

    @classmethod
    def start(
        cls,
        operators: tuple[Rows, ...],
        prior: Factor,
        belief: Gaussian,
        rows: tuple[Gaussian, ...],
    ) -> Self:
        assert isinstance(prior, SeenEntries)
        (height, width), dtype = prior.pattern.shape, belief.mean.dtype
        allowed, first = prior.allowed.astype(dtype), 2 * prior.biases
        share = 1 / (allowed.sum() + first)

        def side(count: int, mean: list[int], biases: list[int], variance: Array) -> Side:
            centre = jnp.concatenate([jnp.array(mean[:first], dtype), 0 * variance])
            spread = jnp.concatenate([share * jnp.array(biases[:first], dtype), variance])
            nothing = jnp.zeros((count, len(centre), len(centre)), dtype)
            return Side(jnp.tile(centre, (count, 1)), nothing, centre, spread)

        left = side(height, [0, 1], [1, 0], share * allowed)
        right = side(width, [1, 0], [0, 1], allowed)
        guess = random_signs(own_key(), (width, len(allowed)), dtype) * allowed[None]
        right = right._replace(mean=right.mean.at[:, first:].set(guess))
        blank = jnp.zeros_like(belief.mean)
        sites, parts = Sites(blank, blank, blank), _Parts(blank, blank, belief.variance)
        return cls(
            prior.pattern, left, right, sites, parts, jnp.int32(0), prior.most, first, prior.chooses
        )

    def to_unknowns(
        self, cavities: tuple[Gaussian, ...], verdicts: tuple[Verdict, ...], damping: Array
    ) -> tuple[Gaussian, Self]:
        whole, few = len(self.left.prior_mean), self.first + len(self._live) // 2

        def swept(width: int) -> dict[str, Any]:
            changes = self._resized(width)._changes(cavities[0], verdicts[0], damping)
            return changes | {name: changes[name].resized(whole) for name in ("left", "right")}

        if self.chooses and len(self._live) > 4:
            # Dropped factors come last, and half as many cost a third as much.
            needs_all = any_trial((self.left.prior_variance[few:] > 0).any())
            changes = cond(needs_all, lambda: swept(whole), lambda: swept(few))
        else:
            changes = swept(whole)
        updated = self.replace(**changes, sweeps=self.sweeps + 1)
        return Gaussian(updated.sites.mean, updated._variance), updated

    def _resized(self, width: int) -> Self:
        return self.replace(left=self.left.resized(width), right=self.right.resized(width))

    def _changes(self, cavity: Gaussian, verdict: Verdict, damping: Array) -> dict[str, Any]:
        is_warm, pattern, parts = self.sweeps >= _WARM_UP, self.pattern, self.parts
        damping = jnp.where(self.sweeps == 0, 1, _DAMPING * damping)
        precision = site_precision(cavity, verdict, LEAST_RATIO)
        sites = self.sites.refitted(verdict, precision, damping)
        annealed = 0.5 ** (1 + self.sweeps.astype(precision.dtype))
        parts = parts._replace(both=jnp.where(is_warm, parts.both, annealed))
        left, sites = _refitted(self.left, self.right, pattern, sites, parts, is_warm)
        right, sites = _refitted(self.right, left, pattern.T, sites, parts.swapped, is_warm)

        spreads = packed(left.covariance, twice=True), packed(right.covariance)
        of_left = pattern.sample(spreads[0], packed(right.outer))
        of_right = pattern.sample(packed(left.outer, twice=True), spreads[1])
        # A cavity magnifies rounding, which exact data must not be blamed for.
        rounding = resolution(sites.mean.dtype) / LEAST_RATIO * (1 + sites.mean**2)
        found = _Parts(
            _without(parts.felt(sites.precision), of_left, _widest(left, right)[pattern.columns]),
            _without(
                parts.swapped.felt(sites.precision), of_right, _widest(right, left)[pattern.rows]
            ),
            jnp.maximum(pattern.sample(*spreads), rounding),
        )
        left, right = select(is_warm, self._with_priors_refitted(left, right), (left, right))
        return {"left": left, "right": right, "sites": sites, "parts": found}

    def to_rows(
        self, cavity: Gaussian, verdict: Verdict, prior: Factor, damping: Array
    ) -> tuple[tuple[Gaussian, ...], Self]:
        own, other, both = self.parts
        return (Gaussian(self.sites.mean - (own + other) * self._score, own + other + both),), self

    def precisions(self, cavity: Gaussian, verdict: Verdict) -> tuple[Array, ...]:
        return (self.sites.precision,)

    def is_waiting(self) -> Array:
        """Until every factor that is going to be dropped has been."""
        count = self._live.sum(dtype=jnp.int32)
        weak = self.chooses and (self.rank() < count) & (self.sweeps <= _WARM_UP + _GRACE)
        return (self.sweeps <= _WARM_UP + 1) | (count > jnp.maximum(self.most, 1)) | weak

    def row_variance(self) -> Array:
        return average(self._variance)

    def regress(self, values: Array, verdict: Verdict) -> tuple[Array, Array]:
        """By a term for each row and column, which two factors can always make."""
        weights, (height, width) = self.sites.precision, self.pattern.shape
        total, weight = totals(weights * values, weights)
        fitted = jnp.broadcast_to(total * reciprocal(weight), values.shape)
        for places, count in (self.pattern.rows, height), (self.pattern.columns, width):
            terms = jnp.stack([weights * (values - fitted), weights], 1)
            sums = jax.ops.segment_sum(terms, places, count)
            fitted += (sums[:, 0] * reciprocal(sums[:, 1]))[places]
        return fitted, weights

    def energy(self) -> Array:
        """The expected squared norm of the whole matrix."""
        height, width = self.pattern.shape
        return (self.left.second_moment * self.right.second_moment).sum() * float(height * width)

    def rank(self) -> Array:
        """A last factor is never dropped, so that it holds the doubt; it may not count."""
        worthy = is_worth(self.left, self.right, 1)[self.first :]
        return (self._live & worthy).sum(dtype=jnp.int32)

    def free_energy(self, cavity: Gaussian) -> Array:
        """Bethe's, with its sign changed, and without the likelihood's mean over ``cavity``."""
        own, other, _ = self.parts
        terms = jnp.square(self.sites.mean - cavity.mean) * reciprocal(own + other)
        for parts in self.parts, self.parts.swapped:
            odds = parts.felt(self.sites.precision) * parts.own
            terms += jnp.log1p(odds) - odds / (1 + odds)
        return totals(terms)[0] / 2 - self.left.divergence() - self.right.divergence()

    @property
    def _live(self) -> Array:
        return self.left.prior_variance[self.first :] > 0

    @property
    def _score(self) -> Array:
        return self.sites.pull / (1 + self.sites.precision * self.parts.both)

    @property
    def _variance(self) -> Array:
        cavity = self.parts.own + self.parts.other + self.parts.both
        return cavity / (1 + cavity * self.sites.precision)

    def _with_priors_refitted(self, left: Side, right: Side) -> tuple[Side, Side]:
        left, right = aligned(left, right, self.first)
        ranks = jnp.arange(len(left.prior_mean), dtype=jnp.int32) - self.first
        kept = ranks < jnp.maximum(self.most, len(self._live) - self.sweeps + _WARM_UP)
        if self.chooses:
            strictness = jnp.minimum((self.sweeps - _WARM_UP).astype(left.mean.dtype) / _GRACE, 1)
            kept &= is_worth(left, right, strictness) | (strictness <= 0)
        left, right = (side.keeping(kept | (ranks <= 0)) for side in (left, right))
        if self.first:
            return left.with_bias_refitted(0, True), right.with_bias_refitted(1, False)
        return left, right


def _without(precision: Array, marginal: Array, widest: Array) -> Array:
    marginal = jnp.maximum(marginal, 0)
    return jnp.minimum(marginal / jnp.maximum(1 - precision * marginal, LEAST_RATIO), widest)


def _widest(side: Side, other: Side) -> Array:
    """For each row of ``other``, the variance that ``side`` adds if only its prior is known."""
    return dot(other.mean**2, side.prior_variance)


def _refitted(
    side: Side, other: Side, pattern: Pattern, sites: Sites, parts: _Parts, is_warm: Array
) -> tuple[Side, Sites]:
    size, outer, felt = side.mean.shape[1], packed(other.outer), parts.felt(sites.precision)
    tempered = 1 / (1 + sites.precision * parts.both)
    # The other side's doubt shrinks this one. Weighing it as variational Bayes does, and not by
    # the smaller curvature that belief propagation has, predicts real votes better.
    weights = tempered * sites.precision
    doubt = run_if(
        is_warm,
        lambda: unpacked(pattern.times(weights, packed(other.covariance)), size),
        jnp.zeros_like(side.covariance),
    )
    pull = pattern.times(tempered * sites.pull, other.mean) - (doubt * side.mean[:, None, :]).sum(2)
    # With the other side held, a row is stiffer than it is known.
    stiffness, known = (unpacked(pattern.times(w, outer), size) + doubt for w in (weights, felt))
    moved = side.stepped(stiffness, pull)._replace(covariance=side.covariance_given(known))
    return moved, sites.moved(pattern.sample(moved.mean, other.mean) - sites.mean)
