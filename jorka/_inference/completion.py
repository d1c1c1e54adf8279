"""Matrix completion through the two factors of a low-rank matrix.

It is belief propagation, with a small covariance for every row and column. An entry's cavity
variance has three parts: one from each side's covariance, and one from both, which acts as noise
and so tempers the first iterations. The means are found by alternating least squares.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jorka._factors import LEAST_RATIO, Belief, Gaussian, Likelihood, resolution
from jorka._inference.loop import update
from jorka._inference.sides import Side, aligned, is_worth
from jorka._inference.sites import Sites
from jorka._inference.stopping import Progress, StoppingRule
from jorka._jax import PyTree, any_trial, cond, fixed_signs, select, static
from jorka._numerics import packed, reciprocal, totals, unpacked
from jorka.operators._pattern import Pattern

# The iterations in which the factors grow from their random start. The priors are held, and the
# part of the variance that acts as noise halves each time: ridge regression, ever less strict.
_WARM_UP = 6
# The iterations after that over which a factor is asked for more and more of its cost.
_GRACE = 12
# Both sides answer to each new site, so a whole step would overshoot.
_DAMPING = 0.75
# A fit of known rank starts with this many more factors, which lead it past local optima.
_SPARE = 4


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


class State(NamedTuple):
    row_factors: tuple[Likelihood]
    rows: tuple[Belief]
    left: Side
    right: Side
    sites: Sites
    # As the left side sees them.
    parts: _Parts
    progress: Progress

    @property
    def cavity(self) -> Gaussian:
        (own, other, both), (mean, precision, pull, _) = self.parts, self.sites
        return Gaussian(mean - (own + other) * pull / (1 + precision * both), own + other + both)

    @property
    def unknowns(self) -> Belief:
        """The seen entries, by which the stopping rule goes."""
        variance = self.cavity.variance
        variance /= 1 + variance * self.sites.precision
        return Belief.untilted(Gaussian(self.sites.mean, variance))

    def anchored(self) -> Self:
        return self

    def free_energy(self) -> Array:
        """Bethe's, with its sign changed, and without the likelihood's mean over the cavity."""
        own, other, _ = self.parts
        terms = jnp.square(self.sites.mean - self.cavity.mean) * reciprocal(own + other)
        for parts in self.parts, self.parts.swapped:
            odds = parts.felt(self.sites.precision) * parts.own
            terms += jnp.log1p(odds) - odds / (1 + odds)
        return totals(terms)[0] / 2 - self.left.divergence() - self.right.divergence()


class Completion(PyTree):
    pattern: Pattern
    likelihood: Likelihood
    rule: StoppingRule
    # The most factors to end with, and the places for them.
    most: Array
    capacity: int = static()
    # Whether to keep only the factors that raise the evidence.
    chooses: bool = static()
    # The first column that is a factor, and not a bias or a constant.
    first: int = static()

    def init(self) -> State:
        (height, width), dtype = self.pattern.shape, self.likelihood.floor.dtype
        size = min(self.capacity + (0 if self.chooses else _SPARE), height, width)
        allowed = (jnp.arange(size, dtype=jnp.int32) < self.most + _SPARE).astype(dtype)
        share = 1 / (allowed.sum() + self.first)

        def side(factors: Array, constants: list[int], variance: Array) -> Side:
            held = jnp.array(constants[: self.first], dtype)
            mean = jnp.hstack([jnp.tile(held, (len(factors), 1)), factors])
            prior = jnp.append(held, 0 * variance), jnp.append(share * (1 - held), variance)
            return Side(mean, jnp.zeros((*mean.shape, mean.shape[1]), dtype), *prior)

        left = side(jnp.zeros((height, size), dtype), [0, 1], share * allowed)
        right = side(fixed_signs((width, size), dtype) * allowed[None], [1, 0], allowed)
        blank = jnp.zeros_like(self.likelihood.floor)
        rows, progress = Belief.untilted(Gaussian(blank, blank + 1)), self.rule.start(blank)
        sites, parts = Sites.at(blank, blank), _Parts(blank, blank, blank + 1)
        return State((self.likelihood,), (rows,), left, right, sites, parts, progress)

    def step(self, last: State) -> State:
        steps, damping = last.progress.steps, last.progress.damping
        # A likelihood needs only the matrix's norm, if its noise is relative to that.
        energy = (last.left.second_moment * last.right.second_moment).sum()
        whole = Gaussian(jnp.zeros_like(energy)[None], energy * self.pattern.size)
        rows, likelihood = update(last.row_factors[0], last.cavity, Belief.untilted(whole), damping)
        damping = jnp.where(steps == 0, 1, _DAMPING * damping)
        sites = last.sites.refitted(rows.tilted, rows.site_precision(LEAST_RATIO), damping)
        columns = len(last.left.prior_mean)

        def refitted(width: int) -> tuple[Any, ...]:
            sides = last.left.resized(width), last.right.resized(width)
            left, right, *rest = self._refitted(*sides, sites, last.parts, steps)
            return left.resized(columns), right.resized(columns), *rest

        if self.chooses and columns - self.first > 4:
            # Dropped factors come last, and half as many cost a third as much.
            few = (columns + self.first) // 2
            needs_all = any_trial((last.left.prior_variance[few:] > 0).any())
            left, right, sites, parts = cond(
                needs_all, lambda: refitted(columns), lambda: refitted(few)
            )
        else:
            left, right, sites, parts = refitted(columns)
        state = State((likelihood,), (rows,), left, right, sites, parts, last.progress)
        return state._replace(progress=self.rule.measure(last, state, 1.0, self.rule.kept))

    def is_done(self, state: State) -> Array:
        """Not before every factor that is going to be dropped has been."""
        count, steps = self._live(state).sum(dtype=jnp.int32), state.progress.steps
        weak = self.chooses and (self.rank(state) < count) & (steps <= _WARM_UP + _GRACE)
        waits = (steps <= _WARM_UP + 1) | (count > jnp.maximum(self.most, 1)) | weak
        return self.rule.is_met(state.progress) & (~waits | jnp.isnan(state.progress.change))

    def rank(self, state: State) -> Array:
        """A last factor is never dropped, so that it holds the variance; it may not count."""
        worthy = is_worth(state.left, state.right, 1)[self.first :]
        return (self._live(state) & worthy).sum(dtype=jnp.int32)

    def _live(self, state: State) -> Array:
        return state.left.prior_variance[self.first :] > 0

    def _refitted(
        self, left: Side, right: Side, sites: Sites, parts: _Parts, steps: Array
    ) -> tuple[Side, Side, Sites, _Parts]:
        is_warm, pattern = steps >= _WARM_UP, self.pattern
        annealed = 0.5 ** (1 + steps.astype(sites.mean.dtype))
        parts = parts._replace(both=jnp.where(is_warm, parts.both, annealed))
        left, sites = _with_side_refitted(left, right, pattern, sites, parts, is_warm)
        right, sites = _with_side_refitted(right, left, pattern.T, sites, parts.swapped, is_warm)

        covariances = packed(left.covariance, twice=True), packed(right.covariance)
        of_left = pattern.sample(covariances[0], packed(right.outer))
        of_right = pattern.sample(packed(left.outer, twice=True), covariances[1])
        # A cavity magnifies rounding, which exact data must not be blamed for.
        rounding = resolution(sites.mean.dtype) / LEAST_RATIO * (1 + sites.mean**2)
        widest = _widest(left, right)[pattern.columns], _widest(right, left)[pattern.rows]
        parts = _Parts(
            _without(parts.felt(sites.precision), of_left, widest[0]),
            _without(parts.swapped.felt(sites.precision), of_right, widest[1]),
            jnp.maximum(pattern.sample(*covariances), rounding),
        )
        left, right = select(is_warm, self._with_priors_refitted(left, right, steps), (left, right))
        return left, right, sites, parts

    def _with_priors_refitted(self, left: Side, right: Side, steps: Array) -> tuple[Side, Side]:
        left, right = aligned(left, right, self.first)
        ranks = jnp.arange(len(left.prior_mean), dtype=jnp.int32) - self.first
        kept = ranks < jnp.maximum(self.most, ranks[-1] + 1 - steps + _WARM_UP)
        if self.chooses:
            strictness = jnp.minimum((steps - _WARM_UP).astype(left.mean.dtype) / _GRACE, 1)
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
    return (other.mean**2 * side.prior_variance[None]).sum(1)


def _with_side_refitted(
    side: Side, other: Side, pattern: Pattern, sites: Sites, parts: _Parts, is_warm: Array
) -> tuple[Side, Sites]:
    size, outer = side.mean.shape[1], packed(other.outer)
    tempered = 1 / (1 + sites.precision * parts.both)
    # The other side's covariance shrinks this one. Weighing it as variational Bayes does, and not
    # by the smaller curvature that belief propagation has, predicts real votes better.
    moments = jnp.hstack([outer, jnp.where(is_warm, packed(other.covariance), 0)])
    sums = jnp.split(pattern.times(tempered * sites.precision, moments), 2, axis=1)
    stiffness, shrinking = (unpacked(part, size) for part in sums)
    known = unpacked(pattern.times(parts.felt(sites.precision), outer), size)
    pull = pattern.times(tempered * sites.pull, other.mean)
    pull -= (shrinking * side.mean[:, None, :]).sum(2)
    # With the other side held, a row is stiffer than it is known.
    moved = side.refitted(stiffness + shrinking, known + shrinking, pull)
    return moved, sites.moved(pattern.sample(moved.mean, other.mean) - sites.mean)
