"""Reading and adding rows at the cost of their own entries.

A row is read through a *window* of a fixed number of entries. What a long row has beyond that is
its *tail*, which a loop takes in further windows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorka._jax.control import any_trial, while_loop
from jorka._jax.host import as_python
from jorka._jax.implicit import differentiated_as
from jorka._jax.indexing import add_at, set_within, take
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import dot
from jorka.operators._base import Operator, Window

# Reading this many entries takes about as long as a turn of the loop does.
_TAIL_WIDTH = 128


class Limits(PyTree):
    """Bounds on the entries of ``x``: one for all, or one each."""

    lower: Array
    upper: Array
    # Whether every bound is known to be 0 or infinite, so that the size of x does not matter.
    is_cone: bool = static()

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Limits":
        ends = jnp.append(lower, upper)
        return cls(lower, upper, as_python(((ends == 0) | jnp.isinf(ends)).all()) is True)

    def clip(self, values: Array, places: Array | None = None) -> Array:
        def at_places(end: Array) -> Array:
            return end[0] if len(end) == 1 else end if places is None else take(end, places)

        return jnp.clip(
            values, *(at_places(end).astype(values.dtype) for end in (self.lower, self.upper))
        )


def first_window(A: Operator, row: Array) -> Window | None:
    """None if ``A`` has no short rows."""
    return None if A._widths is None else A._window(row, 0, A._widths[0])


def row_product(A: Operator, row: Array, window: Window, x: Array) -> Array:
    return _with_tails(A, row[None], _product(window, x)[None], x)[0]


def row_products(A: Operator, rows: Array, x: Array) -> Array:
    """``A[rows] @ x``, for any operator."""
    if A._widths is None:
        return dot(A.rows(rows), x)
    return _with_tails(A, rows, jax.vmap(lambda row: _product(first_window(A, row), x))(rows), x)


def plus_row(
    A: Operator,
    row: Array,
    window: Window,
    x: Array,
    gains: tuple[Array, Array],
    box: Limits | None,
) -> Array:
    """``x`` plus the row times both ``gains``, with the entries that change kept in the box.

    The gains stay apart, since their product may leave the float's range.
    """
    x = _plus(window, x, gains, box)
    if not _has_tails(A):
        return x

    def looped(given: Any) -> Array:
        A, row, x, gains, box = given
        return _over_tails(A, row[None], lambda x, _, window: _plus(window, x, gains, box), x)

    def at_once(given: Any) -> Array:
        A, row, x, gains, box = given
        usual, widest = A._widths
        return _plus(A._window(row, usual, widest - usual), x, gains, box)

    return differentiated_as(looped, at_once)((A, row, x, gains, box))


def _product(window: Any, x: Array) -> Array:
    return (window.values * take(x, window.columns)).sum()


def _plus(window: Window, x: Array, gains: tuple[Array, Array], box: Limits | None) -> Array:
    columns, changes = window.columns, gains[0] * (window.values * gains[1])
    if box is None:
        return add_at(x, columns, changes)
    # A spare place may share its column with an entry, and must not overwrite it.
    written = jnp.where(window.values == 0, len(x), columns)
    return set_within(x, written, box.clip(take(x, columns) + changes, columns))


def _has_tails(A: Any) -> bool:
    return A._widths[0] < A._widths[1]


def _with_tails(A: Operator, rows: Array, products: Array, x: Array) -> Array:
    if not _has_tails(A):
        return products

    def looped(given: Any) -> Array:
        A, rows, products, x = given
        return _over_tails(
            A, rows, lambda sums, i, window: add_at(sums, i, _product(window, x)), products
        )

    def by_whole_product(given: Any) -> Array:
        A, rows, _, x = given
        return take(A.matvec(x), rows)

    # A loop of unknown length cannot be run backwards.
    return differentiated_as(looped, by_whole_product)((A, rows, products, x))


def _over_tails(
    A: Any, rows: Array, visit: Callable[[Array, Array, Window], Array], start: Array
) -> Array:
    """Fold ``visit(so far, which of rows, window)`` over the tails. Spare windows are empty."""
    usual, widest = A._widths
    width = min(max(usual, _TAIL_WIDTH), widest - usual)
    counts = jnp.maximum(A._row_lengths(rows) - usual + width - 1, 0) // width
    ends = jnp.cumsum(counts, dtype=jnp.int32) if len(rows) > 1 else counts

    def next_window(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, value = carry
        which = (ends[:-1] <= turn).sum(dtype=jnp.int32)
        offset = usual + width * (turn - take(ends - counts, which))
        return turn + 1, visit(value, which, A._window(take(rows, which), offset, width))

    return while_loop(
        lambda carry: any_trial(carry[0] < ends[-1]), next_window, (jnp.int32(0), start)
    )[1]
