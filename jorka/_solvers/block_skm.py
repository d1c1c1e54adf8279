"""Block SKM, with a step that cannot move away from the polyhedron."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.indexing import entry, take
from jorka._jax.kernel import in_one_kernel, one_kernel
from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import dot, norm, peaks, reciprocal
from jorka._numerics.lapack import inverse_factor
from jorka._solvers.draws import Lottery, below, random_words
from jorka._solvers.protocol import Pace, Solver, State, check_system
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.row_action import RelaxedSolver, inner, suits_kernel
from jorka._solvers.settled import activity
from jorka._solvers.worst_rows import RIDGE, Block, at_once, gram, row_by_row
from jorka._systems.system import System, kept_constraints, row_count, sequence_bounds, shortfall
from jorka.operators._base import refuse_huge
from jorka.operators._dense import Dense

# Under 1, so that the gain stays below 2.
OVERSHOOT = 0.95
# Beyond so many entries, one product of matrices is quicker than taking a block's rows in turn.
_SMALL_BLOCK = 2**13
# Rows of up to so many entries are too short for a CPU's vectors.
_NARROW = 32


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

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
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

    def update(self, state: State, drawn: Any) -> tuple[State, BlockInfo | None]:
        sequence, relaxation, count = drawn
        system, size = state.system, self._size(state.system)
        values, bounds = system.A.matvec(state.iterate), sequence_bounds(system, sequence)
        shortfalls, inverse_norms = shortfall(values, *bounds), reciprocal(system.row_norms)
        # No step can satisfy a zero row, so it must not crowd out the others.
        sizes = jnp.where(shortfalls * inverse_norms == 0, 0, jnp.abs(shortfalls))
        if system._kept is not None:
            sizes = jnp.where(jnp.isinf(bounds[0]) & jnp.isinf(bounds[1]), -1, sizes)
        given = system.A, sizes, shortfalls, inverse_norms, relaxation, self._pace(system).rows
        step = functools.partial(_move, size)
        move = one_kernel(step, given) if self._has_small_block(system) else step(given)
        if in_one_kernel():
            # A run of updates has no derivative, and keeps no info.
            return state.replace(iterate=state.iterate + move), None
        in_turn = (count % len(values) * size + jnp.arange(size, dtype=count.dtype)) % len(values)
        move = _steadied((system, state.iterate, values, bounds, in_turn), shortfalls, move)
        sizes, rows = lax.top_k(sizes, size)
        info = BlockInfo(sequence, rows, jnp.sign(take(shortfalls * inverse_norms, rows)) * sizes)
        return state.replace(iterate=state.iterate + move), info

    def _updates(self, state: State, draws: Any, first: Array, last: Array) -> State:
        seen, system = state, state.system
        if self._fits_kernel(system) and system.A.shape[1] <= _NARROW:
            seen = state.replace(system=system.replace(A=_ByColumns(system.A.to_dense().T)))
        return super()._updates(seen, draws, first, last).replace(system=system)

    def _has_small_block(self, system: System) -> bool:
        size = self._size(system)
        return isinstance(system.A, Dense) and size * max(size, system.A.shape[1]) <= _SMALL_BLOCK

    def _fits_kernel(self, system: System) -> bool:
        return self._has_small_block(system) and suits_kernel(system, system.A.shape[0])


class _ByColumns(Dense):
    """Holds the transpose, so that a product runs along long columns and not short rows."""

    @property
    def shape(self) -> tuple[int, int]:
        return super().shape[::-1]

    def matvec(self, x: Array) -> Array:
        return dot(x, self.matrix)

    def row(self, index: Array) -> Array:
        return entry(self.matrix.T, index)


def _move(size: int, given: Any) -> Array:
    A, sizes, shortfalls, inverse_norms, relaxation, full = given

    def normals_of(rows: Array) -> tuple[Array, Array]:
        """The rows at unit norm and facing the feasible side, and their distances."""
        missing, scales = take(shortfalls, rows), take(inverse_norms, rows)
        normals = (A.rows if rows.ndim else A.row)(rows)
        return normals * (jnp.sign(missing) * scales)[..., None], jnp.abs(missing) * scales

    def along(block: Block) -> Array:
        normals, distances, weights, violated = block
        (farthest,) = peaks(lax.stop_gradient(distances))
        distances = distances * reciprocal(farthest)
        weights = jnp.maximum(weights * reciprocal(farthest), 0)
        direction = dot(weights, normals)
        curvature = inner(direction, direction) + RIDGE * inner(weights, weights)
        length = inner(weights, distances) * reciprocal(curvature)
        share = jnp.where(violated < full, reciprocal(violated), 0)
        gain = relaxation + OVERSHOOT * jnp.clip(relaxation, 0, jnp.abs(2 - relaxation)) * share
        return farthest * (gain * length) * direction

    if in_one_kernel():
        return row_by_row(normals_of, sizes, size, along)
    return along(at_once(normals_of, sizes, size))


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
    inverse = inverse_factor(gram(normals))
    weights = dot(dot(inverse, take(d_shortfalls, rows) * scales), inverse)
    return move, jnp.where(settled, dot(weights, normals), d_move)
