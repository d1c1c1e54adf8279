"""Each pair's correlation, ``sin(angle)``, by maximum likelihood given the two margins."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jorka._jax.control import repeat_while, scan
from jorka._jax.host import uses_numpy, with_numpy, xp
from jorka._numerics.arithmetic import reciprocal
from jorka._sampling import Bits
from jorka.spectra._blocks import Blocks
from jorka.spectra._margins import MOST_STEPS, SETTLED, Margins, levels_of

# Its sine is 1 in float32.
_WIDEST = math.pi / 2 - 2e-4
# Chances are right to about this; no bit is taken to be less likely.
_LEAST_CHANCE = 2e-6
# The nodes and weights of the Gauss-Legendre rule behind those chances.
_RULE = np.polynomial.legendre.leggauss(14)

# SciPy's would take long to import.
_erf = with_numpy(lambda x: np.vectorize(math.erf, [x.dtype])(x))(lax.erf)


class Angles(NamedTuple):
    values: Array
    # Each block's share of their errors, the margins' included.
    deviations: Array
    information: Array
    # A bracket around each maximum.
    lowest: Array
    highest: Array
    move: Array
    steps: Array


class _Side(NamedTuple):
    signs: Array
    thresholds: Array
    levels: Array
    chances: Array


def fit_angles(blocks: Blocks, margins: Margins) -> Angles:
    """By Fisher's scoring. With zero thresholds and no bias, its first step is the arcsine law."""
    dtype, (first, second, lag) = margins.values.dtype, blocks.pairs
    is_trivial = (first == second) & (lag == 0)

    def step(last: Angles) -> Angles:
        normal = Quadrature.at(last.values[:, None])
        sums = blocks.of_pairs(_side, margins.values, _terms, normal)
        score, information, *couplings = sums.sum(0)
        inverse = reciprocal(information)
        lowest = xp.where(score > 0, last.values, last.lowest)
        highest = xp.where(score < 0, last.values, last.highest)
        proposed = xp.clip(last.values + score * inverse, -_WIDEST, _WIDEST)
        # Scoring can swing from one end of the bracket to the other.
        near = (proposed - last.values) / (highest - lowest) * xp.sign(score) <= 0.75
        values = xp.where(near | (last.steps == 0), proposed, (lowest + highest) / 2)
        values = xp.where(is_trivial, last.values, values)
        of_margins = (*margins.deviations[:, :, first], *margins.deviations[:, :, second])
        scores = sums[:, 0] - sum(c[None] * d for c, d in zip(couplings, of_margins, strict=True))
        move = (xp.abs(values - last.values) * xp.sqrt(information)).max()
        deviations = scores * inverse[None]
        return Angles(values, deviations, information, lowest, highest, move, last.steps + 1)

    zero = xp.zeros(len(lag), dtype)
    start = Angles(
        xp.where(is_trivial, _WIDEST, zero),
        xp.zeros((blocks.count, len(lag)), dtype),
        zero,
        zero - _WIDEST,
        zero + _WIDEST,
        xp.full((), np.inf, dtype),
        xp.int32(0),
    )
    return repeat_while(lambda a: (a.move > SETTLED) & (a.steps < MOST_STEPS), step, start)


def _side(bits: Bits, margins: Array) -> _Side:
    levels = xp.clip(levels_of(bits, margins), -8, 8)
    return _Side(bits.signs.astype(levels.dtype), bits.thresholds, levels, _normal_cdf(levels))


def _normal_cdf(x: Array) -> Array:
    return (1 + _erf(x / math.sqrt(2))) / 2


def _terms(left: _Side, right: _Side, normal: "Quadrature") -> tuple[Array, ...]:
    """The score; its variance; and its covariance with each margin's scores."""
    h, k, product = left.levels, right.levels, left.signs * right.signs
    excess, slope = normal.excess(h, k)
    both = left.chances * right.chances + excess
    cells = both, left.chances - both, right.chances - both, 1 - left.chances - right.chances + both
    both, only_left, only_right, neither = (1 / xp.maximum(c, _LEAST_CHANCE) for c in cells)
    seen = xp.where(
        left.signs > 0,
        xp.where(right.signs > 0, both, only_left),
        xp.where(right.signs > 0, only_right, neither),
    )
    weight = slope * product**2

    def coupling(own: Array, other: Array, only_own: Array, only_other: Array) -> Array:
        given = _normal_cdf((other - normal.sine * own) * normal.inverse_cosine)
        density = xp.exp(-(own**2) / 2) / math.sqrt(2 * math.pi)
        return weight * density * (given * (both + only_other) - (1 - given) * (only_own + neither))

    of_left = coupling(h, k, only_left, only_right)
    of_right = coupling(k, h, only_right, only_left)
    return (
        product * slope * seen,
        weight * slope * (both + only_left + only_right + neither),
        of_left,
        -of_left * left.thresholds,
        of_right,
        -of_right * right.thresholds,
    )


class Quadrature(NamedTuple):
    """For the bivariate normal distribution of correlation ``sin(angle)``.

    Its slope in the angle is integrated over the logarithm of the distance to a right angle.
    There it is smooth, however close the correlation comes to 1.
    """

    sine: Array
    inverse_cosine: Array
    # For each node, and last for the angle itself.
    apart: Array
    together: Array
    weights: Array

    @classmethod
    def at(cls, angle: Array) -> "Quadrature":
        nodes, weights = (
            xp.asarray(np.append(part, 1), angle.dtype).reshape(-1, *[1] * angle.ndim)
            for part in _RULE
        )
        half = xp.log1p(-xp.abs(angle[None]) / (math.pi / 2)) / 2
        distances = math.pi / 2 * xp.exp(half * (1 + nodes))
        return cls(
            xp.sin(angle),
            1 / xp.cos(angle),
            0.5 / xp.sin(distances) ** 2,
            1 / (1 + xp.cos(distances)),
            -xp.sign(angle[None]) * half * weights * distances,
        )

    def excess(self, h: Array, k: Array) -> tuple[Array, Array]:
        """``P(X < h, Y < k) - P(X < h) P(Y < k)``, and its slope in the angle."""
        k = xp.where(self.sine < 0, -k, k)
        gap, product = xp.square(h - k), h * k

        def slope(apart: Array, together: Array) -> Array:
            return xp.exp(-apart * gap - together * product) / (2 * math.pi)

        def add(total: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
            return total + node[2] * slope(*node[:2]), None

        if uses_numpy():
            slopes = slope(self.apart, self.together)
            return (self.weights * slopes)[:-1].sum(0), slopes[-1]
        inside = tuple(part[:-1] for part in (self.apart, self.together, self.weights))
        return scan(add, xp.zeros_like(gap), inside)[0], slope(self.apart[-1], self.together[-1])
