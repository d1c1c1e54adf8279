"""Sums over a capture, kept apart for each block of time and each group of records.

The scatter between them gives error bars that hold although the samples are correlated. A block is
summed in tiles, which are small enough for the cache.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._inputs.pieces import with_progress
from jorka._jax.control import scan
from jorka._jax.host import uses_numpy
from jorka.spectra._capture import ALL, Capture

# Enough blocks for error bars good to a fifth, and few enough to outlast the correlation.
FEWEST_BLOCKS, _MOST_BLOCKS, _MOST_GROUPS = 16, 64, 32
# With very many pairs, fewer blocks keep the memory down.
_KEPT_SUMS = 2**21

# From slices of the records and of time to arrays of shape (rows, records, samples).
Reader = Callable[[slice, slice], Any]


class Pairs(NamedTuple):
    """Each channel of ``first`` beside that of ``second``, from 0 to ``reach`` samples later."""

    first: np.ndarray
    second: np.ndarray
    reach: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.first), self.reach + 1

    @property
    def is_trivial(self) -> np.ndarray:
        return (self.first == self.second)[:, None] & (np.arange(self.reach + 1) == 0)[None]


class Tiling(NamedTuple):
    groups: int
    blocks: int
    # The tiles down a group, and across a block.
    down: int
    across: int
    # A tile's records and samples; and the further samples that its pairs need.
    records: int
    length: int
    reach: int
    shows_progress: bool

    @property
    def size(self) -> int:
        """A tile's own samples. Its records are interleaved, so a lag is ``records`` places."""
        return self.length * self.records


def tiling_of(capture: Capture, pairs: Pairs, sums: int, size: int, groups: int = 0) -> Tiling:
    """For so many ``sums`` of each pair, in tiles of about ``size`` samples."""
    records, samples, reach = capture.records, capture.shape[1], pairs.reach
    room = _KEPT_SUMS // (sums * math.prod(pairs.shape))
    least = FEWEST_BLOCKS * (2 if room > 2 else 1)
    most = min(_MOST_BLOCKS, max(min(room, samples // (8 * reach + 1)), least))
    blocks = max(min(math.isqrt(samples), most), FEWEST_BLOCKS) if records == 1 else FEWEST_BLOCKS
    across, length = _split(-(-samples // blocks), size)
    # Whole words of packed bits.
    length += -length % 64 if length > 1024 else 0
    groups = groups or min(max(room, 4), _MOST_GROUPS)
    down, deep = _split(-(-records // groups), max(size // (length + reach), 1))
    groups, blocks = -(-records // (down * deep)), -(-samples // (across * length))
    return Tiling(groups, blocks, down, across, deep, length, reach, capture.shows_progress)


def _split(total: int, most: int) -> tuple[int, int]:
    parts = -(-total // most)
    return parts, -(-total // parts)


def summed(tiling: Tiling, read: Reader, kernel: Callable[[Any], Any], at_once: int) -> Array:
    """``kernel``'s results for the tiles of each block, as ``(groups, blocks, ...)``.

    It gets arrays of shape ``(rows, tiles, samples)``, padded with zeros, and puts the tiles first.
    NumPy reads the capture ``at_once`` tiles at a time, so all but a few of them can stay on disk.
    """
    if not uses_numpy():
        return _summed_in_a_scan(tiling, read, kernel)
    records, length, tiles = tiling.records, tiling.length, tiling.blocks * tiling.across
    _, count = _split(tiles, max(at_once, 1))
    span, total = count * length + tiling.reach, None
    chunks = itertools.product(range(tiling.groups * tiling.down), range(0, tiles, count))

    def tiled(part: np.ndarray) -> np.ndarray:
        part = _padded(part, records, span).swapaxes(1, 2).reshape(len(part), -1)
        windows = np.lib.stride_tricks.sliding_window_view
        return windows(part, (length + tiling.reach) * records, 1)[:, :: tiling.size]

    for row, tile in with_progress(list(chunks), tiling.shows_progress):
        chunk = read(
            slice(row * records, (row + 1) * records), slice(tile * length, tile * length + span)
        )
        sums = kernel(jax.tree.map(tiled, chunk))[: tiles - tile]
        if total is None:
            total = np.zeros((tiling.groups, tiling.blocks, *sums.shape[1:]), sums.dtype)
        blocks, starts = np.unique((tile + np.arange(len(sums))) // tiling.across, True)
        sums = (
            sums
            if len(blocks) == len(sums)
            else np.stack([p.sum(0) for p in np.split(sums, starts[1:])])
        )
        total[row // tiling.down, blocks[0] : blocks[-1] + 1] += sums
    return total  # type: ignore[return-value]


def _padded(part: Any, records: int, samples: int) -> Any:
    spare = (0, 0), (0, records - part.shape[1]), (0, samples - part.shape[2])
    return (np if uses_numpy() else jnp).pad(part, spare) if np.any(spare) else part


def _summed_in_a_scan(tiling: Tiling, read: Reader, kernel: Callable[[Any], Array]) -> Array:
    groups, blocks, down, across, records, length, reach, _ = tiling
    sides = groups * down * records, blocks * across * length + reach

    # Traced once, for its shape and for the loop. Inside that, XLA prepares only what a tile reads.
    @jax.jit
    def of_tile(corner: Array) -> Array:
        def tile(part: Array) -> Array:
            part = lax.dynamic_slice(
                _padded(part, *sides), corner, (len(part), records, length + reach)
            )
            return part.swapaxes(1, 2).reshape(len(part), 1, -1)

        return kernel(jax.tree.map(tile, read(ALL, ALL)))[0]

    group, block, row, tile = np.indices((groups, blocks, down, across), np.int32)
    corners = np.stack(
        [0 * row, (group * down + row) * records, (block * across + tile) * length], -1
    )
    shape = jax.eval_shape(of_tile, corners[0, 0, 0, 0])

    def of_block(corners: Array) -> Array:
        zero = jnp.zeros(shape.shape, shape.dtype)
        return scan(lambda total, corner: (total + of_tile(corner), None), zero, corners)[0]

    sums = lax.map(of_block, corners.reshape(groups * blocks, -1, 3))
    return sums.reshape(groups, blocks, *shape.shape)
