"""When a trial is over, and with which status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorka._inputs.checks import Entries
from jorka._jax.control import run_if, select
from jorka._jax.host import is_traced
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.types import Scalar
from jorka._numerics.arithmetic import peaks, totals
from jorka._numerics.rounding import accurate_dot, size_of_terms
from jorka._solvers.protocol import SplitSolver
from jorka._status import Status
from jorka._systems.farkas import is_infeasible
from jorka._systems.scales import size_of_bounds
from jorka._systems.system import System, as_violation, bound_scale, excess_of, to_iterate
from jorka.operators._dense import Dense

# Neither reaches the user. A solver that has stalled may have met an infeasible system.
RUNNING, STALLED = -1, -2
# In units of the float's precision: the most that rounding adds to a sum, relative to the norm of
# its terms; and the least tolerance that is held in exact arithmetic too.
_ROUNDING, _LEAST_TOLERANCE = 3, 8
# Growth of the violation that no convergent run shows.
_BLOW_UP = 1e8


class Outcome(NamedTuple):
    x: Array
    status: Array
    steps: Array
    violation: Array


class StoppingRule(NamedTuple):
    """Tests the states of one run. Only a product with the true ``A`` can declare success."""

    solver: SplitSolver
    system: System
    tol: Scalar | None
    atol: Array | None
    scale: Array
    # What turns each row's violation into a distance, and the scale of those.
    inverse_norms: Array
    distance_scale: Array
    ceiling: Scalar

    @classmethod
    def start(
        cls,
        solver: SplitSolver,
        system: System,
        state: Any,
        x0: Array | None,
        tol: Array | None,
        atol: Array | None,
    ) -> tuple["StoppingRule", Outcome]:
        size = 0 if x0 is None else peaks(jnp.abs(state.x))[0]
        reach = 0 if x0 is None else size * peaks(system.row_norms)[0]
        inverse_norms = _inverse_norms(system.row_norms)
        bounds = system.lower, system.upper
        distances = (jnp.where(system.row_norms == 0, 0, bound * inverse_norms) for bound in bounds)
        scale = _scale(system, bound_scale(system), reach)
        distance_scale = _scale(system, size_of_bounds(*distances), size)
        if atol is not None:
            atol = (jnp.tile(atol, system._channels) if atol.ndim else atol).astype(system.A.dtype)
        valid = system.valid & (True if tol is None else tol >= 0)
        valid &= True if atol is None else (atol >= 0).all()
        valid &= True if x0 is None else jnp.isfinite(x0).all()
        valid &= _can_work(solver, state)
        status: Any = RUNNING
        if system._kept is not None:
            status = jnp.where(system._kept.any(), status, Status.UNBOUNDED.value)
        status = jnp.where(valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
        signal = jax.eval_shape(lambda state: state.x, state)
        x = jnp.zeros(signal.shape, signal.dtype) if x0 is None else jnp.where(valid, state.x, 0)
        outcome = Outcome(x, status, jnp.int32(0), jnp.full((), jnp.inf, scale.dtype))
        ceiling = _BLOW_UP if x0 is None else _BLOW_UP * (1 + reach / scale)
        return cls(
            solver, system, tol, atol, scale, inverse_norms, distance_scale, ceiling
        ), outcome

    @property
    def has_limit(self) -> bool:
        return self.tol is not None

    def review(self, outcome: Outcome, state: Any, steps: Array, last: Array | bool) -> Outcome:
        """The outcome after ``steps`` steps; that of a stopped trial stays as it is."""
        running = outcome.status == RUNNING
        hint, stalled = self.solver._diagnose(state) if self.solver._may_stall else (None, False)
        if hint is None or self.tol is None:
            return select(running, self._test(outcome, state, steps, last, stalled), outcome)
        hint /= self.scale
        eventful = last | stalled | ~((hint > self.tol) & (hint < self.ceiling))
        return run_if(
            running & eventful, lambda: self._test(outcome, state, steps, last, stalled), outcome
        )

    def conclude(self, outcome: Outcome) -> Outcome:
        """A trial that did not converge is infeasible if one row is enough to tell."""
        gave_up = (outcome.status == Status.MAX_STEPS.value) | (outcome.status == STALLED)
        hopeless = gave_up & self._plainly_infeasible()
        return outcome._replace(status=jnp.where(hopeless, Status.INFEASIBLE.value, outcome.status))

    def _test(
        self, outcome: Outcome, state: Any, steps: Array, last: Array | bool, stalled: Array | bool
    ) -> Outcome:
        x, system = state.x, self.system
        iterate = to_iterate(system, x, "state.x")
        values = system.A.matvec(iterate)
        violation, distance, met = self._measure(excess_of(system, values), jnp.abs(values))
        status = jnp.where(last, Status.MAX_STEPS.value, RUNNING).astype(jnp.int32)
        status = jnp.where(stalled, STALLED, status)
        if self.tol is not None:
            due = met & (outcome.status == RUNNING)
            met = run_if(due, lambda: self._outlasts_rounding(iterate, values), met)
            status = jnp.where(met, Status.CONVERGED.value, status)
        # A large row may stray far in its own units while the iterate hardly moves.
        is_sound = (jnp.minimum(violation, distance) < self.ceiling) & jnp.isfinite(violation)
        failed = outcome._replace(status=jnp.int32(Status.DIVERGED))
        return select(is_sound, Outcome(x, status, steps, violation), failed)

    def _measure(self, excess: Array, sizes: Array, grace: float = 0) -> tuple[Array, Array, Array]:
        """The relative violation, that of unit rows, and whether every limit is met."""
        worst, size, farthest, reach, beyond = peaks(
            excess,
            sizes,
            excess * self.inverse_norms,
            sizes * self.inverse_norms,
            excess - (jnp.inf if self.atol is None else jnp.maximum(self.atol, grace * sizes)),
        )
        violation = as_violation(self.system, worst, size) / self.scale
        distance = as_violation(self.system, farthest, reach) / self.distance_scale
        tol = jnp.maximum(0 if self.tol is None else self.tol, grace)
        return violation, distance, (violation <= tol) & (distance <= tol) & (beyond <= 0)

    def _outlasts_rounding(self, x: Array, values: Array) -> Array:
        """Whether the limits are met whatever rounding did to ``values``, which is ``A x``.

        It does much where large terms cancel, as those of a column far from zero do.
        """
        system, eps = self.system, float(jnp.finfo(x.dtype).eps)
        x, values = jax.lax.stop_gradient((x, values))

        def is_met(values: Array, terms: Array) -> Array:
            outside = jnp.maximum(system.lower - values, values - system.upper)
            excess = jnp.maximum(outside + _ROUNDING * eps * terms, 0)
            return self._measure(excess, jnp.abs(values), _LEAST_TOLERANCE * eps)[2]

        def with_care() -> Array:
            if isinstance(system.A, Dense):
                exact = accurate_dot(system.A.matrix, x)
                return is_met(exact, jnp.abs(exact))
            return is_met(values, size_of_terms(system.A.matvec, x))

        # This bound on the terms needs no product, and is nearly always enough.
        met = is_met(values, system.row_norms * peaks(jnp.abs(x))[0])
        return run_if(~met, with_care, met)

    def _plainly_infeasible(self) -> Array:
        """Whether a row's bounds cross, or a zero row excludes 0."""
        lower, upper = self.system.lower, self.system.upper
        gap = jnp.where(self.system.row_norms > 0, (lower - upper) / 2, jnp.maximum(lower, -upper))
        return ~self._measure(jnp.maximum(gap, 0), jnp.ones_like(gap))[2]


