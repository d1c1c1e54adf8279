"""What solvers that wrap another solver share."""

from typing import Any

from jax import Array

from jorka._core.pytree import PyTree
from jorka._solvers.protocol import Solver, SplitSolver
from jorka._systems.system import System


class WrapperState(PyTree):
    inner: Any
    count: Array


class Wrapper(SplitSolver):
    """Hands every part of a step to the solver inside."""

    solver: Solver

    def _draw(self, state: Any, key: Array, count: Array) -> Any:
        return self.solver._draw(state.inner, key, count)

    def _update(self, state: Any, draw: Any) -> tuple[Any, Any]:
        inner, info = self.solver._update(state.inner, draw)
        return state.replace(inner=inner), info

    def _settle(self, state: Any, steps: int) -> Any:
        inner = self.solver._settle(state.inner, steps)
        return state.replace(inner=inner, count=state.count + steps)

    def _is_valid(self) -> Any:
        return super()._is_valid() & self.solver._is_valid()

    def _rows_per_step(self, system: System) -> int:
        return self.solver._rows_per_step(system)

    def _steps_per_check(self, system: System) -> int:
        return self.solver._steps_per_check(system)
