"""Each channel alone: a probit fit of ``P(+1) = Phi(bias - gain * threshold)``."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.control import repeat_while
from jorka._jax.host import xp
from jorka._numerics.truncated_normal import half_open_normal
from jorka._sampling import Bits
from jorka.spectra._blocks import Blocks
from jorka.spectra._capture import Capture

MOST_STEPS = 40
# A fit has settled once it moves by under this many standard errors.
SETTLED = 0.02


class Margins(NamedTuple):
    # The biases, then the gains.
    values: Array
    # Each block's share of their errors, as (2, blocks, channels).
    deviations: Array
    has_both_signs: Array
    move: Array
    steps: Array


def levels_of(bits: Bits, values: Array) -> Array:
    """The normal deviate of each bit's chance of +1."""
    return values[0][:, None] - values[1][:, None] * bits.thresholds


def _terms(bits: Bits, values: Array) -> tuple[Array, ...]:
    signs, slope = bits.signs.astype(values.dtype), -bits.thresholds
    margin = signs * levels_of(bits, values)
    cut = half_open_normal(-margin, xp.full_like(margin, np.inf))
    score, weight = signs * cut.mean, signs**2 * cut.shrinkage
    above, below = xp.maximum(signs, 0), xp.maximum(-signs, 0)
    return score, score * slope, weight, weight * slope, weight * slope**2, above, below


def fit_margins(capture: Capture, blocks: Blocks) -> Margins:
    """By Newton's method. Against one constant threshold, a bias cannot be told from the gain."""
    dtype = capture.units.dtype
    free = xp.stack([capture.varies | (capture.units == 0), capture.units > 0]).astype(dtype)

    def step(last: Margins) -> Margins:
        sums = blocks.of_channels(_terms, last.values).swapaxes(0, 1)
        of_bias, of_both, of_gain, above, below = sums[2:].sum(1)
        # A Cauchy prior keeps the fit finite where the thresholds separate the signs.
        ridge = 1 / (1 + (last.values**2).sum(0))
        first, second, shared = of_bias + ridge, of_gain + ridge, of_both * free.prod(0)
        first, second = xp.where(free > 0, xp.stack([first, second]), 1)
        inverse = xp.array([[second, -shared], [-shared, first]])
        inverse /= (first * second - shared**2)[None, None]
        prior = (ridge[None] * last.values / sums.shape[1])[:, None]
        scores = (sums[:2] - prior) * free[:, None]
        deviations = (inverse[:, :, None] * scores[None]).sum(1)
        change = deviations.sum(1)
        move = xp.sqrt(xp.abs((change * scores.sum(1)).sum(0)).max())
        return Margins(last.values + change, deviations, above * below > 0, move, last.steps + 1)

    zero = xp.zeros_like(free)
    blank = xp.zeros((2, blocks.count, zero.shape[1]), dtype)
    start = Margins(zero, blank, zero[0] > 0, xp.full((), np.inf, dtype), xp.int32(0))
    return repeat_while(lambda m: (m.move > SETTLED) & (m.steps < MOST_STEPS), step, start)
