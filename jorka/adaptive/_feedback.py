"""Sampling again, against thresholds around the estimate."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorka._driver import Plan, run_plan, solve
from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.control import run_if, scan
from jorka._jax.functions import staged
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.pytree import PyTree
from jorka._jax.types import ArrayLike, MatrixLike
from jorka._numerics.arithmetic import as_inexact, is_complex
from jorka._numerics.selection import kth_smallest
from jorka._recover.recover import fit_model, model_of
from jorka._sampling import Bits
from jorka._solvers.protocol import Solver, SplitSolver, as_solver
from jorka._status import Status, result_text
from jorka._systems.build import one_bit
from jorka._systems.system import System, present_bits
from jorka.adaptive._rounds import Adapted, as_sampled, measure, zero_signal
from jorka.operators import Operator
from jorka.operators._convert import wrap

# By chance, over four fifths of so many signs repeat once in a hundred rounds.
_LEAST_PAIRS = 16
# Thresholds that lag the signal are spread this many times their last median gap.
_WIDENING = 6


class Proposal(NamedTuple):
    """The ``n`` thresholds to try next, with the estimate behind them and its status."""

    thresholds: Array
    x: Array
    status: Array

    def __repr__(self) -> str:
        return result_text(self)


def propose(
    A: MatrixLike,
    signs: ArrayLike,
    thresholds: ArrayLike,
    key: Array,
    *,
    solver: Solver | None = None,
    layout: str | None = None,
    real_signal: bool = False,
    **options: Any,
) -> Proposal:
    """Choose the thresholds to try next. This is one round of :func:`feedback`, for real hardware.

    Args:
        A: The ``(n, d)`` sensing matrix or operator.
        signs: The bits of every sequence so far.
        thresholds: What they were compared with; anything that broadcasts against ``signs``.
        key: A PRNG key.
        solver: Estimate with this solver, and not by the posterior mean.
        layout: ``"mn"`` or ``"nm"``. Needed only when ``m == n``.
        real_signal: Seek a real unknown from complex measurements.
        **options: Keywords for ``recover_system``, or for ``solve`` if ``solver`` is given.

    Returns:
        A :class:`Proposal`, with ``n`` new thresholds.

    >>> import jax, jorka
    >>> proposal = jorka.adaptive.propose([[1.0]], [[1], [-1]], [[4.0], [4.2]], jax.random.key(0))
    >>> bool(4.0 < proposal.thresholds[0] < 4.2)
    True
    """
    system = one_bit(A, signs, thresholds, layout=layout, real_signal=real_signal)
    return _propose(system, checks.prng_key(key), _Estimator.checked(system, solver, options))


def feedback(
    A: MatrixLike,
    comparator: Callable[[Array, Array], Any],
    thresholds: ArrayLike,
    key: Array,
    *,
    rounds: int = 10,
    solver: Solver | None = None,
    real_signal: bool = False,
    **options: Any,
) -> Adapted:
    """Sample adaptively: place each new sequence of thresholds around the latest estimate.

    Without noise, the error falls exponentially with the number of sequences. If the signal lies
    beyond the thresholds, they spread until they reach it; the status is ``MAX_STEPS`` until then.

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

    Returns:
        An :class:`Adapted`, with the last estimate and all the bits.

    >>> import jax, jorka
    >>> def comparator(key, thresholds):
    ...     return 0.7 >= thresholds
    >>> A, first = [[1.0]] * 4, [-1.0, 0.0, 0.5, 1.0]
    >>> found = jorka.adaptive.feedback(A, comparator, first, jax.random.key(0), rounds=4)
    >>> round(float(found.x[0]), 1)
    0.7
    """
    operator, rounds = wrap(A, "A"), checks.count("rounds", rounds)
    first = checks.finite("thresholds", as_inexact(as_array("thresholds", thresholds)))
    if first.shape != operator.shape[:1]:
        raise ValueError(
            f"thresholds must be one sequence of length {operator.shape[0]}, got {first.shape}."
        )
    if not callable(comparator):
        raise TypeError("comparator must be a function from a key and thresholds to signs.")
    key = checks.prng_key(key)
    signs = _compare(comparator, jax.random.fold_in(key, 0), first)
    system = one_bit(operator, signs, first, real_signal=real_signal)
    estimator = _Estimator.checked(system, solver, options)
    # The comparator holds the user's data, which must not be compiled in.
    compare = staged(functools.partial(_compare, comparator), key, _first_sequence(system))
    return _feedback(operator, system, signs, compare, estimator, key, rounds, bool(real_signal))


class _Estimator(PyTree):
    """``recover_system`` or ``solve``, with checked options."""

    solver: SplitSolver | None
    options: Any

    @classmethod
    def checked(cls, system: System, solver: Any, options: dict[str, Any]) -> "_Estimator":
        if solver is None:
            return cls(None, model_of(system, options))
        options = _defaults(solve) | {"tol": 1e-6} | options
        return cls(as_solver(solver), Plan.checked(system, **options))

    def __call__(self, system: System, key: Array, start: Array | None) -> Any:
        if self.solver is None:
            return fit_model(system, self.options).estimate
        plan = self.options.replace(x0=start) if self.options.x0 is None else self.options
        return run_plan(self.solver, system, key, plan)


def _defaults(function: Any) -> dict[str, Any]:
    return function.__kwdefaults__


def _first_sequence(system: System) -> Array:
    assert system.bits is not None
    return as_sampled(system, system.bits.thresholds[0])


@jit_on_any_mesh(6, 7, keep=16)
def _feedback(
    operator: Operator,
    system: System,
    signs: Array,
    compare: Callable[[Array, Array], Array],
    estimator: _Estimator,
    key: Array,
    rounds: int,
    real_signal: bool,
) -> Adapted:

    def one_round(carry: tuple[Bits, Any], number: Array) -> tuple[Any, Proposal]:
        bits, x = carry
        so_far = one_bit(operator, *bits, layout="mn", real_signal=real_signal)
        compare_key, spread_key = jax.random.split(jax.random.fold_in(key, number + 1))
        proposal = _propose(so_far, spread_key, estimator, x)

        def extend() -> Bits:
            new = Bits(compare(compare_key, proposal.thresholds), proposal.thresholds)
            return jax.tree.map(lambda all_, one: all_.at[number + 1].set(one), bits, new)

        return (run_if(number + 1 < rounds, extend, bits), proposal.x.ravel()), proposal

    # Sequences not yet taken are missing bits.
    above = jnp.full((rounds, len(signs)), 1 + 1j if is_complex(signs.dtype) else 1, signs.dtype)
    vacant = as_sampled(system, jnp.full((rounds, len(system.lower)), -jnp.inf, system.A.dtype))
    start = Bits(above.at[0].set(signs), vacant.at[0].set(_first_sequence(system)))
    (bits, _), proposals = scan(one_round, (start, zero_signal(system)), jnp.arange(rounds))
    return Adapted(proposals.x[-1], proposals.status[-1], jnp.int32(rounds), proposals.x, *bits)


def _compare(comparator: Callable[[Array, Array], Any], key: Array, thresholds: Array) -> Array:
    signs = as_array("comparator's result", comparator(key, thresholds))
    if signs.shape != thresholds.shape:
        raise ValueError(
            f"comparator must return {len(thresholds)} signs, got shape {signs.shape}."
        )
    return signs


def _propose(
    system: System, key: Array, estimator: _Estimator, start: Array | None = None
) -> Proposal:
    solve_key, dither_key = jax.random.split(key)
    result = estimator(system, solve_key, start)
    # A solver stops on the wall, so thresholds right at its estimate would not move it.
    share = 0.1 if estimator.solver is None else 1.0
    thresholds, status = _scatter(system, result.x, result.status, dither_key, share)
    return Proposal(thresholds, result.x, status)


@jit_on_any_mesh()
def _scatter(
    system: System, x: Array, status: Array, key: Array, share: float
) -> tuple[Array, Array]:
    """Thresholds near ``A x``, and strictly inside each measurement's interval; and the status."""
    assert system.bits is not None
    values, lower, upper = measure(system, x), system.lower, system.upper
    # About d thresholds pass between the estimate and the signal, which gives the error's size.
    gaps = jnp.abs(system.bits.thresholds - values[None])
    spread = kth_smallest(
        gaps, 1 + jnp.minimum(2 * system.A.shape[1], jnp.isfinite(gaps).sum() // 2)
    )
    spread = jnp.where(spread >= jnp.finfo(gaps.dtype).tiny, spread, jnp.abs(values).max())
    lags, last_spread = _lag(system, gaps)
    spread = jnp.where(lags, jnp.maximum(spread, _WIDENING * last_spread / share), spread)
    # While most intervals are open as well, the thresholds have yet to reach the signal.
    is_beyond = lags & (2 * jnp.isinf(upper - lower).sum() > len(lower))
    status = jnp.where(
        is_beyond & (status == Status.CONVERGED.value), Status.MAX_STEPS.value, status
    )
    wanted = values + share * spread * jax.random.uniform(key, values.shape, values.dtype, -1, 1)
    fallback = jnp.where(
        wanted <= lower,
        jnp.minimum(lower + spread, (lower + upper) / 2),
        jnp.maximum(upper - spread, (lower + upper) / 2),
    )
    informative = ((wanted > lower) & (wanted < upper)) | (lower > upper)
    return as_sampled(system, jnp.where(informative, wanted, fallback)), status


def _lag(system: System, gaps: Array) -> tuple[Array, Array]:
    """Whether the signal lies far beyond the latest thresholds, and their usual gap from ``A x``.

    Thresholds around the signal give fresh signs. Runs of equal ones ask for longer steps, as in
    adaptive delta modulation.
    """
    assert system.bits is not None
    signs, present = system.bits.signs, present_bits(system)
    taken = present.any(1)
    age = jnp.cumsum(taken[::-1], dtype=jnp.int32)[::-1]
    is_recent = age[1:] <= -(-_LEAST_PAIRS // signs.shape[1])
    pairs = present[1:] & present[:-1] & is_recent[:, None]
    count, repeats = pairs.sum(), (pairs & (signs[1:] == signs[:-1])).sum()
    latest = jnp.where(present & (age == 1)[:, None], gaps, jnp.inf).min(0)
    lags = (count >= _LEAST_PAIRS) & (5 * repeats > 4 * count)
    return lags, kth_smallest(latest, (jnp.isfinite(latest).sum() + 1) // 2)
