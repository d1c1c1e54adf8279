"""Choosing the coupling and the likelihood, in a trace or outside one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import run_if
from jorka._jax.host import as_python, is_traced
from jorka._jax.implicit import differentiated_as, only_where
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.pytree import PyTree, static
from jorka._recovery.couplings.exact import Exact
from jorka._recovery.couplings.factorised import Factorised
from jorka._recovery.couplings.matrix_free import MatrixFree
from jorka._recovery.couplings.message_passing import MessagePassing
from jorka._recovery.derivative import following
from jorka._recovery.estimate import Estimate, conclude, moments_of
from jorka._recovery.graph import Graph, graph_of, units_for
from jorka._recovery.independence import looks_independent
from jorka._recovery.iteration import Sweep, iterate
from jorka._recovery.likelihoods.choice import has_comparator_noise
from jorka._recovery.model import Model
from jorka._recovery.summary import Summary, summarise
from jorka._recovery.units import Rows, Units
from jorka._status import Status
from jorka._systems.system import System
from jorka.operators._base import refuse_huge
from jorka.operators._dense import Dense
from jorka.operators._transforms import Selection
from jorka.priors._low_rank import LowRank

_COUPLINGS: dict[str, Any] = {
    "factors": Factorised,
    "exact": Exact,
    "message_passing": MessagePassing,
    "matrix_free": MatrixFree,
}
# Below this many rows or columns, message passing's averages are too rough.
_FEWEST_FOR_MESSAGES = 64
# In a narrower matrix one entry can fix a whole row, and then has no cavity to speak of.
_FEWEST_FOR_FACTORS = 3
# Message passing that has not settled by then makes way for the surer method.
_MESSAGE_SWEEPS = 60
# A derivative may take this many steps for each sweep: it is asked for more digits.
_DERIVATIVE_SWEEPS = 5


def choose_method(system: System, model: Model, per_bit: bool) -> tuple[str, bool]:
    """The coupling, and whether to try message passing first if ``A`` looks independent."""
    (n, d), dense = system.A.shape, isinstance(system.A, Dense)
    if model.method == "exact":
        refuse_huge("method='exact'", (d, d), system.A.dtype, "use method='matrix_free'")
    if model.method != "auto":
        return model.method, False
    completes = isinstance(model.prior, LowRank) and isinstance(system.A, Selection)
    if completes and not model.offset and min(model.shape) >= _FEWEST_FOR_FACTORS:
        return "factors", False
    # The bits' own sites dominate a small problem's sweep, so there the short cut saves little.
    worth_it = min(n, d) >= _FEWEST_FOR_MESSAGES and not (per_bit and n * d * d < 2**24)
    applies = dense and model.prior._on_entries and not model.offset
    return "exact" if is_affordable(system) else "matrix_free", applies and worth_it


def is_affordable(system: System) -> bool:
    """Whether the unknowns' full covariance is worth its cost."""
    n, d = system.A.shape
    if isinstance(system.A, Dense):
        return d <= 2048 and n * d * d <= 2**35
    return d <= 1024 and n * d <= 2**22


class Fit(NamedTuple):
    estimate: Estimate
    summary: Summary | None


class _Problem(PyTree):
    system: System
    model: Model
    units: Units
    summarised: bool = static()


def fit(system: System, model: Model, summarised: bool) -> Fit:
    """Outside a trace the findings are plain flags, and only the branch they name is compiled."""
    units, *findings = _survey(system, model)
    problem = _Problem(system, model, units, summarised)
    independent, per_bit = (_Finding.of(found) for found in findings)
    traced = any(map(is_traced, jax.tree.leaves((problem, findings))))
    # A jit of its own, so that a repeated vmap finds the program compiled.
    return (_branch_in_trace if traced else _branch)(problem, independent, per_bit)


