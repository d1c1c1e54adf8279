"""Where each measurement's likelihood rises and falls under a link. It is found once for a call.

A *deviate* is ``sqrt(2 (log likelihood at the peak - log likelihood))``, which for a normal
likelihood is the distance from the peak in standard deviations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jorka._inputs.link import are_chances, chances_at, log_chances_at
from jorka._jax import PyTree, jit_on_any_mesh, repeat_while, scan, xp
from jorka._jax.types import Link, Scalar
from jorka._numerics import dot

# The deviates of the knots on one side of the peak. A side that levels off sooner, as with
# guesses, has them in proportion. On a deeper side, a value passes the last with a chance of 1e-5.
_DEVIATES, _DEEPEST = np.array([4.4, 2.2, 0.9, 0.06]), 4.5
# How far apart the middle two lie for one bit under normal noise of level 1.
_IN_PROBIT = 1.8
# A link is tried on both sides of zero, at four sizes an octave.
_SIZES = 2.0 ** np.arange(-90, 90, 0.25)
# The share of its change that may lie beyond each end of its range.
_TAIL = 1e-6
# Each round narrows the search for the peak 3.5 times, or that for a knot twice.
_PROBES, _MOST_ROUNDS = 6, 24
# The chances that are computed together stay in the cache.
_GROUP = 2**17


class Counts(PyTree):
    """Each array is ``(sequences, measurements)``."""

    link: Any
    thresholds: Array
    # How many bits are +1 there, and how many -1; None if that is each bit that is not +1.
    ups: Array
    downs: Array | None
    present: Array

    def logs(self, centre: Array, away: Array, unit: Scalar = 1.0) -> Array:
        """The log likelihoods of the values ``centre + away``, with points along a first axis."""

        def of_group(rows: Any) -> Array:
            thresholds, ups, downs, present = jax.tree.map(lambda part: part[:, None], rows)
            u = (centre[None, None] - thresholds + away[None]) * unit
            if downs is None:
                logs = present * log_chances_at(self.link, u, ups > 0)
            else:
                logs = ups * log_chances_at(self.link, u, True)
                logs += downs * log_chances_at(self.link, u, False)
            return dot(jnp.ones(len(logs), logs.dtype), logs.reshape(len(logs), -1)).reshape(
                away.shape
            )

        rows, count = (self.thresholds, self.ups, self.downs, self.present), len(self.thresholds)
        # XLA does not vectorise a kernel that adds in place, as it would for a single sequence.
        groups = -(-count // max(_GROUP // away.size, 2))
        if groups == 1:
            return of_group(rows)
        spare = (0, -count % groups), (0, 0)
        rows = jax.tree.map(lambda p: jnp.pad(p, spare).reshape(groups, -1, p.shape[1]), rows)
        return scan(lambda total, group: (total + of_group(group), None), 0 * away, rows)[0]


class Knots(NamedTuple):
    # In increasing order: four on the lower side of the peak, and four on the upper.
    points: Array
    # The deviate at which each side levels off.
    depths: Array

    @property
    def is_steep(self) -> Array:
        """Which sides fall far enough to say where the measurement lies."""
        return self.depths > 0.5

    def widths(self) -> Array:
        """The noise of a comparator that falls as fast as the steeper side; 0 if neither falls."""
        sides = xp.stack([self.points[2] - self.points[1], self.points[-2] - self.points[-3]])
        narrower = xp.where(self.is_steep, sides, np.inf).min(0)
        return xp.where(self.is_steep.any(0), narrower / _IN_PROBIT, 0)

    def turns(self) -> Array:
        """The peak, or where a likelihood without one starts to fall."""
        lower, upper, (has_lower, has_upper) = self.points[2], self.points[-3], self.is_steep
        return (xp.where(has_lower, lower, upper) + xp.where(has_upper, upper, lower)) / 2


class Range(NamedTuple):
    """Where a link changes. If it is faulty: the smallest input that shows it, and its value."""

    ends: Array
    is_valid: Array
    input: Array
    value: Array


@jit_on_any_mesh(keep=16)
def survey(counts: Counts, lower: Array, upper: Array) -> tuple[Knots, Range]:
    """``lower`` and ``upper`` are the bounds that the bits would be for a sharp comparator."""
    counts, lower, upper = lax.stop_gradient((counts, lower, upper))
    reach, has_bits = _range_of(counts.link, lower.dtype), counts.present.sum(0) > 0
    first = counts.thresholds.min(0, where=counts.present > 0, initial=np.inf)
    last = counts.thresholds.max(0, where=counts.present > 0, initial=-np.inf)
    ends = jnp.where(has_bits[None], jnp.stack([first, last]), 0) + reach.ends[:, None]
    tight = jnp.stack([jnp.minimum(lower, upper), jnp.maximum(lower, upper)]) + reach.ends[:, None]
    peak, highest = _peak(counts, jnp.where(jnp.isfinite(upper - lower)[None], tight, ends))
    return lax.stop_gradient((_knots(counts, ends, peak, highest), reach))


def of_each_sign(link: Link, dtype: DTypeLike) -> tuple[Knots, Range]:
    """The :func:`survey` of one +1 and one -1, against a threshold of zero."""
    ups: Any = np.array([[1, 0]], dtype)
    sides = np.array([[0, -np.inf], [np.inf, 0]], dtype)
    return survey(Counts(link, 0 * ups, ups, None, 1 + 0 * ups), sides[0], sides[1])


def _range_of(link: Link, dtype: DTypeLike) -> Range:
    inputs = jnp.asarray(np.r_[-_SIZES[::-1], 0, _SIZES], dtype)
    values = chances_at(link, inputs)
    is_sound = are_chances(values)
    changes = jnp.where(is_sound[1:] & is_sound[:-1], abs(jnp.diff(values)), 0)
    counts = changes > _TAIL * changes.sum() / 4
    low = inputs[:-1].min(where=counts, initial=np.inf)
    high = inputs[1:].max(where=counts, initial=-np.inf)
    # Far beyond its range, a link may overflow.
    is_faulty = ~is_sound & (abs(inputs) <= 1e6 * jnp.maximum(abs(low), abs(high)))
    worst = jnp.where(is_faulty, abs(inputs), np.inf).argmin()
    is_valid = ~is_faulty.any() & (low < high)
    ends = jnp.where(is_valid, jnp.stack([low, high]), 0)
    return Range(ends, is_valid, inputs[worst], jnp.where(is_faulty.any(), values[worst], 0))


def _peak(counts: Counts, ends: Array) -> tuple[Array, Array]:
    """And the log likelihood there."""
    shares = jnp.asarray(np.linspace(0, 1, _PROBES + 2)[:, None], ends.dtype)

    def narrowed(last: Any) -> Any:
        (low, high), *_, rounds = last
        away = shares * (high - low)[None]
        logs = counts.logs(low, away)
        highest = logs.max(0)
        # XLA may compute the logs twice, and round them differently.
        is_best = logs >= (highest * (1 + 16 * jnp.finfo(logs.dtype).eps))[None]
        gap = (high - low) / (_PROBES + 1)
        first = low + away.min(0, where=is_best, initial=np.inf)
        final = low + away.max(0, where=is_best, initial=0)
        # A peak between two probes is higher than they are by a share of its fall to the next.
        is_near = (away >= (first - low - 1.5 * gap)[None]) & (
            away <= (final - low + 1.5 * gap)[None]
        )
        fall = highest - logs.min(0, where=is_near, initial=0)
        is_open = (fall > 0.1) & (final - first < 1.5 * gap)
        ends = jnp.stack([jnp.maximum(first - gap, low), jnp.minimum(final + gap, high)])
        return ends, first, highest, is_open.any(), rounds + 1

    start = ends, ends[0], ends[0], jnp.bool_(True), jnp.int32(0)
    found = repeat_while(lambda last: last[3] & (last[4] < _MOST_ROUNDS // 2), narrowed, start)
    return found[1], found[2]


def _knots(counts: Counts, ends: Array, peak: Array, highest: Array) -> Knots:
    """By bisection, whose first round looks at the ends."""
    wanted = jnp.asarray(np.r_[_DEVIATES, _DEVIATES[::-1]][:, None] / _DEEPEST, ends.dtype)

    def halved(last: Any) -> Any:
        (inner, outer), (of_inner, of_outer), depths, _, rounds = last
        middle = jnp.where(rounds == 0, outer, (inner + outer) / 2)
        deviates = jnp.sqrt(2 * jnp.maximum(highest[None] - counts.logs(peak, middle), 0))
        depths = jnp.where(rounds == 0, deviates, depths)
        depth = jnp.minimum(depths, _DEEPEST)
        is_out = deviates >= wanted * depth
        places = jnp.where(is_out, inner, middle), jnp.where(is_out, middle, outer)
        values = jnp.where(is_out, of_inner, deviates), jnp.where(is_out, deviates, of_outer)
        is_open = (
            (values[1] - values[0] > jnp.minimum(wanted, 0.1) * depth) & (depth > 0.05)
        ).any()
        return places, values, depths, is_open, rounds + 1

    outer = jnp.repeat(ends - peak[None], len(_DEVIATES), 0)
    zero = jnp.zeros_like(outer)
    start = (zero, outer), (zero, zero), zero, jnp.bool_(True), jnp.int32(0)
    found = repeat_while(lambda last: last[3] & (last[4] < _MOST_ROUNDS), halved, start)
    return Knots(peak[None] + (found[0][0] + found[0][1]) / 2, found[2][:: len(wanted) - 1])
