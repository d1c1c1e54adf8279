"""A matrix held as its non-zeros."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._inputs.arrays import as_array
from jorka._jax.backend import materialised
from jorka._jax.control import run_if
from jorka._jax.host import is_traced, private, xp
from jorka._jax.indexing import take
from jorka._jax.pytree import static
from jorka._jax.types import Count, MatrixLike, Scalar
from jorka._numerics.arithmetic import reciprocal, root
from jorka.operators._base import Operator, Window
from jorka.operators._padded import Padded

# Reading this many spare entries costs a step less than looking for a tail does.
_SPARE_ENTRIES = 48
# Under this many rows or columns, padded copies have too little to do at a time.
_FEWEST_FOR_COPIES = 256


class Sparse(Operator):
    """Coordinates sorted by row and free of duplicates. Padding has row ``n`` and value 0."""

    values: Array
    row_of: Array
    column_of: Array
    row_starts: Array
    columns: int = static()
    widest_row: int = static()
    # The matrix and its transpose again, for quicker products; only if it was concrete and large.
    copies: tuple[Padded, Padded] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_starts.shape[-1] - 1, self.columns

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def has_rows(self) -> bool:
        return True

    def matvec(self, x: Array) -> Array:
        if self.copies is not None:
            return self.copies[0].times(x)
        return self._sum_rows(self.values * take(materialised(x), self.column_of))

    def rmatvec(self, y: Array) -> Array:
        if self.copies is not None:
            return self.copies[1].times(y.conj()).conj()
        terms = self.values.conj() * materialised(y)[self.row_of]
        return jax.ops.segment_sum(terms, self.column_of, self.columns)

    def row(self, index: Array) -> Array:
        columns, values = self._window(index, 0, self.widest_row)
        return jax.ops.segment_sum(values, columns, self.columns)

    def row_norms(self) -> Array:
        if self.copies is None:
            return self._careful_norms()
        squares = self.copies[0].squared_norms()
        # One pass is enough unless a square left the float's range.
        limits, is_empty = jnp.finfo(squares.dtype), jnp.diff(self.row_starts) == 0
        safe = ((squares > limits.tiny / limits.eps) & (squares < limits.max)) | is_empty
        return run_if(~safe.all(), self._careful_norms, root(squares))

    def mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        """With ``function``, which keeps 0 as it is, applied to the entries."""
        copies = self.copies and tuple(c.replace(values=function(c.values)) for c in self.copies)
        return self.replace(values=function(self.values), copies=copies)

    def only_rows(self, kept: Array) -> "Sparse":
        def masked(part: Any, rows: Array) -> Any:
            # Padding has row n, and is zero already.
            return part.replace(values=xp.where(xp.take(kept, rows, mode="clip"), part.values, 0))

        if self.copies is None:
            return masked(self, self.row_of)
        by_rows, by_columns = self.copies
        owners = xp.arange(by_rows.rows) if by_rows.row_of is None else by_rows.row_of
        copies = masked(by_rows, owners[:, None]), masked(by_columns, by_columns.column_of)
        return masked(self.replace(copies=copies), self.row_of)

    def _careful_norms(self) -> Array:
        sizes = jnp.abs(self.values)
        peaks = jax.ops.segment_max(lax.stop_gradient(sizes), self.row_of, self.shape[0])
        peaks = jnp.maximum(peaks, 0)
        return peaks * root(self._sum_rows(jnp.square(sizes * reciprocal(peaks)[self.row_of])))

    def _squared(self, gain: Scalar) -> tuple[Operator, Any]:
        counts = jnp.diff(self.row_starts).astype(self.dtype)
        return self.mapped(lambda values: jnp.square(gain * values)), reciprocal(counts)

    @property
    def _widths(self) -> tuple[int, int]:
        usual = -(-self.values.shape[-1] // self.shape[0])
        is_even = self.widest_row <= max(2 * usual, usual + _SPARE_ENTRIES)
        return self.widest_row if is_even else 2 * usual, self.widest_row

    def _row_lengths(self, rows: Array) -> Array:
        return take(self.row_starts, rows + 1) - take(self.row_starts, rows)

    def _window(self, row: Array, offset: Count, width: int) -> Window:
        start, end = take(self.row_starts, row) + offset, take(self.row_starts, row + 1)
        first = jnp.minimum(start, len(self.values) - width)
        places = first + jnp.arange(width, dtype=first.dtype)
        columns, values = (
            lax.dynamic_slice_in_dim(part, first, width, allow_negative_indices=False)
            for part in (self.column_of, self.values)
        )
        return Window(columns, jnp.where((places >= start) & (places < end), values, 0))

    def _sum_rows(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.row_of, self.shape[0], indices_are_sorted=True)


def is_sparse(matrix: MatrixLike) -> bool:
    # Whoever holds a sparse matrix has imported its module; jorka need not pay for that.
    scipy_sparse = sys.modules.get("scipy.sparse")
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    return bool(
        (scipy_sparse and scipy_sparse.issparse(matrix))
        or (jax_sparse and isinstance(matrix, jax_sparse.BCOO | jax_sparse.BCSR))
    )


def sparse(matrix: Any, name: str = "A") -> Sparse:
    """A SciPy sparse matrix, or a JAX ``BCOO`` or ``BCSR``, in the given dtype."""
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a non-empty (n, d) matrix, got shape {matrix.shape}.")
    n, d = map(int, matrix.shape)
    if hasattr(matrix, "tocsr"):
        values, rows, columns, starts = _scipy_coordinates(matrix, name)
    else:
        values, rows, columns = _jax_coordinates(matrix, name)
        starts = jnp.searchsorted(rows, jnp.arange(n + 1, dtype=jnp.int32))
    if len(values) == 0:
        values, rows, columns = jnp.zeros(1, values.dtype), jnp.int32([n]), jnp.int32([0])
    widest = min(d, len(values)) if is_traced(starts) else int(np.diff(starts).max())
    A = Sparse(values, rows, columns, starts, d, max(widest, 1))
    if min(n, d) < _FEWEST_FOR_COPIES or any(map(is_traced, jax.tree.leaves(A))):
        return A
    return A.replace(copies=_padded_copies(A))


def _padded_copies(A: Sparse) -> tuple[Padded, Padded]:
    values, rows, columns, starts = map(np.asarray, (A.values, A.row_of, A.column_of, A.row_starts))
    by_columns = Padded.of(*_transposed(values, rows, columns, starts, A.columns), A.shape[0])
    return Padded.of(values, columns, starts, A.widest_row), by_columns


def _transposed(values: Any, rows: Any, columns: Any, starts: Any, d: int) -> tuple[Any, Any, Any]:
    """Values, rows and starts, in the order of the columns. Any padding stays at the end."""
    count, order = starts[-1], np.arange(len(values), dtype=np.int32)
    if scipy_sparse := sys.modules.get("scipy.sparse"):
        shape = len(starts) - 1, d
        numbered = scipy_sparse.csr_array((order[:count], columns[:count], starts), shape).tocsc()
        order[:count], column_starts = numbered.data, numbered.indptr
        del numbered
    else:
        order[:count] = np.argsort(columns[:count], kind="stable")
        column_starts = np.append(0, np.cumsum(np.bincount(columns[:count], minlength=d)))
    return values[order], rows[order], column_starts


def _scipy_coordinates(matrix: Any, name: str) -> tuple[Array, ...]:
    compressed = matrix.tocsr(copy=True)
    compressed.sum_duplicates()
    values, starts = as_array(name, compressed.data), compressed.indptr
    columns = _as_indices(compressed.indices)
    del compressed
    rows = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
    return values, _as_indices(rows), columns, _as_indices(starts)


def _as_indices(numbers: np.ndarray) -> Array:
    return jax.device_put(private(numbers.astype(np.int32, copy=False)), may_alias=True)


def _jax_coordinates(matrix: Any, name: str) -> tuple[Array, Array, Array]:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        raise ValueError(
            f"{name} must be sparse in both axes; call {name}.update_layout(n_batch=0, n_dense=0)."
        )
    sides = jnp.array([matrix.shape], jnp.int32)
    indices = matrix.indices.astype(jnp.int32)
    indices = jnp.where(indices < 0, indices + sides, indices)
    # JAX counts negative indices from the end, and takes any out of range for padding.
    indices = jnp.where(((indices < 0) | (indices >= sides)).any(1, keepdims=True), sides, indices)
    matrix = type(matrix)((matrix.data, indices), shape=matrix.shape)
    matrix = matrix.sum_duplicates(nse=matrix.nse).sort_indices()
    rows, columns = matrix.indices.T
    padding = (rows >= matrix.shape[0]) | (columns >= matrix.shape[1])
    return as_array(name, jnp.where(padding, 0, matrix.data)), rows, jnp.where(padding, 0, columns)
