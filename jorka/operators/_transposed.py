"""The transpose of a real operator, for solvers that read columns."""

import jax.numpy as jnp
from jax import Array

from jorka.operators._base import Operator, refuse_huge
from jorka.operators._dense import Dense
from jorka.operators._masked import unmasked
from jorka.operators._sparse import Sparse
from jorka.operators._transforms import Selection


def transposed(A: Operator) -> Operator:
    n, d = A.shape
    if isinstance(A, Sparse):
        # Padding has row n here, and must have row d there.
        is_padding = A.row_of == n
        return _from_entries(
            A.values,
            jnp.where(is_padding, d, A.column_of),
            jnp.where(is_padding, 0, A.row_of),
            (d, n),
        )
    if isinstance(entries := unmasked(A), Selection):
        return _from_entries(A.row_norms(), entries.indices, jnp.arange(n, dtype=jnp.int32), (d, n))
    if not isinstance(A, Dense):
        refuse_huge("Reading columns", A.shape, A.dtype, "use conjugate_cimmino(normalize=False)")
    return Dense(A.to_dense().T)


def _from_entries(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    order = jnp.argsort(rows)
    starts = jnp.searchsorted(rows[order], jnp.arange(shape[0] + 1, dtype=jnp.int32))
    return Sparse(
        values[order], rows[order], columns[order], starts, shape[1], min(shape[1], len(values))
    )
