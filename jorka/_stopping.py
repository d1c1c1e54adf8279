"""When a trial is over, and with which status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorka._core.control import run_if, select
from jorka._core.numerics import peaks
from jorka._solvers.protocol import Solver
from jorka._status import Status
from jorka._systems.system import System, bound_scale, largest_violation, to_iterate

RUNNING = -1
# Growth of the violation that no convergent run shows.
_BLOW_UP = 1e8


class Outcome(NamedTuple):
    x: Array
    status: Array
    steps: Array
    violation: Array


class Referee(NamedTuple):
    """Judges the states of one run. Only a product with the true ``A`` can declare success."""

    solver: Solver
    system: System
    tol: Any
    scale: Array
    ceiling: Array

    @classmethod
    def start(
        cls, solver: Solver, system: System, state: Any, x0: Array | None, tol: Any
    ) -> tuple["Referee", Outcome]:
        signal = jax.eval_shape(lambda state: state.x, state)
        x = jnp.zeros(signal.shape, signal.dtype) if x0 is None else state.x
        reach = 0 if x0 is None else peaks(jnp.abs(x))[0] * peaks(system.row_norms)[0]
        scale = bound_scale(system)
        scale = jnp.where(scale > 0, scale, jnp.where(reach > 0, reach, 1))
        if system.ditherless is not None:
            scale = jnp.where(system.ditherless, 1, scale)
        scale = jax.lax.stop_gradient(scale)
        valid = system.valid & (True if tol is None else tol >= 0)
        valid &= True if x0 is None else jnp.isfinite(x0).all()
        valid &= solver._is_valid()
        status = jnp.where(valid, RUNNING, Status.INVALID_INPUT.value).astype(jnp.int32)
        unknown = jnp.full((), jnp.inf, scale.dtype)
        outcome = Outcome(jnp.where(valid, x, 0), status, jnp.zeros((), jnp.int32), unknown)
        return cls(solver, system, tol, scale, _BLOW_UP * (1 + reach / scale)), outcome

    def review(self, outcome: Outcome, state: Any, steps: Array, last: Array) -> Outcome:
        """The outcome after ``steps`` steps; that of a stopped trial stays as it is."""
        running = outcome.status == RUNNING
        diagnosis = self.solver._diagnose(state)
        if diagnosis is None or self.tol is None:
            stalled = False if diagnosis is None else diagnosis[1]
            return select(running, self._judge(outcome, state, steps, last, stalled), outcome)
        hint, stalled = diagnosis[0] / self.scale, diagnosis[1]
        eventful = last | stalled | ~((hint > self.tol) & (hint < self.ceiling))
        return run_if(
            running & eventful, lambda: self._judge(outcome, state, steps, last, stalled), outcome
        )

    def _judge(
        self, outcome: Outcome, state: Any, steps: Array, last: Array, stalled: Any
    ) -> Outcome:
        x, system = state.x, self.system
        values = system.A.matvec(to_iterate(system, x, "state.x"))
        violation = largest_violation(system, values) / self.scale
        status = jnp.where(last, Status.MAX_STEPS.value, RUNNING).astype(jnp.int32)
        infeasible = stalled | (last & self._plainly_infeasible())
        status = jnp.where(infeasible, Status.INFEASIBLE.value, status)
        if self.tol is not None:
            status = jnp.where(violation <= self.tol, Status.CONVERGED.value, status)
        failed = outcome._replace(status=jnp.int32(Status.DIVERGED))
        return select(violation < self.ceiling, Outcome(x, status, steps, violation), failed)

    def _plainly_infeasible(self) -> Array:
        """Whether one row is enough to tell: its bounds cross, or it is zero and excludes 0."""
        lower, upper = self.system.lower, self.system.upper
        gap = jnp.where(self.system.row_norms > 0, (lower - upper) / 2, jnp.maximum(lower, -upper))
        return peaks(gap)[0] > (0 if self.tol is None else self.tol) * self.scale
