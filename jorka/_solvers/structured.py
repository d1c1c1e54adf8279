"""The paper's solvers for sparse and low-rank signals: a projection each, and defaults."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka import projections
from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import bind
from jorka._jax.types import Scalar
from jorka._numerics.arithmetic import norm
from jorka._solvers.averaged import Averaged
from jorka._solvers.block_skm import block_skm
from jorka._solvers.either import Either
from jorka._solvers.entries import low_rank_step, samples_entries
from jorka._solvers.margin import MarginDescent, SparseMarginDescent
from jorka._solvers.projected import Projected, Rule, rule_of
from jorka._solvers.protocol import Solver, SplitSolver, as_solver
from jorka._solvers.relaxation import Schedule, as_level, value_at
from jorka._systems.system import System

# Set by trial. The early, bolder thresholds and moves have halved after the fading steps.
_THRESHOLD_PER_MOVE, _FADING_STEPS = 3, 100
_EXTRAPOLATION = 4.0


@prints_as_call
def ht_orka(
    sparsity: int,
    *,
    solver: Solver | None = None,
    every: int | None = None,
    extrapolation: Scalar | None = None,
) -> Solver:
    """HT-ORKA, the paper's equation 75: recover a sparse signal by hard thresholding.

    With ``H`` keeping the ``sparsity`` largest entries::

        x = H(step(x))

    On bits, the default step is on all of them at once, and aims inside the polyhedron by a margin.
    The margin is fitted: it falls until every bit holds, or stays near the noise if no sparse point
    agrees with all. That step is not in the paper. Any of the options below selects the paper's
    Kaczmarz steps, and so does a system that is tightened or is not from bits.

    Args:
        sparsity: The number of non-zeros; it may be traced.
        solver: The step inside; Block SKM if only another option is given.
        every: The steps between thresholdings; 1 is the printed method. By default the steps
            between them use ``1.5 d`` rows in all. That is cheaper, and lets a missing entry grow
            enough to be kept.
        extrapolation: Helps to find faint entries. Each is ranked as if it had moved this many
            times as far since the last thresholding, and further still in the first few hundred
            steps. 1 is the printed method. The default is 4, or 1 if ``every`` is 1.

    Returns:
        A :class:`Solver`.

    >>> import jax, jorka
    >>> system = jorka.equations([[1.0, 2.0, 0.0], [0.0, 2.0, 1.0]], [2.0, 2.0])
    >>> jorka.solve(jorka.ht_orka(1), system, jax.random.key(0)).x.round(2)
    Array([0., 1., 0.], dtype=float32)
    """
    is_default = solver is None and every is None and extrapolation is None
    if extrapolation is None:
        extrapolation = 1.0 if every == 1 else _EXTRAPOLATION
    reach = checks.number_where("extrapolation", extrapolation, lambda v: v >= 1, "at least 1")
    keep = projections.hard_threshold(sparsity)
    alternating = _structured(bind(_keep_promising, reach, keep), solver, every, rows_between=1.5)
    return Either(SparseMarginDescent(keep), alternating, _has_bits) if is_default else alternating


@prints_as_call
def st_orka(
    threshold: Schedule | None = None, *, solver: Solver | None = None, every: int | None = None
) -> Solver:
    """ST-ORKA, the paper's equation 40: recover a sparse signal by soft thresholding.

    With ``z`` the result of a step::

        x = sign(z) * max(|z| - threshold, 0)

    Args:
        threshold: A number, or a function of the step count. A constant one biases the estimate.
            The default is a share of how far the entries moved since the last thresholding. So it
            follows the data's scale, and vanishes at a feasible point.
        solver: The step inside; Block SKM by default.
        every: The steps between thresholdings. The default is 1 if ``threshold`` is given.
            Otherwise the steps between them use ``d / 4`` rows in all.

    Returns:
        A :class:`Solver`.

    >>> import jax, jorka
    >>> system = jorka.equations([[1.0, 2.0, 0.0], [0.0, 2.0, 1.0]], [2.0, 2.0])
    >>> int(jorka.solve(jorka.st_orka(), system, jax.random.key(0)).x.argmax())
    1
    """
    if threshold is None:
        return _structured(bind(_shrink_by_move), solver, every)
    rule = bind(_shrink_by_schedule, as_level("threshold", threshold))
    return _structured(rule, solver, 1 if every is None else every)


@prints_as_call
def svp_orka(
    shape: tuple[int, int], rank: int, *, solver: Solver | None = None, every: int | None = None
) -> Solver:
    """SVP-ORKA, the paper's equation 36: recover a low-rank matrix by singular value projection.

    With ``P`` keeping the ``rank`` largest singular values::

        X = P(step(X))

    On bits, the default step aims inside the polyhedron, as that of :func:`ht_orka` does. Either
    option selects the paper's steps. With ``operators.entry_sampling``, the default step is on all
    entries at once, and ditherless signs are met with a margin as in :func:`factored_orka`.

    Args:
        shape: The matrix's rows and columns.
        rank: Its rank; it may be traced.
        solver: The step inside; Block SKM if only ``every`` is given.
        every: The steps between projections; 1 is the printed method. By default the steps between
            them use ``d / 4`` rows in all, so that single-row steps do not each pay for an SVD.

    Returns:
        A :class:`Solver`, whose estimate is ``X`` flattened in C order.

    >>> import jax, jorka, numpy as np
    >>> system = jorka.equations(np.eye(4)[:3], [2.0, 2.0, 1.0])
    >>> jorka.solve(jorka.svp_orka((2, 2), 1), system, jax.random.key(0)).x.round(1)
    Array([2., 2., 1., 1.], dtype=float32)
    """
    truncate = projections.rank(checks.matrix_shape(shape), rank)
    alternating = _structured(rule_of(truncate), low_rank_step(solver), every, is_low_rank=True)
    is_default = solver is None and every is None
    return (
        Either(MarginDescent(truncate), alternating, _has_mixed_bits) if is_default else alternating
    )


def _has_bits(system: System) -> bool:
    return system.bits is not None


def _has_mixed_bits(system: System) -> bool:
    return _has_bits(system) and not samples_entries(system)


def _structured(
    rule: Rule, solver: Solver | None, every: int | None, **options: Any
) -> SplitSolver:
    if isinstance(solver, Averaged):
        return solver.around(_structured(rule, solver.solver, every, **options), rule)
    every = None if every is None else checks.step_limit("every", every)
    return Projected(as_solver(block_skm() if solver is None else solver), rule, every, **options)


def _keep_promising(
    reach: Array, keep: Callable[..., Array], x: Array, anchor: Array, count: Array
) -> Array:
    # Early on it tries more; an entry that the move would carry through zero keeps its place.
    fading = 1 + 3 / (1 + count.astype(x.real.dtype) / _FADING_STEPS)
    ahead = x + ((jnp.asarray(reach, fading.dtype) - 1) * fading).astype(x.dtype) * (x - anchor)
    ahead = jnp.maximum(jnp.abs(ahead), jnp.abs(x))
    return jnp.where(keep(ahead) != 0, x, 0)


def _shrink_by_move(x: Array, anchor: Array, count: Array) -> Array:
    move = norm(x - anchor) / len(x) ** 0.5
    share = _THRESHOLD_PER_MOVE / (1 + count.astype(move.dtype) / _FADING_STEPS)
    return projections._shrink(share * move, x)


def _shrink_by_schedule(threshold: Schedule, x: Array, anchor: Array, count: Array) -> Array:
    return projections._shrink(value_at(threshold, count, x.real.dtype), x)
