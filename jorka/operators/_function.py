"""Any linear JAX function as an operator."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jorka._inputs import checks
from jorka._inputs.arrays import as_leaves
from jorka._jax.functions import user_function
from jorka._jax.host import as_python
from jorka._jax.keys import own_key
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import is_complex, like, norm, real_dtype
from jorka.operators._base import Operator, exact_norms_affordable, norms_row_by_row


class Function(Operator):
    function: Callable[..., Array]
    args: tuple[Any, ...]
    known_norms: Array | None
    sides: tuple[int, ...] = static()
    outputs: int = static()
    element: np.dtype = static()
    # Whether the function is complex but takes only real arrays, as ``rfft`` does.
    by_parts: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.outputs, math.prod(self.sides)

    @property
    def dtype(self) -> np.dtype:
        return self.element

    @property
    def has_rows(self) -> bool:
        return self.known_norms is not None or exact_norms_affordable(self)

    def matvec(self, x: Array) -> Array:
        if self.by_parts:
            return self._apply(x.real) + 1j * self._apply(x.imag)
        return self._apply(x)

    def _apply(self, x: Array) -> Array:
        return self.function(x.reshape(self.sides), *self.args).ravel().astype(self.dtype)

    def row_norms(self) -> Array:
        if self.known_norms is not None:
            return jnp.broadcast_to(self.known_norms, (self.outputs,)).astype(
                real_dtype(self.dtype)
            )
        return norms_row_by_row(self) if self.has_rows else super().row_norms()


def from_function(
    function: Callable[..., Array],
    shape: int | tuple[int, ...],
    *args: Any,
    row_norms: Any = None,
    dtype: DTypeLike = float,
) -> Operator:
    """The operator ``x -> function(x, *args)``, with its adjoint by differentiation.

    Args:
        function: Linear in ``x``. If it returns complex values, the operator is complex.
        shape: The shape of ``x``. Inputs and outputs are flattened in C order.
        *args: Arrays that the function needs.
        row_norms: The exact norms, if known. Row-action solvers need them for large operators.
        dtype: The type of ``x``.

    Returns:
        An :class:`Operator`.

    >>> import jax.numpy as jnp, jorka
    >>> jorka.operators.from_function(jnp.cumsum, 3).rmatvec(jnp.ones(3))
    Array([3., 2., 1.], dtype=float32)
    """
    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}.")
    sides, dtype = checks.sides(shape), like(dtype, dtype)
    args = as_leaves("args", args)
    example = jax.ShapeDtypeStruct(sides, dtype)
    result = jax.eval_shape(lambda x: function(x, *args), example)
    if row_norms is not None:
        row_norms = checks.numbers_where("row_norms", row_norms, lambda v: v >= 0, "at least 0")
        if np.shape(row_norms) not in ((), (result.size,)):
            raise ValueError(f"row_norms must be a scalar or have length {result.size}.")
    operator = Function(
        user_function(function, example, *args, is_precise=True),
        args,
        row_norms,
        sides,
        result.size,
        dtype,
    )
    if is_complex(result.dtype) and not is_complex(dtype):
        example = example.update(dtype=like(np.complex64, dtype))
        operator = operator.replace(element=example.dtype, by_parts=True)
        whole = operator.replace(
            function=user_function(function, example, *args, is_precise=True), by_parts=False
        )
        operator = whole if _takes_complex(whole) else operator
    checks.require(
        ~_is_nonlinear(operator),
        "function must be linear in x; move any offset into the thresholds.",
    )
    return operator


def _takes_complex(operator: Function) -> bool:
    """Whether one call can serve both parts of a complex ``x``."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return as_python(_is_nonlinear(operator)) is False
    except (TypeError, ValueError, Warning):
        return False


@jit_on_any_mesh(keep=64)
def _is_nonlinear(operator: Function) -> Array:
    a, b = jax.random.normal(own_key(), (2, operator.shape[1]), operator.dtype)
    weight = -2 + 1j if is_complex(operator.dtype) else -2
    expected = operator.matvec(a) + weight * operator.matvec(b)
    return norm(operator.matvec(a + weight * b) - expected) > 0.05 * norm(expected)
