"""The fast solver: all rows at once, along conjugate directions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._inputs import checks
from jorka._jax.backend import cheaply_if, is_cpu
from jorka._jax.control import run_if, scan
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics.arithmetic import dot, norm, peaks, reciprocal, root, totals
from jorka._solvers.protocol import Pace, Solver, SplitSolver, State
from jorka._solvers.settled import activity, newton_step
from jorka._systems.system import System, as_violation, excess_of, row_count, shortfall

# A x is updated, not recomputed, between these steps; its rounding error builds up, and a
# ditherless iterate drifts off the sphere.
_REFRESH_EVERY = 32
# As shares of the largest distance: the margin, which also halves each step, and where it ends.
_MARGIN, _LEAST_MARGIN = 0.75, 1e-3


@prints_as_call
def conjugate_cimmino(*, normalize: bool = True) -> Solver:
    """The fastest feasible point: conjugate gradients on the squared distances to all rows.

    Let ``r`` be what each ``a . x`` lacks to be within its bounds. A step is::

        g = sum(r * a / |a|^2)     Cimmino's sum of projections
        p = g + beta * p           beta by Polak and Ribière
        x += t * p                 t by Newton's line search

    It costs one product with ``A`` and one with its adjoint, and ignores its key. The first steps
    aim a little inside the bounds, which about halves their number. On an infeasible system it
    stops at the least-squares point. The status is ``INFEASIBLE`` if the violations there give a
    Farkas certificate, and otherwise ``MAX_STEPS``. This solver is not in the paper.

    Args:
        normalize: If false, sum squared residuals in place of distances. That is plain least
            squares.

    Returns:
        A :class:`Solver`. A step's info has ``step_length``.

    >>> import jax, jorka
    >>> system = jorka.inequalities([[1.0], [-1.0]], [1.0, 0.0])
    >>> solution = jorka.solve(jorka.conjugate_cimmino(), system, jax.random.key(0))
    >>> jorka.Status(int(solution.status)).name, round(float(solution.x[0]), 3)
    ('INFEASIBLE', 0.5)
    """
    return ConjugateCimmino(checks.flag("normalize", normalize))


class CimminoInfo(NamedTuple):
    step_length: Array


class _Memory(NamedTuple):
    values: Array
    descent: Array
    descent_square: Array
    direction: Array
    # Distances are measured in this unit, so that their squares stay in range.
    length: Array
    margin: Array
    violation: Array
    stalled: Array
    # Whether the iterate was set from outside, and not by a step.
    placed: Array


class _Walls(NamedTuple):
    lower: Array
    upper: Array
    inverse_norms: Array

    def distances(self, values: Array) -> Array:
        return shortfall(values, self.lower, self.upper) * self.inverse_norms


class _Point(NamedTuple):
    """Where a step starts."""

    system: System
    walls: _Walls
    x: Array
    values: Array
    length: Array
    descent: Array
    descent_square: Array
    last: _Memory


class ConjugateCimmino(SplitSolver):
    normalize: bool = static()

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        state = super().init(system, key, x0)
        system, x = system.tighten(), state.iterate
        if not self.normalize:
            system = system.replace(row_norms=_evened(system.row_norms))
        zero, nothing = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        values, size = run_if(
            system.ditherless if x0 is None else jnp.bool_(True),
            lambda: (system.A.matvec(x), peaks(jnp.abs(x))[0]),
            (jnp.zeros_like(system.lower), nothing),
        )
        violation, farthest = _measure(system, values)
        length = lax.stop_gradient(size + farthest)
        length = jnp.where(length > 0, length, 1)
        memory = _Memory(
            values,
            zero,
            nothing,
            zero,
            length,
            _MARGIN * farthest,
            violation,
            jnp.bool_(False),
            jnp.bool_(True),
        )
        return state.replace(system=system, memory=memory)

    def draw(self, state: State, key: Array, count: Array) -> None:
        return None

    def update(self, state: State, drawn: None) -> tuple[State, CimminoInfo]:
        # XLA's CPU runtime hands work to another thread once over eight kernels are ready at a
        # time, which costs more than a small step. Keep this a chain.
        system, memory = state.system, state.memory
        x, values = state.iterate, memory.values
        walls, length = _drawn_in(system, memory.margin), memory.length
        descent = system.A.rmatvec(walls.distances(values) / length * walls.inverse_norms)
        # On the sphere, shrinking x lowers every violation and finds nothing.
        descent = cheaply_if(system.ditherless, lambda: _tangent(descent, x / length), descent)
        direction, square = _conjugate(descent, memory)
        image = system.A.matvec(direction)
        pull, curvature = _derivatives(walls, values, image)
        rough = jnp.maximum(pull, 0) * reciprocal(curvature)

        def with_care() -> tuple[Array, Array]:
            step = _refine(_drawn_in(system, 0), values, image, rough)
            return step, _is_stalled(system, values, x / length, square, length)

        step, stalled = cheaply_if(memory.margin == 0, with_care, (rough, jnp.bool_(False)))
        point = _Point(system, walls, x, values, length, descent, square, memory)
        move, shift, descent, direction, square = _steadied(
            point, (step * direction, step * image, descent, direction, square)
        )
        values += shift
        violation, farthest = _measure(system, values)
        margin = jnp.minimum(memory.margin / 2, _MARGIN * farthest)
        margin = jnp.where(margin > _LEAST_MARGIN * farthest, margin, 0)
        memory = _Memory(
            values, descent, square, direction, length, margin, violation, stalled, jnp.bool_(False)
        )
        return state.replace(iterate=x + move, memory=memory), CimminoInfo(step)

    def _settle(self, state: State, steps: Array | int) -> State:
        count, kept = state.count + steps, (state.iterate, state.memory)
        x, memory = cheaply_if(count % _REFRESH_EVERY < steps, lambda: _refreshed(state), kept)
        return state.replace(iterate=x, count=count, memory=memory)

    def _move(self, state: State, x: Array) -> State:
        moved, memory = super()._move(state, x), state.memory
        # The directions so far stay conjugate only if the iterate stays.
        square = jnp.where((moved.iterate == state.iterate).all(), memory.descent_square, 0)
        values = state.system.A.matvec(moved.iterate)
        return moved.replace(
            memory=memory._replace(values=values, descent_square=square, placed=jnp.bool_(True))
        )

    def _pace(self, system: System) -> Pace:
        # On a GPU each test waits for the host, for as long as several steps take.
        return Pace(row_count(system), 1 if is_cpu() else 4)

    @property
    def _may_stall(self) -> bool:
        return True

    def _diagnose(self, state: State) -> tuple[Array, Array]:
        return state.memory.violation, state.memory.stalled


def _evened(row_norms: Array) -> Array:
    """Their root mean square, for every row that is not zero."""
    used = row_norms > 0
    return jnp.where(used, norm(row_norms) * reciprocal(root(used.sum(dtype=row_norms.dtype))), 0)


def _refreshed(state: State) -> tuple[Array, _Memory]:
    """With every length scaled alike, so that it does not matter when this happens."""
    system, x, memory = state.system, state.iterate, state.memory
    if system.ditherless is not None:
        gain = jnp.where(system.ditherless & x.any(), lax.stop_gradient(reciprocal(norm(x))), 1)
        x = gain * x
        memory = memory._replace(length=gain * memory.length, margin=gain * memory.margin)
    return x, memory._replace(values=system.A.matvec(x))


def _measure(system: System, values: Array) -> tuple[Array, Array]:
    """The largest violation, and the largest distance to a row's bounds."""
    excess = excess_of(system, values)
    worst, size, farthest = peaks(excess, jnp.abs(values), excess * reciprocal(system.row_norms))
    return as_violation(system, worst, size), farthest


