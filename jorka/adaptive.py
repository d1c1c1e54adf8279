"""Choosing thresholds from the estimate so far, in an outer scan around any solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._core import checks
from jorka._core.control import run_if
from jorka._core.numerics import as_inexact, is_complex, join_parts, norms
from jorka._driver import solve
from jorka._recovery.recover import recover_system
from jorka._sampling import Bits
from jorka._solvers.protocol import Solver, as_solver
from jorka._systems.build import one_bit, read_bits
from jorka._systems.system import System, to_iterate, to_signal
from jorka.operators._convert import wrap

__all__ = ["Adapted", "Proposal", "feedback", "propose", "shrink_thresholds"]


class Adapted(NamedTuple):
    """The result of an adaptive scheme.

    Attributes:
        x: The last estimate.
        status: That of the solve or recovery that gave it.
        rounds: The rounds taken.
        history: The estimate after each round; the last repeats after an early stop.
        signs: The signs, ``(m, n)``.
        thresholds: The final thresholds, ``(m, n)``.
    """

    x: Array
    status: Array
    rounds: Array
    history: Array
    signs: Array
    thresholds: Array


class Proposal(NamedTuple):
    """The ``n`` thresholds to try next, with the estimate behind them and its status."""

    thresholds: Array
    x: Array
    status: Array


def shrink_thresholds(
    solver: Solver,
    A: Any,
    signs: Any,
    thresholds: Any,
    key: Array,
    *,
    rounds: int = 10,
    delta: Any = 0.0,
    warm_start: bool = False,
    max_steps: int = 1000,
    tol: Any = 1e-4,
    layout: str | None = None,
    real_signal: bool = False,
) -> Adapted:
    """The paper's ``algorithm_20``: solve, then move each threshold halfway to ``A x``.

    The signs are kept, so no information is added and the error hardly changes; :func:`feedback`
    samples again and does gain. It stops after ``rounds``, or once the sequences' thresholds move
    by at most ``delta`` in summed norm. Round ``k`` solves with ``jax.random.fold_in(key, k)``,
    from zero or, with ``warm_start``, from the last estimate.
    """
    operator = wrap(A, "A")
    signs, thresholds = read_bits(operator, signs, thresholds, layout)
    system = one_bit(operator, signs, thresholds, layout="mn", real_signal=real_signal)
    run = functools.partial(solve, as_solver(solver), max_steps=max_steps, tol=tol)
    rounds, delta = checks.count("rounds", rounds), checks.non_negative("delta", delta)
    key = checks.prng_key(key)
    assert system.bits is not None
    signs, thresholds = (_as_sampled(system, part) for part in system.bits)

    def one_round(last: Adapted, number: Array) -> tuple[Adapted, Array]:
        current = one_bit(operator, signs, last.thresholds, layout="mn", real_signal=real_signal)
        current = current.replace(valid=current.valid & system.valid)
        solution = run(current, jax.random.fold_in(key, number), x0=last.x if warm_start else None)
        move = (_as_sampled(system, _measure(system, solution.x))[None] - last.thresholds) / 2
        move = jnp.where(jnp.isfinite(last.thresholds), move, 0)
        moved = last.thresholds + move
        result = Adapted(solution.x, solution.status, number + 1, last.history, signs, moved)
        return result, norms(move, 1).sum() > delta

    def unless_stopped(carry: tuple[Adapted, Array], number: Array) -> tuple[Any, Array]:
        carry = run_if(carry[1], lambda: one_round(carry[0], number), carry)
        return carry, carry[0].x

    zero, x = jnp.int32(0), _zero_signal(system)
    start = Adapted(x, zero, zero, x, signs, thresholds), jnp.bool_(True)
    (result, _), history = lax.scan(unless_stopped, start, jnp.arange(rounds, dtype=jnp.int32))
    return result._replace(history=history)


def propose(
    A: Any,
    signs: Any,
    thresholds: Any,
    key: Array,
    *,
    solver: Solver | None = None,
    layout: str | None = None,
    real_signal: bool = False,
    **options: Any,
) -> Proposal:
    """One round of :func:`feedback`, for hardware in the loop: the thresholds to try next.

    Pass every sequence so far. ``solver`` and ``options`` are as for :func:`feedback`.

    >>> proposal = propose([[1.0]], [[1], [-1]], [[4.0], [4.2]], jax.random.key(0))
    >>> bool(4.0 < proposal.thresholds[0] < 4.2)
    True
    """
    system = one_bit(A, signs, thresholds, layout=layout, real_signal=real_signal)
    return _propose(system, checks.prng_key(key), solver, options)


def feedback(
    A: Any,
    comparator: Callable[[Array, Array], Any],
    thresholds: Any,
    key: Array,
    *,
    rounds: int = 10,
    solver: Solver | None = None,
    real_signal: bool = False,
    **options: Any,
) -> Adapted:
    """Sample ``rounds`` sequences, each against thresholds around the estimate from those before.

    Args:
        A: The sensing matrix or operator.
        comparator: A JAX function from a key and ``n`` thresholds to ``n`` signs.
        thresholds: The ``n`` thresholds of the first sequence, such as a draw of uniform dither;
            complex if the measurements are.
        key: A PRNG key.
        rounds: The number of sequences, the first included.
        solver: Estimate with this solver, and not by the posterior mean.
        real_signal: Seek a real unknown from complex measurements.
        **options: Keywords for ``recover_system``, or for ``solve`` if ``solver`` is given.
    """
    operator, rounds = wrap(A, "A"), checks.count("rounds", rounds)
    first = checks.finite("thresholds", as_inexact(checks.as_array("thresholds", thresholds)))
    if first.shape != operator.shape[:1]:
        raise ValueError(
            f"thresholds must be one sequence of length {operator.shape[0]}, got {first.shape}."
        )
    if not callable(comparator):
        raise TypeError("comparator must be a function from a key and thresholds to signs.")
    key = checks.prng_key(key)
    signs = _compare(comparator, jax.random.fold_in(key, 0), first)
    system = one_bit(operator, signs, first, real_signal=real_signal)
    first = _as_sampled(system, system.bits.thresholds[0])  # type: ignore[union-attr]

    def one_round(carry: tuple[Bits, Any], number: Array) -> tuple[Any, Proposal]:
        bits, x = carry
        # Sequences not yet taken say "above minus infinity", which is nothing.
        taken = jnp.arange(rounds)[:, None] <= number
        vacant = _as_sampled(system, jnp.full_like(system.lower, -jnp.inf))[None]
        known = jnp.where(taken, bits.thresholds, vacant)
        so_far = one_bit(operator, bits.signs, known, layout="mn", real_signal=real_signal)
        compare_key, spread_key = jax.random.split(jax.random.fold_in(key, number + 1))
        proposal = _propose(so_far, spread_key, solver, options, x)

        def extend() -> Bits:
            new = Bits(_compare(comparator, compare_key, proposal.thresholds), proposal.thresholds)
            return jax.tree.map(lambda all_, one: all_.at[number + 1].set(one), bits, new)

        return (run_if(number + 1 < rounds, extend, bits), proposal.x.ravel()), proposal

    above = jnp.full((rounds, len(first)), 1 + 1j if is_complex(signs.dtype) else 1, signs.dtype)
    start = Bits(above.at[0].set(signs), jnp.tile(first, (rounds, 1)))
    (bits, _), proposals = lax.scan(one_round, (start, _zero_signal(system)), jnp.arange(rounds))
    return Adapted(proposals.x[-1], proposals.status[-1], jnp.int32(rounds), proposals.x, *bits)


def _compare(comparator: Callable[[Array, Array], Any], key: Array, thresholds: Array) -> Array:
    signs = checks.as_array("comparator's result", comparator(key, thresholds))
    if signs.shape != thresholds.shape:
        raise ValueError(
            f"comparator must return {len(thresholds)} signs, got shape {signs.shape}."
        )
    return signs


def _propose(
    system: System,
    key: Array,
    solver: Solver | None,
    options: dict[str, Any],
    start: Array | None = None,
) -> Proposal:
    solve_key, dither_key = jax.random.split(key)
    result: Any
    if solver is None:
        result = recover_system(system, **options)
    else:
        result = solve(solver, system, solve_key, **{"tol": 1e-6, "x0": start, **options})
    # A solver stops on the wall, so thresholds right at its estimate would not move it.
    share = 0.1 if solver is None else 1.0
    return Proposal(_scatter(system, result.x, dither_key, share), result.x, result.status)


@jax.jit
def _scatter(system: System, x: Array, key: Array, share: float) -> Array:
    """Thresholds near ``A x``, and strictly inside each measurement's interval."""
    assert system.bits is not None
    values, lower, upper = _measure(system, x), system.lower, system.upper
    # About d thresholds pass between the estimate and the signal, which gives the error's size.
    gaps = jnp.sort(jnp.abs(system.bits.thresholds - values[None]).ravel())
    spread = gaps[jnp.minimum(2 * system.A.shape[1], jnp.isfinite(gaps).sum() // 2)]
    spread = jnp.where(spread > 0, spread, jnp.abs(values).max())
    wanted = values + share * spread * jax.random.uniform(key, values.shape, values.dtype, -1, 1)
    fallback = jnp.where(
        wanted <= lower,
        jnp.minimum(lower + spread, (lower + upper) / 2),
        jnp.maximum(upper - spread, (lower + upper) / 2),
    )
    informative = ((wanted > lower) & (wanted < upper)) | (lower > upper)
    return _as_sampled(system, jnp.where(informative, wanted, fallback))


def _zero_signal(system: System) -> Array:
    return to_signal(system, jnp.zeros(system.A.shape[1], system.A.dtype))


def _measure(system: System, x: Array) -> Array:
    return system.A.matvec(to_iterate(system, x.ravel(), "x"))


def _as_sampled(system: System, values: Array) -> Array:
    """I then Q rows as complex numbers again."""
    return join_parts(values.astype(system.A.dtype)) if system._channels == 2 else values
