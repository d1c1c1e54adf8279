"""ORKA on the two factors of a low-rank matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka import projections
from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import dot, norm, norms, reciprocal
from jorka._numerics.spectral import orthonormal_basis
from jorka._solvers.cimmino import conjugate_cimmino
from jorka._solvers.entries import low_rank_step, with_margin
from jorka._solvers.protocol import Solver, check_system, per_trial, starting_point
from jorka._solvers.wrapper import Wrapper, WrapperState
from jorka._systems.system import System, to_iterate, to_signal


@prints_as_call
def factored_orka(shape: tuple[int, int], rank: int, *, solver: Solver | None = None) -> Solver:
    """Factored ORKA, the paper's Algorithm 3: recover a low-rank matrix ``X = L W'`` without SVDs.

    A step updates ``W``, and then ``L``. In each half, ``D`` is the move that ``solver`` would make
    from ``X``::

        W += t * D' L     with L orthonormal and fixed
        L += t * D W      with W orthonormal and fixed

    The length ``t`` takes ``X`` as far along ``D`` as that move would. For a single-row solver this
    is the printed Kaczmarz step. A step on many rows is lengthened only as far as the factor has
    unknowns to spare. The start is spectral, and ``state.factors`` gives a balanced ``L`` and
    ``W``.

    With ``operators.entry_sampling``, the default step is on all entries at once. Ditherless signs
    of entries are met with a margin. Without one, the matrix would shrink to zero wherever a bit is
    noisy.

    Args:
        shape: The matrix's rows and columns.
        rank: The rank.
        solver: The step inside; Block SKM by default.

    Returns:
        A :class:`Solver`, whose estimate is ``X`` flattened in C order. A step's info is the pair
        of the two halves' infos.

    >>> import jax, jorka, numpy as np
    >>> system = jorka.equations(np.eye(4)[:3], [1.0, 2.0, 2.0])
    >>> jorka.solve(jorka.factored_orka((2, 2), 1), system, jax.random.key(0)).x.round(1)
    Array([1., 2., 2., 4.], dtype=float32)
    """
    shape = checks.matrix_shape(shape)
    return Factored(low_rank_step(solver), shape, checks.matrix_rank(rank, shape))


class FactoredState(WrapperState):
    system: System
    # X = basis @ weights, with orthonormal columns in the basis.
    basis: Array
    weights: Array

    @property
    def x(self) -> Array:
        def estimate(state: FactoredState) -> Array:
            product = dot(state.basis, state.weights)
            return to_signal(state.system, to_iterate(state.system, product, "X"))

        return per_trial(self, estimate)

    @property
    def factors(self) -> tuple[Array, Array]:
        """``L`` and ``W``, with ``X = L @ W.T`` and equal Gram matrices."""
        left, values, right = jnp.linalg.svd(self.weights, full_matrices=False)
        if (flag := self.system.ditherless) is not None:
            on_sphere = values * reciprocal(norms(values, -1))[..., None]
            values = jnp.where(flag[..., None], on_sphere, values)
        roots = jnp.sqrt(values)[..., None, :].astype(left.dtype)
        return dot(self.basis, left) * roots, right.mT * roots


class Factored(Wrapper):
    shape: tuple[int, int] = static()
    rank: int = static()

    def init(self, system: System, key: Array, x0: Any = None) -> FactoredState:
        checks.shape_holds(self.shape, check_system(system).unknowns)
        if x0 is not None:
            x0 = to_signal(system, starting_point(system, x0))
        else:
            first = conjugate_cimmino()
            x0 = first.step(first.init(system, key), key)[0].x
        inner = self.solver.init(with_margin(system), key, x0)
        return self._move(FactoredState(inner, jnp.int32(0), system, inner.x, inner.x), inner.x)

    def draw(self, state: FactoredState, key: Array, count: Array) -> Any:
        keys = key, jax.random.fold_in(key, 1)
        return tuple(self.solver.draw(state.inner, key, count) for key in keys)

    def update(self, state: FactoredState, drawn: Any) -> tuple[FactoredState, Any]:
        at_once = self._pace(state.system).rows
        inner, X, move, w_info = self._proposal(state.inner, state.basis, state.weights, drawn[0])
        rows, columns = _step_on_factor(X, move, state.basis, at_once)
        inner, X, move, l_info = self._proposal(inner, columns.T, rows.T, drawn[1])
        basis, weights = _step_on_factor(X.T, move.T, rows, at_once)
        return state.replace(inner=inner, basis=basis, weights=weights), (w_info, l_info)

    def _proposal(self, inner: Any, left: Array, right: Array, draw: Any) -> tuple[Any, ...]:
        before = self.solver._move(inner, dot(left, right).ravel())
        after, info = self.solver.update(before, draw)
        X = before.x.reshape(self.shape)
        return after, X, after.x.reshape(self.shape) - X, info

    def _move(self, state: FactoredState, x: Array) -> FactoredState:
        X = x.reshape(self.shape)
        basis = _leading_basis(X, self.rank)
        return state.replace(basis=basis, weights=dot(basis.conj().T, X))


def _leading_basis(X: Array, rank: int) -> Array:
    """The leading left singular vectors, by a route that has a derivative where values repeat."""
    right = jnp.linalg.svd(lax.stop_gradient(X), full_matrices=False)[2][:rank]
    return orthonormal_basis(dot(projections.rank(None, rank)(X), right.conj().T))


def _step_on_factor(X: Array, move: Array, fixed: Array, rows: Any) -> tuple[Array, Array]:
    """Step within the span of ``fixed``; the result's transpose, as a basis and its weights."""
    within, size = dot(fixed.conj().T, move), norm(move)
    gain = jnp.square(size * reciprocal(norm(within)))
    if not isinstance(rows, int) or rows > 1:
        # Within the span, a move on many rows has little room: lengthening it breaks the rest.
        gain = jnp.minimum(gain, jnp.maximum(1, within.size / (2 * rows)))
    # The direction of a move of rounding size is noise.
    gain = jnp.where(size > 16 * jnp.finfo(size.dtype).eps * norm(X), gain, 1).astype(X.dtype)
    columns = (dot(fixed.conj().T, X) + gain * within).T
    basis = orthonormal_basis(columns)
    return basis, dot(dot(basis.conj().T, columns), fixed.T)
