"""Randomized extended Kaczmarz."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.indexing import take
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import only
from jorka._solvers.protocol import Solver, State
from jorka._solvers.rka import RKA
from jorka._solvers.row_action import RowInfo
from jorka._systems.system import System
from jorka.operators._transposed import transposed


@prints_as_call
def extended_kaczmarz() -> Solver:
    """Find the least-squares point of equations ``A x = b`` that may be inconsistent.

    A second iterate ``z`` starts at ``b``, and tends to the part of it that no ``x`` explains::

        z -= (c . z) c / |c|^2                 for a column c, drawn by its squared norm
        x += (b_i - z_i - a . x) a / |a|^2     for a row a, drawn likewise

    Inconsistent equations never meet ``tol``, so expect to use all of ``max_steps``. This solver is
    not in the paper. It is from Zouzias and Freris, "Randomized Extended Kaczmarz for Solving Least
    Squares".

    Returns:
        A :class:`Solver`. A step's info is that of :func:`rka`, for the row.

    >>> import jax, jorka
    >>> system = jorka.equations([[1.0], [1.0]], [0.0, 2.0])
    >>> jorka.solve(jorka.extended_kaczmarz(), system, jax.random.key(0), max_steps=8).x.round(3)
    Array([1.], dtype=float32)
    """
    return Extended(1.0, None)


_ON_COLUMNS = RKA(1.0, None)


class Extended(RKA):
    """Its memory is that of RKA, and RKA's state on ``A' z = 0``."""

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        state = super().init(system, key, x0)
        targets = only(system._kept, system.lower)
        is_equations = (targets == only(system._kept, system.upper)).all()
        checks.require(
            is_equations,
            "system must be equations for extended_kaczmarz(); use conjugate_cimmino().",
        )
        system, A = system.replace(valid=system.valid & is_equations), transposed(system.A)
        zeros = jnp.zeros(A.shape[0], A.dtype)
        columns = _ON_COLUMNS.init(
            System(A, zeros, zeros, A.row_norms(), None, system.valid, None), key
        )
        return state.replace(system=system, memory=(state.memory, columns.replace(iterate=targets)))

    def _fits_kernel(self, system: System) -> bool:
        return False

    def draw(self, state: State, key: Array, count: Array) -> Any:
        tickets, columns = state.memory
        row = super().draw(state.replace(memory=tickets), key, count)
        return row, _ON_COLUMNS.draw(columns, jax.random.fold_in(key, 1), count)

    def update(self, state: State, drawn: Any) -> tuple[State, RowInfo]:
        ((constraint, relaxation), column), (tickets, columns) = drawn, state.memory
        columns, _ = _ON_COLUMNS.update(columns, column)
        explained = constraint.lower - take(columns.iterate, constraint.row)
        constraint = constraint._replace(lower=explained, upper=explained)
        return super().update(state.replace(memory=(tickets, columns)), (constraint, relaxation))