def _drawn_in(system: System, margin: Array | int) -> _Walls:
    lower, upper = system.lower, system.upper
    inset = jnp.clip((upper - lower) / 2, 0, margin * system.row_norms)
    return _Walls(lower + inset, upper - inset, reciprocal(system.row_norms))


def _tangent(vector: Array, x: Array) -> Array:
    along, square = totals(vector * x, x * x)
    return vector - x * along * reciprocal(square)


def _conjugate(descent: Array, memory: _Memory) -> tuple[Array, Array]:
    """The Polak-Ribière direction, and the descent's squared norm."""
    square, overlap, along = dot(jnp.stack([descent, memory.descent, memory.direction]), descent)
    beta = jnp.maximum(square - overlap, 0) * reciprocal(memory.descent_square)
    beta = jnp.where(square + beta * along > 0, beta, 0)
    return descent + beta * memory.direction, square


def _derivatives(walls: _Walls, values: Array, image: Array) -> tuple[Array, Array]:
    """The objective's downward slope and its curvature along ``image``."""
    rates = image * walls.inverse_norms
    bend = jnp.where(values < walls.lower, rates, 0) + jnp.where(values > walls.upper, rates, 0)
    pull, curvature = dot(jnp.stack([walls.distances(values), bend]), rates)
    return pull, curvature


