"""Moving the thresholds towards the estimate, and keeping the signs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorka._driver import solve
from jorka._inputs import checks
from jorka._jax.control import run_if, scan
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.types import ArrayLike, MatrixLike, Scalar
from jorka._numerics.arithmetic import norms
from jorka._solvers.protocol import Solver, as_solver
from jorka._systems.build import one_bit
from jorka._systems.system import System
from jorka.adaptive._rounds import Adapted, as_sampled, measure, zero_signal
from jorka.operators import Operator
from jorka.operators._convert import wrap


def shrink_thresholds(
    solver: Solver,
    A: MatrixLike,
    signs: ArrayLike,
    thresholds: ArrayLike,
    key: Array,
    *,
    rounds: int = 10,
    delta: Scalar = 0.0,
    warm_start: bool = False,
    max_steps: int = 1000,
    tol: Scalar = 1e-4,
    layout: str | None = None,
    real_signal: bool = False,
    where: ArrayLike | None = None,
) -> Adapted:
    """The paper's Algorithm 4: solve, move each threshold halfway to ``A x``, and repeat.

    Each round sets ``thresholds = (thresholds + A x) / 2`` and keeps the signs. That adds no
    information, so the error hardly changes. :func:`feedback` takes new samples, and does gain.

    Args:
        solver: The solver for each round.
        A: The ``(n, d)`` sensing matrix or operator.
        signs: The bits, as for :func:`~jorka.one_bit`.
        thresholds: What they were compared with; anything that broadcasts against ``signs``.
        key: A PRNG key. Round ``k`` solves with ``jax.random.fold_in(key, k)``.
        rounds: The most rounds to take.
        delta: Stop once the norms of the sequences' moves sum to at most this.
        warm_start: Start each round from the last estimate, and not from zero.
        max_steps: As for :func:`~jorka.solve`, in each round.
        tol: As for :func:`~jorka.solve`.
        layout: ``"mn"`` or ``"nm"``. Needed only when ``m == n``.
        real_signal: Seek a real unknown from complex measurements.
        where: ``False`` for each bit to leave out.

    Returns:
        An :class:`Adapted`, with the last estimate and the moved thresholds.

    >>> import jax, jorka
    >>> A, signs, thresholds, key = [[1.0]], [[1], [-1]], [[1.0], [3.0]], jax.random.key(0)
    >>> found = jorka.adaptive.shrink_thresholds(jorka.rka(), A, signs, thresholds, key, rounds=1)
    >>> found.thresholds.ravel()
    Array([1., 2.], dtype=float32)
    """
    operator = wrap(A, "A")
    system = one_bit(
        operator, signs, thresholds, layout=layout, real_signal=real_signal, where=where
    )
    rounds, delta = checks.count("rounds", rounds), checks.non_negative("delta", delta)
    tol = None if tol is None else checks.non_negative("tol", tol)
    options = rounds, bool(warm_start), checks.step_limit("max_steps", max_steps), bool(real_signal)
    return _shrink(as_solver(solver), operator, system, checks.prng_key(key), delta, tol, options)


@jit_on_any_mesh(6, keep=16)
def _shrink(
    solver: Solver,
    operator: Operator,
    system: System,
    key: Array,
    delta: Array,
    tol: Array,
    options: tuple[int, bool, int, bool],
) -> Adapted:
    rounds, warm_start, max_steps, real_signal = options
    run = functools.partial(solve, solver, max_steps=max_steps, tol=tol)
    assert system.bits is not None
    signs, thresholds = (as_sampled(system, part) for part in system.bits)
    where = None if system._kept is None else system._kept[: operator.shape[0]]
    reading: Any = {"layout": "mn", "real_signal": real_signal, "where": where}

    def one_round(last: Adapted, number: Array) -> tuple[Adapted, Array]:
        current = one_bit(operator, signs, last.thresholds, **reading)
        current = current.replace(valid=current.valid & system.valid)
        solution = run(current, jax.random.fold_in(key, number), x0=last.x if warm_start else None)
        move = (as_sampled(system, measure(system, solution.x))[None] - last.thresholds) / 2
        move = jnp.where(jnp.isfinite(last.thresholds), move, 0)
        moved = last.thresholds + move
        result = Adapted(solution.x, solution.status, number + 1, last.history, signs, moved)
        return result, norms(move, 1).sum() > delta

    def unless_stopped(carry: tuple[Adapted, Array], number: Array) -> tuple[Any, Array]:
        carry = run_if(carry[1], lambda: one_round(carry[0], number), carry)
        return carry, carry[0].x

    zero, x = jnp.int32(0), zero_signal(system)
    start = Adapted(x, zero, zero, x, signs, thresholds), jnp.bool_(True)
    (result, _), history = scan(unless_stopped, start, jnp.arange(rounds, dtype=jnp.int32))
    return result._replace(history=history)
