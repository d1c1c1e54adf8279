"""A change of variables that makes the columns of ``A`` orthonormal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jorka._inputs import checks
from jorka._jax.control import run_if
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import dot, norm, norms, reciprocal, unit
from jorka._numerics.rounding import size_of_terms
from jorka._solvers.cimmino import ConjugateCimmino
from jorka._solvers.either import Either
from jorka._solvers.protocol import (
    Solver,
    SplitSolver,
    as_solver,
    check_system,
    per_trial,
    starting_point,
)
from jorka._solvers.relaxation import Schedule
from jorka._solvers.sketches import sketch_of
from jorka._solvers.skm import skm
from jorka._solvers.wrapper import Wrapper, WrapperState
from jorka._systems.system import System, to_iterate, to_signal
from jorka.operators import Operator
from jorka.operators._base import refuse_huge
from jorka.operators._dense import Dense
from jorka.operators._product import Product

# A column of the whitened unit rows is rounding if its entries are under so many units of it.
_BLIND = 30


@prints_as_call
def preconditioned(
    solver: Solver, sketch_size: int | None = None, *, sketch: str = "sparse"
) -> Solver:
    """Precondition any solver, so that an ill-conditioned ``A`` does not slow it.

    This is the paper's Algorithm 1 and Theorem 2. It factors ``A`` in place of ``P``, as Theorem 8
    allows::

        A = Q R
        z = step(z)     on the system with matrix A R^-1
        x = R^-1 z

    No step moves in a direction where ``A`` is rank-deficient. For ``conjugate_cimmino``, ``R``
    is that of ``A`` with rows of unit norm.

    Args:
        solver: Any solver. The projection of a projected one still acts on ``x``; see
            :func:`projected`.
        sketch_size: Take ``R`` from a random sketch of ``A`` with this many rows, and not from
            ``A`` itself. It must be at least ``d``; ``4 * d`` gives a condition number near 3.
        sketch: ``"sparse"`` signs, or the paper's slower ``"gaussian"``.

    Returns:
        A :class:`Solver`.

    >>> import jax, jorka
    >>> system = jorka.equations([[1.0, 1.0], [1.0, 1.01]], [2.0, 2.01])
    >>> jorka.solve(jorka.preconditioned(jorka.rka()), system, jax.random.key(0)).x.round(2)
    Array([1., 1.], dtype=float32)
    """
    size = checks.optional_count("sketch_size", sketch_size)
    kind = checks.one_of("sketch", sketch, ("sparse", "gaussian"))
    return _beneath_wrappers(as_solver(solver), size, kind)


def _beneath_wrappers(solver: SplitSolver, size: int | None, kind: str) -> SplitSolver:
    """Projections must see the user's coordinates."""
    if isinstance(solver, Either) and isinstance(solver.general, Wrapper):
        solver = solver.general
    if isinstance(solver, Wrapper) and not isinstance(solver, Preconditioned):
        return solver.replace(solver=_beneath_wrappers(solver.solver, size, kind))
    return Preconditioned(solver, size, kind)


@prints_as_call
def prskm(
    sample_size: int,
    sketch_size: int | None = None,
    *,
    sketch: str = "sparse",
    relaxation: Schedule = 1.0,
) -> Solver:
    """PrSKM, the paper's Algorithm 1: :func:`skm` under :func:`preconditioned`.

    With ``A = Q R``, and ``q`` the row of ``Q`` for the most violated constraint in a sample::

        z += relaxation * r * q / |q|^2
        x = R^-1 z

    Args:
        sample_size: The constraints that each step looks at.
        sketch_size: Take ``R`` from a random sketch with this many rows, as in Theorem 2. ``4 * d``
            works well.
        sketch: ``"sparse"`` signs, or the paper's slower ``"gaussian"``.
        relaxation: Scales each move. A number between 0 and 2, or a function of the step count,
            such as an optax schedule.

    Returns:
        A :class:`Solver`.

    >>> import jax, jorka
    >>> system = jorka.equations([[1.0, 1.0], [1.0, 1.01]], [2.0, 2.01])
    >>> jorka.solve(jorka.prskm(2), system, jax.random.key(0)).x.round(2)
    Array([1., 1.], dtype=float32)
    """
    return preconditioned(skm(sample_size, relaxation=relaxation), sketch_size, sketch=sketch)


class PreconditionedState(WrapperState):
    system: System
    forward: Array
    backward: Array

    @property
    def x(self) -> Array:
        return per_trial(self, lambda s: to_signal(s.system, dot(s.backward, s.inner.x)))


