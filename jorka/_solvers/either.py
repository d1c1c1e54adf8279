"""A choice between two solvers that waits for the system."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike
from jorka._solvers.protocol import Pace, SplitSolver, check_system
from jorka._systems.system import System


class Either(SplitSolver):
    """``special`` for the systems that it ``suits``, and ``general`` for the rest."""

    special: SplitSolver
    general: SplitSolver
    suits: Callable[[System], bool] = static()

    def _for(self, system: System) -> SplitSolver:
        return self.special if self.suits(system) else self.general

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> Any:
        return self._for(check_system(system)).init(system, key, x0)

    def draw(self, state: Any, key: Array, count: Array) -> Any:
        return self._for(state.system).draw(state, key, count)

    def update(self, state: Any, drawn: Any) -> tuple[Any, Any]:
        return self._for(state.system).update(state, drawn)

    def _updates(self, state: Any, draws: Any, first: Array, last: Array) -> Any:
        return self._for(state.system)._updates(state, draws, first, last)

    def _fits_kernel(self, system: System) -> bool:
        return self._for(system)._fits_kernel(system)

    def _settle(self, state: Any, steps: Array | int) -> Any:
        return self._for(state.system)._settle(state, steps)

    def _move(self, state: Any, x: Array) -> Any:
        return self._for(state.system)._move(state, x)

    def _approach(self, state: Any, x: Array) -> Any:
        return self._for(state.system)._approach(state, x)

    def _pace(self, system: System) -> Pace:
        return self._for(system)._pace(system)
