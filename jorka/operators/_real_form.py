"""Complex measurements as real ones: I rows, then Q rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._jax.pytree import static
from jorka._jax.types import Count
from jorka._numerics.arithmetic import is_complex, join_parts, real_dtype, split_parts
from jorka.operators._base import Operator, Window, exact_norms_affordable, norms_row_by_row
from jorka.operators._dense import Dense
from jorka.operators._real_part import RealPart
from jorka.operators._transforms import Transform, identity


class RealForm(Operator):
    inner: Operator
    complex_signal: bool = static()
    channels: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        n, d = self.inner.shape
        return self.channels * n, 2 * d if self.complex_signal else d

    @property
    def dtype(self) -> np.dtype:
        return real_dtype(self.inner.dtype)

    @property
    def has_rows(self) -> bool:
        return self.inner.has_rows if self.complex_signal else exact_norms_affordable(self)

    @property
    def is_unitary(self) -> bool:
        return self.inner.is_unitary and self.complex_signal and self.channels == 2

    def matvec(self, x: Array) -> Array:
        values = split_parts(self.inner @ (join_parts(x) if self.complex_signal else x))
        return values[: self.shape[0]]

    def rmatvec(self, y: Array) -> Array:
        y = jnp.pad(y, (0, 2 * self.inner.shape[0] - len(y)))
        if is_complex(self.inner.dtype):
            parts = split_parts(self.inner.rmatvec(join_parts(y)))
        else:
            parts = jnp.concatenate([self.inner.rmatvec(part) for part in jnp.split(y, 2)])
        return parts[: self.shape[1]]

    def row(self, index: Array) -> Array:
        n = self.inner.shape[0]
        both = _real_rows(self.inner.row(index % n)[None], self.complex_signal)
        return both[index // n]

    def row_norms(self) -> Array:
        if self.complex_signal:
            return jnp.tile(self.inner.row_norms(), self.channels)
        return norms_row_by_row(self) if self.has_rows else super().row_norms()

    @property
    def _widths(self) -> tuple[int, int] | None:
        widths = self.inner._widths if self.complex_signal else None
        return widths and (2 * widths[0], 2 * widths[1])

    def _row_lengths(self, rows: Array) -> Array:
        return 2 * self.inner._row_lengths(rows % self.inner.shape[0])

    def _window(self, row: Array, offset: Count, width: int) -> Window:
        n, d = self.inner.shape
        columns, values = self.inner._window(row % n, offset // 2, width // 2)
        both = _real_rows(values[None], True)
        return Window(jnp.concatenate([columns, columns + d]), both[row // n])


def _real_rows(rows: Array, complex_signal: bool) -> Array:
    if complex_signal:
        return xp.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
    return xp.concatenate([rows.real, rows.imag])


def real_form(operator: Operator, complex_signal: bool) -> Operator:
    """The real operator from ``x``, or its real then imaginary parts, to I then any Q."""
    channels = 1 if isinstance(operator, RealPart) else 2
    operator = operator.inner if isinstance(operator, RealPart) else operator
    if isinstance(operator, Dense):
        return Dense(_real_rows(operator.matrix, complex_signal)[: channels * operator.shape[0]])
    if (
        isinstance(operator, Transform)
        and operator.kind == "identity"
        and complex_signal
        and channels == 2
    ):
        return identity(2 * operator.shape[0], dtype=real_dtype(operator.dtype))
    return RealForm(operator, complex_signal, channels)
