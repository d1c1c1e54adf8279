"""Choosing the linear step and the likelihood, and trying them in turn."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jorka._inference.stopping import StoppingRule
from jorka._jax import (
    as_python,
    constant,
    differentiated_as,
    in_trace,
    is_traced,
    numpy_or_jit,
    run_if,
    uses_numpy,
    xp,
)
from jorka._jax.blocks import in_blocks
from jorka._jax.types import Scalar
from jorka._recover.condition import conditioned, unit_rows
from jorka._recover.estimate import Result, conclude
from jorka._recover.factoring import Factoring, is_completion
from jorka._recover.fit import Fit, Job
from jorka._recover.frame import Frame
from jorka._recover.independence import looks_independent
from jorka._recover.likelihood import has_comparator_noise, likelihood_of, stated_noise_kind
from jorka._recover.listing import Deciding, Listing, has_near_rivals, has_rows_to_decide, is_listed
from jorka._recover.model import Model, is_affordable
from jorka._recover.propagation import Propagation
from jorka._status import Status
from jorka._systems.system import System, row_count
from jorka.operators import Operator
from jorka.operators._base import refuse_huge
from jorka.operators._dense import Dense

# Below this many rows or columns, message passing's averages are too rough.
_FEWEST_FOR_MESSAGES = 64
# Up to this many unknowns an exact iteration takes under a millisecond, and is never avoided.
_CHEAP_UNKNOWNS = 128
# The sites of so many bits cost little to carry unused, so one program serves both kinds of noise.
_FEW_BITS = 2**16
# The bytes of vmapped trials' own matrices that are taken together. Trials differ so much in their
# iterations that larger ones finish sooner in turn; but decisions take a few iterations at most.
_SMALL_MATRICES = 2**15


class Attempt(NamedTuple):
    job: type[Job]
    method: str
    # Whether it is for comparator noise; None if it serves for both kinds.
    per_bit: bool | None
    # Whether it is for a matrix that looks independent, and another attempt follows if it fails.
    is_quick: bool = False


def sure_method(system: System, model: Model) -> str:
    A = system.A
    if model.method == "exact":
        refuse_huge("method='exact'", (A.shape[1],) * 2, A.dtype, "use method='matrix_free'")
    if model.method != "auto":
        return model.method
    if is_completion(system, model):
        return "factors"
    # The full covariance adds little if the columns are orthogonal, unless the prior ties entries.
    is_diagonal = A._widths == (1, 1) and not model.prior._ties_by_rows
    is_orthogonal = is_diagonal or (A.is_unitary and model.prior._on_entries)
    is_needless = is_orthogonal and A.shape[1] > _CHEAP_UNKNOWNS
    return "exact" if is_affordable(A) and not is_needless else "matrix_free"


def _jobs(system: System, model: Model) -> tuple[type[Job], type[Job]]:
    """For a quick attempt, and for a sure one."""
    method = sure_method(system, model)
    if method == "exact" and is_listed(system, model):
        return Deciding, Listing
    return Propagation, Factoring if method == "factors" else Propagation


def _suits_messages(system: System, model: Model, per_bit: bool) -> bool:
    applies = isinstance(system.A, Dense) and model.prior._on_entries and not model.offset
    is_worth = _is_worth_messages(system.A.shape[0], system, model, per_bit)
    return model.method == "auto" and applies and is_worth


def _is_worth_messages(n: Scalar, system: System, model: Model, per_bit: Array | bool) -> Any:
    d = system.A.shape[1]
    if is_listed(system, model):
        return has_rows_to_decide(n, d)
    # The bits' own sites dominate a small problem's iteration, so there it would save little.
    saves_time = (per_bit ^ True) | (n * d * d >= 2**24)
    return (n >= _FEWEST_FOR_MESSAGES) & (d >= _FEWEST_FOR_MESSAGES) & saves_time


def infer(system: System, model: Model, with_posterior: bool) -> Result:
    """Whatever is known of the data is decided here, so that only what it needs is compiled."""
    independent, crossed = map(as_python, _survey(system, model))
    if (known := stated_noise_kind(system, model)) is not None:
        crossed = known
    first, second = _jobs(system, model)
    kinds: Any = (False, True) if is_traced(crossed) else (crossed,)
    quick = (k for k in kinds if independent is not False and _suits_messages(system, model, k))
    attempts = [Attempt(first, "message_passing", kind, is_quick=True) for kind in quick]
    if len(kinds) == 2 and system.sequences * len(system.lower) <= _FEW_BITS:
        kinds = (None,)
    attempts += [Attempt(second, sure_method(system, model), kind) for kind in kinds]
    if in_trace():
        return _infer(system, model, independent, crossed, tuple(attempts), with_posterior)[0]
    for attempt in attempts:
        result, settled = _infer(system, model, True, crossed, (attempt,), with_posterior)
        if not attempt.is_quick or settled:
            break
    return result


@numpy_or_jit(keep=64)
def _survey(system: System, model: Model) -> tuple[Any, Any]:
    system, model = constant((system, model))
    crossed = has_comparator_noise(system, model)
    if not _suits_messages(system, model, False):
        return False, crossed
    A = unit_rows(system)
    independent = (
        has_near_rivals(A, model.prior) if is_listed(system, model) else looks_independent(A)
    )
    if system._kept is not None:
        independent &= _is_worth_messages(row_count(system), system, model, crossed)
    return independent, crossed


@numpy_or_jit(4, 5, keep=32)
def _infer(
    system: System,
    model: Model,
    independent: Array | bool,
    crossed: Array | bool,
    attempts: Any,
    with_posterior: bool,
) -> tuple[Result, Array]:
    def inferred(given: tuple[Operator, Any]) -> tuple[Result, Array]:
        A, (system, model, independent, crossed) = given
        system = system.replace(A=A)
        frame = conditioned(system, model, attempts[0].method)
        found: Any = None
        pending = model.is_valid(system)
        for attempt in attempts:
            suits = attempt.per_bit is None or crossed == attempt.per_bit
            wanted = pending & suits & (independent | (not attempt.is_quick))
            problem = system, model, frame, crossed, wanted
            if found is None:
                found = _fitted(*problem, attempt, with_posterior)
            else:
                follows = any(a.is_quick and attempt.per_bit in (None, a.per_bit) for a in attempts)
                in_turn = follows and not attempt.is_quick
                found = _refitted(problem, found, attempt, with_posterior, in_turn)
            pending &= ~(wanted & found.settled)
        result = conclude(attempt.job, found, frame, system, model, crossed, with_posterior)
        return result, found.settled

    def has_converged(outcome: tuple[Result, Array]) -> Array:
        return outcome[0].estimate.status == Status.CONVERGED.value

    given = system.A, (system.replace(A=None), model, independent, crossed)
    if uses_numpy():
        return inferred(given)
    room = _SMALL_MATRICES * (4 if attempts[0].job is Deciding else 1)
    return differentiated_as(in_blocks(inferred, room), inferred, has_converged)(given)


def _fitted(
    system: System,
    model: Model,
    frame: Frame,
    crossed: Array | bool,
    wanted: Array,
    attempt: Attempt,
    with_posterior: bool,
) -> Fit:
    """Trials that are not ``wanted`` take no iterations, and so cost the others nothing."""
    job, method, setting = attempt.job, attempt.method, frame.setting
    per_bit = crossed if attempt.per_bit is None else attempt.per_bit
    likelihood = likelihood_of(system, model, frame, method, per_bit)
    tol = setting.number(model.tol)
    is_careful = xp.asarray(False)[()] if job.retries and not attempt.is_quick else None
    rule = StoppingRule(tol, model.direction_only(system), 3, system._kept, is_careful)
    most = xp.minimum(model.max_steps, job.quick_steps) if attempt.is_quick else model.max_steps
    algorithm = job.algorithm_for(frame, model.prior, likelihood, rule, method)
    learns_noise = model.noise_std is None and model.law is None
    given = model.prior, setting.without_rows(), frame.coordinates, learns_noise, with_posterior
    return job(algorithm, xp.where(wanted, most, 0).astype("int32"), *given).run()


def _refitted(
    problem: Any, found: Fit, attempt: Attempt, with_posterior: bool, in_turn: bool
) -> Fit:
    """Under ``vmap``, the few trials that message passing failed are redone ``in_turn``."""

    def redo(given: tuple[Any, Fit]) -> Fit:
        problem, found = given
        arguments: Any = *problem, attempt, with_posterior
        return run_if(problem[-1], lambda: _fitted(*arguments), found)

    if not in_turn:
        return redo((problem, found))
    # A custom batching rule cannot be run backwards.
    each = differentiated_as(jax.custom_batching.sequential_vmap(redo), redo)
    return run_if(problem[-1], lambda: each((problem, found)), found)
