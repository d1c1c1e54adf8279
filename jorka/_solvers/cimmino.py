"""The fast solver: all rows at once, along conjugate directions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import run_if
from jorka._core.numerics import peaks, reciprocal, root, totals
from jorka._solvers.protocol import Solver, SplitSolver, State
from jorka._systems.system import System, bound_scale, largest_violation, shortfall

_NEWTON_STEPS = 3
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
    >>> jorka.Status(int(solution.status)).name, round(float(solution.x[0]), 3)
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
        system, x = system.tighten(), state.iterate
        values, length = jnp.zeros_like(system.lower), 0
        if x0 is not None or system.ditherless is not None:
            away_from_zero = jnp.bool_(True) if x0 is not None else system.ditherless
            values, length = run_if(
                away_from_zero,
                lambda: (system.A.matvec(x), peaks(jnp.abs(x))[0]),
                (values, jnp.zeros((), x.dtype)),
            )
        length += bound_scale(system) * reciprocal(peaks(system.row_norms)[0])
        zero = jnp.zeros_like(x)
        memory = _Memory(values, zero, zero, jnp.where(length > 0, length, 1), jnp.bool_(False))
        return state.replace(system=system, memory=memory)

    def _draw(self, state: State, key: Array, count: Array) -> Array:
        return count % _REFRESH_EVERY == _REFRESH_EVERY - 1

    def _update(self, state: State, draw: Array) -> tuple[State, CimminoInfo]:
        system, x, memory = state.system, state.iterate, state.memory
        values = run_if(draw, lambda: system.A.matvec(x), memory.values)
        distances = _distances(system, values) / memory.length
        descent = system.A.rmatvec(distances * reciprocal(system.row_norms))
        # On the sphere, shrinking x lowers every violation and finds nothing.
        descent = run_if(system.ditherless, lambda: _tangent(descent, x / memory.length), descent)
        direction, pull, size = _conjugate(descent, memory, x / memory.length)
        image = system.A.matvec(direction)
        step, squares = _line_search(system, values, image, memory.length)
        stalled = _is_stalled(system, pull, squares, size)
        memory = _Memory(values + step * image, descent, direction, memory.length, stalled)
        return state.replace(iterate=x + step * direction, memory=memory), CimminoInfo(step)

    def _settle(self, state: State, steps: int) -> State:
        return state.replace(count=state.count + steps)

    def _move(self, state: State, x: Array) -> State:
        state = super()._move(state, x)
        values, zero = state.system.A.matvec(state.iterate), jnp.zeros_like(state.iterate)
        return state.replace(memory=state.memory._replace(values=values, descent=zero))

    def _steps_per_check(self, system: System) -> int:
        return 1

    def _diagnose(self, state: State) -> tuple[Array, Array]:
        return largest_violation(state.system, state.memory.values), state.memory.stalled


def _distances(system: System, values: Array) -> Array:
    return shortfall(values, system.lower, system.upper) * reciprocal(system.row_norms)


def _tangent(vector: Array, x: Array) -> Array:
    along, square = totals(vector * x, x * x)
    return vector - x * along * reciprocal(square)


def _conjugate(descent: Array, memory: _Memory, x: Array) -> tuple[Array, Array, Array]:
    """The Polak-Ribière direction, with the norms of the descent and of ``x``."""
    previous = memory.descent
    square, overlap, previous_square, along, x_square = totals(
        descent**2, descent * previous, previous**2, descent * memory.direction, x**2
    )
    beta = jnp.maximum(square - overlap, 0) * reciprocal(previous_square)
    beta = jnp.where(square + beta * along > 0, beta, 0)
    return descent + beta * memory.direction, root(square), root(x_square)


def _line_search(system: System, values: Array, image: Array, length: Array) -> tuple[Array, Array]:
    """Bracketed Newton steps along ``image``; also the summed squared distances near their end."""
    rates = image * reciprocal(system.row_norms)

    def newton(search: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        step, short, long, _ = search
        moved = values + step * image
        distances = _distances(system, moved)
        bend = jnp.where(moved < system.lower, rates, 0) + jnp.where(moved > system.upper, rates, 0)
        pull, curvature, squares = totals(
            distances * rates, bend * rates, (distances / length) ** 2
        )
        proposal = step + pull * reciprocal(curvature)
        short, long = jnp.where(pull > 0, step, short), jnp.where(pull < 0, step, long)
        inside = (proposal >= short) & (proposal <= long)
        return (jnp.where(inside, proposal, (short + long) / 2), short, long, squares), None

    zero = jnp.zeros_like(length)
    (step, _, _, squares), _ = lax.scan(
        newton, (zero, zero, zero + jnp.inf, zero), length=_NEWTON_STEPS
    )
    return step, squares


def _is_stalled(system: System, pull: Array, squares: Array, size: Array) -> Array:
    """Whether the descent is lost in rounding while a residual stays: proof of infeasibility.

    By Farkas' lemma every feasible point lies at least ``squares / pull`` from ``x``.
    """
    n, d = system.A.shape
    rounding = max(float(jnp.finfo(pull.dtype).eps), 1e-12) * (1 + size + root(squares))
    vanished = pull <= 16 * rounding * (n / d + n**0.5)
    return vanished & (squares > 10 * pull * (1 + size)) & (root(squares) > 1000 * rounding)
