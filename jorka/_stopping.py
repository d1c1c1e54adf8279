"""When a trial is over, and with which status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import run_if, select
from jorka._core.numerics import reciprocal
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
        cls, solver: Solver, system: System, state: Any, tol: Any
    ) -> tuple["Referee", Outcome]:
        x = state.x
        scale = bound_scale(system)
        reach = jnp.abs(x).max() * system.row_norms.max()
        scale = lax.stop_gradient(jnp.where(scale > 0, scale, reach))
        scale = jnp.where(scale > 0, scale, 1)
        referee = cls(solver, system, tol, scale, _BLOW_UP * (1 + reach / scale))
        options = jnp.array(
            [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((solver, tol))], bool
        )
        valid = system.valid & jnp.isfinite(x).all() & options.all()
        valid &= True if tol is None else tol >= 0
        status = jnp.where(valid, RUNNING, Status.INVALID_INPUT.value).astype(jnp.int32)
        unknown = jnp.full((), jnp.inf, scale.dtype)
        return referee, Outcome(jnp.where(valid, x, 0), status, jnp.zeros((), jnp.int32), unknown)

    def review(self, outcome: Outcome, state: Any, steps: Array) -> Outcome:
        """The outcome after ``steps`` steps; that of a stopped trial stays as it is."""
        x, running = state.x, outcome.status == RUNNING
        diagnosis = self.solver._diagnose(state)
        status = jnp.int32(RUNNING)
        if self.tol is None:
            violation = outcome.violation
            diverged = ~jnp.isfinite(x).all()
        else:
            if diagnosis is None:
                violation = self._violation(x)
            else:
                hint = diagnosis[0] / self.scale
                promising = running & ((hint <= self.tol) | self.system.ditherless)
                violation = run_if(promising, lambda: self._violation(x), hint)
                status = jnp.where(diagnosis[1], Status.INFEASIBLE.value, status)
            status = jnp.where(violation <= self.tol, Status.CONVERGED.value, status)
            diverged = ~(jnp.isfinite(x).all() & (violation < self.ceiling))
        failed = outcome._replace(status=jnp.int32(Status.DIVERGED))
        return select(
            running, select(diverged, failed, Outcome(x, status, steps, violation)), outcome
        )

    def close(self, outcome: Outcome) -> Outcome:
        """Settle the trials whose steps ran out."""
        stale = (outcome.status != Status.CONVERGED.value) & (
            outcome.status != Status.INVALID_INPUT.value
        )
        violation = run_if(stale, lambda: self._violation(outcome.x), outcome.violation)
        tol = 0 if self.tol is None else self.tol
        status = jnp.int32(Status.MAX_STEPS)
        status = jnp.where(self._plainly_infeasible(tol), Status.INFEASIBLE.value, status)
        status = jnp.where(violation < self.ceiling, status, Status.DIVERGED.value)
        if self.tol is not None:
            status = jnp.where(violation <= tol, Status.CONVERGED.value, status)
        status = jnp.where(outcome.status == RUNNING, status, outcome.status)
        return outcome._replace(status=status, violation=violation)

    def _violation(self, x: Array) -> Array:
        system = self.system
        values = system.A.matvec(to_iterate(system, x, "state.x"))
        worst = largest_violation(values, system.lower, system.upper)
        peak = jnp.abs(values).max()
        # Measuring nothing agrees with every ditherless sign, and is never a success.
        on_sphere = jnp.where(peak > 0, worst * reciprocal(peak), 1)
        return jnp.where(system.ditherless, on_sphere, worst / self.scale)

    def _plainly_infeasible(self, tol: Any) -> Array:
        """Whether one row is enough to tell: its bounds cross, or it is zero and excludes 0."""
        lower, upper = self.system.lower, self.system.upper
        gap = jnp.where(self.system.row_norms > 0, (lower - upper) / 2, jnp.maximum(lower, -upper))
        return gap.max() > tol * self.scale
