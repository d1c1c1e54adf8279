"""Squared magnitudes as linear measurements of a matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._jax.types import MatrixLike
from jorka._numerics.arithmetic import dot, is_complex, row_squares
from jorka.operators._base import Operator, refuse_huge
from jorka.operators._convert import as_operator
from jorka.operators._real_part import RealPart


class Lifted(Operator):
    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1] ** 2

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def has_rows(self) -> bool:
        return True

    def matvec(self, x: Array) -> Array:
        A = self.matrix
        return (dot(A, x.reshape(A.shape[1], -1)) * A.conj()).sum(1)

    def rmatvec(self, y: Array) -> Array:
        return dot(self.matrix.conj().T, y[:, None] * self.matrix).ravel()

    def row(self, index: Array) -> Array:
        return jnp.outer(self.matrix[index], self.matrix[index].conj()).ravel()

    def row_norms(self) -> Array:
        return row_squares(self.matrix)


def lifted(A: MatrixLike) -> Operator:
    """``X -> diag(A X A^H)``, which makes ``abs(A x)**2`` linear in ``X = x x^H``.

    The values are real. For a complex ``A`` they are those of the Hermitian part of ``X``. The
    operator holds ``A``, and never its own ``(n, d * d)`` matrix.

    Args:
        A: The ``(n, d)`` sensing matrix or operator.

    Returns:
        An :class:`Operator` on ``X``, which is ``(d, d)`` and flattened in C order.

    >>> import jax.numpy as jnp, jorka
    >>> x = jnp.array([1.0, 2.0])
    >>> jorka.operators.lifted([[1.0, 1.0], [3.0, 0.0]]) @ jnp.outer(x, x).ravel()
    Array([9., 9.], dtype=float32)
    """
    operator = as_operator(A)
    if isinstance(operator, RealPart):
        raise TypeError("A cannot be a real part; pass np.hstack([A.real, -A.imag]).")
    d = operator.shape[1]
    refuse_huge("lifted(A)", (max(operator.shape), d), operator.dtype, "use phase_retrieval")
    whole = Lifted(operator.to_dense())
    return RealPart(whole) if is_complex(whole.dtype) else whole
