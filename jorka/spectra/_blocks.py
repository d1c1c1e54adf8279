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
from jorka._numerics.arithmetic import dot
from jorka._sampling import Bits

# Enough blocks for error bars good to an eighth, and few enough to outlast the correlation.
FEWEST_BLOCKS, _MOST_BLOCKS = 32, 128
# With very many pairs, fewer blocks keep the memory down.
_KEPT_SUMS = 2**22
# A chunk's arrays stay in the cache.
_CHUNK_ENTRIES = 2**16

Terms = Callable[..., tuple[Array, ...]]


class Pairs(NamedTuple):
    """Channel ``first`` beside channel ``second``, ``lag`` samples later."""

    first: np.ndarray
    second: np.ndarray
    lag: np.ndarray


class Listed:
    """Visits every sample. Each sum is ``(blocks, channels)`` or ``(blocks, pairs)``."""

    def __init__(self, bits: Bits, pairs: Pairs, width: int | None = None) -> None:
        self.pairs, self.reach, samples = pairs, int(pairs.lag.max()), bits.signs.shape[1]
        blocks = min(math.isqrt(samples), _MOST_BLOCKS, _KEPT_SUMS // len(pairs.lag))
        blocks = max(blocks, FEWEST_BLOCKS)
        block, longest = -(-samples // blocks), max(_CHUNK_ENTRIES // (width or len(pairs.lag)), 16)
        chunks = -(-block // longest)
        self.length = -(-block // chunks)
        blocks = -(-samples // (chunks * self.length))
        self.starts = self.length * np.arange(blocks * chunks, dtype=np.int32).reshape(blocks, -1)
        self.count = blocks
        spare = (0, 0), (0, self.starts.size * self.length + self.reach - samples)
        self.bits = jax.tree.map(lambda part: jnp.pad(part, spare), bits)

    def of_channels(self, terms: Terms) -> tuple[Array, ...]:
        """Of ``terms(bits)``, which must be 0 for a missing bit."""
        return self.over_chunks(lambda bits: _summed(terms(self.undelayed(bits))))

    def of_pairs(self, prepare: Callable[[Bits], Any], terms: Terms) -> tuple[Array, ...]:
        """Of ``terms(prepare(first's bits), prepare(second's bits))``."""
        first, second, lag = self.pairs

        def summed(bits: Bits) -> tuple[Array, ...]:
            prepared = prepare(bits)
            left = jax.tree.map(lambda part: part[first], self.undelayed(prepared))
            right = jax.tree.map(lambda part: self.delayed(part, second, lag), prepared)
            return _summed(terms(left, right))

        return self.over_chunks(summed)

    def undelayed(self, tree: Any) -> Any:
        return jax.tree.map(lambda part: part[:, : self.length], tree)

    def delayed(self, rows: Array, which: np.ndarray, lags: np.ndarray) -> Array:
        return jax.vmap(lambda *start: lax.dynamic_slice(rows, start, (1, self.length))[0])(
            which.astype(np.int32), lags.astype(np.int32)
        )

    def over_chunks(self, summed: Callable[[Bits], Any]) -> Any:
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


class Counted:
    """As :class:`Listed`, for constant thresholds: one pass counts each pattern of signs."""

    def __init__(self, bits: Bits, pairs: Pairs) -> None:
        self.pairs, self.thresholds = pairs, bits.thresholds
        rows, lags = 2 * len(bits.signs), int(pairs.lag.max()) + 1
        listed = Listed(Bits(bits.signs, None), pairs, rows * lags // 4)  # type: ignore[arg-type]

        def counted(chunk: Bits) -> tuple[Array, Array]:
            both = jnp.stack([chunk.signs > 0, chunk.signs < 0], 1).reshape(rows, -1)
            both = both.astype(bits.thresholds.dtype)
            now = listed.undelayed(both)
            later = listed.delayed(both, *np.divmod(np.arange(rows * lags), lags))
            table = dot(now, later.T).reshape(rows // 2, 2, rows // 2, 2, lags)
            cells = table[pairs.first, :, pairs.second, :, pairs.lag]
            return now.sum(1).reshape(-1, 2), cells.reshape(-1, 4)

        self.signs, self.cells = listed.over_chunks(counted)
        self.count = listed.count

    def of_channels(self, terms: Terms) -> tuple[Array, ...]:
        return _weighted(self.signs, terms(self._patterns([1, -1])))

    def of_pairs(self, prepare: Callable[[Bits], Any], terms: Terms) -> tuple[Array, ...]:
        def side(signs: list[int], channels: np.ndarray) -> Any:
            return jax.tree.map(lambda part: part[channels], prepare(self._patterns(signs)))

        found = terms(side([1, 1, -1, -1], self.pairs.first), side([1, -1] * 2, self.pairs.second))
        return _weighted(self.cells, found)

    def _patterns(self, signs: list[int]) -> Bits:
        return Bits(*jnp.broadcast_arrays(jnp.array([signs], jnp.int8), self.thresholds))


def _weighted(counts: Array, terms: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(jnp.einsum("bkc,tkc->tbk", counts, jnp.stack(terms), precision="highest"))


def _summed(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    # A plain sum would take the terms' arithmetic into its own, unvectorised, loop.
    return tuple(dot(term, jnp.ones(term.shape[1], term.dtype)) for term in terms)


Blocks = Listed | Counted


def blocks_of(bits: Bits, pairs: Pairs) -> Blocks:
    return (Counted if bits.thresholds.shape[1] == 1 else Listed)(bits, pairs)
