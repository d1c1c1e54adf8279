"""Each pair's correlation, ``sin(angle)``, by maximum likelihood given the two margins."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jorka._jax.control import repeat_while
from jorka._jax.host import with_numpy, xp
from jorka._numerics.truncated_normal import normal_cdf
from jorka.spectra._bivariate import Quadrature
from jorka.spectra._cells import Placed
from jorka.spectra._margins import MOST_STEPS, SETTLED, Blocks, Margins

# Its sine is 1 in float32.
_WIDEST = math.pi / 2 - 2e-4
# A first step beyond this angle has probably overshot, to where chances underflow.
_FIRST_STEP = 1.3
# With this little information, an angle is known to half a radian, and a prior counts in half.
_LITTLE = 4
# A chance is a difference, and is not taken to be a smaller share of its terms than this.
_ROUNDING = 4e-7

# It loses the digits of a tail, and takes XLA half the time.
_rough_cdf = with_numpy(normal_cdf)(lambda x: (1 + lax.erf(x * 0.5**0.5)) / 2)


class Angles(NamedTuple):
    """Each array ends with the axes (pairs, lags)."""

    values: Array
    # Each block's share of their errors, the margins' included.
    deviations: Array
    # What the likelihood's own slope and curvature leave open; infinite without a common sample.
    least_errors: Array


class _Search(NamedTuple):
    values: Array
    # A bracket around each maximum.
    lowest: Array
    highest: Array
    has_settled: Array
    # Of the terms, and of the scores.
    totals: Array
    scores: Array
    steps: Array


def fit_angles(blocks: Blocks, margins: Margins) -> Angles:
    """By Newton's method. For balanced bits, its first step is the arcsine law."""
    dtype, pairs = margins.values.dtype, blocks.pairs

    def step(last: _Search) -> _Search:
        totals, scores = blocks.of_pairs(margins.table, margins.values, _terms, last.values)
        slope, curvature = _with_prior(last.values, *totals[:2])
        lowest = xp.where(slope > 0, last.values, last.lowest)
        highest = xp.where(slope < 0, last.values, last.highest)
        change, room = slope / curvature, xp.where(slope > 0, highest, lowest) - last.values
        # Halving the bracket in the last steps makes every search end.
        is_safe = (abs(change) <= 0.9 * abs(room)) & (last.steps < MOST_STEPS // 2)
        first = xp.clip(change, -_FIRST_STEP, _FIRST_STEP)
        change = xp.where(last.steps == 0, first, xp.where(is_safe, change, room / 2))
        values = xp.where(last.has_settled, last.values, last.values + change)
        is_small = change**2 * (curvature + totals[0] ** 2) < SETTLED**2
        is_lost = abs(xp.sin(values) - xp.sin(last.values)) < 2 * np.finfo(dtype).eps
        has_settled = last.has_settled | is_small | is_lost
        return _Search(values, lowest, highest, has_settled, totals, scores, last.steps + 1)

    def running(last: _Search) -> Array:
        return (last.steps == 0) | (~last.has_settled.all() & (last.steps < MOST_STEPS))

    zero, count = xp.zeros(pairs.shape, dtype), len(margins.values)
    blanks = xp.zeros((2 + 2 * count, *pairs.shape), dtype), blocks.blank(), xp.int32(0)
    start = _Search(zero, zero - _WIDEST, zero + _WIDEST, xp.asarray(pairs.is_trivial), *blanks)
    found = repeat_while(running, step, start)

    (score, information), scores = found.totals[:2], blocks.by_block(found.scores)
    for channels, couplings in zip(pairs[:2], xp.split(found.totals[2:], 2), strict=True):
        for parameter, coupling in enumerate(couplings):
            scores -= margins.deviations[:, :, parameter, channels, None] * coupling[None, None]
    deviations = scores / _with_prior(found.values, score, information)[1][None, None]
    least = (xp.maximum(information, 0) + score**2 + 1) ** -0.5
    return Angles(
        found.values, deviations, xp.where((score != 0) | (information != 0), least, np.inf)
    )


def _with_prior(angles: Array, score: Array, information: Array) -> tuple[Array, Array]:
    """The slope and the curvature, with a prior that is flat in the correlation.

    If two events never coincide, the likelihood is highest at -1 but hardly lower at 0. The prior
    keeps such a pair inside, and fades wherever the samples say something.
    """
    information = xp.maximum(information, 0)
    weight = 1 / (1 + (information / _LITTLE) ** 2)
    return score - weight * xp.tan(angles), information + weight / xp.cos(angles) ** 2


def _terms(left: Placed, right: Placed, angles: Array) -> list[Array]:
    """The score; and minus its slope in the angle, and in each parameter of the two margins."""
    normal = Quadrature.at(angles[None, None])
    h, k, corners = left.edges[:, None], right.edges[None], left.signs[:, None] * right.signs[None]
    excess, slopes = normal.excess(h, k)
    excess, apart = corners * excess, left.chances * right.chances
    rounding = _ROUNDING * (apart + abs(excess).sum((0, 1)))
    inverse = 1 / xp.maximum(apart + excess.sum((0, 1)), rounding)
    # Each edge, in standard deviations of its value given that the other is at its own edge.
    u, v = ((a - normal.sine * b) * normal.inverse_cosine for a, b in ((h, k), (k, h)))
    slopes = corners * slopes * inverse[None, None]
    score, slopes = slopes.sum((0, 1)), slopes * normal.inverse_cosine

    def couplings(own: Placed, other: Placed, u: Array, v: Array, axis: int) -> list[Array]:
        inside = (xp.expand_dims(other.signs, 1 - axis) * _rough_cdf(v)).sum(axis)
        of_chance = own.densities * (other.is_top[None] + inside) * inverse[None]
        of_edges = (slopes * u).sum(axis) + score[None] * of_chance
        return [(of_parameter * of_edges).sum(0) for of_parameter in own.slopes]

    information = score**2 - (slopes * u * v).sum((0, 1))
    return [score, information, *couplings(left, right, u, v, 1), *couplings(right, left, v, u, 0)]
