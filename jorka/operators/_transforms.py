"""Orthonormal transforms by FFT, and choices of their entries."""

import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import fft
from jax.typing import DTypeLike

from jorka._inputs import checks
from jorka._inputs.arrays import as_data
from jorka._jax.host import to_device, uses_numpy, xp
from jorka._jax.indexing import take
from jorka._jax.programs import numpy_or_jit
from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike, Count, Scalar
from jorka._numerics.arithmetic import like, real_dtype
from jorka.operators._base import Operator, Window
from jorka.operators._product import Product

_FORWARD_AND_INVERSE: dict[str, Any] = {
    "dct": (fft.dctn, fft.idctn),
    "inverse_dct": (fft.idctn, fft.dctn),
    "fourier": (jnp.fft.fftn, jnp.fft.ifftn),
    "identity": (lambda x, norm: x,) * 2,
}


class Transform(Operator):
    signs: Array | None
    kind: str = static()
    sides: tuple[int, ...] = static()
    element: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sides), math.prod(self.sides)

    @property
    def dtype(self) -> np.dtype:
        return self.element

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def is_unitary(self) -> bool:
        return True

    @property
    def _works_in_numpy(self) -> bool:
        return self.kind == "identity"

    def matvec(self, x: Array) -> Array:
        return self._apply(0, x if self.signs is None else x * self.signs)

    def rmatvec(self, y: Array) -> Array:
        x = self._apply(1, y)
        return x if self.signs is None else x * self.signs

    def row_norms(self) -> Array:
        return xp.ones(self.shape[0], real_dtype(self.dtype))

    def _squared(self, gain: Scalar) -> tuple[Operator, Any] | None:
        return (self, 1.0) if self.kind == "identity" else None

    @property
    def _widths(self) -> tuple[int, int] | None:
        return (1, 1) if self.kind == "identity" else None

    def _window(self, row: Array, offset: Count, width: int) -> Window:
        return Window(row[None], jnp.ones(1, self.dtype))

    def _apply(self, which: int, x: Array) -> Array:
        transform = _FORWARD_AND_INVERSE[self.kind][which]
        return transform(x.reshape(self.sides), norm="ortho").ravel().astype(self.dtype)


class Selection(Operator):
    indices: Array
    columns: int = static()
    element: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[-1], self.columns

    @property
    def dtype(self) -> np.dtype:
        return self.element

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def _works_in_numpy(self) -> bool:
        return True

    def matvec(self, x: Array) -> Array:
        return x[self.indices]

    def rmatvec(self, y: Array) -> Array:
        if uses_numpy():
            np.add.at(sums := np.zeros(self.columns, y.dtype), self.indices, y)
            return cast(Array, sums)
        return jax.ops.segment_sum(y, self.indices, self.columns)

    def row(self, index: Array) -> Array:
        return jax.nn.one_hot(self.indices[index], self.columns, dtype=self.dtype)

    def row_norms(self) -> Array:
        # NaN marks a traced index that is out of range, and becomes INVALID_INPUT.
        inside = (self.indices >= 0) & (self.indices < self.columns)
        return xp.where(inside, 1, np.nan).astype(real_dtype(self.dtype))

    def _squared(self, gain: Scalar) -> tuple[Operator, Any]:
        # Its rows have norm 1 already, and so the gain is 1.
        return self, 1.0

    @property
    def _widths(self) -> tuple[int, int]:
        return 1, 1

    def _window(self, row: Array, offset: Count, width: int) -> Window:
        column = jnp.clip(take(self.indices, row), 0, self.columns - 1)
        return Window(column[None], jnp.ones(1, self.dtype))


def identity(d: int, *, dtype: DTypeLike = float) -> Operator:
    """The paper's ``A = I``: the signal is sampled directly.

    Args:
        d: The signal's length.
        dtype: The float type.

    Returns:
        An :class:`Operator`.

    >>> import jorka
    >>> jorka.operators.identity(2) @ [3.0, 4.0]
    Array([3., 4.], dtype=float32)
    """
    return Transform(None, "identity", (checks.count("d", d),), like(dtype, dtype))


def dct_basis(shape: int | tuple[int, ...], *, dtype: DTypeLike = float) -> Operator:
    """The map from orthonormal DCT-II coefficients to a signal or image, for :func:`compose`.

    Args:
        shape: The signal's length, or an image's shape.
        dtype: The float type.

    Returns:
        An :class:`Operator` from coefficients to the flattened signal.

    >>> import jorka
    >>> (jorka.operators.dct_basis(4) @ [2.0, 0.0, 0.0, 0.0]).round(3)
    Array([1., 1., 1., 1.], dtype=float32)
    """
    return Transform(None, "inverse_dct", checks.sides(shape), real_dtype(dtype))


