"""Block SKM, with a step that cannot move away from the polyhedron."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.indexing import take
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import dot, norm, peaks, reciprocal
from jorka._numerics.lapack import inverse_factor
from jorka._solvers.draws import draw_sequence
from jorka._solvers.protocol import Pace, Solver, State, check_system
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.row_action import RowSolver
from jorka._solvers.settled import activity
from jorka._systems.system import System, sequence_bounds, shortfall
from jorka.operators._base import refuse_huge

# Keeps repeated rows from making the Gram matrix singular, and opposed rows from flinging x away.
RIDGE = 1e-3
# Under 1, so that the gain stays below 2.
OVERSHOOT = 0.95


@prints_as_call
def block_skm(block_size: int | None = None, *, relaxation: Schedule = 1.0) -> Solver:
    """Block SKM: draw a threshold sequence and step on its most violated rows together.

    Let ``B`` hold the violated ones among those ``block_size`` rows, at unit norm and facing
    the feasible side, and ``r`` their distances. With ``G = B B' + 0.001 I``::

        w = max(G^-1 r, 0)
        x += gain * (w . r) / (w . G w) * B' w

    If no weight is clipped this is the pseudoinverse step of the paper's Algorithm 2.
    Non-negative weights combine the rows into an inequality that every feasible point satisfies,
    so with a gain below 2 the step never moves away from any of them. The gain is
    ``relaxation``, plus ``0.95 * min(relaxation, 2 - relaxation) / c`` when only
    ``c < block_size`` rows are violated: the last steps then end inside the wall, not on it.

    The info has ``sequence``, ``rows`` and ``residuals``. ``block_size`` must be below ``d``; the
    default is ``d // 2``, at most 32.

    >>> import jax, jorka
    >>> system = jorka.inequalities(jnp.eye(3), [1.0, 2.0, -1.0])
    >>> jorka.solve(block_skm(2), system, jax.random.key(0), max_steps=1).x.round(2)
    Array([1., 2., 0.], dtype=float32)
    """
    return BlockSKM(as_relaxation(relaxation), checks.optional_count("block_size", block_size))


class BlockInfo(NamedTuple):
    sequence: Array
    rows: Array
    residuals: Array


class BlockSKM(RowSolver):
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
        return super().init(system, key, x0)

    def _pace(self, system: System) -> Pace:
        return Pace(self._size(system), 8)

    def _size(self, system: System) -> int:
        n, d = system.A.shape
        return self.block_size or max(1, min(n, d // 2, 32))

    def draw(self, state: State, key: Array, count: Array) -> Any:
        return draw_sequence(state.system, key), self._relaxation_at(state, count), count

    def update(self, state: State, drawn: Any) -> tuple[State, BlockInfo]:
        sequence, relaxation, count = drawn
        system, size = state.system, self._size(state.system)
        values, bounds = system.A.matvec(state.iterate), sequence_bounds(system, sequence)
        shortfalls = jnp.where(system.row_norms > 0, shortfall(values, *bounds), 0)
        _, rows = lax.top_k(jnp.abs(shortfalls), size)
        residuals = take(shortfalls, rows)
        facing = jnp.sign(residuals) * reciprocal(take(system.row_norms, rows))
        move = _safeguarded_step(system.A.rows(rows) * facing[:, None], residuals * facing)
        in_turn = (count % len(values) * size + jnp.arange(size, dtype=count.dtype)) % len(values)
        point = system, state.iterate, values, bounds, in_turn
        move = _steadied(point, shortfalls, _gain(relaxation, residuals) * move)
        return state.replace(iterate=state.iterate + move), BlockInfo(sequence, rows, residuals)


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
    return dot(normals, normals.T) + RIDGE * jnp.eye(len(normals), dtype=normals.dtype)


def _gain(relaxation: Array, residuals: Array) -> Array:
    violated = (residuals != 0).sum(dtype=residuals.dtype)
    share = jnp.where(violated < len(residuals), reciprocal(violated), 0)
    return relaxation + OVERSHOOT * jnp.clip(relaxation, 0, jnp.abs(2 - relaxation)) * share


def _safeguarded_step(normals: Array, distances: Array) -> Array:
    farthest = lax.stop_gradient(distances.max())
    distances = distances * reciprocal(farthest)
    gram = _gram(normals)
    weights = jnp.maximum(_solve_definite(gram, distances), 0)
    length = dot(weights, distances) * reciprocal(dot(weights, dot(gram, weights)))
    return farthest * length * dot(weights, normals)


def _solve_definite(matrix: Array, vector: Array) -> Array:
    if len(vector) > 8:
        # The factor needs no derivative, so the solves of a gradient run one after another.
        factor = jnp.linalg.cholesky(lax.stop_gradient(matrix)), True
        return lax.custom_linear_solve(
            lambda x: dot(matrix, x), vector, lambda _, b: cho_solve(factor, b), symmetric=True
        )
    # Gauss-Jordan elimination vectorises across trials, where LAPACK takes them one by one.
    table = jnp.column_stack([matrix, vector])
    for i in range(len(vector)):
        pivot = (table[i] / table[i, i])[None]
        table = jnp.where(
            jnp.arange(len(vector))[:, None] == i, pivot, table - table[:, i, None] * pivot
        )
    return table[:, -1]
