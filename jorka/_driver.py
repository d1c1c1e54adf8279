"""``solve``: run a solver, stop each trial when it is done, and say how it ended."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.blocks import in_blocks
from jorka._jax.control import any_trial, cond, scan, select, while_loop
from jorka._jax.functions import user_function
from jorka._jax.host import fits_host, in_trace, is_compiling
from jorka._jax.implicit import differentiated_as
from jorka._jax.keys import fold_each
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.pytree import PyTree, bind, static
from jorka._jax.types import ArrayLike, Count, Scalar
from jorka._numerics.arithmetic import is_complex
from jorka._solvers.protocol import Solver, SplitSolver, as_solver, check_system
from jorka._status import Status, result_text
from jorka._stopping import RUNNING, Outcome, StoppingRule, after_stall
from jorka._systems.system import System, for_kept_rows
from jorka.operators import Operator

# The bytes that vmapped trials' own matrices may take, if each step passes over them.
_CACHE = 2**21
# The most numbers drawn ahead of their steps: a megabyte, which stays in the cache.
_DRAWN_NUMBERS = 2**18
# The most steps drawn ahead of an unknown limit, which may leave them unused.
_LONGEST_BATCH = 512
_REMEDIES = (
    "the tolerance was not met, or none was set; the result may still be good. If the data should "
    "have a solution, raise max_steps; for columns in other units or far from zero, use "
    "preconditioned(solver) or float64"
)


class Solution(NamedTuple):
    """The result of :func:`solve`. Under ``vmap`` each field gains the trials' axis.

    Attributes:
        x: The estimate.
        status: A :class:`Status`, as an integer array.
        steps: The steps that led to ``x``.
        violation: The largest violation at ``x``, relative to the scale of the bounds.
        history: What ``record`` returned, stacked along a first axis; otherwise ``None``.
    """

    x: Array
    status: Array
    steps: Array
    violation: Array
    history: Any

    def __repr__(self) -> str:
        return result_text(self, {Status.MAX_STEPS: _REMEDIES})


def solve(
    solver: Solver,
    system: System,
    key: Array,
    *,
    max_steps: int = 10_000,
    tol: Scalar = 1e-4,
    atol: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    record: Callable[[Any], Any] | bool | None = None,
    record_every: int = 1,
) -> Solution:
    """Run a solver until it finds a feasible point, or its steps run out.

    The iterates are those of your own scan of ``solver.step``, from
    ``solver.init(system, key, x0)``. Step ``i`` gets ``jax.random.fold_in(key, i)``. With JAX's
    default generator, those keys are ``jax.random.split(key, max_steps)``.

    Args:
        solver: A solver, such as ``conjugate_cimmino()``.
        system: The constraints.
        key: A PRNG key.
        max_steps: The most steps to take. Without a ``record``, a new value compiles nothing.
        tol: Stop once no constraint is violated by more than ``tol`` times the scale of the bounds.
            That scale is usually the largest violation at ``x = 0``; the manual's page of concepts
            has the other cases. The test must also pass with every row at unit norm, allows for its
            own rounding, and is made every few steps. ``None`` takes exactly ``max_steps``, and is
            differentiable.
        atol: A further limit on the violation, in the units of the bounds: a scalar, or one for
            each row. With ``tol=None`` it is the only limit.
        x0: Where to start.
        record: A function of the solver's state to keep in ``history``, or ``True`` for
            ``state.x``. A trial that has stopped repeats its last record.
        record_every: ``history[k]`` is taken after ``(k + 1) * record_every`` steps.

    Returns:
        A :class:`Solution`. Check its ``status``.

    >>> import jax, jorka
    >>> system = jorka.inequalities([[1.0, 1.0]], [2.0])
    >>> solution = jorka.solve(jorka.conjugate_cimmino(), system, jax.random.key(0))
    >>> bool(solution.x.sum() >= 2), jorka.Status(int(solution.status)).name
    (True, 'CONVERGED')
    """
    stepper, system, key = as_solver(solver), check_system(system), checks.prng_key(key)
    plan = Plan.checked(system, max_steps, tol, atol, x0, record, record_every)
    return run_plan(stepper, system, key, plan)


class Plan(PyTree):
    """The options of :func:`solve`, checked."""

    tol: Scalar | None
    atol: Array | None
    x0: Array | None
    record: Callable[[Any], Any] | None
    max_steps: Count
    # The same number, if it is compiled in.
    fixed_steps: int | None = static()
    record_every: int = static()

    @classmethod
    def checked(
        cls,
        system: System,
        max_steps: int,
        tol: Scalar | None,
        atol: Any,
        x0: ArrayLike | None,
        record: Any,
        record_every: int,
    ) -> "Plan":
        steps = checks.step_limit("max_steps", max_steps, minimum=0)
        tol = None if tol is None else checks.non_negative("tol", tol)
        if atol is not None:
            atol, tol = _row_limits(system, atol), jnp.inf if tol is None else tol
        record, every = _as_recorder(record), checks.count("record_every", record_every)
        if steps < max_steps and (tol is None or record):
            raise ValueError(f"max_steps must be at most {steps} with tol=None or a record.")
        x0 = None if x0 is None else checks.finite("x0", as_array("x0", x0))
        # A history needs a known length, and so does a backward derivative.
        is_fixed = record or (in_trace() and (tol is None or is_compiling()))
        return cls(tol, atol, x0, record, np.int32(steps), steps if is_fixed else None, every)


def _row_limits(system: System, atol: Any) -> Array:
    atol = as_array("atol", for_kept_rows(system, "atol", atol))
    rows = system.A.shape[0] // system._channels
    if atol.shape not in ((), (rows,)) or is_complex(atol.dtype):
        raise ValueError(
            f"atol must be a real scalar or one value for each of the {rows} rows, got "
            f"{atol.dtype} of shape {atol.shape}."
        )
    holds = ((np.asarray(atol) if fits_host(atol) else atol) >= 0).all()
    checks.require(holds, "atol must be at least 0; use inf for a row without a limit.")
    return atol


def _estimate(state: Any) -> Array:
    return state.x


def _as_recorder(record: Any) -> Callable[[Any], Any] | None:
    if record is None or record is False:
        return None
    if record is not True and not callable(record):
        raise TypeError(f"record must be True or a function of the solver's state, got {record!r}.")
    return bind(_estimate) if record is True else user_function(record)


class _Run(NamedTuple):
    """Stopped trials keep stepping and only their outcome is frozen, so ``steps`` is unbatched."""

    state: Any
    steps: Array
    outcome: Outcome
    last_record: Any


@jit_on_any_mesh(keep=64)
def _run(solver: SplitSolver, system: System, key: Array, plan: Plan) -> Solution:
    # A step on one row reads too little of the matrix for the cache to matter.
    rows = solver._pace(system.replace(_kept=None)).rows
    in_kernels = solver._fits_kernel(system)
    blocked = in_blocks(functools.partial(_solution, in_kernels), math.inf if rows == 1 else _CACHE)
    return differentiated_as(blocked, functools.partial(_solution, False))(
        (system.A, (solver, system.replace(A=None), key, plan))
    )


def _solution(in_kernels: bool, given: tuple[Operator, Any]) -> Solution:
    A, (solver, system, key, plan) = given
    system = system.replace(A=A)
    run = functools.partial(_run_from, in_kernels)
    # A kernel takes one trial at a time. They still start together, and so factor a shared A once.
    start = solver.init(system, key, plan.x0), (solver, system, key, plan)
    return (in_blocks(run, math.inf, widest=1) if in_kernels else run)(start)


def _run_from(in_kernels: bool, start: tuple[Any, Any]) -> Solution:
    state, (solver, system, key, plan) = start
    rule, outcome = StoppingRule.start(solver, system, state, plan.x0, plan.tol, plan.atol)
    run = _Run(state, jnp.int32(0), outcome, plan.record(state) if plan.record else None)
    interval = solver._pace(system).steps_per_check
    batch = _batch_length(solver, state, key, interval)
    stepper = _Stepper(solver, key, min(batch, plan.fixed_steps or _LONGEST_BATCH), in_kernels)
    history = None
    if plan.record:
        chunk = interval if rule.has_limit else batch
        run, history = _run_recorded(stepper, rule, run, plan, chunk)
    elif rule.has_limit:
        chunk = min(interval, plan.fixed_steps or interval)
        run = _run_until_stopped(stepper, rule, run, plan.max_steps, chunk)
    else:
        steps = plan.max_steps if plan.fixed_steps is None else plan.fixed_steps
        run = run._replace(state=stepper.advance(state, run.steps, steps))
    outcome = run.outcome
    if not rule.has_limit or (plan.record and plan.fixed_steps == 0):
        outcome = rule.review(outcome, run.state, plan.max_steps, True)
    return Solution(*rule.conclude(outcome), history)


def run_plan(solver: SplitSolver, system: System, key: Array, plan: Plan) -> Solution:
    found = _run(solver, system, key, plan)
    if not solver._may_stall:
        return found
    return found._replace(status=after_stall(system, found.x, found.status))


class _Stepper(NamedTuple):
    """Takes steps in batches, each of which makes its draws together."""

    solver: SplitSolver
    key: Array
    batch: int
    in_kernels: bool

    def advance(self, state: Any, first: Array, steps: Array | int) -> Any:
        """The state after ``steps`` more steps. Backward derivatives need a Python integer."""
        if not isinstance(steps, int):

            def next_batch(carry: tuple[Any, Array]) -> tuple[Any, Array]:
                state, done = carry
                taken = jnp.minimum(steps - done, self.batch)
                return self.run_batch(state, first + done, self.batch, taken), done + self.batch

            return while_loop(lambda carry: carry[1] < steps, next_batch, (state, jnp.int32(0)))[0]
        if steps <= self.batch:
            return self.run_batch(state, first, steps) if steps else state
        batches, rest = divmod(steps, length := _chunk_length(self.batch, steps, 1))
        firsts = first + length * jnp.arange(batches, dtype=jnp.int32)
        state, _ = scan(lambda state, i: (self.run_batch(state, i, length), None), state, firsts)
        return self.advance(state, first + steps - rest, rest)

    def run_batch(self, state: Any, first: Array, length: int, taken: Array | None = None) -> Any:
        """Draw ``length`` steps, and take them all or the first ``taken``."""
        solver, counts = self.solver, first + jnp.arange(length, dtype=jnp.int32)
        draws = jax.vmap(solver.draw, (None, 0, 0))(state, fold_each(self.key, counts), counts)
        if taken is None and not self.in_kernels:
            state, _ = scan(lambda *args: (solver.update(*args)[0], None), state, draws, length)
            return solver._settle(state, length)
        taken = jnp.int32(length) if taken is None else taken
        return solver._settle(solver._updates(state, draws, jnp.int32(0), taken), taken)


def _run_until_stopped(
    stepper: _Stepper, rule: StoppingRule, run: _Run, max_steps: Array, interval: int
) -> _Run:
    # Batches of equal length leave the fewest draws unused.
    batches = math.ceil(interval / stepper.batch)
    stepper = stepper._replace(batch=math.ceil(interval / batches))

    def run_chunk(run: _Run) -> _Run:
        steps = jnp.minimum(max_steps - run.steps, interval)
        if batches == 1:
            state = stepper.run_batch(run.state, run.steps, interval, steps)
        else:
            state = stepper.advance(run.state, run.steps, steps)
        done = run.steps + steps
        return _Run(state, done, rule.review(run.outcome, state, done, done == max_steps), None)

    return while_loop(_is_running, run_chunk, run)


def _run_recorded(
    stepper: _Stepper, rule: StoppingRule, run: _Run, plan: Plan, interval: int
) -> tuple[_Run, Any]:
    record, max_steps, stride = plan.record, plan.fixed_steps, plan.record_every
    assert record and max_steps is not None
    size = sum(jnp.asarray(part).nbytes for part in jax.tree.leaves(run.last_record))
    remedy = "raise record_every, lower max_steps, or record less"
    checks.fits_memory("record", size * (max_steps // stride), remedy)

    def run_chunk(run: _Run, steps: int) -> tuple[_Run, Any]:
        def run_stride(state: Any, first: Array) -> tuple[Any, Any]:
            state = stepper.advance(state, first, stride)
            return state, select(run.outcome.status == RUNNING, record(state), run.last_record)

        state, last, records = run.state, run.last_record, _repeated(run.last_record, 0)
        if recorded := steps // stride * stride:
            firsts = run.steps + jnp.arange(0, recorded, stride, dtype=jnp.int32)
            state, records = scan(run_stride, state, firsts)
            last = jax.tree.map(lambda stacked: stacked[-1], records)
        state = stepper.advance(state, run.steps + recorded, steps - recorded)
        done, outcome = run.steps + steps, run.outcome
        if rule.has_limit:
            outcome = rule.review(outcome, state, done, done == max_steps)
        return _Run(state, done, outcome, last), records

    def run_chunk_unless_stopped(run: _Run, steps: int) -> tuple[_Run, Any]:
        if not rule.has_limit:
            return run_chunk(run, steps)
        idle = _repeated(run.last_record, steps // stride)
        return cond(_is_running(run), lambda: run_chunk(run, steps), lambda: (run, idle))

    chunks, rest = divmod(max_steps, chunk := _chunk_length(interval, max_steps, stride))
    histories = [_repeated(run.last_record, 0)]
    if chunks:
        run, records = scan(lambda r, _: run_chunk_unless_stopped(r, chunk), run, length=chunks)
        histories.append(jax.tree.map(lambda part: lax.collapse(part, 0, 2), records))
    if rest:
        run, records = run_chunk_unless_stopped(run, rest)
        histories.append(records)
    return run, jax.tree.map(lambda *parts: jnp.concatenate(parts), *histories)


def _batch_length(solver: SplitSolver, state: Any, key: Array, steps_per_check: int) -> int:
    """How many steps to draw together: enough to spread the fixed cost, and to fit the cache."""
    drawn = jax.eval_shape(lambda *args: solver.draw(*args), state, key, jnp.int32(0))
    numbers = sum(part.size for part in jax.tree.leaves(drawn))
    return max(min(8 * steps_per_check, 4096, _DRAWN_NUMBERS // max(numbers, 1)), 1)


def _is_running(run: _Run) -> Array:
    return any_trial(run.outcome.status == RUNNING)


def _repeated(record: Any, times: int) -> Any:
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (times, *jnp.shape(part))), record)


def _chunk_length(wanted: int, max_steps: int, stride: int) -> int:
    """A multiple of ``stride`` near ``wanted``; dividing ``max_steps`` saves compiling a tail."""
    longest = max(1, min(wanted, max_steps) // stride)
    lengths = (strides * stride for strides in range(longest, longest // 2, -1))
    return next((length for length in lengths if max_steps % length == 0), longest * stride)
