"""Sums over a capture, a chunk at a time, kept apart for each of some blocks of time.

The scatter between blocks gives error bars that hold although neighbouring samples are correlated.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.control import scan
from jorka._jax.host import uses_numpy, xp
from jorka._jax.indexing import take
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import dot
from jorka._sampling import Bits

# Enough blocks for error bars good to an eighth, and few enough to outlast the correlation.
FEWEST_BLOCKS, _MOST_BLOCKS = 32, 128
# With very many pairs, fewer blocks keep the memory down.
_KEPT_SUMS = 2**22
# A chunk's arrays stay in the cache.
_CHUNK_ENTRIES = 2**16

Terms = Callable[..., tuple[Array, ...]]
Prepare = Callable[[Bits, Any], Any]


class Pairs(NamedTuple):
    """Channel ``first`` beside channel ``second``, ``lag`` samples later."""

    first: Any
    second: Any
    lag: Any


class Listed(PyTree):
    """Visits every sample. The sums are ``(blocks, terms, channels or pairs)``."""

    bits: Bits
    pairs: Pairs
    # Of each block's chunks.
    starts: np.ndarray
    length: int = static()
    reach: int = static()

    @property
    def count(self) -> int:
        return len(self.starts)

    def of_channels(self, terms: Terms, given: Any) -> Array:
        """Of ``terms(bits, given)``, which must be 0 for a missing bit."""
        if not uses_numpy():
            return self.over_chunks(lambda bits: _summed(terms(self.undelayed(bits), given)))
        # This pass is light enough for NumPy, if a chunk holds as many short blocks as it can.
        block, channels = self.starts[0].size * self.length, len(self.bits.signs)
        size, end = block * max(_CHUNK_ENTRIES // (4 * channels * block), 1), block * self.count
        parts = (np.split(part[:, :end], range(size, end, size), 1) for part in self.bits)
        chunks = (np.stack(terms(bits, given)) for bits in map(Bits, *parts))
        sums = [chunk.reshape(len(chunk), channels, -1, block).sum(3) for chunk in chunks]
        return xp.concatenate(sums, 2).transpose(2, 0, 1)

    @jit_on_any_mesh(1, 3, quick=False)
    def of_pairs(self, prepare: Prepare, each: Any, terms: Terms, given: Any) -> Array:
        """Of ``terms(prepare(first's bits, each), prepare(second's bits, each), given)``."""
        first, second, lag = self.pairs

        def summed(bits: Bits) -> Array:
            prepared = prepare(bits, each)
            left = jax.tree.map(lambda part: take(part, first), self.undelayed(prepared))
            right = jax.tree.map(lambda part: self.delayed(part, second, lag), prepared)
            return _summed(terms(left, right, given))

        return self.over_chunks(summed)

    @jit_on_any_mesh(1, quick=False)
    def patterns(self, dtype: Any) -> tuple[Array, Array]:
        """How often each channel has each sign, and each pair each two signs."""
        rows, lags, (first, second, lag) = 2 * len(self.bits.signs), self.reach + 1, self.pairs

        def counted(chunk: Bits) -> tuple[Array, Array]:
            both = jnp.stack([chunk.signs > 0, chunk.signs < 0], 1).reshape(rows, -1).astype(dtype)
            now = self.undelayed(both)
            later = self.delayed(both, *np.divmod(np.arange(rows * lags), lags))
            table = dot(now, later.T).reshape(rows // 2, 2, rows // 2, 2, lags)
            return _summed((now,)).reshape(-1, 2), table[first, :, second, :, lag].reshape(-1, 4)

        return self.over_chunks(counted)

    def undelayed(self, tree: Any) -> Any:
        return jax.tree.map(lambda part: part[:, : self.length], tree)

    def delayed(self, rows: Array, which: np.ndarray, lags: np.ndarray) -> Array:
        return jax.vmap(lambda *start: lax.dynamic_slice(rows, start, (1, self.length))[0])(
            which.astype(np.int32), lags.astype(np.int32)
        )

    def over_chunks(self, summed: Callable[[Bits], Any]) -> Any:
        # Traced once, for its shapes and for the loop.
        @jax.jit
        def of_chunk(start: Array) -> Any:
            size = self.length + self.reach
            return summed(
                jax.tree.map(lambda p: lax.dynamic_slice_in_dim(p, start, size, 1), self.bits)
            )

        def add(total: Any, start: Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, of_chunk(start)), None

        shapes = jax.eval_shape(of_chunk, self.starts[0, 0])
        zero = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
        return lax.map(lambda starts: scan(add, zero, starts)[0], self.starts)


def _listed(bits: Bits, pairs: Pairs, width: int) -> Listed:
    """``width`` is how many entries a pass makes of each sample."""
    reach, samples = int(pairs.lag.max()), bits.signs.shape[1]
    blocks = min(math.isqrt(samples), _MOST_BLOCKS, _KEPT_SUMS // len(pairs.lag))
    blocks = max(blocks, FEWEST_BLOCKS)
    block, longest = -(-samples // blocks), max(_CHUNK_ENTRIES // width, 16)
    chunks = -(-block // longest)
    length = -(-block // chunks)
    blocks = -(-samples // (chunks * length))
    starts = length * np.arange(blocks * chunks, dtype=np.int32).reshape(blocks, -1)
    spare = (0, 0), (0, starts.size * length + reach - samples)
    padded = jax.tree.map(lambda part: xp.pad(part, spare), bits)
    return Listed(padded, pairs, starts, length, reach)


class Counted:
    """As :class:`Listed`, for constant thresholds: one pass counts each pattern of signs."""

    def __init__(self, bits: Bits, pairs: Pairs) -> None:
        width = len(bits.signs) * (int(pairs.lag.max()) + 1) // 2
        listed = _listed(Bits(bits.signs, None), pairs, width or len(pairs.lag))  # type: ignore[arg-type]
        self.pairs, self.count = pairs, listed.count
        self.bits = Bits(*xp.broadcast_arrays(xp.array([[1, -1]], np.int8), bits.thresholds))
        self.signs, self.cells = listed.patterns(bits.thresholds.dtype)

    def of_channels(self, terms: Terms, given: Any) -> Array:
        return _weighted(self.signs, terms(self.bits, given))

    def of_pairs(self, prepare: Prepare, each: Any, terms: Terms, given: Any) -> Array:
        prepared, (first, second, _) = prepare(self.bits, each), self.pairs
        left = jax.tree.map(lambda part: part[first[:, None], np.array([0, 0, 1, 1])], prepared)
        right = jax.tree.map(lambda part: part[second[:, None], np.array([0, 1, 0, 1])], prepared)
        return _weighted(self.cells, terms(left, right, given))


def _weighted(counts: Array, terms: tuple[Array, ...]) -> Array:
    return dot(counts.swapaxes(0, 1), xp.stack(terms, -1)).transpose(1, 2, 0)


def _summed(terms: tuple[Array, ...]) -> Array:
    # A plain sum would take the terms' arithmetic into its own, unvectorised, loop.
    return jnp.stack([dot(term, jnp.ones(term.shape[1], term.dtype)) for term in terms])


Blocks = Listed | Counted


def blocks_of(bits: Bits, pairs: Pairs) -> Blocks:
    is_constant = bits.thresholds.shape[1] == 1
    return Counted(bits, pairs) if is_constant else _listed(bits, pairs, len(pairs.lag))
