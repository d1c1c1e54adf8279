"""Block SKM, with a step that cannot move away from the polyhedron."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jorka._inputs import checks
from jorka._jax.backend import is_cpu
from jorka._jax.control import while_loop
from jorka._jax.display import prints_as_call
from jorka._jax.indexing import entry, take
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import dot, norm, peaks, reciprocal, totals
from jorka._numerics.lapack import inverse_factor
from jorka._solvers.draws import Lottery, below, random_words
from jorka._solvers.protocol import Pace, Solver, State, check_system
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.row_action import RelaxedSolver
from jorka._solvers.settled import activity
from jorka._systems.system import System, kept_constraints, row_count, sequence_bounds, shortfall
from jorka.operators._base import refuse_huge

# Keeps repeated rows from making the Gram matrix singular, and opposed rows from flinging x away.
RIDGE = 1e-3
# Under 1, so that the gain stays below 2.
OVERSHOOT = 0.95
# Up to this size a loop of eliminations keeps up with LAPACK, whose first use imports SciPy.
_LARGEST_ELIMINATED = 32


@prints_as_call
def block_skm(block_size: int | None = None, *, relaxation: Schedule = 1.0) -> Solver:
    """Block SKM, the paper's Algorithm 2: step on the most violated rows of one sequence together.

    Each step draws a sequence, and takes its ``block_size`` worst rows. Let ``B`` hold the violated
    ones, at unit norm and facing the feasible side, and ``r`` their distances. With
    ``G = B B' + 0.001 I``::

        w = max(G^-1 r, 0)
        x += gain * (w . r) / (w . G w) * B' w

    If no weight is clipped, this is the paper's pseudoinverse step. Clipping makes it safe: with a
    gain below 2, a step never moves away from any feasible point.

    The gain is ``relaxation``. When only ``c < block_size`` rows are violated,
    ``0.95 * min(relaxation, 2 - relaxation) / c`` is added, so that the last steps end inside the
    polyhedron.

    Args:
        block_size: The most rows in a step. It must be below ``d``; the default is ``d // 2``, at
            most 32.
        relaxation: Scales each move. A number between 0 and 2, or a function of the step count,
            such as an optax schedule.

    Returns:
        A :class:`Solver`. A step's info has ``sequence``, ``rows`` and ``residuals``.

    >>> import jax, jorka, numpy as np
    >>> system = jorka.inequalities(np.eye(3), [1.0, 2.0, -1.0])
    >>> jorka.solve(jorka.block_skm(2), system, jax.random.key(0), max_steps=1).x.round(2)
    Array([1., 2., 0.], dtype=float32)
    """
    return BlockSKM(as_relaxation(relaxation), checks.optional_count("block_size", block_size))


class BlockInfo(NamedTuple):
    sequence: Array
    rows: Array
    residuals: Array


class BlockSKM(RelaxedSolver):
    block_size: int | None = static()

    def init(self, system: System, key: Array, x0: Any = None) -> State:
        n, d = check_system(system).A.shape
        size, largest = self._size(system), min(n, max(d - 1, 1))
        if size > largest:
            raise ValueError(
                f"block_size must be at most {largest} (below the {d} unknowns, and within the "
                f"{n} rows of a sequence), got {size}."
            )
        refuse_huge("block_size", (size, d), system.A.dtype, "lower it or use conjugate_cimmino()")
        state, kept = super().init(system, key, x0), kept_constraints(system)
        if kept is None:
            return state
        return state.replace(memory=Lottery.by_squares(kept.any(1).astype(system.A.dtype)))

    def _pace(self, system: System) -> Pace:
        size = self._size(system)
        return Pace(size if system._kept is None else jnp.minimum(size, row_count(system)), 8)

    def _size(self, system: System) -> int:
        n, d = system.A.shape
        return self.block_size or max(1, min(n, d // 2, 32))

    def draw(self, state: State, key: Array, count: Array) -> Any:
        if state.memory is None:
            sequence = below(random_words(key, 1)[0], jnp.uint32(state.system.sequences))
        else:
            sequence = state.memory.draw(key)
        return sequence.astype(jnp.int32), self._relaxation_at(state, count), count

    def update(self, state: State, drawn: Any) -> tuple[State, BlockInfo]:
        sequence, relaxation, count = drawn
        system, size = state.system, self._size(state.system)
        values, bounds = system.A.matvec(state.iterate), sequence_bounds(system, sequence)
        shortfalls, inverse_norms = shortfall(values, *bounds), reciprocal(system.row_norms)
        # No step can satisfy a zero row, so it must not crowd out the others.
        sizes = jnp.where(shortfalls * inverse_norms == 0, 0, jnp.abs(shortfalls))
        if system._kept is not None:
            sizes = jnp.where(jnp.isinf(bounds[0]) & jnp.isinf(bounds[1]), -1, sizes)
        sizes, rows = lax.top_k(sizes, size)
        facing = take(jnp.sign(shortfalls) * inverse_norms, rows)
        normals = system.A.rows(rows) * facing[:, None]
        move = _safeguarded_step(
            normals, sizes * jnp.abs(facing), relaxation, self._pace(system).rows
        )
        in_turn = (count % len(values) * size + jnp.arange(size, dtype=count.dtype)) % len(values)
        point = system, state.iterate, values, bounds, in_turn
        move = _steadied(point, shortfalls, move)
        info = BlockInfo(sequence, rows, jnp.sign(facing) * sizes)
        return state.replace(iterate=state.iterate + move), info


@jax.custom_jvp
def _steadied(point: Any, shortfalls: Array, move: Array) -> Array:
    """``move``. Once rounding picks the rows, its derivative projects on all rows in turn."""
    return move


@_steadied.defjvp
def _steadied_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (system, x, values, bounds, rows), shortfalls, move = primals
    _, d_shortfalls, d_move = tangents
    inverse_norms = reciprocal(system.row_norms)
    (farthest,) = peaks(jnp.abs(shortfalls) * inverse_norms)
    settled = farthest <= 16 * jnp.finfo(x.dtype).eps * norm(x)
    scales = take(jnp.where(activity(values, *bounds) > 0, inverse_norms, 0), rows)
    normals = system.A.rows(rows) * scales[:, None]
    inverse = inverse_factor(_gram(normals))
    weights = dot(dot(inverse, take(d_shortfalls, rows) * scales), inverse)
    return move, jnp.where(settled, dot(weights, normals), d_move)


def _gram(normals: Array) -> Array:
    return dot(normals, normals.T) + RIDGE * np.eye(len(normals), dtype=normals.dtype)


def _safeguarded_step(normals: Array, distances: Array, relaxation: Array, size: Any) -> Array:
    """The violated rows come first, and the others are zero."""
    places = np.arange(1, len(distances) + 1, dtype=distances.dtype)
    farthest, violated = peaks(*lax.stop_gradient((distances, jnp.sign(distances) * places)))
    distances = distances * reciprocal(farthest)
    weights = jnp.maximum(_solve_definite(_gram(normals), distances, violated), 0)
    direction = dot(weights, normals)
    pull, weight_square = totals(weights * distances, weights**2)
    length = pull * reciprocal(totals(direction**2)[0] + RIDGE * weight_square)
    share = jnp.where(violated < size, reciprocal(violated), 0)
    gain = relaxation + OVERSHOOT * jnp.clip(relaxation, 0, jnp.abs(2 - relaxation)) * share
    return farthest * (gain * length) * direction


def _solve_definite(matrix: Array, vector: Array, used: Array) -> Array:
    """For a system that is diagonal, with a zero right side, after its first ``used`` rows."""
    # The factor needs no derivative, so the solves of a gradient run one after another.
    fixed = lax.stop_gradient(matrix)
    if is_cpu() and len(vector) <= _LARGEST_ELIMINATED:
        solve = functools.partial(_eliminate, fixed, used)
    else:
        solve = functools.partial(cho_solve, (jnp.linalg.cholesky(fixed), True))
    return lax.custom_linear_solve(
        lambda x: dot(matrix, x), vector, lambda _, target: solve(target), symmetric=True
    )


@jax.custom_batching.custom_vmap
def _eliminate(matrix: Array, used: Array, vector: Array) -> Array:
    """Gauss-Jordan elimination, on columns so that the solution is a row."""

    def pivot(table: Array, i: Array) -> Array:
        row = entry(table, i)
        is_pivot = (jnp.arange(len(row), dtype=i.dtype) == i).astype(row.dtype)
        return table - entry(table.T, i)[:, None] * ((row - is_pivot) / entry(row, i))[None]

    def two_pivots(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        # One at a time, XLA would copy the table for each. A repeated pivot changes nothing.
        table, i = carry
        return pivot(pivot(table, i), jnp.minimum(i + 1, len(vector) - 1)), i + 2

    start = jnp.vstack([matrix, vector]), jnp.int32(0)
    return while_loop(lambda carry: carry[1] < used.astype(jnp.int32), two_pivots, start)[0][-1]


@_eliminate.def_vmap
def _eliminate_batched(size: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
    def solve(matrix: Array, _: Array, vector: Array) -> Array:
        if len(vector) > 8:
            # Batched LAPACK calls side by side can deadlock, so each factor waits for its vector.
            factor = jnp.linalg.cholesky(matrix + 0 * vector[0] if batched[0] else matrix)
            return cho_solve((factor, True), vector)
        # Unrolled, elimination vectorises across trials, where LAPACK takes them one by one.
        table = jnp.column_stack([matrix, vector])
        for i in range(len(vector)):
            pivot = (table[i] / table[i, i])[None]
            is_pivot = jnp.arange(len(vector))[:, None] == i
            table = jnp.where(is_pivot, pivot, table - table[:, i, None] * pivot)
        return table[:, -1]

    return jax.vmap(solve, [0 if flag else None for flag in batched])(*operands), True