def subsampled_dct(
    shape: int | tuple[int, ...],
    rows: ArrayLike | None = None,
    *,
    sign_key: Array | None = None,
    dtype: DTypeLike = float,
) -> Operator:
    """Chosen rows of the orthonormal DCT-II, each of norm 1, applied by FFT.

    Args:
        shape: The signal's length, or an image's shape for the multidimensional transform.
        rows: Indices of the coefficients to measure, in C order; by default all.
        sign_key: A PRNG key for random signs on the signal, which spread its energy over all
            coefficients so that one dither range suits them. With ``jax_enable_x64`` JAX draws
            other signs from the same key, so recover under the setting that took the bits.
        dtype: The float type.

    Returns:
        An :class:`Operator` on the flattened signal.

    >>> import jorka, numpy as np
    >>> (jorka.operators.subsampled_dct(4, [0, 1]) @ np.ones(4)).round(3) + 0.0
    Array([2., 0.], dtype=float32)
    """
    return _subsampled("dct", shape, rows, sign_key, real_dtype(dtype))


def subsampled_fourier(
    shape: int | tuple[int, ...],
    rows: ArrayLike | None = None,
    *,
    sign_key: Array | None = None,
    dtype: DTypeLike = float,
) -> Operator:
    """Chosen rows of the unitary Fourier transform, applied by FFT.

    Args:
        shape: The signal's length, or an image's shape.
        rows: Indices of the coefficients to measure, in C order; by default all.
        sign_key: A PRNG key for random signs on the signal, as in :func:`subsampled_dct`.
        dtype: A float type, which sets the precision.

    Returns:
        A complex :class:`Operator` on the flattened signal.

    >>> import jorka, numpy as np
    >>> abs(jorka.operators.subsampled_fourier(4, [0, 1]) @ np.ones(4)).round(3)
    Array([2., 0.], dtype=float32)
    """
    return _subsampled("fourier", shape, rows, sign_key, like(np.complex64, dtype))


def entry_sampling(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike, *, dtype: DTypeLike = float
) -> Operator:
    """The entries ``X[rows, columns]`` of a matrix, for one-bit matrix completion.

    Args:
        shape: The matrix's rows and columns.
        rows: The row of each entry that is seen.
        columns: Its column.
        dtype: The float type.

    Returns:
        An :class:`Operator` on the matrix, flattened in C order.

    >>> import jax.numpy as jnp, jorka
    >>> jorka.operators.entry_sampling((2, 2), [0, 1], [1, 1]) @ jnp.arange(4.0)
    Array([1., 3.], dtype=float32)
    """
    height, width = checks.matrix_shape(shape)
    if height * width >= 2**31:
        raise ValueError(f"shape must have under 2**31 entries, got {shape}; split the matrix.")
    rows, columns = _indices("rows", rows, height), _indices("columns", columns, width)
    if rows.shape != columns.shape:
        raise ValueError(
            f"rows and columns must be of one length, got {len(rows)} and {len(columns)}."
        )
    places = to_device(_places(rows, columns, height, width))
    return Selection(places, height * width, like(dtype, dtype))


@numpy_or_jit(2, 3)
def _places(rows: Array, columns: Array, height: int, width: int) -> Array:
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    return xp.where(inside, rows * width + columns, -1)


def _subsampled(
    kind: str, shape: int | Sequence[int], rows: Any, key: Array | None, dtype: np.dtype
) -> Operator:
    sides = checks.sides(shape)
    d = math.prod(sides)
    signs = None
    if key is not None:
        signs = jax.random.rademacher(checks.prng_key(key), (d,), jnp.int8).astype(dtype)
    transform = Transform(signs, kind, sides, dtype)
    if rows is None:
        return transform
    return Product(Selection(to_device(_indices("rows", rows, d)), d, dtype), transform)


def _indices(name: str, indices: ArrayLike, limit: int) -> Array:
    indices = as_data(name, indices)
    if indices.ndim != 1 or indices.size == 0 or not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError(
            f"{name} must be a non-empty vector of integer indices, got {indices.dtype} of shape "
            f"{indices.shape}; for a mask, pass the result of nonzero()."
        )
    if indices.dtype.itemsize == 8:
        # Narrowing an index that is far out of range could bring it inside.
        indices = indices.astype(np.int64).clip(-1, limit)
    indices = indices.astype(jnp.int32)
    inside = ((indices >= 0) & (indices < limit)).all()
    checks.require(inside, f"{name} must lie from 0 to {limit - 1}.")
    return indices
