"""The fast solver: all rows at once, along conjugate directions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import run_if
from jorka._core.numerics import dot, norm, reciprocal, root
from jorka._solvers.protocol import Solver, SplitSolver, State, sphere_gain
from jorka._systems.system import System, bound_scale, largest_violation, shortfall

_NEWTON_STEPS = 2
# A x is updated, not recomputed, between these steps; its rounding error builds up.
_REFRESH_EVERY = 32


def conjugate_cimmino() -> Solver:
    """Minimise the summed squared distances to all rows by nonlinear conjugate gradients.

    The descent direction ``g`` is Cimmino's sum of projections on the tightened rows. A step
    goes along ``p = g + beta p`` (Polak-Ribière), as far as a Newton line search says, and costs
    one product with ``A`` and one with its adjoint. It ignores its key. On an infeasible system
    it reaches the least-squares point and reports ``INFEASIBLE``. The info has ``step_length``.

    >>> import jax, jorka
    >>> system = jorka.inequalities([[1.0], [-1.0]], [1.0, 0.0])
    >>> solution = jorka.solve(conjugate_cimmino(), system, jax.random.key(0))
    >>> jorka.Status(int(solution.status)).name, float(solution.x[0])
    ('INFEASIBLE', 0.5)
    """
    return ConjugateCimmino()


class CimminoInfo(NamedTuple):
    step_length: Array


class _Memory(NamedTuple):
    values: Array
    descent: Array
    direction: Array
    # Distances are measured in this unit, so that their squares stay in range.
    length: Array
    stalled: Array


class ConjugateCimmino(SplitSolver):
    def init(self, system: System, key: Array, x0: Any = None) -> State:
        state = super().init(system, key, x0)
        system, iterate = system.tighten(), state.iterate
        values = jnp.zeros_like(system.lower) if x0 is None else system.A.matvec(iterate)
        length = bound_scale(system) * reciprocal(system.row_norms.max()) + jnp.abs(iterate).max()
        length = lax.stop_gradient(jnp.where(length > 0, length, 1))
        zero = jnp.zeros_like(iterate)
        if x0 is None:
            values = run_if(system.ditherless, lambda: system.A.matvec(iterate), values)
        memory = _Memory(values, zero, zero, length, jnp.zeros((), bool))
        return state.replace(system=system, memory=memory)

    def _draw(self, state: State, key: Array, count: Array) -> Array:
        return count % _REFRESH_EVERY == _REFRESH_EVERY - 1

    def _update(self, state: State, draw: Array) -> tuple[State, CimminoInfo]:
        system, x, memory = state.system, state.iterate, state.memory
        values = run_if(draw, lambda: system.A.matvec(x), memory.values)
        inverse_norms = reciprocal(system.row_norms)

        def distances_at(values: Array) -> Array:
            return shortfall(values, system.lower, system.upper) * inverse_norms / memory.length

        distances = distances_at(values)
        descent = system.A.rmatvec(distances * inverse_norms)
        # On the sphere, shrinking x lowers every violation and finds nothing.
        radial = jnp.where(system.ditherless, x, 0)
        descent -= radial * dot(radial, descent) * reciprocal(dot(radial, radial))
        direction = _conjugate(descent, memory)
        image = system.A.matvec(direction)
        step = _line_search(system, values, image, inverse_norms, memory.length)
        stalled = _is_stalled(system, x, values, distances, descent, memory.length)
        memory = _Memory(values + step * image, descent, direction, memory.length, stalled)
        return state.replace(iterate=x + step * direction, memory=memory), CimminoInfo(step)

    def _settle(self, state: State, steps: int) -> State:
        values = state.memory.values * sphere_gain(state.system, state.iterate)
        return super()._settle(state.replace(memory=state.memory._replace(values=values)), steps)

    def _move(self, state: State, x: Array) -> State:
        state = super()._move(state, x)
        values, zero = state.system.A.matvec(state.iterate), jnp.zeros_like(state.iterate)
        return state.replace(memory=state.memory._replace(values=values, descent=zero))

    def _steps_per_check(self, system: System) -> int:
        return 1

    def _diagnose(self, state: State) -> tuple[Array, Array]:
        system, memory = state.system, state.memory
        return largest_violation(memory.values, system.lower, system.upper), memory.stalled


def _conjugate(descent: Array, memory: _Memory) -> Array:
    previous = memory.descent
    beta = dot(descent, descent - previous) * reciprocal(dot(previous, previous))
    direction = descent + jnp.maximum(beta, 0) * memory.direction
    return jnp.where(dot(direction, descent) > 0, direction, descent)


def _line_search(
    system: System, values: Array, image: Array, inverse_norms: Array, length: Array
) -> Array:
    """Newton's method on the piecewise quadratic along ``image``, kept inside a bracket."""
    rates = image * inverse_norms

    def newton(search: tuple[Array, Array, Array], _: None) -> tuple[Any, None]:
        step, short, long = search
        moved = values + step * image
        pull = dot(shortfall(moved, system.lower, system.upper) * inverse_norms, rates)
        sides = (moved < system.lower).astype(step.dtype) + (moved > system.upper).astype(
            step.dtype
        )
        proposal = step + pull * reciprocal(dot(sides * rates, rates))
        short, long = jnp.where(pull > 0, step, short), jnp.where(pull < 0, step, long)
        inside = (proposal >= short) & (proposal <= long)
        return (
            jnp.where(inside, proposal, (short + jnp.where(inside, 0, long)) / 2),
            short,
            long,
        ), None

    zero = jnp.zeros_like(length)
    (step, _, _), _ = lax.scan(newton, (zero, zero, zero + jnp.inf), length=_NEWTON_STEPS + 1)
    return step


def _is_stalled(
    system: System, x: Array, values: Array, distances: Array, descent: Array, length: Array
) -> Array:
    """Whether the descent is lost in rounding while a residual stays: proof of infeasibility.

    By Farkas' lemma every feasible point lies at least ``|r|^2 / |g|`` from ``x``.
    """
    n, d = system.A.shape
    pull, squares = root(dot(descent, descent)), dot(distances, distances)
    active = jnp.where(distances != 0, values * reciprocal(system.row_norms) / length, 0)
    epsilon = max(float(jnp.finfo(x.dtype).eps), 1e-12)
    rounding = 16 * epsilon * (1 + n / d) ** 0.5 * root(dot(active, active) + squares)
    return (pull <= rounding) & (squares > 10 * pull * (1 + norm(x) / length))
