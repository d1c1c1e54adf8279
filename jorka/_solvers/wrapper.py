"""What solvers that wrap another solver share."""

from typing import Any

from jax import Array

from jorka._jax.pytree import PyTree
from jorka._solvers.protocol import Pace, SplitSolver
from jorka._systems.system import System


class WrapperState(PyTree):
    inner: Any
    count: Array


class Wrapper(SplitSolver):
    """Hands every part of a step to the solver inside."""

    solver: SplitSolver

    def draw(self, state: Any, key: Array, count: Array) -> Any:
        return self.solver.draw(state.inner, key, count)

    def update(self, state: Any, drawn: Any) -> tuple[Any, Any]:
        inner, info = self.solver.update(state.inner, drawn)
        return state.replace(inner=inner), info

    def _settle(self, state: Any, steps: Array | int) -> Any:
        inner = self.solver._settle(state.inner, steps)
        return state.replace(inner=inner, count=state.count + steps)

    def _fits_kernel(self, system: System) -> bool:
        # A step on a block of rows is a kernel by itself, whatever comes between the steps.
        is_block = self.solver._pace(system.replace(_kept=None)).rows > 1
        return is_block and self.solver._fits_kernel(system)

    def _pace(self, system: System) -> Pace:
        return self.solver._pace(system)
