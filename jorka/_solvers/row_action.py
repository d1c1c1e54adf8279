"""What the single-row solvers share."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorka._core.numerics import dot, reciprocal
from jorka._solvers.protocol import SplitSolver, State, check_system
from jorka._solvers.relaxation import Schedule, value_at
from jorka._systems.system import System, bounds_at, constraint_count, shortfall, take

_LANES = 4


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


def look_up(system: System, sequence: Array, row: Array) -> Constraints:
    lower, upper = bounds_at(system, sequence * system.A.shape[0] + row)
    return Constraints(sequence, row, lower, upper, reciprocal(take(system.row_norms, row)))


def residual_of(state: State, constraint: Constraints) -> Array:
    value = _inner(state.system.A.row(constraint.row), state.iterate)
    return shortfall(value, constraint.lower, constraint.upper)


def _inner(row: Array, x: Array) -> Array:
    """``row @ x`` as four running sums, which XLA's CPU backend makes one kernel and not three."""
    whole = len(x) // _LANES * _LANES
    if len(x) <= 32:
        return dot(row, x)
    lanes = (row[:whole].reshape(-1, _LANES) * x[:whole].reshape(-1, _LANES)).sum(0)
    return functools.reduce(jnp.add, [*lanes, *(row[whole:] * x[whole:])])


def project(
    state: State, constraint: Constraints, residual: Array, relaxation: Array
) -> tuple[State, RowInfo]:
    """``x += relaxation * residual * a / |a|^2``, without squaring the norm."""
    distance = relaxation * residual * constraint.inverse_norm
    normal = state.system.A.row(constraint.row) * constraint.inverse_norm
    moved = state.replace(iterate=state.iterate + distance * normal)
    return moved, RowInfo(constraint.sequence, constraint.row, residual)


class RowSolver(SplitSolver):
    """A solver that reads rows of ``A`` and takes a relaxation."""

    relaxation: Schedule

    def init(self, system: System, key: Array, x0: Any = None) -> State:
        n, d = check_system(system).A.shape
        if not system.A.has_rows:
            raise ValueError(
                f"solver needs exact row norms, which this {n} x {d} operator A cannot give; use "
                "conjugate_cimmino() or recover(), or pass row_norms= to operators.from_function."
            )
        if constraint_count(system) > jnp.iinfo(jnp.int32).max:
            raise ValueError("system has over 2**31 constraints; pass system.tighten().")
        return super().init(system, key, x0)

    def _rows_per_step(self, system: System) -> int:
        return 1

    def _relaxation_at(self, state: State, count: Array) -> Array:
        return value_at(self.relaxation, count, state.iterate.dtype)


def steps_per_check(system: System, rows_per_step: int) -> int:
    """Enough steps to read as many rows as a test of all of them does, within limits."""
    return min(max(system.A.shape[0], 256), 4096) // min(rows_per_step, 32)
