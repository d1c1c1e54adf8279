"""A matrix held in full."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

from jorka._jax.control import run_if
from jorka._jax.host import constant, xp
from jorka._jax.types import MatrixLike, Scalar
from jorka._numerics.arithmetic import dot, peaks, reciprocal, root, row_squares, scale_for_squaring
from jorka.operators._base import Operator


class Dense(Operator):
    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def _works_in_numpy(self) -> bool:
        return True

    def matvec(self, x: Array) -> Array:
        return dot(self.matrix, x)

    def rmatvec(self, y: Array) -> Array:
        return dot(y.conj(), self.matrix).conj()

    def row(self, index: Array) -> Array:
        return lax.dynamic_index_in_dim(
            self.matrix, index, keepdims=False, allow_negative_indices=False
        )

    def row_norms(self) -> Array:
        squares = row_squares(self.matrix)
        scales = constant(scale_for_squaring(squares))

        def rescaled() -> Array:
            # Without the clip, XLA squares a closed-over matrix and the scales apart.
            return root(row_squares(xp.maximum(abs(self.matrix) * scales[:, None], 0))) / scales

        # One pass is enough unless a square left the float's range.
        return run_if(peaks(xp.abs(scales - 1))[0] > 0, rescaled, root(squares))

    def to_dense(self) -> Array:
        return self.matrix

    def _squared(self, gain: Scalar) -> tuple[Operator, Any]:
        counts = (self.matrix != 0).sum(1, self.dtype)
        return Dense(xp.square(gain * self.matrix)), reciprocal(counts)


def dense(matrix: MatrixLike, name: str, read: Callable[[str, Any], Any]) -> Dense:
    """An ``(n, d)`` matrix, or ``n`` sensing matrices as ``(n, n1, n2)``, in the given dtype."""
    matrix = read(name, matrix)
    if matrix.ndim not in (2, 3):
        raise ValueError(
            f"{name} must have shape (n, d) or (n, n1, n2), got {matrix.shape}; write one unknown "
            f"as {name}[:, None], and use jax.vmap for a batch."
        )
    if matrix.size == 0:
        raise ValueError(f"{name} is empty (shape {matrix.shape}); give it a row and a column.")
    return Dense(matrix if matrix.ndim == 2 else matrix.reshape(len(matrix), -1))
