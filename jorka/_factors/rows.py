"""The linear maps from the unknowns: to the rows that a factor is on, and to the signal."""

from typing import Any, Self

import numpy as np
from jax import Array

from jorka._jax import PyTree, static, xp
from jorka._jax.types import Scalar
from jorka._numerics import Whitening, count_kept, whitening
from jorka.operators import Operator
from jorka.operators._dense import Dense
from jorka.operators._squares import Squares, squares_of

# Other operators are made dense up to this many entries.
_DENSE_ENTRIES = 2**24


class Rows(PyTree):
    """``gain * A`` without a copy, and the squared norms of its rows."""

    A: Operator
    gain: Array
    squares: Array
    # The rows that take part, if some may not.
    kept: Array | None = None

    @classmethod
    def of(cls, A: Operator, gain: Scalar = 1.0, norms: Array | None = None) -> Self:
        gain = xp.asarray(gain, A.dtype)
        return cls(A, gain, xp.square(gain * (A.row_norms() if norms is None else norms)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @property
    def count(self) -> Any:
        """The rows that take part; it may be traced."""
        return count_kept(self.kept, self.squares)

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def matvec(self, x: Array) -> Array:
        return self.A.matvec(x) * self.gain

    def rmatvec(self, y: Array) -> Array:
        return self.A.rmatvec(y * self.gain)

    def to_dense(self) -> Array:
        return self.A.to_dense() * self.gain

    def dense_if_small(self) -> Self:
        is_small = self.shape[0] * self.shape[1] <= _DENSE_ENTRIES
        return self.replace(A=Dense(self.A.to_dense())) if is_small else self

    def whitening(self) -> Whitening:
        return whitening(self.to_dense(), float(np.finfo(self.dtype).eps))

    def squared(self) -> Squares:
        return squares_of(self.A, self.gain, self.squares)


class Coordinates(PyTree):
    """The first ``count`` unknowns are ``c``, with ``x = shift + basis @ c``; then any offset."""

    basis: Operator | None
    shift: Scalar
    count: int = static()

    def change(self, unknowns: Array) -> Array:
        """What ``unknowns`` add to ``x``."""
        c = unknowns[: self.count]
        return c if self.basis is None else self.basis.matvec(c)

    def offset(self, unknowns: Array) -> Array:
        return unknowns[self.count :].sum()

    def signal(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The moments of ``x``, if the unknowns were independent."""
        variance = variance[: self.count]
        if self.basis is not None:
            variance = squares_of(self.basis).of_rows(variance)
        return self.change(mean) + self.shift, variance
