"""One way in for everything that users pass as ``A``."""

from typing import Any

from jorka._core.numerics import like
from jorka.operators._base import Operator
from jorka.operators._dense import Dense, dense
from jorka.operators._sparse import Sparse, is_sparse, sparse


def as_operator(A: Any) -> Operator:
    """Wrap an array, a SciPy sparse matrix or a JAX ``BCOO``; an operator passes through.

    A sparse matrix is never made dense. Convert a SciPy matrix before passing it to a jitted
    function: the operator is a pytree, and the SciPy matrix is not.

    >>> as_operator([[1, 2], [3, 4]]) @ [1, 1]
    Array([3., 7.], dtype=float32)
    """
    operator = wrap(A, "A")
    return with_precision(operator, operator.dtype)


def wrap(A: Any, name: str) -> Operator:
    if isinstance(A, Operator):
        return A
    if callable(A):
        raise TypeError(f"{name} is a function; wrap it with jorka.operators.from_function.")
    return sparse(A, name) if is_sparse(A) else dense(A, name)


def with_precision(operator: Operator, precision: Any) -> Operator:
    """Cast stored entries to floats as wide as ``precision``; other operators fix their own."""
    dtype = like(operator.dtype, precision)
    if dtype == operator.dtype:
        return operator
    if isinstance(operator, Dense):
        return Dense(operator.matrix.astype(dtype))
    if isinstance(operator, Sparse):
        return operator.mapped(lambda values: values.astype(dtype))
    return operator


def is_stored(operator: Operator) -> bool:
    """Whether the entries are held in memory, so that any precision can be had."""
    return isinstance(operator, Dense | Sparse)
