"""What a solver is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._jax.control import run_if, while_loop
from jorka._jax.functions import user_function
from jorka._jax.indexing import entry
from jorka._jax.programs import methods_on_any_mesh, on_any_mesh
from jorka._jax.pytree import PyTree
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import unit
from jorka._systems.system import (
    System,
    back_projection,
    on_sphere,
    row_count,
    to_iterate,
    to_signal,
)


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


class Pace(NamedTuple):
    # How many rows one step moves along; traced if some may be left out.
    rows: Any
    # How many steps make a test of all rows a small share of the work.
    steps_per_check: int


class SplitSolver(Solver):
    """A solver whose step is a :meth:`draw` followed by an :meth:`update`.

    ``solve`` makes the draws of many steps together, and scans only the updates. That is faster,
    since a key used inside a scan costs microseconds on CPU. The count is kept for you.
    """

    def draw(self, state: Any, key: Array, count: Array) -> Any:
        """The part of step ``count`` that needs nothing which steps change: any pytree."""
        raise NotImplementedError

    def update(self, state: Any, drawn: Any) -> tuple[Any, Any]:
        """The rest of that step, as ``(state, info)``."""
        raise NotImplementedError

    def step(self, state: State, key: Array) -> tuple[Any, Any]:
        state, info = self.update(state, self.draw(state, key, state.count))
        return self._settle(state, 1), info

    def _updates(self, state: Any, draws: Any, first: Array, last: Array) -> Any:
        """The state after those of the stacked ``draws`` from ``first`` until before ``last``."""

        def update(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, i = carry
            return self.update(state, jax.tree.map(lambda part: entry(part, i), draws))[0], i + 1

        return while_loop(lambda carry: carry[1] < last, update, (state, first))[0]

    def _fits_kernel(self, system: System) -> bool:
        """Whether its updates run in ``one_kernel``, so that trials are best taken in turn."""
        return False

    def _settle(self, state: Any, steps: Array | int) -> Any:
        """Bookkeeping that can wait until a run of updates is over."""
        iterate = on_sphere(state.system, state.iterate)
        return state.replace(iterate=iterate, count=state.count + steps)

    def _move(self, state: Any, x: Array) -> Any:
        """The state with its estimate replaced by ``x``."""
        if not isinstance(state, State):
            raise TypeError("solver must keep its estimate in a jorka.State to be projected.")
        return state.replace(iterate=to_iterate(state.system, x, "the projection's result"))

    def _approach(self, state: Any, x: Array) -> Any:
        """The state after a projection has taken its estimate to ``x``."""
        return self._move(state, x)

    def _pace(self, system: System) -> Pace:
        return Pace(row_count(system), 8)

    @property
    def _may_stall(self) -> bool:
        """Whether it has :meth:`_diagnose`."""
        return False

    def _diagnose(self, state: Any) -> tuple[Array, Array]:
        """The violation, and whether the steps have stalled, as the steps themselves reveal."""
        raise NotImplementedError


class _Methods(PyTree):
    """Those of any object that has them."""

    init: Callable[..., Any]
    step: Callable[..., Any]


class _Whole(SplitSolver):
    """A solver that keeps its own count."""

    solver: "Solver | _Methods"

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> Any:
        return self.solver.init(system, key, x0)

    def draw(self, state: Any, key: Array, count: Array) -> Array:
        return key

    def update(self, state: Any, drawn: Array) -> tuple[Any, Any]:
        return self.solver.step(state, drawn)

    def _settle(self, state: Any, steps: Array | int) -> Any:
        return state


def as_solver(solver: Any) -> SplitSolver:
    if isinstance(solver, SplitSolver):
        return solver
    if isinstance(solver, Solver):
        return _Whole(solver)
    if hasattr(solver, "init") and hasattr(solver, "step"):
        return _Whole(_Methods(user_function(solver.init), user_function(solver.step)))
    raise TypeError(f"solver must be a solver such as jorka.rka(), with the call; got {solver!r}.")


def check_system(system: System) -> System:
    if not isinstance(system, System):
        raise TypeError(
            f"system must come from jorka.one_bit, inequalities, equations or intervals; "
            f"got {type(system).__name__}."
        )
    return system


def starting_point(system: System, x0: Array | None) -> Array:
    zero = jnp.zeros(check_system(system).A.shape[1], system.A.dtype)
    start = zero if x0 is None else checks.finite("x0", to_iterate(system, x0, "x0"))

    def on_the_sphere() -> Array:
        # Zero satisfies every ditherless sign and says nothing.
        if x0 is None:
            return back_projection(system)
        return jnp.where((start == 0).all(), back_projection(system), unit(start))

    return run_if(system.ditherless, on_the_sphere, start)
