"""One call from bits to a signal, and its choice of method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorka._core import checks
from jorka._core.control import run_if
from jorka._core.sharding import jit_on_any_mesh
from jorka._recovery.couplings.exact import Exact
from jorka._recovery.couplings.matrix_free import MatrixFree
from jorka._recovery.couplings.message_passing import MessagePassing
from jorka._recovery.estimate import Estimate, conclude, is_valid, warn_unless_converged
from jorka._recovery.independence import looks_independent
from jorka._recovery.iteration import iterate
from jorka._recovery.model import Model
from jorka._recovery.units import Normalised, Units, units_of
from jorka._solvers.protocol import check_system
from jorka._status import Status
from jorka._systems.build import one_bit
from jorka._systems.system import System
from jorka.operators._base import refuse_huge
from jorka.operators._dense import Dense

_COUPLINGS: dict[str, Any] = {
    "exact": Exact,
    "message_passing": MessagePassing,
    "matrix_free": MatrixFree,
}
# Below this many rows or columns, message passing's averages are too rough.
_FEWEST_FOR_MESSAGES = 64
_MESSAGE_SWEEPS = 60


def recover(
    A: Any,
    signs: Any,
    thresholds: Any,
    *,
    sparsity: int | str | None = None,
    rank: int | None = None,
    shape: tuple[int, ...] | None = None,
    noise_std: Any = None,
    robust: bool = False,
    key: Array | None = None,
    noise: str = "auto",
    method: str = "auto",
    max_steps: int = 200,
    layout: str | None = None,
    real_signal: bool = False,
) -> Estimate:
    """The posterior mean of the signal behind one-bit samples, with error bars.

    The signal's scale and the noise level are estimated from the bits. Outside ``jit``, any
    status but ``CONVERGED`` comes with a :class:`RecoveryWarning` that names the cause.

    Args:
        A: The sensing matrix or operator, as for :func:`one_bit`.
        signs: The bits, as for :func:`one_bit`.
        thresholds: What they were compared with.
        sparsity: The number of non-zeros, or ``"auto"`` for any sparse or compressible signal.
        rank: The rank of a matrix signal.
        shape: The shape of ``x``. It is taken from ``A`` if that is ``(n, n1, n2)``.
        noise_std: The noise level, if it is known.
        robust: Allow for impulses and flipped bits, and report the suspect measurements.
        key: Not needed: the result is deterministic, and the same for every key.
        noise: ``"measurement"`` if a measurement's comparisons share their noise,
            ``"comparator"`` if each draws its own, or ``"auto"`` to tell from the bits.
        method: ``"exact"``, ``"message_passing"`` or ``"matrix_free"``, to override the choice.
        max_steps: The most sweeps to take.
        layout: As for :func:`one_bit`.
        real_signal: As for :func:`one_bit`.

    >>> import jax, jorka
    >>> A = jax.random.normal(jax.random.key(0), (200, 2))
    >>> y = A @ jnp.array([1.0, -2.0])
    >>> bits = jorka.sample(jax.random.key(1), y, jorka.uniform_dither(8.0), sequences=30)
    >>> recover(A, bits.signs, bits.thresholds).x.round(1)
    Array([ 1., -2.], dtype=float32)
    """
    if key is not None:
        checks.prng_key(key)
    if isinstance(A, list | tuple):
        A = checks.as_array("A", A)
    if shape is None and len(getattr(A, "shape", ())) == 3:
        shape = A.shape[1:]
    system = one_bit(A, signs, thresholds, layout=layout, real_signal=real_signal)
    model = Model.checked(system, noise_std, sparsity, rank, shape, noise, robust)
    return _recover(system, model, method, max_steps)


def recover_system(
    system: System,
    *,
    sparsity: int | str | None = None,
    rank: int | None = None,
    shape: tuple[int, ...] | None = None,
    noise_std: Any = None,
    robust: bool = False,
    noise: str = "auto",
    method: str = "auto",
    max_steps: int = 200,
) -> Estimate:
    """:func:`recover` for any system: multi-bit ``intervals``, or a folded stream.

    >>> import jorka
    >>> cells = jorka.intervals([[1.0], [1.0]], [4.0, 4.5], [5.5, 6.0])
    >>> recover_system(cells, noise_std=0.0).x.round(1)
    Array([5.], dtype=float32)
    """
    model = Model.checked(check_system(system), noise_std, sparsity, rank, shape, noise, robust)
    return _recover(system, model, method, max_steps)


class _Problem(NamedTuple):
    system: System
    units: Units
    model: Model
    budget: int


def _recover(system: System, model: Model, method: str, max_steps: int) -> Estimate:
    """Outside a trace, only the branch that the data needs is compiled."""
    max_steps = checks.count("max_steps", max_steps)
    thorough = _thorough_method(system, checks.one_of("method", method, ("auto", *_COUPLINGS)))
    may_be_quick = (
        method == "auto"
        and isinstance(system.A, Dense)
        and min(system.A.shape) >= _FEWEST_FOR_MESSAGES
    )
    units, *findings = _survey(system, model, may_be_quick)
    independent, per_bit = map(checks.on_host, findings)

    def fit(per_bit: bool, wanted: Any) -> Estimate:
        problem = _Problem(system, units, model, max_steps)
        if independent is None or independent is False:
            return _fit(problem, wanted, thorough, per_bit)
        quick = _fit(
            problem._replace(budget=min(max_steps, _MESSAGE_SWEEPS)),
            wanted & independent,
            "message_passing",
            per_bit,
        )
        return _refit(
            problem,
            wanted & (checks.on_host(quick.status) != Status.CONVERGED.value),
            quick,
            thorough,
            per_bit,
        )

    if not checks.is_traced(per_bit):
        estimate = fit(model.noise == "comparator" or bool(per_bit), True)
    else:
        estimate = run_if(per_bit, lambda: fit(True, per_bit), fit(False, ~per_bit))
    warn_unless_converged(estimate, system)
    return estimate


def _refit(
    problem: _Problem, again: Array, quick: Estimate, method: str, per_bit: bool
) -> Estimate:
    """Redo the trials that message passing failed; under ``vmap``, in turn and only those."""

    def redo(problem: _Problem, again: Array, quick: Estimate) -> Estimate:
        return run_if(again, lambda: _fit(problem, again, method, per_bit), quick)

    in_turn = jax.custom_batching.sequential_vmap(redo) if checks.is_traced(again) else redo
    return run_if(again, lambda: in_turn(problem, again, quick), quick)


def _thorough_method(system: System, method: str) -> str:
    n, d = system.A.shape
    if method == "exact":
        refuse_huge("method='exact'", (d, d), system.A.dtype, "use method='matrix_free'")
    if method != "auto":
        return method
    if isinstance(system.A, Dense):
        return "exact" if d <= 2048 and n * d * d <= 2**35 else "matrix_free"
    return "exact" if d <= 1024 and n * d <= 2**22 else "matrix_free"


@jit_on_any_mesh(2)
def _survey(system: System, model: Model, may_be_quick: bool) -> tuple[Units, Any, Any]:
    units = units_of(system)
    independent = looks_independent(Normalised.of(system, units)) if may_be_quick else None
    return units, independent, model.detect_comparator_noise(system)


@jit_on_any_mesh(2, 3)
def _fit(problem: _Problem, wanted: Array, method: str, per_bit: bool) -> Estimate:
    """Trials that are not ``wanted`` take no sweeps, and so cost the others nothing."""
    system, units, model, budget = problem
    A, prior = Normalised.of(system, units), model.prior(system)
    sweep = iterate(
        _COUPLINGS[method].start(A, prior.pooled),
        model.likelihood(system, units, per_bit),
        prior,
        A.row_squares,
        system.A.shape[1],
        ditherless=system.ditherless,
        budget=jnp.where(wanted & is_valid(system, model), budget, 0),
    )
    return conclude(sweep, system, units, model, per_bit)
