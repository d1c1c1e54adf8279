"""Operators made of other operators."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jorka._jax.host import xp
from jorka._jax.types import MatrixLike
from jorka._numerics.arithmetic import is_complex, real_dtype
from jorka.operators._base import Operator, exact_norms_affordable, norms_row_by_row
from jorka.operators._convert import as_operator
from jorka.operators._real_part import RealPart


def _apply(product: Callable[[Array], Array], dtype: DTypeLike, x: Array) -> Array:
    if is_complex(x.dtype) and not is_complex(dtype):
        return lax.complex(product(x.real.astype(dtype)), product(x.imag.astype(dtype)))
    return product(x.astype(dtype))


class Product(Operator):
    outer: Operator
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.inner.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.outer.dtype, self.inner.dtype)

    @property
    def has_rows(self) -> bool:
        return self.outer.has_rows if self.inner.is_unitary else self._can_visit_rows

    @property
    def is_unitary(self) -> bool:
        return self.outer.is_unitary and self.inner.is_unitary

    @property
    def _takes_real(self) -> bool:
        return self.inner._takes_real or (
            self.outer._takes_real and not is_complex(self.inner.dtype)
        )

    @property
    def _can_visit_rows(self) -> bool:
        cheap_rows = self.outer.has_rows and self.shape[0] * self.shape[1] <= 2**30
        return exact_norms_affordable(self) or (cheap_rows and self.shape[1] <= 2**12)

    def matvec(self, x: Array) -> Array:
        x = _apply(self.inner.matvec, self.inner.dtype, x)
        return _apply(self.outer.matvec, self.outer.dtype, x).astype(self.dtype)

    def rmatvec(self, y: Array) -> Array:
        y = _apply(self.outer.rmatvec, self.outer.dtype, y)
        return _apply(self.inner.rmatvec, self.inner.dtype, y).astype(self.dtype)

    def row(self, index: Array) -> Array:
        row = _apply(self.inner.rmatvec, self.inner.dtype, self.outer.row(index).conj())
        return row.conj().astype(self.dtype)

    def row_norms(self) -> Array:
        if self.inner.is_unitary:
            return self.outer.row_norms().astype(real_dtype(self.dtype))
        return norms_row_by_row(self) if self.has_rows else super().row_norms()


class Stack(Operator):
    blocks: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(block.shape[0] for block in self.blocks), self.blocks[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.blocks[0].dtype

    @property
    def has_rows(self) -> bool:
        return all(block.has_rows for block in self.blocks)

    @property
    def _takes_real(self) -> bool:
        return any(block._takes_real for block in self.blocks)

    def matvec(self, x: Array) -> Array:
        return jnp.concatenate([block.matvec(x) for block in self.blocks])

    def rmatvec(self, y: Array) -> Array:
        parts = jnp.split(y, np.cumsum([block.shape[0] for block in self.blocks[:-1]]))
        images = [block.rmatvec(part) for block, part in zip(self.blocks, parts, strict=True)]
        return jax.tree.reduce(jnp.add, images)

    def row_norms(self) -> Array:
        return jnp.concatenate([block.row_norms() for block in self.blocks])


class Adjoint(Operator):
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[1], self.inner.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    def matvec(self, x: Array) -> Array:
        return self.inner.rmatvec(x)


class WithColumn(Operator):
    """A real operator with one more column. ``entry`` is one for all rows, or one for each."""

    inner: Operator
    entry: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0], self.inner.shape[1] + 1

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def _works_in_numpy(self) -> bool:
        return True

    def matvec(self, x: Array) -> Array:
        return self.inner.matvec(x[:-1]) + self.entry * x[-1]

    def rmatvec(self, y: Array) -> Array:
        return xp.append(self.inner.rmatvec(y), (self.entry * y).sum())

    def to_dense(self) -> Array:
        return xp.column_stack([self.inner.to_dense(), xp.full(self.shape[0], self.entry)])


def compose(A: MatrixLike, basis: MatrixLike) -> Operator:
    """The product ``A @ basis``, never formed. Use it to solve for ``c`` in ``x = basis @ c``.

    Args:
        A: The ``(n, d)`` sensing matrix or operator.
        basis: A matrix or operator with as many rows as ``A`` has columns.

    Returns:
        An :class:`Operator`.

    >>> import jorka
    >>> jorka.operators.compose([[1.0, 1.0]], [[2.0, 0.0], [0.0, 3.0]]).to_dense()
    Array([[2., 3.]], dtype=float32)
    """
    outer, inner = as_operator(A), as_operator(basis)
    if outer.shape[1] != inner.shape[0]:
        raise ValueError(
            f"basis must have as many rows as A has columns ({outer.shape[1]}), "
            f"got shape {inner.shape}."
        )
    if isinstance(inner, RealPart):
        raise TypeError("basis cannot be a real part; take real_part of the whole product.")
    if isinstance(outer, RealPart):
        return RealPart(Product(outer.inner, inner))
    return Product(outer, inner)


def stack(blocks: Sequence[MatrixLike]) -> Operator:
    """Several operators that measure one signal.

    Args:
        blocks: Matrices or operators of equal width and dtype.

    Returns:
        An :class:`Operator`, with the rows of each block in turn.

    >>> import jorka
    >>> jorka.operators.stack([[[1.0, 0.0]], [[0.0, 2.0]]]).shape
    (2, 2)
    """
    operators = tuple(map(as_operator, blocks))
    kinds = {(block.shape[1], block.dtype.name) for block in operators}
    if len(kinds) != 1:
        raise ValueError(
            f"blocks must be one or more operators of equal width and dtype, got {sorted(kinds)}."
        )
    inners = tuple(block.inner for block in operators if isinstance(block, RealPart))
    if 0 < len(inners) < len(operators):
        raise TypeError("blocks must all be real parts, or none of them.")
    return RealPart(Stack(inners)) if inners else Stack(operators)
