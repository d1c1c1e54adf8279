"""Other libraries' operators, known by their methods. None of those libraries is imported."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from jorka._jax.functions import staged
from jorka._jax.host import in_trace
from jorka._jax.types import MatrixLike
from jorka._numerics.arithmetic import is_complex, like, real_dtype
from jorka.operators._base import Operator
from jorka.operators._function import from_function
from jorka.operators._host import differs, host_operator, probe_parts

# Wrappers of a matrix, and where they keep it. The matrix itself is much faster.
_MATRIX_OF = {
    ("scipy", "MatrixLinearOperator"): "A",
    ("pylops", "MatrixMult"): "A",
    ("lineax", "MatrixLinearOperator"): "matrix",
}


def matrix_inside(A: MatrixLike) -> Any:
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
    # PyLops marks so one that takes real vectors only, whatever type it declares.
    dtype = np.dtype(getattr(A, "dtype", float))
    try:
        operator = _traced(
            A.matvec, A.shape[1:], dtype if getattr(A, "clinear", True) else real_dtype(dtype)
        )
    # NumPy's code meets a traced array in many ways: it converts it, or assigns in place.
    except (TypeError, IndexError, AttributeError):
        return host_operator(A, name)
    return operator if in_trace() or _agrees(operator, A) else host_operator(A, name)


def _agrees(operator: Operator, A: Any) -> bool:
    """Whether it computes for JAX's arrays what it does for NumPy's, if it takes those."""
    real, imaginary = probe_parts(A)
    declared = like(getattr(A, "dtype", float), operator.dtype)
    probe = (real + 1j * imaginary if is_complex(declared) else real).astype(declared)
    try:
        own = A.matvec(probe.copy())
    except (TypeError, AttributeError):
        return True
    return not differs(operator @ probe, own)


def _traced(function: Callable[[Any], Any], shape: tuple[int, ...], dtype: DTypeLike) -> Operator:
    dtype, size = like(np.dtype(dtype), np.dtype(dtype)), math.prod(map(int, shape))
    # Staging makes the operator's arrays leaves, whatever kind of object holds them.
    with jax.default_matmul_precision("highest"):
        flat = staged(lambda x: function(x.reshape(shape)), jax.ShapeDtypeStruct((size,), dtype))
    return from_function(flat, size, dtype=dtype)


def _library(kind: type) -> str:
    return kind.__module__.partition(".")[0]
