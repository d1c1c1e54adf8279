"""What the solvers that read rows share."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.backend import in_place_if, is_cpu
from jorka._jax.indexing import take
from jorka._jax.kernel import has_one_kernel, in_one_kernel, one_kernel
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import dot, reciprocal, unit
from jorka._solvers.protocol import Pace, SplitSolver, State, check_system
from jorka._solvers.relaxation import Schedule, value_at
from jorka._systems.system import System, bounds_at, constraint_count, shortfall
from jorka.operators._base import Window
from jorka.operators._dense import Dense
from jorka.operators._short_rows import Limits, first_window, plus_row, row_product

# The entries that a step may read. Over a megabyte, several threads are quicker than one kernel.
_LIGHT_STEP = 2**18
# A sum is folded to each of these lengths in turn, by adding at most 32 slices.
_WIDTHS = 2**15, 2**10, 32


class RowInfo(NamedTuple):
    """The constraint that a step chose, and how far ``A x`` fell short of it (signed)."""

    sequence: Array
    row: Array
    residual: Array


class Constraints(NamedTuple):
    """Drawn constraints, with all that can be looked up before the iterate is known."""

    sequence: Array
    row: Array
    lower: Array
    upper: Array
    inverse_norm: Array
    # The entries of a single short row.
    window: Window | None = None


def look_up(system: System, sequence: Array, row: Array) -> Constraints:
    lower, upper = bounds_at(system, sequence * system.A.shape[0] + row)
    found = Constraints(sequence, row, lower, upper, reciprocal(take(system.row_norms, row)))
    return found if row.ndim else with_window(system, found)


def with_window(system: System, constraint: Constraints) -> Constraints:
    return constraint._replace(window=first_window(system.A, constraint.row))


def residual_of(state: State, constraint: Constraints) -> Array:
    A, row, window = state.system.A, constraint.row, constraint.window
    x = state.iterate
    value = inner(A.row(row), x) if window is None else row_product(A, row, window, x)
    return shortfall(value, constraint.lower, constraint.upper)


def inner(row: Array, x: Array) -> Array:
    """``row @ x``, with slices added up first. XLA's CPU backend would add one term at a time."""
    return _folded_sum(row * x) if is_cpu() else dot(row, x)


def _folded_sum(terms: Array) -> Array:
    if len(terms) <= _WIDTHS[-1]:
        return terms.sum()
    width = next(width for width in _WIDTHS if width < len(terms))
    whole = len(terms) // width * width
    folded = functools.reduce(jnp.add, jnp.split(terms[:whole], whole // width))
    return _folded_sum(folded) + _folded_sum(terms[whole:])


def check_rows(system: System) -> System:
    n, d = check_system(system).A.shape
    if not system.A.has_rows:
        raise ValueError(
            f"solver needs exact row norms, which this {n} x {d} operator A cannot give; use "
            "conjugate_cimmino() or recover(), or pass row_norms= to operators.from_function."
        )
    if constraint_count(system) > jnp.iinfo(jnp.int32).max:
        raise ValueError("system has over 2**31 constraints; pass system.tighten().")
    return system


def suits_kernel(system: System, rows_read: int) -> bool:
    """Whether steps that read so many rows can, and should, be compiled as one kernel."""
    is_light = isinstance(system.A, Dense) and rows_read * system.A.shape[1] <= _LIGHT_STEP
    return is_light and has_one_kernel()


def row_pace(system: System, rows_read: int = 1) -> Pace:
    """Enough steps to read as many rows as a test of all of them does, or a fair share."""
    n = system.A.shape[0]
    return Pace(1, max(min(max(n, 256), 4096), n // 4) // min(rows_read, 32))


class RelaxedSolver(SplitSolver):
    """A solver that reads rows of ``A`` and takes a relaxation."""

    relaxation: Schedule

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        return super().init(check_rows(system), key, x0)

    def _relaxation_at(self, state: State, count: Array) -> Array:
        return value_at(self.relaxation, count, state.iterate.dtype)

    def _updates(self, state: State, draws: Any, first: Array, last: Array) -> State:
        if not self._fits_kernel(state.system):
            return super()._updates(state, draws, first, last)
        # The draws hold the relaxation's values and all that the memory is for.
        given = self.replace(relaxation=None), state.replace(memory=None), draws, first, last
        return state.replace(iterate=one_kernel(_iterate_after, given))


def _iterate_after(given: Any) -> Array:
    return SplitSolver._updates(*given).iterate


class SingleRow(RelaxedSolver):
    """A solver that moves along one row. On short rows a step touches only their own entries."""

    # Only for short rows: what ``projected`` would clip all of x to after each step.
    box: Limits | None

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        state = super().init(system, key, x0)
        if self.box and not {len(self.box.lower), len(self.box.upper)} <= {1, system.unknowns}:
            raise ValueError(
                f"lower and upper must be scalars or bound each of {system.unknowns} real entries."
            )
        return state if self.box is None else self._move(state, state.x)

    def project(
        self, state: State, constraint: Constraints, residual: Array, relaxation: Array
    ) -> tuple[State, RowInfo]:
        """``x += relaxation * residual * a / |a|^2``, without squaring the norm."""
        A, row, x, inverse = state.system.A, constraint.row, state.iterate, constraint.inverse_norm
        distance = relaxation * residual * inverse
        info = RowInfo(constraint.sequence, row, residual)
        if constraint.window is None:

            def moved() -> Array:
                return x + distance * (A.row(row) * inverse)

            # Only within a kernel does a branch cost less than the move that it skips.
            x = lax.cond(distance != 0, moved, lambda: x) if in_one_kernel() else moved()
            return state.replace(iterate=x), info
        box, gains, whole = self.box, (distance, inverse), state.system.ditherless
        if box is None or box.is_cone or whole is None:
            return state.replace(iterate=plus_row(A, row, constraint.window, x, gains, box)), info
        # Any other box holds for the direction, of which every entry moves.
        lower, upper = jnp.where(whole, -jnp.inf, box.lower), jnp.where(whole, jnp.inf, box.upper)
        x = plus_row(A, row, constraint.window, x, gains, box.replace(lower=lower, upper=upper))
        return state.replace(iterate=in_place_if(whole, _direction_in, x, box)), info

    def _move(self, state: State, x: Array) -> State:
        return super()._move(state, x if self.box is None else self.box.clip(x))

    def _settle(self, state: State, steps: Array | int) -> State:
        system, count = state.system, state.count + steps
        if system.A._widths is None or system.ditherless is None:
            return super()._settle(state, steps)
        # A step shrinks the iterate by about 1 / d, and no step depends on its size.
        due = system.ditherless & (count % len(state.iterate) < steps)
        return state.replace(
            iterate=in_place_if(due, _direction_in, state.iterate, None), count=count
        )

    def _fits_kernel(self, system: System) -> bool:
        return suits_kernel(system, self._rows_read(system))

    def _pace(self, system: System) -> Pace:
        return row_pace(system, self._rows_read(system))

    def _rows_read(self, system: System) -> int:
        return 1


def _direction_in(x: Array, box: Limits | None) -> Array:
    return unit(x) if box is None else unit(box.clip(unit(x)))
