"""Kaczmarz with a row rule of the user's own."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._core.pytree import as_pytree_function
from jorka._solvers.protocol import Solver, State
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.row_action import RowInfo, RowSolver, look_up, project, residual_of

RowRule = Callable[[State, Array], Array]


def kaczmarz(rule: RowRule, *, relaxation: Schedule = 1.0) -> Solver:
    """Project, as :func:`rka` does, on the constraint that ``rule(state, key)`` names.

    Constraints are numbered ``sequence * n + row``, and the number wraps around.

    >>> import jax, jorka
    >>> cyclic = kaczmarz(lambda state, key: state.count)
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> jorka.solve(cyclic, system, jax.random.key(0), max_steps=2).x
    Array([1., 3.], dtype=float32)
    """
    if not callable(rule):
        raise TypeError(f"rule must be a function of a state and a key, got {rule!r}.")
    return Kaczmarz(as_relaxation(relaxation), as_pytree_function(rule))


class Kaczmarz(RowSolver):
    rule: RowRule

    def _draw(self, state: State, key: Array, count: Array) -> Any:
        return key, count

    def _update(self, state: State, draw: Any) -> tuple[State, RowInfo]:
        key, count = draw
        system, n = state.system, state.system.A.shape[0]
        chosen = jnp.asarray(self.rule(state.replace(count=count), key), jnp.int32)
        constraint = look_up(system, chosen // n % system.sequences, chosen % n)
        relaxation = self._relaxation_at(state, count)
        return project(state, constraint, residual_of(state, constraint), relaxation)
