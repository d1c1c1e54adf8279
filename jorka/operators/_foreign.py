"""Other libraries' operators, known by their methods. None of those libraries is imported."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jorka._jax.staging import staged
from jorka._numerics.arithmetic import like
from jorka.operators._base import Operator
from jorka.operators._function import from_function
from jorka.operators._host import host_operator

# Wrappers of a matrix, and where they keep it. The matrix itself is much faster.
_MATRIX_OF = {
    ("scipy", "MatrixLinearOperator"): "A",
    ("pylops", "MatrixMult"): "A",
    ("lineax", "MatrixLinearOperator"): "matrix",
}


def matrix_inside(A: Any) -> Any:
    """The matrix that ``A`` only wraps; or else ``A``."""
    matrix = getattr(A, _MATRIX_OF.get((_library(type(A)), type(A).__name__), ""), None)
    return A if matrix is None or getattr(A, "shape", matrix.shape) != matrix.shape else matrix


def foreign(A: Any, name: str) -> Operator | None:
    """None if ``A`` is no operator."""
    if hasattr(A, "mv") and hasattr(A, "in_structure"):
        zeros = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), A.in_structure())
        flat, unravel = ravel_pytree(zeros)
        return _traced(lambda x: ravel_pytree(A.mv(unravel(x)))[0], flat.shape, flat.dtype)
    if callable(A) and hasattr(A, "input_shape") and hasattr(A, "input_dtype"):
        return _traced(A, A.input_shape, A.input_dtype)
    if not (hasattr(A, "matvec") and len(getattr(A, "shape", ())) == 2):
        return None
    # These two accept JAX's arrays in places, and then may not compute what they do for NumPy's.
    runs_on_host = {"scipy", "pylops"} & set(map(_library, type(A).__mro__))
    if runs_on_host and type(A).__name__ != "JaxOperator":
        return host_operator(A, name)
    try:
        return _traced(A.matvec, A.shape[1:], getattr(A, "dtype", float))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return host_operator(A, name)


def _traced(function: Callable[[Any], Any], shape: Any, dtype: Any) -> Operator:
    dtype, size = like(np.dtype(dtype), np.dtype(dtype)), math.prod(map(int, shape))
    # Staging makes the operator's arrays leaves, whatever kind of object holds them.
    flat = staged(lambda x: function(x.reshape(shape)), jax.ShapeDtypeStruct((size,), dtype))
    return from_function(flat, size, dtype=dtype)


def _library(kind: type) -> str:
    return kind.__module__.partition(".")[0]
