"""The cell in which a level confines a standard normal value.

Its edges are linear in the channel's parameters. The last of those is the gain, the thresholds'
unit over the signal's standard deviation. The others are the mean, in standard deviations above the
thresholds' centre; or else the cuts, if those are learned.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._numerics.arithmetic import reciprocal
from jorka._numerics.truncated_normal import normal_cdf

# No cell is taken to lie further out, so that the chance of a pair stays within float32.
REACH = 7


class Cells(NamedTuple):
    """A bit has one edge, and a level a lower and an upper one. Further axes are for samples."""

    # For each edge: +1 if the value lies below it, -1 if above, and 0 if that side is open.
    signs: Array
    # For each parameter, and each edge.
    slopes: Array

    def dithered(self, dither: Array) -> "Cells":
        is_gain = np.eye(len(self.slopes), dtype=dither.dtype)[-1]
        is_gain = is_gain.reshape(-1, *[1] * (dither.ndim + 1))
        return self._replace(slopes=self.slopes + is_gain * dither[None, None])

    def at(self, codes: Array) -> "Cells":
        """From a table, whose samples are (codes, channels). ``codes`` are (channels, _, _)."""
        if len(self.signs) == 1:
            signs = (codes == 1).astype(self.signs.dtype) - (codes == 2).astype(self.signs.dtype)
            return Cells(signs[None], self.slopes[:, :, 0, :, None, None])
        channel = np.arange(len(codes))[:, None, None]
        return Cells(*(part[..., codes, channel] for part in self))


class Quantiser(NamedTuple):
    # For each parameter, cut and channel.
    slopes: Array
    # Whether each cut is one that the channel's model has; and where its fit starts.
    has_cut: Array
    start: Array

    def table(self, histogram: Array) -> Cells:
        """The cell of each code, in each channel."""
        has_cut = self.has_cut.astype(self.slopes.dtype)
        if len(has_cut) == 1:
            signs = (
                xp.asarray([0, 1, -1], has_cut.dtype)[None, :, None] * xp.ones_like(has_cut)[None]
            )
            return Cells(signs, self.slopes[:, None])
        sides = ((2, 0), (0, 0)), ((1, 1), (0, 0))
        # A level that never occurs may have no width.
        occurs = xp.pad((histogram > 0).astype(has_cut.dtype), ((1, 0), (0, 0)))
        signs = [
            sign * xp.pad(has_cut, side) * occurs for sign, side in zip((-1, 1), sides, strict=True)
        ]
        slopes = [xp.pad(self.slopes, ((0, 0), *side)) for side in sides]
        return Cells(xp.stack(signs), xp.stack(slopes, 1))


def quantiser_of(cuts: Array, histogram: Array, learns: bool) -> Quantiser:
    """``cuts`` are ``(cuts, channels)``, and ``histogram`` counts each level in each channel."""
    if not learns or len(cuts) == 1:
        ones = xp.ones_like(cuts)
        start = xp.stack([0 * ones[0], float(len(cuts) > 1) * ones[0]])
        return Quantiser(xp.stack([-ones, cuts]), ones > 0, start)
    # The cuts on both sides of a level that never occurs are one parameter.
    ranks = xp.cumsum(histogram > 0, 0, dtype=np.int32) - 1
    has_cut = (ranks[:-1] >= 0) & (ranks[:-1] < ranks[-1:])
    places = np.arange(len(histogram), dtype=np.int32)[:, None, None]
    slopes = ((ranks[None, :-1] == places) & has_cut[None]).astype(cuts.dtype)
    below = xp.cumsum(histogram, 0)[:-1].astype(cuts.dtype)
    above = xp.cumsum(histogram[::-1], 0)[-2::-1].astype(cuts.dtype)
    # Logistic quantiles are near enough to the normal ones.
    quantiles = xp.log(xp.maximum(below, 1) / xp.maximum(above, 1)) / 1.7
    start = (slopes * quantiles[None]).sum(1) * reciprocal(slopes.sum(1))
    return Quantiser(slopes, has_cut, start)


class Placed(NamedTuple):
    """Cells, once the parameters have values."""

    signs: Array
    slopes: Array
    edges: Array
    chances: Array
    # The slope of the chance in each edge.
    densities: Array
    # 1 for a cell that is open above, and else 0.
    is_top: Array
    # How far the cell was moved, to lie within reach.
    moved: Array


def placed(cells: Cells, values: Array, signal: Array | None = None) -> Placed:
    """``signal`` is a part of each value that is known."""
    signs, edges = cells.signs, (cells.slopes * values[:, None]).sum(0)
    edges = edges if signal is None else edges - signal[None]
    if len(signs) == 1:
        moved, is_top = 0 * edges[0], signs[0] <= 0
        edges = xp.clip(edges, -REACH, REACH)
        chances = xp.where(signs[0] == 0, 1, normal_cdf(signs[0] * edges[0]))
    else:
        lower = xp.where(signs[0] == 0, -np.inf, edges[0])
        upper = xp.where(is_top := signs[1] == 0, np.inf, edges[1])
        moved = xp.maximum(lower - REACH, 0) + xp.minimum(upper + REACH, 0)
        edges = xp.clip(xp.stack([lower, upper]) - moved[None], -2 * REACH, 2 * REACH)
        # Mirrored, if need be, into the lower tail.
        far, near = normal_cdf(xp.minimum(edges, -edges[::-1]))
        chances = xp.maximum(near - far, np.finfo(near.dtype).eps * near)
    densities = signs * xp.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
    return Placed(signs, cells.slopes, edges, chances, densities, is_top.astype(edges.dtype), moved)


def derivatives(cells: Placed) -> tuple[Array, Array]:
    """The score of each parameter, and the observed information of each two."""
    ratios, slopes = cells.densities / cells.chances[None], cells.slopes
    score, bent = (slopes * ratios[None]).sum(1), slopes * (cells.edges * ratios)[None]
    return score, score[:, None] * score[None] + (slopes[:, None] * bent[None]).sum(2)
