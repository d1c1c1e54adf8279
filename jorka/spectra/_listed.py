"""The route for any thresholds: each pass visits every sample, and every pair of samples."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.host import xp
from jorka._jax.programs import jit_on_any_mesh
from jorka._numerics.arithmetic import dot
from jorka.spectra._capture import Capture
from jorka.spectra._cells import Cells, Placed, derivatives, placed
from jorka.spectra._survey import Survey
from jorka.spectra._tiles import Pairs, Tiling, summed, tiling_of

# A tile's arrays stay in the cache, and a chunk of tiles spreads the cost of a call.
_TILE, _CHUNK = 2**16, 2**20


class Listed:
    """As :class:`Counted`."""

    def __init__(self, capture: Capture, survey: Survey, pairs: Pairs) -> None:
        self._capture, self._survey, self.pairs = capture, survey, pairs
        edges = min(capture.levels - 1, 2)
        size = max(_TILE // (edges**2 * math.prod(pairs.shape)), 16)
        self._tiling = tiling = tiling_of(capture, pairs, 6, size)
        self._singly, self.shape = tiling._replace(reach=0), (tiling.groups, tiling.blocks)

        def count(tiles: tuple[Array, Array]) -> Array:
            each = [(tiles[0] == k + 1).sum(2, np.int32) for k in range(capture.levels)]
            return xp.stack(each).transpose(2, 0, 1)

        counts = summed(self._singly, self._read, count, _CHUNK // (capture.channels * tiling.size))
        self.histogram = counts.astype(capture.dtype).sum((0, 1))

    def _read(self, records: slice, times: slice) -> tuple[Array, Array]:
        piece = self._capture.read(records, times)
        return piece.codes, xp.broadcast_to(
            self._survey.dither(piece.thresholds), piece.codes.shape
        )

    def of_channels(self, table: Cells, values: Array) -> tuple[Array, Array]:
        count, channels = values.shape

        def kernel(tiles: tuple[Array, Array]) -> Array:
            cells = table.at(tiles[0]).dithered(tiles[1])
            score, information = derivatives(placed(cells, values[:, :, None, None]))
            sums = xp.concatenate([_summed(score)[None], _summed(information)])
            return sums.transpose(3, 0, 1, 2)

        at_once = 4 * _TILE // (count**2 * len(table.signs) * channels * self._tiling.size)
        sums = summed(self._singly, self._read, kernel, at_once)
        return sums[:, :, 0], sums[:, :, 1:].sum((0, 1))

    def of_pairs(
        self, table: Cells, values: Array, terms: Callable[..., Any], angles: Array
    ) -> tuple[Array, Array]:
        tiling, given = self._tiling, (table, values, self.pairs[:2], angles)
        entries = self._capture.channels * (tiling.length + tiling.reach) * tiling.records
        at_once = _CHUNK // max(entries, (2 + 2 * len(values)) * angles.size)
        sums = summed(tiling, self._read, lambda t: _of_pairs(tiling, terms, given, t), at_once)
        return sums.sum((0, 1)), sums[:, :, 0]

    def blank(self) -> Array:
        return xp.zeros((*self.shape, *self.pairs.shape), self._capture.dtype)

    def by_block(self, term: Array) -> Array:
        return term


@jit_on_any_mesh(0, 1, quick=False)
def _of_pairs(tiling: Tiling, terms: Callable[..., Any], given: Any, tiles: Any) -> Array:
    table, values, (first, second), angles = given
    starts = jnp.asarray(tiling.records * np.arange(tiling.reach + 1, dtype=np.int32))

    def chosen(part: Array, channels: Array) -> Array:
        return part.at[..., channels, :].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def lagged(part: Array) -> Array:
        def window(start: Array) -> Array:
            return lax.dynamic_slice_in_dim(part, start, tiling.size, -1)

        return jax.vmap(window, out_axes=-2)(starts) if tiling.reach else part[..., None, :]

    def of_tile(cells: Placed) -> Array:
        left = jax.tree.map(lambda part: chosen(part, first)[..., None, : tiling.size], cells)
        right = jax.tree.map(lambda part: lagged(chosen(part, second)), cells)
        return jnp.stack([_summed(term) for term in terms(left, right, angles[..., None])])

    # Inside the loop, each pair would compute its two cells anew.
    cells = placed(table.at(tiles[0]).dithered(tiles[1]), values[:, :, None, None])
    return lax.map(of_tile, jax.tree.map(lambda part: jnp.moveaxis(part, -2, 0), cells))


def _summed(terms: Array) -> Array:
    # A plain sum would take the terms' arithmetic into its own, unvectorised, loop.
    return dot(terms, xp.ones(terms.shape[-1], terms.dtype))
