"""What a user builds a Kaczmarz variant from."""

from typing import Any

from jax import Array

from jorka._jax.pytree import PyTree
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import dot, reciprocal
from jorka._solvers.draws import Lottery
from jorka._solvers.protocol import Pace, SplitSolver, State
from jorka._solvers.row_action import check_rows, look_up, row_pace
from jorka._systems.system import System, shortfall


class Constraint(PyTree):
    """One constraint, ``lower <= a . x <= upper``, on a solver's real ``iterate``.

    Attributes:
        sequence: The threshold sequence that it comes from.
        row: The number of its row of ``A``.
        a: That row, as a dense vector.
        norm: The norm of ``a``.
        lower: Its lower bound, which may be ``-inf``.
        upper: Its upper bound, which may be ``inf``.
    """

    sequence: Array
    row: Array
    a: Array
    norm: Array
    lower: Array
    upper: Array

    def residual(self, x: Array) -> Array:
        """What must be added to ``a . x`` to bring it within the bounds; 0 if it is there."""
        return shortfall(dot(self.a, x), self.lower, self.upper)

    def move(self, x: Array) -> Array:
        """Kaczmarz's step from ``x``: ``residual * a / norm**2``."""
        inverse = reciprocal(self.norm)
        return self.residual(x) * inverse * (self.a * inverse)


class _DrawingState(State):
    lottery: Lottery | None = None


class RowSolver(SplitSolver):
    """A Kaczmarz variant. Define ``update(state, constraint)``, which gives ``(state, info)``.

    Each step gets one :class:`Constraint`: with the same key, the one that :func:`rka` would draw.
    The state's ``memory`` is yours.

    >>> import jax, jorka
    >>> class HalfSteps(jorka.RowSolver):
    ...     def update(self, state, constraint):
    ...         x = state.iterate
    ...         return state.replace(iterate=x + constraint.move(x) / 2), None
    >>> jorka.solve(HalfSteps(), jorka.equations([[1.0]], 4.0), jax.random.key(0), max_steps=2).x
    Array([3.], dtype=float32)
    """

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        state = super().init(check_rows(system), key, x0)
        lottery = Lottery.of_constraints(system, system.row_norms)
        return _DrawingState(system, state.iterate, state.count, None, lottery)

    def draw(self, state: Any, key: Array, count: Array) -> Constraint:
        system = state.system
        sequence, row, lower, upper, *_ = look_up(
            system, *state.lottery.draw_constraint(system, key)
        )
        return Constraint(sequence, row, system.A.row(row), system.row_norms[row], lower, upper)

    def _pace(self, system: System) -> Pace:
        return row_pace(system)
