"""What is kept of a fit for its posterior. Every method of one problem gives the same fields."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorka._numerics.arithmetic import reciprocal, totals
from jorka._recovery.beliefs import average
from jorka._recovery.couplings.factorised import Factorised
from jorka._recovery.couplings.protocol import LEAST_RATIO, site_precision
from jorka._recovery.couplings.sites import pool
from jorka._recovery.estimate import Moments, lesson_of
from jorka._recovery.factors import site_share
from jorka._recovery.graph import Graph
from jorka._recovery.iteration import Sweep
from jorka._recovery.model import Model
from jorka._recovery.sides import Side
from jorka._systems.system import System


class Precisions(NamedTuple):
    """The normal stand-ins for the factors."""

    rows: tuple[Array, ...]
    unknowns: Array
    # The variance that stand-ins cannot hold, as they can only narrow a belief.
    extra: Array


class Summary(NamedTuple):
    """In the engine's units, but for ``learned``."""

    shape: Precisions | tuple[Side, Side]
    # The signal, the offset, and one standard deviation of each that goes with the noise level.
    mean: Array
    doubt: Array
    # What takes the signal to the user's units.
    unit: Array
    flip_rate: Array
    impulse_rate: Array
    impulse_variance: Array
    # The log evidence, but for the volume of the normal that the precisions make.
    local_evidence: Array | None
    learned: dict[str, Any]


def summarise(
    sweep: Sweep, graph: Graph, system: System, model: Model, moments: Moments, method: str
) -> Summary:
    coupling, zero = sweep.coupling, jnp.zeros_like(moments.unit)
    rows = coupling.precisions(sweep.predicted, sweep.measurements)
    shape: Any = (
        (coupling.left, coupling.right)
        if isinstance(coupling, Factorised)
        else _precisions(sweep, graph, rows, moments.spare)
    )
    offset, of_offset = (
        part[-1] if model.offset else zero for part in (sweep.unknowns.mean, moments.stretch)
    )
    report = sweep.factors.likelihood.report()
    has_evidence = model.prior._without_evidence(method) is None
    return Summary(
        shape,
        jnp.append(moments.mean, offset),
        jnp.append(moments.doubt, of_offset),
        moments.unit,
        zero if report.flip_rate is None else report.flip_rate,
        *(report.impulses or (zero, zero)),
        _local_evidence(sweep, graph, system, shape) if has_evidence else None,
        model.prior._learned(lesson_of(sweep, system, model, moments)),
    )


def _precisions(sweep: Sweep, graph: Graph, rows: tuple[Array, ...], spare: Any) -> Precisions:
    prior, cavity, verdict = sweep.factors.prior, sweep.seen, sweep.unknowns
    pooled = jax.tree.map(lambda part: pool(part, prior.pooled(len(part))), verdict)
    precision = site_precision(cavity, pooled, LEAST_RATIO / 100)
    if (caution := prior.caution()) is not None:
        precision /= caution.distrust
    # As in the sweeps, a site stays barely positive.
    size = verdict.mean**2 + verdict.variance
    precision = jnp.maximum(precision, 1e-4 / (size + average(size)))
    held = cavity.variance / (1 + cavity.variance * precision)
    return Precisions(rows, precision, jnp.maximum(pooled.variance - held, 0) + spare)


def _local_evidence(sweep: Sweep, graph: Graph, system: System, shape: Any) -> Array:
    """Each factor's mean over its cavity, over that of its stand-in."""
    coupling, cavity, likelihood = sweep.coupling, sweep.rows[0], sweep.factors.likelihood
    total = likelihood.log_evidence(cavity)
    if system.bits is None:
        # Exact measurements have densities, which have units.
        exact = (system.lower == system.upper).sum(dtype=total.dtype)
        total -= exact * jnp.log(graph.units.measurement)
    if isinstance(coupling, Factorised):
        return total + coupling.free_energy(cavity)
    # With this in place of the verdict's score, what the sweeps left undone is of second order.
    away = graph.operators[0].matvec(sweep.unknowns.mean) - cavity.mean
    shares = site_share(shape.rows[0], cavity.variance, away * reciprocal(cavity.variance))
    total += totals(shares)[0]
    shares = site_share(shape.unknowns, sweep.seen.variance, sweep.unknowns.score)
    total += sweep.factors.prior.log_evidence(sweep.seen) + totals(shares)[0]
    return total + len(shares) * math.log(2 * math.pi) / 2
