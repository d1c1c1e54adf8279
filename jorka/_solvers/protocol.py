"""What a solver is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorka._core import checks
from jorka._core.control import run_if, scan
from jorka._core.numerics import unit
from jorka._core.pytree import Compiled, PyTree
from jorka._core.sharding import methods_on_any_mesh, on_any_mesh
from jorka._systems.system import System, back_projection, on_sphere, to_iterate, to_signal


class State(PyTree):
    """Where a solver stands.

    Attributes:
        system: The problem, carried along so that ``step`` needs nothing else.
        iterate: The solver's real working vector.
        count: The steps taken.
        memory: Whatever else the solver keeps.
    """

    system: System
    iterate: Array
    count: Array
    memory: Any = None

    @property
    def x(self) -> Array:
        """The estimate in the user's coordinates; of unit norm if the system is ditherless."""
        return per_trial(self, lambda state: to_signal(state.system, state.iterate))


def per_trial(state: Any, read: Callable[[Any], Array]) -> Array:
    """``read(state)``, also for a state that has come out of ``vmap`` with leading axes."""
    for _ in range(state.count.ndim):
        read = jax.vmap(read)
    return read(state)


class Solver(PyTree):
    """A method for ``lower <= A x <= upper``. Subclasses are frozen dataclasses and pytrees.

    Defining :meth:`step` is enough for ``solve``, ``preconditioned`` and ``projected``.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # So that a user's own loop runs on any mesh, as ``solve`` does.
        methods_on_any_mesh(cls, "init", "step")

    @on_any_mesh
    def init(self, system: System, key: Array, x0: Any = None) -> Any:
        """The state at ``x0``: by default zero, or the back-projection of ditherless signs."""
        return State(system, starting_point(system, x0), jnp.zeros((), jnp.int32))

    def step(self, state: Any, key: Array) -> tuple[Any, Any]:
        """One pure step, as ``(state, info)``: the signature that ``jax.lax.scan`` takes."""
        raise NotImplementedError

    def _draw(self, state: Any, key: Array, count: Array) -> Any:
        """The part of step ``count`` that does not depend on the iterate."""
        return key

    def _update(self, state: Any, draw: Any) -> tuple[Any, Any]:
        """The rest of that step."""
        return self.step(state, draw)

    def _settle(self, state: Any, steps: int) -> Any:
        """Bookkeeping that can wait until a run of updates is over."""
        return state

    def _advance(self, state: Any, keys: Array, counts: Array) -> Any:
        """A step for each key, drawn together: a key used inside the scan costs microseconds."""
        draws = jax.vmap(self._draw, (None, 0, 0))(state, keys, counts)
        state, _ = scan(lambda state, draw: (self._update(state, draw)[0], None), state, draws)
        return self._settle(state, len(keys))

    def _move(self, state: Any, x: Array) -> Any:
        """The state with its estimate replaced by ``x``."""
        if not isinstance(state, State):
            raise TypeError("solver must keep its estimate in a jorka.State to be projected.")
        return state.replace(iterate=to_iterate(state.system, x, "the projection's result"))

    def _is_valid(self) -> Any:
        """Whether the options, which may be traced, can work."""
        valid: Any = True
        for option in jax.tree.leaves(self):
            valid &= ~jnp.isnan(option).any()
        return valid

    def _steps_per_check(self, system: System) -> int:
        """How many steps make a test of all rows a small share of the work."""
        return 8

    def _rows_per_step(self, system: System) -> int:
        """How many rows one step moves along."""
        return system.A.shape[0]

    def _diagnose(self, state: Any) -> tuple[Array, Array] | None:
        """The violation and whether the system is infeasible, if the steps reveal them free."""
        return None

    def _rewrap(self, wrap: Any) -> "Solver":
        """Apply ``wrap`` beneath any layer that must see the user's coordinates."""
        return wrap(self)


class SplitSolver(Solver):
    """A solver whose step is a draw followed by an update."""

    def step(self, state: Any, key: Array) -> tuple[Any, Any]:
        state, info = self._update(state, self._draw(state, key, state.count))
        return self._settle(state, 1), info

    def _update(self, state: Any, draw: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def _settle(self, state: Any, steps: int) -> Any:
        iterate = on_sphere(state.system, state.iterate)
        return state.replace(iterate=iterate, count=state.count + steps)


class _Foreign(Solver):
    """Any other object with ``init`` and ``step``."""

    solver: Compiled

    def init(self, system: System, key: Array, x0: Any = None) -> Any:
        return self.solver.value.init(system, key, x0)

    def step(self, state: Any, key: Array) -> tuple[Any, Any]:
        return self.solver.value.step(state, key)


def as_solver(solver: Any) -> Solver:
    if isinstance(solver, Solver):
        return solver
    if hasattr(solver, "init") and hasattr(solver, "step"):
        return _Foreign(Compiled(solver))
    raise TypeError(f"solver must be a solver such as jorka.rka(), with the call; got {solver!r}.")


def check_system(system: Any) -> System:
    if not isinstance(system, System):
        raise TypeError(
            f"system must come from jorka.one_bit, inequalities, equations or intervals; "
            f"got {type(system).__name__}."
        )
    return system


def starting_point(system: System, x0: Any) -> Array:
    zero = jnp.zeros(check_system(system).A.shape[1], system.A.dtype)
    start = zero if x0 is None else checks.finite("x0", to_iterate(system, x0, "x0"))

    def on_the_sphere() -> Array:
        # Zero satisfies every ditherless sign and says nothing.
        if x0 is None:
            return back_projection(system)
        return jnp.where((start == 0).all(), back_projection(system), unit(start))

    return run_if(system.ditherless, on_the_sphere, start)
