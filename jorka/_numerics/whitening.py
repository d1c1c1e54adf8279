"""Coordinates in which the columns of a matrix are orthonormal."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.control import run_if
from jorka._jax.host import constant, uses_numpy, xp
from jorka._numerics.arithmetic import dot, norms, only, peaks, reciprocal, row_squares
from jorka._numerics.lapack import inverse_factor, right_singular

# Up to this variance inflation, a Gram matrix in float32 still has three digits.
_MILD = 1e4


class Whitening(NamedTuple):
    """``matrix @ basis`` has orthonormal columns, but for those that are not ``seen``.

    Those are the directions that the matrix measures no better than its rounding errors would.
    """

    basis: Array
    seen: Array

    def variances(self) -> Array:
        """Those of a least-squares fit, under noise of variance 1."""
        return row_squares(self.basis * self.seen[None].astype(self.basis.dtype))


def whitening(matrix: Array, rounding: float) -> Whitening:
    """``rounding`` is the relative error of the entries. The columns' units play no part."""
    matrix = matrix.astype(float) if uses_numpy() else matrix
    sizes = norms(matrix, 0)
    scales = reciprocal(xp.where(sizes > 0, sizes, peaks(sizes)[0]))
    matrix, d = matrix * scales[None], len(sizes)
    # The ridge keeps the factor, and its derivative, finite where it is not used.
    gram = dot(matrix.T, matrix) + 1e-3 / _MILD * xp.eye(d, dtype=matrix.dtype)
    found = Whitening(inverse_factor(gram).T, xp.ones(d, bool))

    def by_singular_values() -> Whitening:
        values, right = right_singular(constant(matrix))
        seen = values > 2 * rounding * values[0]
        # What rounding adds to an unseen direction would spread its doubt over every entry.
        right = xp.where(seen[:, None] | (right**2 > rounding), right, 0)
        return Whitening(right.T * reciprocal(xp.where(seen, values, 1))[None], seen)

    found = run_if(~(peaks(found.variances())[0] < _MILD), by_singular_values, found)
    return found._replace(basis=scales[:, None] * found.basis)


def centring(matrix: Array, kept: Array | None) -> tuple[Array, Array]:
    """``matrix @ change``, and that ``change``: a constant column takes up the others' levels.

    A level is the column's first entry. Subtracting that is exact, as subtracting a mean is not.
    """
    first, dtype = constant(matrix[0 if kept is None else kept.argmax()]), matrix.dtype
    spreads = abs(only(None if kept is None else kept[:, None], matrix - first[None])).max(0)
    is_constant = (spreads <= 2 * np.finfo(dtype).eps * abs(first)) & (first != 0)
    is_intercept = is_constant & (xp.arange(len(first)) == is_constant.argmax())
    levels = xp.where(is_intercept, 0, first)
    ones = xp.where(is_intercept[None], matrix / xp.where(is_intercept, first, 1)[None], 0).sum(1)
    centred = xp.where(
        (is_constant & ~is_intercept)[None], 0, matrix - ones[:, None] * levels[None]
    )
    weights = xp.where(is_intercept, reciprocal(first), 0)
    return centred, xp.eye(len(first), dtype=dtype) - weights[:, None] * levels[None]
