"""The randomized Kaczmarz algorithm."""

from typing import Any

from jax import Array

from jorka._jax.display import prints_as_call
from jorka._jax.types import ArrayLike
from jorka._solvers.draws import Lottery
from jorka._solvers.protocol import Solver, State
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.row_action import RowInfo, SingleRow, look_up, residual_of
from jorka._systems.system import System


@prints_as_call
def rka(*, relaxation: Schedule = 1.0) -> Solver:
    """Randomized Kaczmarz, the paper's equation 13: project on one random constraint.

    A row ``a`` is drawn by its squared norm. With ``r`` what ``a . x`` lacks to be within the
    constraint's bounds::

        x += relaxation * r * a / |a|^2

    Args:
        relaxation: Scales each move. A number between 0 and 2, or a function of the step count,
            such as an optax schedule.

    Returns:
        A :class:`Solver`. A step's info has ``sequence``, ``row`` and ``residual``.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> jorka.solve(jorka.rka(), system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    return RKA(as_relaxation(relaxation), None)


class RKA(SingleRow):
    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        state = super().init(system, key, x0)
        return state.replace(memory=Lottery.of_constraints(system, system.row_norms))

    def draw(self, state: State, key: Array, count: Array) -> Any:
        chosen = state.memory.draw_constraint(state.system, key)
        return look_up(state.system, *chosen), self._relaxation_at(state, count)

    def update(self, state: State, drawn: Any) -> tuple[State, RowInfo]:
        constraint, relaxation = drawn
        return self.project(state, constraint, residual_of(state, constraint), relaxation)
