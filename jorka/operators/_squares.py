"""The squared entries of a real operator, which carry variances through it."""

from jax import Array

from jorka._jax.host import xp
from jorka._jax.pytree import PyTree
from jorka._jax.types import Scalar
from jorka._numerics.arithmetic import reciprocal, totals
from jorka.operators._base import Operator
from jorka.operators._product import Adjoint, WithColumn


class Squares(PyTree):
    # One over the number of entries in each row; 0 if they are many.
    inverse_counts: Scalar

    @property
    def is_exact(self) -> bool:
        raise NotImplementedError

    def of_rows(self, variances: Array) -> Array:
        raise NotImplementedError

    def of_columns(self, weights: Array) -> Array:
        raise NotImplementedError


class _Known(Squares):
    squared: Operator

    @property
    def is_exact(self) -> bool:
        return True

    def of_rows(self, variances: Array) -> Array:
        return self.squared.matvec(variances)

    def of_columns(self, weights: Array) -> Array:
        return self.squared.rmatvec(weights)


class _Even(Squares):
    """As if every row had its weight spread over the columns in the same shares."""

    rows: Array
    shares: Array

    @property
    def is_exact(self) -> bool:
        return False

    def of_rows(self, variances: Array) -> Array:
        return self.rows * totals(self.shares * variances)[0]

    def of_columns(self, weights: Array) -> Array:
        return self.shares * totals(self.rows * weights)[0]


class _WithColumn(Squares):
    inner: Squares
    square: Array

    @property
    def is_exact(self) -> bool:
        return self.inner.is_exact

    def of_rows(self, variances: Array) -> Array:
        return self.inner.of_rows(variances[:-1]) + self.square * variances[-1]

    def of_columns(self, weights: Array) -> Array:
        return xp.append(self.inner.of_columns(weights), totals(self.square * weights)[0])


def squares_of(A: Operator, gain: Scalar = 1.0, row_squares: Array | None = None) -> Squares:
    """Those of ``gain * A``."""
    if isinstance(A, WithColumn):
        square = xp.square(A.entry * gain)
        inner = squares_of(A.inner, gain, None if row_squares is None else row_squares - square)
        return _WithColumn(inner.inverse_counts, inner, square)
    if (known := A._squared(gain)) is not None:
        return _Known(known[1], known[0])
    rows = xp.square(gain * A.row_norms()) if row_squares is None else row_squares
    columns = xp.ones(A.shape[1], A.dtype)
    if not A.is_unitary:
        columns = xp.square(gain * Adjoint(A).row_norms())
    return _Even(0.0, rows, columns * reciprocal(totals(columns)[0]))