class Preconditioned(Wrapper):
    sketch_size: int | None = static()
    sketch: str = static()

    def init(self, system: System, key: Array, x0: Any = None) -> PreconditionedState:
        A = check_system(system).A
        forward, backward = _whitening(self._summary(system, key))
        # A sketch is for saving storage, so it leaves other operators matrix-free.
        formed = isinstance(A, Dense) or self.sketch_size is None
        whitened = Dense(dot(A.to_dense(), backward)) if formed else Product(A, Dense(backward))
        row_norms = whitened.row_norms()
        # Where A is blind, its columns hold only rounding, which steps would follow without end.
        sizes = size_of_terms(whitened.rmatvec, reciprocal(row_norms))
        seen = (sizes > _BLIND * jnp.finfo(A.dtype).eps * A.shape[0] ** 0.5)[None]
        if isinstance(whitened, Dense):
            whitened = Dense(jnp.where(seen, whitened.matrix, 0))
        else:
            whitened = Product(A, Dense(jnp.where(seen, backward, 0)))
        row_norms = jnp.where(system.row_norms > 0, row_norms, 0)
        inner = system.replace(A=whitened, row_norms=row_norms, _complex_signal=False)
        z0 = None if x0 is None else dot(forward, starting_point(system, x0))
        return PreconditionedState(
            self.solver.init(inner, key, z0), jnp.int32(0), system, forward, backward
        )

    def _summary(self, system: System, key: Array) -> Array:
        A, size = system.A, self.sketch_size
        if isinstance(self.solver, ConjugateCimmino) and self.solver.normalize:
            # It sees rows at unit norm. Whitening others would let a few large ones set R.
            A = _unit_rows(A)
        n, d = A.shape
        if size is not None and size < min(n, d):
            raise ValueError(f"sketch_size must be at least {d}, got {size}; {4 * d} works well.")
        matrix_free = "use conjugate_cimmino() or recover(), which need only products"
        refuse_huge("Preconditioning", (max(size or 0, d), d), A.dtype, matrix_free)
        if size is not None:
            # Step i folds in i, so the last number gives a key that no step uses.
            return sketch_of(A, self.sketch, size, jax.random.fold_in(key, jnp.uint32(2**32 - 1)))
        if not isinstance(A, Dense):
            refuse_huge("QR of A", (n, d), A.dtype, f"pass sketch_size={4 * d}, or {matrix_free}")
        return A.to_dense()

    def _updates(
        self, state: PreconditionedState, draws: Any, first: Array, last: Array
    ) -> PreconditionedState:
        return state.replace(inner=self.solver._updates(state.inner, draws, first, last))

    def _fits_kernel(self, system: System) -> bool:
        return self.solver._fits_kernel(system)

    def _move(self, state: PreconditionedState, x: Array) -> PreconditionedState:
        z = dot(state.forward, to_iterate(state.system, x, "x"))
        return state.replace(inner=self.solver._move(state.inner, z))

    def _approach(self, state: PreconditionedState, x: Array) -> PreconditionedState:
        """Towards ``x``, a projection of the estimate, as far as the plane that touches its set.

        The nearest point in ``x`` is not the nearest in ``z``, so a jump there could undo the
        steps. The plane is one more row, and a projection on it in ``z`` is as safe as any step.
        """
        z, now = state.inner.x, dot(state.backward, state.inner.x)
        gap = to_iterate(state.system, x - state.x, "the projection's result")
        gap = run_if(state.system.ditherless, lambda: gap * norm(now), gap)
        normal = dot(unit(gap), state.backward)
        z += norm(gap) * reciprocal(norm(normal)) * unit(normal)
        return state.replace(inner=self.solver._approach(state.inner, z))

    @property
    def _may_stall(self) -> bool:
        return self.solver._may_stall

    def _diagnose(self, state: PreconditionedState) -> tuple[Array, Array]:
        return self.solver._diagnose(state.inner)


class _Diagonal(Operator):
    gains: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.gains), len(self.gains)

    @property
    def dtype(self) -> np.dtype:
        return self.gains.dtype

    def matvec(self, x: Array) -> Array:
        return self.gains * x


def _unit_rows(A: Operator) -> Operator:
    # The system's own norms depend on its bounds, and would give each trial a copy of A.
    gains = reciprocal(A.row_norms())
    return (
        Dense(A.matrix * gains[:, None]) if isinstance(A, Dense) else Product(_Diagonal(gains), A)
    )


def _whitening(matrix: Array) -> tuple[Array, Array]:
    """An invertible ``R`` and its inverse, such that ``matrix @ inverse`` is orthonormal."""
    n, d = matrix.shape
    # Equal columns first, so that a small column is not mistaken for a dependent one.
    sizes = norms(matrix, 0)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))
    scales = reciprocal(sizes)
    R, inverse = _factors(jnp.pad(matrix * scales[None], ((0, max(d - n, 0)), (0, 0))))
    return R * sizes[None], inverse * scales[:, None]


def _factor(matrix: Array) -> tuple[Array, Array, Array]:
    """``R``, its inverse, and which of the new unknowns ``matrix`` sees."""
    d = matrix.shape[1]
    cutoff = 10 * float(jnp.finfo(matrix.dtype).eps)

    def factor_deficient() -> tuple[Array, Array, Array]:
        _, gains, axes = jnp.linalg.svd(R)
        seen = gains > cutoff * gains[0]
        gains = jnp.where(seen, gains, 1)
        return gains[:, None] * axes, axes.T * reciprocal(gains)[None], seen

    R = jnp.linalg.qr(matrix, mode="r")
    inverse = solve_triangular(R, jnp.eye(d, dtype=R.dtype))
    deficient = ~(jnp.linalg.norm(inverse) * d**0.5 * cutoff < 1)
    return run_if(deficient, factor_deficient, (R, inverse, jnp.ones(d, bool)))


@jax.custom_jvp
def _factors(matrix: Array) -> tuple[Array, Array]:
    return _factor(matrix)[:2]


@_factors.defjvp
def _factors_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """JAX's derivative of QR divides by the diagonal, which a deficient matrix has zeros on."""
    R, inverse, seen = _factor(*primals)
    whitened = jnp.where(seen[None], dot(primals[0], inverse), 0)
    change = dot(whitened.T, dot(tangents[0], inverse))
    # The triangular change of variables that keeps the seen columns orthonormal.
    among_seen = jnp.where(seen[None] & seen[:, None], change, 0)
    turn = -(jnp.triu(among_seen) + jnp.triu(among_seen.T, 1))
    # The null space turns too, and the seen directions stay orthogonal to it.
    across = change - among_seen
    turn += across.T * jnp.square(inverse).sum(0)[None] - across
    return (R, inverse), (-dot(turn, R), dot(inverse, turn))
