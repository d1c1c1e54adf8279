"""The fast route, for thresholds that are constant in time: one pass counts each pair of levels.

A *plane* says of each sample whether it is present, or lies above one cut. Bit counts give the
products of two channels' planes, and FFTs those at every lag.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jorka._inputs.pieces import slices
from jorka._jax.backend import is_cpu
from jorka._jax.control import each
from jorka._jax.host import uses_numpy, xp
from jorka._jax.programs import jit_on_any_mesh
from jorka._numerics.arithmetic import dot
from jorka.spectra._capture import ALL, Capture
from jorka.spectra._cells import Cells, Placed, derivatives, placed
from jorka.spectra._survey import Survey
from jorka.spectra._tiles import Pairs, Tiling, summed, tiling_of

# Beyond these, the tables would cost more than visiting the samples.
_MOST_LEVELS, _MOST_RECORDS = 16, 64
# An FFT of this many samples still gives whole counts in float32.
_LONGEST_FFT = 2**15
# The bytes of a chunk's planes, or of their spectra: for a CPU's cache, and for an accelerator.
_CHUNK_ON_CPU, _CHUNK_ON_DEVICE = 2**22, 2**26
# The entries of a table whose terms are found together.
_TERMS = 2**16


def can_count(capture: Capture) -> bool:
    rows, samples = capture.threshold_shape
    has_few_records = rows <= _MOST_RECORDS or not capture.is_pooled
    return samples == 1 and capture.levels <= _MOST_LEVELS and has_few_records


class Counted:
    def __init__(self, capture: Capture, survey: Survey, pairs: Pairs) -> None:
        thresholds, _ = capture.thresholds_at(ALL, ALL)
        # For each group of records, or for all; and for each channel.
        self._dither = survey.dither(xp.where(xp.isfinite(thresholds), thresholds, 0))[:, :, 0].T
        counts = _tables(capture, pairs, len(self._dither) if len(self._dither) > 1 else 0)
        (own,) = np.nonzero(pairs.first == pairs.second)
        own, level = own[np.argsort(pairs.first[own])][None], np.arange(capture.levels)[:, None]
        # As (groups, blocks, levels, levels, pairs, lags), and (groups, blocks, levels, channels).
        self._counts = counts
        self._singles = counts[:, :, level, level, own, 0].astype(capture.dtype)
        totals = counts.sum((1,) if len(self._dither) > 1 else (0, 1), capture.dtype)
        self._totals = totals.reshape(-1, *counts.shape[2:])
        self.pairs, self.shape, self.histogram = pairs, counts.shape[:2], self._singles.sum((0, 1))

    def _placed(self, table: Cells, values: Array) -> Placed:
        """With samples of shape (groups, levels, channels)."""
        slopes = table.slopes[:, :, None, 1:] if len(table.signs) > 1 else table.slopes[:, :, None]
        cells = Cells(table.signs[:, None, 1:], slopes).dithered(self._dither[:, None])
        return placed(cells, values[:, None, None])

    def of_channels(self, table: Cells, values: Array) -> tuple[Array, Array]:
        """The scores, as ``(groups, blocks, parameters, channels)``; and the information."""
        score, information = derivatives(self._placed(table, values))
        score = xp.broadcast_to(score, (len(score), self.shape[0], *score.shape[2:]))
        scores = dot(self._singles.transpose(0, 3, 1, 2), score.transpose(1, 3, 2, 0))
        return scores.transpose(0, 2, 3, 1), (information * self._singles.sum(1)[None, None]).sum(
            (2, 3)
        )

    def of_pairs(
        self, table: Cells, values: Array, terms: Callable[..., Any], angles: Array
    ) -> tuple[Array, Array]:
        """The total of each term; and the first, in the form that ``by_block`` takes."""
        cells, (first, second, _) = self._placed(table, values), self.pairs
        left = jax.tree.map(lambda part: part[..., first][..., None, :, None], cells)
        right = jax.tree.map(lambda part: part[..., second][..., None, :, :, None], cells)

        def of_lags(lags: slice) -> tuple[Array, Array]:
            found = xp.stack(terms(left, right, angles[None, None, None, :, lags]))
            return (found * self._totals[None, ..., lags]).sum((1, 2, 3)), found[0].copy()

        count = angles.shape[1]
        size = max(_TERMS // self._totals[..., 0].size, 1) if uses_numpy() else count
        parts = zip(*(of_lags(slice(at, at + size)) for at in range(0, count, size)), strict=True)
        totals, scores = (xp.concatenate(part, -1) for part in parts)
        return totals, scores

    def blank(self) -> Array:
        return xp.zeros_like(self._totals)

    def by_block(self, term: Array) -> Array:
        term = xp.broadcast_to(term, (self.shape[0], *term.shape[1:]))
        # A block at a time, as the counts may be most of the memory.
        blocks = xp.moveaxis(self._counts, 1, 0)
        return xp.moveaxis(each(lambda n: (n.astype(term.dtype) * term).sum((1, 2)), blocks), 0, 1)


def _tables(capture: Capture, pairs: Pairs, groups: int) -> Array:
    channels, levels = capture.channels, capture.levels
    # The plane of each level and channel. Without gaps, all channels are present together.
    shared = 0 if capture.has_gaps else channels - 1
    places = np.maximum(np.arange(levels * channels).reshape(levels, -1) - shared, 0)
    first, second = np.broadcast_arrays(places[:, None, pairs.first], places[None, :, pairs.second])

    def read(records: slice, times: slice) -> Array:
        codes = capture.read(records, times).codes
        return xp.concatenate([codes[shared:] > 0, *(codes > k for k in range(1, levels))])

    planes, room = places.max() + 1, _CHUNK_ON_CPU if is_cpu() else _CHUNK_ON_DEVICE
    if pairs.reach:
        tiling = tiling_of(capture, pairs, levels**2, max(_LONGEST_FFT, 2 * pairs.reach), groups)
        at_once = room // (4 * planes * (tiling.size + tiling.records * pairs.reach))
    else:
        tiling = tiling_of(capture, pairs, levels**2, 8 * _CHUNK_ON_CPU // planes, groups)
        at_once = 8 * room // (planes * tiling.size)
    stored = tiling
    if tiling.length % 8 == 0 and capture.bytes(slice(0)) is not None:
        stored = tiling._replace(length=tiling.length // 8, reach=-(-tiling.reach // 8))
        read = functools.partial(_bytes, capture)
    if pairs.reach:
        wanted, inverse = np.unique(first * planes + second, return_inverse=True)

        def lagged(tiles: Array) -> Array:
            if tiles.dtype != bool:
                count, bitorder = tiling.length + tiling.reach, capture.signs.bitorder
                tiles = xp.unpackbits(tiles, 2, count, bitorder) > 0
            products = _lagged(tiling, np.divmod(wanted, planes), not capture.has_gaps, tiles)
            return _of_levels(products[:, inverse.reshape(first.shape)])

        return summed(stored, read, lagged, at_once)
    lower, higher = np.minimum(first, second), np.maximum(first, second)
    if (pairs.first == pairs.second).all():
        # Each of a channel's planes lies within those below it.
        return _of_levels(summed(stored, read, _ones, at_once)[:, :, higher, None])
    return _of_levels(summed(stored, read, _overlaps, at_once)[:, :, lower, higher, None])


def _of_levels(products: Array) -> Array:
    """From those of planes, in which a level stands for itself and all above it."""
    for axis in -4, -3:
        planes = xp.moveaxis(products, axis, 0)
        products = xp.moveaxis(xp.concatenate([planes[:-1] - planes[1:], planes[-1:]]), 0, axis)
    return products


def _bytes(capture: Capture, records: slice, times: slice) -> Array:
    """The planes of packed bits, of which the first is that of presence."""
    whole, rest = divmod(capture.shape[1], 8)
    start, stop, _ = times.indices(whole + (rest > 0))
    data, present = capture.bytes(slice(start, stop)), xp.full((1, stop - start), 255, np.uint8)
    if start <= whole < stop:
        last = np.packbits(np.arange(8) < rest, bitorder=capture.signs.bitorder)[None]
        present = xp.concatenate([present[:, :-1], last], 1)
        data = data & present
    return xp.concatenate([present, data])[:, None]


def _ones(planes: Array) -> Array:
    """For each tile, how many each plane has."""
    return xp.bitwise_count(_words(planes, 1)).sum(2, np.int32).T


def _overlaps(planes: Array) -> Any:
    """For each tile, how many ones each plane shares with each later one."""
    if not (uses_numpy() and is_cpu()):
        return _overlaps_in_jax(planes)
    words = np.ascontiguousarray(_words(planes, 8)).view(np.uint64)
    table = np.zeros((len(words), *words.shape[:2]), np.int32)
    # A narrow sum is the quicker.
    kind = np.uint16 if 64 * words.shape[2] < 2**16 else np.int32
    for i, row in enumerate(words):
        table[i, i:] = np.bitwise_count(row & words[i:]).sum(2, kind)
    return table.transpose(2, 0, 1)


@jit_on_any_mesh(quick=False)
def _overlaps_in_jax(planes: Array) -> Array:
    words = lax.bitcast_convert_type(_words(planes, 4).reshape(*planes.shape[:2], -1, 4), np.uint32)
    counts = lax.population_count(words[:, None] & words[None]).astype(np.int32)
    return counts.sum(3, np.int32).transpose(2, 0, 1)


def _words(planes: Array, size: int) -> Array:
    """Booleans or bytes, as a whole number of words of so many bytes."""
    planes = xp.packbits(planes, axis=2) if planes.dtype == bool else planes
    spare = -planes.shape[2] % size
    return xp.pad(planes, ((0, 0), (0, 0), (0, spare))) if spare else planes


def _lagged(
    tiling: Tiling, wanted: tuple[np.ndarray, np.ndarray], shares_presence: bool, planes: Array
) -> Any:
    """For each tile, how many ones each wanted two planes share at each lag."""
    if not (uses_numpy() and is_cpu()):
        return _correlated_in_jax(tiling, wanted, planes)
    if not (shares_presence and planes[0].all()):
        return _correlated(tiling, wanted, planes)
    # Beside a plane of ones, a product is a running sum, which saves most of the transforms.
    (first, second), size, records = wanted, tiling.size, tiling.records
    changes = planes[:, :, size:].astype(np.int32) - planes[:, :, : records * tiling.reach]
    sums = np.dstack([np.count_nonzero(planes[:, :, :size], 2).astype(np.int32), changes])
    sums = sums.cumsum(2, np.int32)[:, :, ::records]
    products = np.where(first[:, None, None] == 0, sums[second], sums[first, :, :1]).swapaxes(0, 1)
    rest = (first > 0) & (second > 0)
    products[:, rest] = _correlated(tiling, (first[rest] - 1, second[rest] - 1), planes[1:])
    return products


def _correlated(tiling: Tiling, wanted: tuple[np.ndarray, np.ndarray], planes: Array) -> Array:
    # The next length that is a power of two times 8, 9, 10, 12 or 15.
    power = 2 ** max(planes.shape[2].bit_length() - 4, 0)
    size = min(n * power for n in (8, 9, 10, 12, 15, 16) if n * power >= planes.shape[2])
    later = xp.pad(planes, ((0, 0), (0, 0), (0, size - planes.shape[2]))).astype(np.float32)
    now = later * (np.arange(size) < tiling.size).astype(np.float32)[None, None]
    # Without a scale, NumPy would transform in float64.
    now, later = (xp.fft.rfft(part, norm="ortho") for part in (now, later))

    def counts(part: slice) -> Array:
        products = xp.fft.irfft(now[wanted[0][part]].conj() * later[wanted[1][part]], size)
        products = products[:, :, : tiling.reach * tiling.records + 1 : tiling.records]
        return xp.round(size * products).astype(np.int32)

    parts = slices(len(wanted[0]), 4 * now[0].size) if uses_numpy() else [ALL]
    return xp.concatenate([*map(counts, parts)]).swapaxes(0, 1)


_correlated_in_jax = jit_on_any_mesh(0, quick=False)(_correlated)
