"""A complex operator of which only the I channel is sampled."""

from jax import Array

from jorka._jax.types import MatrixLike
from jorka._numerics.arithmetic import is_complex
from jorka.operators._base import Around, Operator
from jorka.operators._convert import as_operator


class RealPart(Around):
    """Linear over the reals only: its dtype is that of the signal, and its values are real."""

    def matvec(self, x: Array) -> Array:
        return self.inner.matvec(x).real

    def rmatvec(self, y: Array) -> Array:
        return self.inner.rmatvec(y.real.astype(self.dtype))

    def row(self, index: Array) -> Array:
        return self.inner.row(index)

    def row_norms(self) -> Array:
        return self.inner.row_norms()

    def to_dense(self) -> Array:
        raise TypeError(
            "real_part(A) is no complex matrix; use np.hstack([A.real, -A.imag]) on the real and "
            "imaginary parts of the signal."
        )


def real_part(A: MatrixLike) -> Operator:
    """``x -> (A @ x).real`` for a complex signal: a receiver that samples one channel.

    The signs are real and the estimate is complex, with amplitude and phase.

    Args:
        A: A complex matrix or operator.

    Returns:
        An :class:`Operator`.

    >>> import jorka
    >>> jorka.operators.real_part([[1j, 2]]) @ [1j, 1]
    Array([1.], dtype=float32)
    """
    operator = as_operator(A)
    return RealPart(operator) if has_two_channels(operator) else operator


def has_two_channels(A: Operator) -> bool:
    """Whether its values are complex."""
    return is_complex(A.dtype) and not isinstance(A, RealPart)