def after_stall(system: System, x: Array, status: Array) -> Array:
    """``INFEASIBLE`` where that can be proved. A plain call compiles this only if it stalled."""
    return (
        _after_stall(system, x, status) if is_traced(status) or int(status) == STALLED else status
    )


@jit_on_any_mesh(keep=16)
def _after_stall(system: System, x: Array, status: Array) -> Array:
    stalled = status == STALLED
    proved = run_if(stalled, lambda: is_infeasible(system, x), stalled)
    verdict = jnp.where(proved, Status.INFEASIBLE.value, Status.MAX_STEPS.value)
    return jnp.where(stalled, verdict, status).astype(status.dtype)


def _can_work(solver: SplitSolver, state: Any) -> Array:
    """No traced option is NaN or too large, and no solver marked its system as unfit."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, System))
    systems = [part for part in parts if isinstance(part, System)]
    options = jax.tree.leaves(solver, is_leaf=lambda part: isinstance(part, Entries))
    flags = [system.valid for system in systems]
    flags += [o.number <= s.unknowns for o in options if isinstance(o, Entries) for s in systems]
    flags += [~jnp.isnan(option).any() for option in jax.tree.leaves(solver)]
    return jnp.all(jnp.array([True, *flags]))


def _scale(system: System, of_bounds: Array, of_start: Scalar) -> Array:
    scale = jnp.where(of_bounds > 0, of_bounds, jnp.where(of_start > 0, of_start, 1))
    if system.ditherless is not None:
        scale = jnp.where(system.ditherless, 1, scale)
    return jax.lax.stop_gradient(scale)


def _inverse_norms(norms: Array) -> Array:
    """A zero row has no distance; it counts as one of the geometric mean norm."""
    norms = jax.lax.stop_gradient(norms)
    logs, count = totals(jnp.log(jnp.where(norms > 0, norms, 1)), jnp.sign(norms))
    return 1 / jnp.where(norms != 0, norms, jnp.exp(logs / jnp.maximum(count, 1)))
