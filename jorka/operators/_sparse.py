"""A matrix held as its non-zeros."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._core import checks
from jorka._core.arrays import as_array
from jorka._core.numerics import reciprocal, root
from jorka._core.pytree import static
from jorka.operators._base import Operator


class Sparse(Operator):
    """Coordinates sorted by row and free of duplicates. Padding has row ``n`` and value 0."""

    values: Array
    row_of: Array
    column_of: Array
    row_starts: Array
    columns: int = static()
    widest_row: int = static()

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
        return self._sum_rows(self.values * x[self.column_of])

    def rmatvec(self, y: Array) -> Array:
        terms = self.values.conj() * y[self.row_of]
        return jax.ops.segment_sum(terms, self.column_of, self.columns)

    def row(self, index: Array) -> Array:
        def window(entries: Array) -> Array:
            return lax.dynamic_slice_in_dim(entries, self.row_starts[index], self.widest_row)

        values = jnp.where(window(self.row_of) == index, window(self.values), 0)
        return jax.ops.segment_sum(values, window(self.column_of), self.columns)

    def row_norms(self) -> Array:
        sizes = jnp.abs(self.values)
        peaks = jax.ops.segment_max(lax.stop_gradient(sizes), self.row_of, self.shape[0])
        peaks = jnp.maximum(peaks, 0)
        return peaks * root(self._sum_rows(jnp.square(sizes * reciprocal(peaks)[self.row_of])))

    def _squared(self, gain: Any) -> tuple[Operator, Any]:
        counts = jnp.diff(self.row_starts).astype(self.dtype)
        return self.replace(values=jnp.square(gain * self.values)), reciprocal(counts)

    def _sum_rows(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.row_of, self.shape[0], indices_are_sorted=True)


def is_sparse(matrix: Any) -> bool:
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
    rows: Any
    if hasattr(matrix, "tocsr"):
        compressed = matrix.tocsr(copy=True)
        compressed.sum_duplicates()
        values, columns = compressed.data, compressed.indices
        rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(compressed.indptr))
    else:
        values, rows, columns = _jax_coordinates(matrix, name)
    if len(values) == 0:
        values, rows, columns = np.zeros(1, values.dtype), np.array([n]), np.array([0])
    rows, columns = (jnp.asarray(index, jnp.int32) for index in (rows, columns))
    starts = jnp.searchsorted(rows, jnp.arange(n + 1, dtype=jnp.int32))
    widest = min(d, len(values)) if checks.is_traced(starts) else int(jnp.diff(starts).max())
    return Sparse(as_array(name, values), rows, columns, starts, d, max(widest, 1))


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
    return jnp.where(padding, 0, matrix.data), rows, jnp.where(padding, 0, columns)
