"""Kaczmarz steps that pass over constraints by the size of their residuals."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._jax.control import run_if
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics.arithmetic import average
from jorka._numerics.selection import kth_smallest
from jorka._solvers.draws import Numbering, draw_distinct
from jorka._solvers.protocol import Solver, State
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.row_action import Constraints, RowInfo
from jorka._solvers.skm import Sampling, sample_residuals, sample_values
from jorka._systems.system import System, constraint_count

# A poll costs as much as many steps, and gives the quantile to within about a percentile.
_REFRESH_EVERY = 32
_POLL_SIZE = 4096
# The default quantile where hardly any constraint is violated, and where all are.
_FEW_VIOLATED, _ALL_VIOLATED = 0.2, 0.55


@prints_as_call
def quantile_orka(
    quantile: Scalar | None = None,
    side: str = "lower",
    *,
    sample_size: int | None = None,
    relaxation: Schedule = 1.0,
) -> Solver:
    """SKM for data with impulses or flipped bits, after the paper's Section III-B.

    A step is that of :func:`rka`, on the worst sampled constraint that passes a test::

        x += relaxation * r * a / |a|^2

    With ``side="lower"``, its violation must be at most the ``quantile`` of all violations. Gross
    errors lie above that. With ``side="upper"``, as printed, its ``|a . x - threshold|`` must be at
    least that quantile of all distances. This favours the corrupted constraints, and does worse.

    Corrupt data has no feasible point, so expect to use all of ``max_steps``.

    Args:
        quantile: A share between 0 and 1. The quantile is estimated every 32 steps, from up to
            4,096 constraints. Near the signal few bits are violated but the corrupt ones, while
            every equation is. So the default rises from 0.2 to 0.55 as the share that is
            violated nears 1.
        side: ``"lower"`` or ``"upper"``.
        sample_size: The constraints that each step looks at: by default 64 for the lower side, and
            the printed 1 for the upper.
        relaxation: Scales each move. A number between 0 and 2, or a function of the step count,
            such as an optax schedule.

    Returns:
        A :class:`Solver`.

    >>> import jax, jorka, numpy as np
    >>> system = jorka.equations(np.ones((5, 1)), [1.0, 1.0, 90.0, 1.0, 1.0])
    >>> jorka.solve(jorka.quantile_orka(), system, jax.random.key(0), max_steps=8).x
    Array([1.], dtype=float32)
    """
    if quantile is None and side == "upper":
        quantile = _FEW_VIOLATED
    return QuantileORKA(
        as_relaxation(relaxation),
        None,
        checks.optional_count("sample_size", sample_size),
        None if quantile is None else checks.fraction("quantile", quantile),
        checks.one_of("side", side, ("lower", "upper")),
    )


class QuantileORKA(Sampling):
    sample_size: int | None = static()
    quantile: Any
    side: str = static()

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        state = super().init(system, key, x0)
        if self.quantile is not None:
            system = system.replace(valid=system.valid & (self.quantile > 0) & (self.quantile < 1))
        # Without where=, a ``record`` finds the level itself in the memory.
        level = jnp.zeros((), system.A.dtype)
        memory = level if system._kept is None else (state.memory, level)
        return state.replace(system=system, memory=memory)

    def _numbering(self, state: State) -> Numbering:
        return super()._numbering(state) if state.system._kept is None else state.memory[0]

    def _rows_read(self, system: System) -> int:
        usual = 64 if self.side == "lower" else 1
        return self.sample_size or min(usual, constraint_count(system))

    def _fits_kernel(self, system: System) -> bool:
        return False

    def draw(self, state: State, key: Array, count: Array) -> Any:
        return super().draw(state, key, count), key, count % _REFRESH_EVERY == 0

    def update(self, state: State, drawn: Any) -> tuple[State, RowInfo]:
        ((sample, relaxation), key, due), is_whole = drawn, state.system._kept is None
        last = state.memory if is_whole else state.memory[1]
        level = run_if(due, lambda: self._poll(state, key), last)
        state = state.replace(memory=level if is_whole else (state.memory[0], level))
        residuals = sample_residuals(state, sample)
        sizes = jnp.abs(residuals)
        trusted = jnp.where(
            sizes <= level if self.side == "lower" else sizes >= level, residuals, 0
        )
        return self.project_on_worst(state, sample, trusted, relaxation)

    def _poll(self, state: State, key: Array) -> Array:
        size = min(constraint_count(state.system), _POLL_SIZE)
        poll = draw_distinct(state.system, self._numbering(state), size, key)
        if self.side == "upper":
            return _quantile(_distances(state, poll), self.quantile)
        sizes = jnp.abs(sample_residuals(state, poll))
        quantile = self.quantile
        if quantile is None:
            violated = average(jnp.sign(sizes), jnp.isfinite(poll.lower) | jnp.isfinite(poll.upper))
            quantile = _FEW_VIOLATED + (_ALL_VIOLATED - _FEW_VIOLATED) * violated**4
        return _quantile(jnp.where(sizes > 0, sizes, jnp.inf), quantile)


def _distances(state: State, poll: Constraints) -> Array:
    values = sample_values(state, poll)
    return jnp.minimum(jnp.abs(values - poll.lower), jnp.abs(values - poll.upper))


def _quantile(sizes: Array, quantile: Array) -> Array:
    """The quantile of the finite ``sizes``."""
    return kth_smallest(sizes, quantile * jnp.isfinite(sizes).sum(dtype=sizes.dtype))
