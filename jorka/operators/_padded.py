"""A sparse matrix cut into pieces of one length, whose product needs few scatters or none."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._core.control import scan
from jorka._core.indexing import take
from jorka._core.pytree import PyTree, static

# How many gathered entries cost as much as one that is scattered.
_SCATTER_COST = 3


class Padded(PyTree):
    """Each piece runs down the first axis. Sizes depend only on those of the matrix."""

    values: Array
    column_of: Array
    # Each piece's row; None if every row is one piece.
    row_of: Array | None
    rows: int = static()

    @classmethod
    def of(cls, values: Any, columns: np.ndarray, starts: np.ndarray, widest: int) -> Self:
        """From compressed rows. ``widest`` is at least the length of the longest."""
        n, entries, lengths = len(starts) - 1, len(values), np.diff(starts)
        width = int(np.ceil((_SCATTER_COST * entries / n) ** 0.5))
        count, row_of = n + entries // width, None
        if n * widest <= count * (width + _SCATTER_COST):
            width, firsts, ends = widest, starts[:-1], starts[1:]
        else:
            pieces = -(-lengths // width)
            owners = np.repeat(np.arange(n, dtype=np.int32), pieces)
            firsts = starts[owners] + width * (
                np.arange(len(owners)) - (np.cumsum(pieces) - pieces)[owners]
            )
            spare = (0, count - len(owners))
            firsts, ends = np.pad(firsts, spare), np.pad(starts[owners + 1], spare)
            row_of = jnp.asarray(np.pad(owners, spare, constant_values=n - 1))
        # Piece by piece, so that memory is read in order.
        places: Any = firsts.astype(np.int32)[:, None] + np.arange(width, dtype=np.int32)
        places = np.where(places < ends[:, None], places, entries)

        def padded(part: np.ndarray) -> Array:
            return jnp.asarray(np.append(part, np.zeros(1, part.dtype))[places]).T

        return cls(padded(values), padded(columns), row_of, n)

    def times(self, x: Array) -> Array:
        return self._total(
            lambda values, columns: values * take(x, columns), jnp.result_type(x, self.values)
        )

    def squared_norms(self) -> Array:
        return self._total(lambda values, _: (values * values.conj()).real, self.values.real.dtype)

    def _total(self, term: Callable[[Array, Array], Array], dtype: Any) -> Array:
        start, layers = jnp.zeros(self.values.shape[1], dtype), (self.values, self.column_of)
        sums, _ = scan(lambda total, layer: (total + term(*layer), None), start, layers)
        if self.row_of is None:
            return sums
        return jax.ops.segment_sum(sums, self.row_of, self.rows, indices_are_sorted=True)
