"""An operator with some rows made zero, whatever they held."""

from typing import Any

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._jax.types import Count, Scalar
from jorka.operators._base import Around, Operator, Window
from jorka.operators._dense import Dense
from jorka.operators._lifted import Lifted
from jorka.operators._product import Product, Stack
from jorka.operators._real_part import RealPart
from jorka.operators._sparse import Sparse
from jorka.operators._transforms import Selection


class Masked(Around):
    kept: Array

    @property
    def _works_in_numpy(self) -> bool:
        return True

    def matvec(self, x: Array) -> Array:
        return xp.where(self.kept, self.inner.matvec(x), 0)

    def rmatvec(self, y: Array) -> Array:
        return self.inner.rmatvec(xp.where(self.kept, y, 0))

    def row(self, index: Array) -> Array:
        return xp.where(self.kept[index], self.inner.row(index), 0)

    def row_norms(self) -> Array:
        return xp.where(self.kept, self.inner.row_norms(), 0)

    def to_dense(self) -> Array:
        return xp.where(self.kept[:, None], self.inner.to_dense(), 0)

    def _squared(self, gain: Scalar) -> tuple[Operator, Any] | None:
        known = self.inner._squared(gain)
        return known and (Masked(known[0], self.kept), known[1])

    @property
    def _widths(self) -> tuple[int, int] | None:
        return self.inner._widths

    def _row_lengths(self, rows: Array) -> Array:
        return self.inner._row_lengths(rows)

    def _window(self, row: Array, offset: Count, width: int) -> Window:
        columns, values = self.inner._window(row, offset, width)
        return Window(columns, xp.where(self.kept[row], values, 0))


def unmasked(A: Operator) -> Operator:
    return A.inner if isinstance(A, Masked) else A


def only_rows(A: Operator, kept: Array) -> Operator:
    """Stored entries are themselves made zero, as a NaN would get into the adjoint's sums."""
    if isinstance(A, Dense | Lifted):
        return A.replace(matrix=xp.where(kept[:, None], A.matrix, 0))
    if isinstance(A, Sparse):
        return A.only_rows(kept)
    if isinstance(A, Product):
        return A.replace(outer=only_rows(A.outer, kept))
    if isinstance(A, RealPart):
        return A.replace(inner=only_rows(A.inner, kept))
    if isinstance(A, Stack):
        parts = xp.split(kept, np.cumsum([block.shape[0] for block in A.blocks[:-1]]))
        return A.replace(blocks=tuple(map(only_rows, A.blocks, parts)))
    if isinstance(A, Selection):
        A = A.replace(indices=xp.where(kept, A.indices, 0))
    return Masked(A, kept)
