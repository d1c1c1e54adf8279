"""Choosing the coupling and the likelihood from the data, in a trace or outside one."""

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
from jorka._recovery.estimate import Estimate, conclude, is_valid
from jorka._recovery.independence import looks_independent
from jorka._recovery.iteration import iterate
from jorka._recovery.model import Model
from jorka._recovery.units import Normalised, Units, units_of
from jorka._status import Status
from jorka._systems.system import System
from jorka.operators._base import refuse_huge
from jorka.operators._dense import Dense

COUPLINGS: dict[str, Any] = {
    "exact": Exact,
    "message_passing": MessagePassing,
    "matrix_free": MatrixFree,
}
# Below this many rows or columns, message passing's averages are too rough.
_FEWEST_FOR_MESSAGES = 64
_MESSAGE_SWEEPS = 60


class _Problem(NamedTuple):
    system: System
    units: Units
    model: Model
    max_steps: int


class _Findings(NamedTuple):
    """What the data looks like; None where the question does not arise."""

    independent: Any
    per_bit: Any


def estimate_by(method: str, system: System, model: Model, max_steps: int) -> Estimate:
    """Compiles only the branches that the findings, as far as they are concrete, leave open."""
    thorough = _thorough_method(system, method)
    is_large = min(system.A.shape) >= _FEWEST_FOR_MESSAGES
    units, findings = _survey(
        system, model, method == "auto" and is_large and isinstance(system.A, Dense)
    )
    problem, findings = (
        _Problem(system, units, model, max_steps),
        _Findings(*map(checks.on_host, findings)),
    )
    if not any(map(checks.is_traced, jax.tree.leaves((problem, findings)))):
        return _branch(problem, findings, thorough)
    traced = _Findings(*(found if checks.is_traced(found) else None for found in findings))
    known = _Findings(*(None if checks.is_traced(found) else found for found in findings))
    return _branch_in_trace(problem, traced, known, thorough)


# A jit of its own, so that a repeated vmap finds the program compiled.
@jit_on_any_mesh(2, 3)
def _branch_in_trace(
    problem: _Problem, traced: _Findings, known: _Findings, thorough: str
) -> Estimate:
    findings = (k if t is None else t for t, k in zip(traced, known, strict=True))
    return _branch(problem, _Findings(*findings), thorough)


def _branch(problem: _Problem, findings: _Findings, thorough: str) -> Estimate:
    independent, per_bit = findings

    def fit(per_bit: bool, wanted: Any) -> Estimate:
        # The bits' own sites dominate a small problem's sweep, so there the short cut saves little.
        n, d = problem.system.A.shape
        if independent is None or independent is False or (per_bit and n * d * d < 2**24):
            return _fit(problem, wanted, thorough, per_bit, False)
        quick = _fit(problem, wanted & independent, "message_passing", per_bit, True)
        failed = wanted & (checks.on_host(quick.status) != Status.CONVERGED.value)
        return _refit(problem, failed, quick, thorough, per_bit)

    if not checks.is_traced(per_bit):
        return fit(problem.model.noise == "comparator" or bool(per_bit), True)
    return run_if(per_bit, lambda: fit(True, per_bit), fit(False, ~per_bit))


def _refit(
    problem: _Problem, failed: Array, quick: Estimate, method: str, per_bit: bool
) -> Estimate:
    """Redo the trials that message passing failed; under ``vmap``, in turn and only those."""

    def redo(problem: _Problem, failed: Array, quick: Estimate) -> Estimate:
        return run_if(failed, lambda: _fit(problem, failed, method, per_bit, False), quick)

    in_turn = jax.custom_batching.sequential_vmap(redo) if checks.is_traced(failed) else redo
    return run_if(failed, lambda: in_turn(problem, failed, quick), quick)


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
def _survey(system: System, model: Model, may_be_quick: bool) -> tuple[Units, _Findings]:
    units = units_of(system)
    independent = looks_independent(Normalised.of(system, units)) if may_be_quick else None
    return units, _Findings(independent, model.detect_comparator_noise(system))


@jit_on_any_mesh(2, 3, 4)
def _fit(problem: _Problem, wanted: Array, method: str, per_bit: bool, brief: bool) -> Estimate:
    """Trials that are not ``wanted`` take no sweeps, and so cost the others nothing."""
    system, units, model, max_steps = problem
    budget = jnp.minimum(max_steps, _MESSAGE_SWEEPS) if brief else max_steps
    A, prior = Normalised.of(system, units), model.prior(system)
    sweep = iterate(
        COUPLINGS[method].start(A, prior.pooled),
        model.likelihood(system, units, per_bit),
        prior,
        A.row_squares,
        system.A.shape[1],
        ditherless=system.ditherless,
        budget=jnp.where(wanted & is_valid(system, model), budget, 0),
    )
    return conclude(sweep, system, units, model, per_bit)
