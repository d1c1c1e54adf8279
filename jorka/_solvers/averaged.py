"""The mean of a solver's iterates."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike
from jorka._solvers.protocol import Solver, SplitSolver, as_solver, per_trial
from jorka._solvers.wrapper import Wrapper, WrapperState
from jorka._systems.system import System, on_sphere


@prints_as_call
def averaged(solver: Solver, burn_in: int) -> Solver:
    """Average the estimates of another solver.

    On noisy equations :func:`rka` jitters around the least-squares point. The mean of its iterates
    reaches that point, with an error that falls as ``1 / sqrt(steps)``::

        x = mean(x[burn_in + 1], ..., x[steps])

    Adding up costs ``d`` a step. This solver is not in the paper.

    Args:
        solver: The solver whose estimates are averaged.
        burn_in: The steps to leave out at the start. Until then the estimate is that of ``solver``.

    Returns:
        A :class:`Solver`.

    >>> import jax, jorka
    >>> system = jorka.equations([[1.0], [1.0]], [0.0, 2.0])
    >>> jorka.solve(jorka.averaged(jorka.rka(), 10), system, jax.random.key(0)).x.round(1)
    Array([1.], dtype=float32)
    """
    return Averaged(as_solver(solver), checks.step_limit("burn_in", burn_in, minimum=0))


class AveragedState(WrapperState):
    system: System
    # The sum is of distances from the last estimate of the burn-in, which keeps its digits.
    anchor: Array
    total: Array
    # The latest terms, and what the total was too large to take in: Kahan's summation.
    recent: Array
    # What ``projected`` asks of the mean.
    rule: Any
    burn_in: int = static()

    @property
    def x(self) -> Array:
        def mean(state: AveragedState) -> Array:
            terms = jnp.maximum(state.count - state.burn_in, 1).astype(state.total.dtype)
            x = state.anchor + (state.total + state.recent) / terms
            x = on_sphere(state.system, x)
            return (
                x if state.rule is None else on_sphere(state.system, state.rule(x, x, state.count))
            )

        return per_trial(self, mean)


class Averaged(Wrapper):
    burn_in: int = static()
    rule: Any = None

    def around(self, projected: SplitSolver, rule: Any) -> "Averaged":
        """The projected mean of projected steps. Steps that set out from the mean would crawl."""
        return self.replace(solver=projected, rule=rule)

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> AveragedState:
        inner = self.solver.init(system, key, x0)
        zero = jnp.zeros_like(inner.x)
        return AveragedState(
            inner, jnp.int32(0), system, inner.x, zero, zero, self.rule, self.burn_in
        )

    def draw(self, state: AveragedState, key: Array, count: Array) -> Any:
        return super().draw(state, key, count), count

    def update(self, state: AveragedState, drawn: Any) -> tuple[AveragedState, Any]:
        state, info = super().update(state, drawn[0])
        x = state.inner.x
        anchor = jnp.where(drawn[1] < self.burn_in, x, state.anchor)
        # The count is kept up here too, since a wrapper may read the mean between steps.
        recent = state.recent + (x - anchor)
        return state.replace(anchor=anchor, recent=recent, count=drawn[1] + 1), info

    def _settle(self, state: AveragedState, steps: Array | int) -> AveragedState:
        total = state.total + state.recent
        recent = state.recent - (total - state.total)
        inner = self.solver._settle(state.inner, steps)
        return state.replace(inner=inner, total=total, recent=recent)

    def _move(self, state: AveragedState, x: Array) -> AveragedState:
        inner, zero = self.solver._move(state.inner, x), jnp.zeros_like(x)
        return state.replace(inner=inner, anchor=x, total=zero, recent=zero)
