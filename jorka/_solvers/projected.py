"""A solver's steps, alternated with a map onto a structured set."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._jax.control import run_if, while_loop
from jorka._jax.display import prints_as_call
from jorka._jax.functions import user_function
from jorka._jax.indexing import entry
from jorka._jax.pytree import bind, static
from jorka._solvers.averaged import Averaged
from jorka._solvers.either import Either
from jorka._solvers.entries import with_margin
from jorka._solvers.protocol import Solver, as_solver, check_system, per_trial, starting_point
from jorka._solvers.row_action import SingleRow
from jorka._solvers.wrapper import Wrapper, WrapperState
from jorka._systems.system import System, on_sphere, to_iterate, to_signal
from jorka.operators._short_rows import Limits
from jorka.projections import _Box

# From the inner solver's estimate, the last projected one and the step's number.
Rule = Callable[[Array, Array, Array], Array]
# With fewer row steps between projections, vmapped trials gain more by sharing their kernels.
_LONG_RUN = 32


@prints_as_call
def projected(solver: Solver, projection: Callable[[Array], Array], *, every: int = 1) -> Solver:
    """Follow a solver's steps by any map, such as a projection on a constraint set.

    This is the scheme of the paper's Lemma 6::

        x = projection(step(x))

    ``state.x`` is always projected. On sparse rows, a single-row solver clips to a ``box`` only the
    entries that it moved.

    A preconditioned solver measures distances in its own coordinates, where a jump to the projected
    point could undo its steps. It steps onto the plane that touches the set at that point. Around
    ``averaged``, each step is projected, and so is the mean.

    Args:
        solver: Any solver.
        projection: A function of the estimate, such as those of :mod:`jorka.projections`. It sees
            the signal's own coordinates, even under a preconditioner.
        every: The steps between projections.

    Returns:
        A :class:`Solver`.

    >>> import jax, jorka
    >>> solver = jorka.projected(jorka.rka(), jorka.projections.box(0.0, 0.5))
    >>> jorka.solve(solver, jorka.equations([[1.0, 3.0]], 2.0), jax.random.key(0)).x.round(2)
    Array([0.5, 0.5], dtype=float32)
    """
    if not callable(projection):
        raise TypeError(f"projection must be a function of the estimate, got {projection!r}.")
    inner, every = as_solver(solver), checks.step_limit("every", every)
    if isinstance(inner, Averaged):
        return inner.around(
            as_solver(projected(inner.solver, projection, every=every)), rule_of(projection)
        )
    general = Projected(inner, rule_of(projection), every)
    if not (isinstance(projection, _Box) and isinstance(inner, SingleRow) and every == 1):
        return general
    return Either(
        inner.replace(box=Limits.of(projection.lower, projection.upper)), general, _can_clip_locally
    )


def _can_clip_locally(system: System) -> bool:
    return system.A._widths is not None and not system._complex_signal


def rule_of(projection: Callable[[Array], Array]) -> Rule:
    return bind(_ignoring_history, user_function(projection))


def _ignoring_history(
    projection: Callable[[Array], Array], x: Array, anchor: Array, count: Array
) -> Array:
    return projection(x)


class ProjectedState(WrapperState):
    system: System
    anchor: Array
    rule: Rule
    # The steps between projections. They are traced if they depend on how many rows are kept.
    fixed_every: int | None = static()
    traced_every: Array | None
    # Whether the steps see a margin, so that only the estimate is put on the sphere.
    has_margin: bool = static()

    @property
    def every(self) -> Any:
        return self.fixed_every or self.traced_every

    @property
    def x(self) -> Array:
        def estimate(state: ProjectedState) -> Array:
            x = state._estimate()
            return on_sphere(state.system, x) if state.has_margin else x

        return per_trial(self, estimate)

    def _estimate(self) -> Array:
        if self.fixed_every == 1:
            return self.anchor
        pending = self.count % self.every != 0
        return run_if(pending, lambda: self._project(self.inner.x, self.count), self.anchor)

    def _project(self, x: Array, count: Array) -> Array:
        result = self.rule(x, self.anchor, count)
        system = self.system.replace(ditherless=None) if self.has_margin else self.system
        return to_signal(system, to_iterate(system, result, "projection's result"))


class Projected(Wrapper):
    rule: Rule
    every: int | None = static()
    # Without ``every``: the rows to move along between projections, for each unknown.
    rows_between: float = static(default=0.25)
    is_low_rank: bool = static(default=False)

    def init(self, system: System, key: Array, x0: Any = None) -> ProjectedState:
        seen = with_margin(check_system(system)) if self.is_low_rank else system
        if has_margin := seen is not system:
            x0 = to_signal(system, starting_point(system, x0))
        inner = self.solver.init(seen, key, x0)
        every = self.every or system.A.shape[1] * self.rows_between / self.solver._pace(system).rows
        fixed = max(1, round(every)) if isinstance(every, int | float) else None
        traced = None if fixed else jnp.maximum(jnp.round(every), 1).astype(jnp.int32)
        state = ProjectedState(
            inner, jnp.int32(0), system, inner.x, self.rule, fixed, traced, has_margin
        )
        return self._approach(state, state._project(state.anchor, state.count))

    def draw(self, state: ProjectedState, key: Array, count: Array) -> Any:
        return super().draw(state, key, count), count

    def update(self, state: ProjectedState, drawn: Any) -> tuple[ProjectedState, Any]:
        inner_draw, count = drawn
        state, info = super().update(state, inner_draw)
        return self._after_step(state, count), info

    def _updates(
        self, state: ProjectedState, draws: Any, first: Array, last: Array
    ) -> ProjectedState:
        """The inner solver takes all the steps between two projections together."""
        if state.fixed_every in (1, None) or not self.solver._fits_kernel(state.system):
            return super()._updates(state, draws, first, last)
        inner_draws, counts = draws

        def to_next_projection(carry: tuple[ProjectedState, Array]) -> tuple[ProjectedState, Array]:
            state, start = carry
            left = state.every - entry(counts, start) % state.every
            end = start + jnp.minimum(left, last - start)
            state = state.replace(inner=self.solver._updates(state.inner, inner_draws, start, end))
            return self._after_step(state, entry(counts, end - 1)), end

        return while_loop(lambda carry: carry[1] < last, to_next_projection, (state, first))[0]

    def _fits_kernel(self, system: System) -> bool:
        if self.every is None or self.every >= _LONG_RUN:
            return self.solver._fits_kernel(system)
        return super()._fits_kernel(system)

    def _after_step(self, state: ProjectedState, count: Array) -> ProjectedState:
        due: Any = state.fixed_every == 1 or (count + 1) % state.every == 0
        return run_if(
            due, lambda: self._approach(state, state._project(state.inner.x, count)), state
        )

    def _move(self, state: ProjectedState, x: Array) -> ProjectedState:
        return state.replace(inner=self.solver._move(state.inner, x), anchor=x)

    def _approach(self, state: ProjectedState, x: Array) -> ProjectedState:
        return state.replace(inner=self.solver._approach(state.inner, x), anchor=x)
