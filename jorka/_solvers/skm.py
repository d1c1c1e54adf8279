"""The sampling Kaczmarz-Motzkin method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.indexing import entry, take
from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike
from jorka._numerics.selection import as_ranks
from jorka._solvers.draws import Numbering, draw_distinct, numbering, sequence_and_row
from jorka._solvers.protocol import Solver, State, check_system
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.row_action import (
    Constraints,
    RowInfo,
    SingleRow,
    inner,
    look_up,
    residual_of,
    with_window,
)
from jorka._systems.system import System, constraint_count, excess_at, shortfall
from jorka.operators._short_rows import row_products


@prints_as_call
def skm(sample_size: int, *, relaxation: Schedule = 1.0) -> Solver:
    """Sampling Kaczmarz-Motzkin, the paper's Section II-C: project on the worst of a sample.

    With ``a`` the row of the most violated constraint in a random sample, and ``r`` what ``a . x``
    lacks to be within its bounds::

        x += relaxation * r * a / |a|^2

    Args:
        sample_size: The constraints that each step looks at. All of them gives Motzkin's method.
        relaxation: Scales each move. A number between 0 and 2, or a function of the step count,
            such as an optax schedule.

    Returns:
        A :class:`Solver`. A step's info is that of :func:`rka`.

    >>> import jax, jorka
    >>> system = jorka.inequalities([[1.0, 0.0], [0.0, 1.0]], [1.0, 3.0])
    >>> jorka.solve(jorka.skm(2), system, jax.random.key(0), max_steps=1).x
    Array([0., 3.], dtype=float32)
    """
    return SKM(as_relaxation(relaxation), None, checks.count("sample_size", sample_size))


class Sampling(SingleRow):
    """A solver that reads a sample of the constraints, and projects on one of them."""

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        total, size = constraint_count(check_system(system)), self._rows_read(system)
        if size > total:
            raise ValueError(
                f"sample_size must be at most the system's {total} constraints, got {size}."
            )
        state = super().init(system, key, x0)
        return state if system._kept is None else state.replace(memory=numbering(system))

    def _numbering(self, state: State) -> Numbering:
        """Only the numbers of bits that ``where`` keeps are worth storing."""
        return numbering(state.system) if state.system._kept is None else state.memory

    def draw(self, state: State, key: Array, count: Array) -> Any:
        sample = draw_distinct(
            state.system, self._numbering(state), self._rows_read(state.system), key
        )
        return sample, self._relaxation_at(state, count)

    def project_on_worst(
        self, state: State, sample: Constraints, residuals: Array, relaxation: Array
    ) -> tuple[State, RowInfo]:
        worst = jnp.argmax(jnp.abs(residuals))
        constraint, residual = jax.tree.map(lambda part: take(part, worst), (sample, residuals))
        return self.project(state, with_window(state.system, constraint), residual, relaxation)


class SKM(Sampling):
    sample_size: int = static()

    def update(self, state: State, drawn: Any) -> tuple[State, RowInfo]:
        sample, relaxation = drawn
        if isinstance(sample, Constraints):
            return self.project_on_worst(state, sample, sample_residuals(state, sample), relaxation)
        worst = look_up(state.system, *sequence_and_row(state.system, _worst_of(state, sample)))
        return self.project(state, worst, residual_of(state, worst), relaxation)

    def _updates(self, state: State, draws: Any, first: Array, last: Array) -> State:
        if self._fits_kernel(state.system):
            # A kernel gets only the constraints' numbers. It finds their bounds more cheaply.
            sample, relaxations = draws
            draws = sample.sequence * state.system.A.shape[0] + sample.row, relaxations
        return super()._updates(state, draws, first, last)

    def _rows_read(self, system: System) -> int:
        return self.sample_size


def _worst_of(state: State, numbers: Array) -> Array:
    """The worst constraint's number, found without a copy of the sample's rows."""
    system, rows = state.system, sequence_and_row(state.system, numbers)[1]
    values = lax.map(lambda row: inner(system.A.row(row), state.iterate), rows)
    ranks = as_ranks(excess_at(system, numbers, values))
    return entry(numbers, jnp.argmax(jnp.where(take(system.row_norms, rows) > 0, ranks, 0)))


def sample_values(state: State, sample: Constraints) -> Array:
    return row_products(state.system.A, sample.row, state.iterate)


def sample_residuals(state: State, sample: Constraints) -> Array:
    residuals = shortfall(sample_values(state, sample), sample.lower, sample.upper)
    # No step can satisfy a zero row, so it must not crowd out the others.
    return jnp.where(sample.inverse_norm > 0, residuals, 0)