class _Finding(PyTree):
    """A flag that stays a Python one across ``jit`` if it is known."""

    traced: Array | None
    known: bool = static()

    @classmethod
    def of(cls, flag: Any) -> "_Finding":
        return cls(flag, False) if is_traced(flag) else cls(None, bool(as_python(flag)))

    @property
    def value(self) -> Any:
        return self.known if self.traced is None else self.traced


@jit_on_any_mesh(keep=64)
def _survey(system: System, model: Model) -> tuple[Units, Any, Any]:
    system, model = lax.stop_gradient((system, model))
    units, independent = units_for(system, model), None
    if choose_method(system, model, False)[1]:
        independent = looks_independent(Rows.of(system.A, 1 / units.row, system.row_norms))
    return units, independent, has_comparator_noise(system, model)


def _branch(problem: _Problem, independent: _Finding, crossed: _Finding) -> Fit:
    def fit(per_bit: bool, wanted: Any) -> Fit:
        method, quick_first = choose_method(problem.system, problem.model, per_bit)
        if not quick_first or independent.value is False:
            return _fit(problem, wanted, method, per_bit, False)
        quick = _fit(problem, wanted & independent.value, "message_passing", per_bit, True)
        failed = wanted & (as_python(quick.estimate.status) != Status.CONVERGED.value)
        return _refit(problem, failed, quick, method, per_bit)

    if crossed.traced is None:
        return fit(problem.model.noise == "comparator" or crossed.known, True)
    return run_if(crossed.traced, lambda: fit(True, crossed.traced), fit(False, ~crossed.traced))


_branch_in_trace = jit_on_any_mesh(keep=8)(_branch)


def _refit(problem: _Problem, failed: Array, quick: Fit, method: str, per_bit: bool) -> Fit:
    """Redo the trials that message passing failed; under ``vmap``, in turn and only those."""

    def redo(given: tuple[_Problem, Array, Fit]) -> Fit:
        problem, failed, quick = given
        return run_if(failed, lambda: _fit(problem, failed, method, per_bit, False), quick)

    if not is_traced(failed):
        return redo((problem, failed, quick))
    # A custom batching rule cannot be run backwards.
    in_turn = differentiated_as(jax.custom_batching.sequential_vmap(redo), redo)
    return run_if(failed, lambda: in_turn((problem, failed, quick)), quick)


@jit_on_any_mesh(2, 3, 4, keep=32)
def _fit(problem: _Problem, wanted: Array, method: str, per_bit: bool, brief: bool) -> Fit:
    """Trials that are not ``wanted`` take no sweeps, and so cost the others nothing."""
    coupling, most = _COUPLINGS[method], problem.model.max_steps

    def graph(problem: _Problem) -> Graph:
        return graph_of(problem.system, problem.model, problem.units, method, per_bit)

    def settle(problem: _Problem, wanted: Array) -> Sweep:
        budget = min(most, _MESSAGE_SWEEPS) if brief else most
        wanted &= problem.model.is_valid(problem.system)
        return iterate(graph(problem), coupling, jnp.where(wanted, budget, 0))

    def read(problem: _Problem, sweep: Sweep) -> Fit:
        given = sweep, graph(problem), problem.system, problem.model
        moments = moments_of(*given)
        summary = summarise(*given, moments, method) if problem.summarised else None
        return Fit(conclude(*given, per_bit, moments), summary)

    def implicitly(given: tuple[_Problem, Array]) -> Fit:
        fixed = lax.stop_gradient(given[0])
        sweep = settle(fixed, given[1])
        converged = read(fixed, sweep).estimate.status == Status.CONVERGED.value
        problem = only_where(converged, given[0])
        budget = jnp.where(converged, _DERIVATIVE_SWEEPS * (sweep.progress.steps + 4), 0)
        return only_where(
            converged, read(problem, following(graph(problem), coupling, sweep, budget))
        )

    return differentiated_as(lambda given: read(given[0], settle(*given)), implicitly)(
        (problem, wanted)
    )
