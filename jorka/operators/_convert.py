"""One way in for everything that users pass as ``A``."""

from collections.abc import Callable
from typing import Any

from jax.typing import DTypeLike

from jorka._inputs.arrays import as_array
from jorka._jax.types import MatrixLike
from jorka._numerics.arithmetic import like
from jorka.operators._base import Operator
from jorka.operators._dense import Dense, dense
from jorka.operators._foreign import foreign, matrix_inside
from jorka.operators._sparse import Sparse, is_sparse, sparse


def as_operator(A: MatrixLike) -> Operator:
    """Wrap an array, a sparse matrix or another library's operator.

    A sparse matrix is never made dense. Operators written in JAX, such as Lineax's, are compiled
    in. SciPy's and PyLops' run on the host. Convert those before passing them to a jitted function,
    since they are not pytrees.

    Args:
        A: The matrix or operator. One of jorka's own is returned as it is.

    Returns:
        An :class:`Operator`.

    >>> import jorka
    >>> jorka.operators.as_operator([[1, 2], [3, 4]]) @ [1, 1]
    Array([3., 7.], dtype=float32)
    """
    operator = wrap(A, "A")
    return with_precision(operator, operator.dtype)


def wrap(A: MatrixLike, name: str, read: Callable[[str, Any], Any] = as_array) -> Operator:
    if isinstance(A, Operator):
        return A
    A = matrix_inside(A)
    if (operator := foreign(A, name)) is not None:
        return operator
    if callable(A):
        raise TypeError(f"{name} is a function; wrap it with jorka.operators.from_function.")
    return sparse(A, name) if is_sparse(A) else dense(A, name, read)


def with_precision(operator: Operator, precision: DTypeLike) -> Operator:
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