def _refine(walls: _Walls, values: Array, image: Array, step: Array) -> Array:
    """Two more Newton steps along ``image``, kept inside a bracket."""

    def newton(search: Any, _: None) -> tuple[Any, None]:
        step, short, long = search
        pull, curvature = _derivatives(walls, values + step * image, image)
        proposal = step + pull * reciprocal(curvature)
        short, long = jnp.where(pull > 0, step, short), jnp.where(pull < 0, step, long)
        inside = (proposal >= short) & (proposal <= long)
        # Beyond a step that falls short, a large row may wait: halving could land far up its wall.
        safe = jnp.minimum((short + long) / 2, 4 * step)
        return (jnp.where(inside, proposal, safe), short, long), None

    zero = jnp.zeros_like(step)
    return scan(newton, (step, zero, zero + jnp.inf), length=2)[0][0]


def _is_stalled(
    system: System, values: Array, x: Array, descent_square: Array, length: Array
) -> Array:
    """Whether the descent is lost in rounding while a residual stays.

    Any feasible point then lies far from ``x``: at least ``residual**2 / pull``.
    """
    residual, size, pull = _sizes(_drawn_in(system, 0), values, x, descent_square, length)
    rounding = _rounding(residual, size)
    vanished = pull <= 16 * rounding * _gathered(system)
    return vanished & (residual**2 > 10 * pull * (1 + size)) & (residual > 1000 * rounding)


def _sizes(
    walls: _Walls, values: Array, x: Array, descent_square: Array, length: Array
) -> tuple[Array, Array, Array]:
    distances = walls.distances(values) / length
    return root(dot(distances, distances)), root(dot(x, x)), root(descent_square)


def _rounding(residual: Array, size: Array) -> Array:
    return max(float(jnp.finfo(size.dtype).eps), 1e-12) * (1 + size + residual)


def _gathered(system: System) -> Scalar:
    """How much the descent magnifies the rounding of ``x`` and of each row."""
    n = row_count(system)
    return n / system.A.shape[1] + n**0.5


@jax.custom_jvp
def _steadied(point: _Point, results: tuple[Array, ...]) -> tuple[Array, ...]:
    """A step's ``results``: the moves of ``x`` and ``A x``, then what the next step remembers.

    When the descent vanishes, the derivative takes one Newton step to its own limit and stays.
    """
    return results


@_steadied.defjvp
def _steadied_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (point, results), (d_point, d_results) = primals, tangents
    system, walls, x, values, length, _, square, last = point
    residual, size, pull = _sizes(walls, values, x / length, square, length)
    noise = _rounding(residual, size) * _gathered(system)
    settled = pull <= noise
    due = settled & (last.placed | (root(last.descent_square) > noise))
    due &= True if system.ditherless is None else ~system.ditherless
    weights = root(activity(values, walls.lower, walls.upper)) * walls.inverse_norms
    newton = newton_step(system.A, weights, jnp.where(due, d_point.descent, 0))
    move = jnp.where(due, newton, 0) * length
    limits = move, system.A.matvec(move), 0, 0, 0
    return results, tuple(jnp.where(settled, *pair) for pair in zip(limits, d_results, strict=True))
