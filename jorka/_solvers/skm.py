"""The sampling Kaczmarz-Motzkin method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorka._core import checks
from jorka._core.numerics import dot
from jorka._core.pytree import static
from jorka._solvers.draws import draw_distinct
from jorka._solvers.protocol import Solver, State, check_system
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.row_action import Constraints, RowInfo, RowSolver, project, steps_per_check
from jorka._systems.system import System, constraint_count, shortfall, take


def skm(sample_size: int, *, relaxation: Schedule = 1.0) -> Solver:
    """Sampling Kaczmarz-Motzkin: project on the most violated of ``sample_size`` constraints.

    The update is that of :func:`rka`. A sample of every constraint gives Motzkin's method.
    This is ``sec_SKM`` of the paper.

    >>> import jorka
    >>> system = jorka.inequalities([[1.0, 0.0], [0.0, 1.0]], [1.0, 3.0])
    >>> jorka.solve(skm(2), system, jax.random.key(0), max_steps=1).x
    Array([0., 3.], dtype=float32)
    """
    return SKM(as_relaxation(relaxation), checks.count("sample_size", sample_size))


class SKM(RowSolver):
    sample_size: int | None = static()

    def init(self, system: System, key: Array, x0: Any = None) -> State:
        total = constraint_count(check_system(system))
        if self._size(system) > total:
            raise ValueError(
                f"sample_size must be at most the system's {total} constraints, "
                f"got {self.sample_size}."
            )
        return super().init(system, key, x0)

    def _size(self, system: System) -> int:
        return self.sample_size or 1

    def _draw(self, state: State, key: Array, count: Array) -> Any:
        return (
            draw_distinct(state.system, self._size(state.system), key),
            self._relaxation_at(state, count),
        )

    def _update(self, state: State, draw: Any) -> tuple[State, RowInfo]:
        sample, relaxation = draw
        return project_on_worst(state, sample, sample_residuals(state, sample), relaxation)

    def _steps_per_check(self, system: System) -> int:
        return steps_per_check(system, self._size(system))


def project_on_worst(
    state: State, sample: Constraints, residuals: Array, relaxation: Array
) -> tuple[State, RowInfo]:
    worst = jnp.argmax(jnp.abs(residuals))
    constraint, residual = jax.tree.map(lambda part: take(part, worst), (sample, residuals))
    return project(state, constraint, residual, relaxation)


def sample_residuals(state: State, sample: Constraints) -> Array:
    values = dot(state.system.A.rows(sample.row), state.iterate)
    # No step can satisfy a zero row, so it must not crowd out the others.
    return jnp.where(sample.inverse_norm > 0, shortfall(values, sample.lower, sample.upper), 0)
