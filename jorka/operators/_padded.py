"""A sparse matrix cut into pieces of one length, whose product needs few scatters or none."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs.pieces import slices
from jorka._jax.backend import materialised
from jorka._jax.host import aligned_empty
from jorka._jax.indexing import add_at, take
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import row_sums

# How many gathered entries cost as much as one that is scattered.
_SCATTER_COST = 3


class Padded(PyTree):
    """A row of each array is one piece. Sizes depend only on those of the matrix."""

    values: Array
    column_of: Array
    # Each piece's row; None if every row is one piece.
    row_of: Array | None
    rows: int = static()

    @classmethod
    def of(cls, values: Any, columns: np.ndarray, starts: np.ndarray, widest: int) -> Self:
        """From compressed rows. ``widest`` is at least the length of the longest."""
        n, entries, lengths = len(starts) - 1, len(values), np.diff(starts)
        width = 2 * int(np.ceil((_SCATTER_COST * entries / n) ** 0.5 / 2))
        count, row_of = n + entries // width, None
        if n * widest <= count * (width + _SCATTER_COST):
            width, firsts, ends = widest + widest % 2, starts[:-1], starts[1:]
        else:
            pieces = -(-lengths // width)
            owners = np.repeat(np.arange(n, dtype=np.int32), pieces)
            numbers = np.arange(len(owners)) - (np.cumsum(pieces) - pieces)[owners]
            # All first pieces, then all second ones: each kind reads its own part of the vector.
            order = np.argsort(np.minimum(numbers, 255).astype(np.uint8), kind="stable")
            owners, firsts = owners[order], (starts[owners] + width * numbers)[order]
            spare = (0, count - len(owners))
            firsts, ends = np.pad(firsts, spare), np.pad(starts[owners + 1], spare)
            row_of = jnp.asarray(np.pad(owners, spare, constant_values=n - 1))

        def padded(part: np.ndarray) -> Array:
            pieces = aligned_empty((len(firsts), width), part.dtype)
            # A block at a time: the places of all would take more memory than the result.
            for block in slices(len(firsts), 16 * width):
                places = firsts[block, None] + np.arange(width)
                pieces[block] = np.where(
                    places < ends[block, None], part.take(places, mode="clip"), 0
                )
            return jax.device_put(pieces, may_alias=True)

        return cls(padded(values), padded(columns), row_of, n)

    def times(self, x: Array) -> Array:
        return self._total(self.values * take(materialised(x), self.column_of))

    def squared_norms(self) -> Array:
        return self._total((self.values * self.values.conj()).real)

    def _total(self, terms: Array) -> Array:
        sums = row_sums(terms)
        return (
            sums
            if self.row_of is None
            else add_at(jnp.zeros(self.rows, sums.dtype), self.row_of, sums)
        )
