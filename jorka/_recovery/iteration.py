"""The loop that brings the factors to agreement."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import repeat_while, run_if
from jorka._core.numerics import reciprocal, totals
from jorka._recovery.beliefs import Factor, Gaussian, Verdict, average, blend, resolution
from jorka._recovery.couplings.protocol import Coupling
from jorka._recovery.couplings.sites import FREE_SWEEPS
from jorka._recovery.graph import Factors, Graph

# Settled: a sweep moves the mean by under this share of its error bar, and the error bars and the
# noise level by a like share of themselves.
_TOLERANCE = 0.03
_PATIENCE, _LEAST_DAMPING = 4, 0.15


class Wandering(NamedTuple):
    """The running mean and variance of the estimate, before its sites were held still."""

    count: Array
    centre: Array
    spread: Array


class Sweep(NamedTuple):
    coupling: Coupling
    factors: Factors
    # The cavities that the next sweep will judge.
    rows: tuple[Gaussian, ...]
    # The last cavity of the measurements and of the unknowns, each with its verdict.
    predicted: Gaussian
    measurements: Verdict
    seen: Gaussian
    unknowns: Verdict
    # None for a prior that has one answer.
    wandering: Wandering | None
    # Ditherless signs leave the size free to drift; this takes it back to a mean square of 1.
    gain: Array
    move: Array
    steps: Array
    damping: Array
    # What the last sweep changed, relative to the tolerance; NaN if it failed.
    change: Array

    @property
    def settled(self) -> Array:
        return self.change <= 1


def iterate(graph: Graph, method: type[Coupling], budget: Array) -> Sweep:
    """Sweep at most ``budget`` times."""

    def sweep(last: Sweep) -> Sweep:
        factors = _with_relative_noise(graph, last)
        verdicts, rows = zip(
            *(f.judge(c) for f, c in zip(factors.rows, last.rows, strict=True)), strict=True
        )
        prior = factors.prior
        if prior.caution() is not None:
            prior = prior.distrusting(_excess_error(last.rows[0], verdicts[0]))
        seen, coupling = last.coupling.to_unknowns(last.rows, verdicts, last.damping)
        unknowns, prior = prior.judge(seen)
        cavities, coupling = coupling.to_rows(seen, unknowns, prior, last.damping)
        pairs = zip(factors.rows[1:], rows[1:], strict=True)
        others = [_damped(old, new.beside(seen, unknowns), last.damping) for old, new in pairs]
        noise = blend(factors.likelihood.variance, rows[0].variance, last.damping)
        gain = run_if(graph.direction_only, lambda: _sphere_gain(unknowns), last.gain)
        move = gain * unknowns.mean - last.gain * last.unknowns.mean
        new = last._replace(
            coupling=coupling,
            factors=Factors(
                (rows[0].replace(variance=noise), *others),
                _damped(last.factors.prior, prior, last.damping),
            ),
            rows=cavities,
            predicted=last.rows[0],
            measurements=verdicts[0],
            seen=seen,
            unknowns=unknowns,
            wandering=_wandered(last, gain * unknowns.mean),
            gain=gain,
            move=move,
            steps=last.steps + 1,
        )
        change, alignment = _progress(last, new)
        return new._replace(change=change, damping=_next_damping(last, change, alignment))

    def running(last: Sweep) -> Array:
        unfinished = (last.change > 1) | (last.settled & last.factors.likelihood.is_waiting())
        return unfinished & (last.steps < budget)

    return repeat_while(running, sweep, _start(graph, method))


def _damped(old: Factor, new: Factor, damping: Array) -> Factor:
    """What a factor learns can swing as the sites do."""
    return jax.tree.map(lambda a, b: a if a is b else blend(a, b, damping), old, new)


def _wandered(last: Sweep, mean: Array) -> Wandering | None:
    if last.wandering is None:
        return None
    count, centre, spread = last.wandering
    counts = (last.steps >= FREE_SWEEPS // 2) & (last.steps < FREE_SWEEPS)
    share, away = jnp.where(counts, 1 / (count + 1), 0), mean - centre
    return Wandering(
        count + counts.astype(count.dtype),
        centre + share * away,
        (1 - share) * (spread + share * away**2),
    )


def _start(graph: Graph, method: type[Coupling]) -> Sweep:
    mean, typical = graph.start.mean, graph.typical
    rows = tuple(Gaussian(B.matvec(mean), typical * B.squares) for B in graph.operators)
    blank, nothing = jnp.zeros_like(rows[0].mean), jnp.zeros_like(mean)
    one = jnp.ones((), mean.dtype)
    return Sweep(
        method.start(graph.operators, graph.factors.prior, graph.start),
        graph.factors,
        rows,
        predicted=rows[0],
        measurements=Verdict(blank, blank, blank, blank),
        seen=graph.start,
        wandering=None if graph.factors.prior.steady else Wandering(0 * one, nothing, nothing),
        unknowns=Verdict(mean, typical + nothing, nothing, nothing),
        gain=one,
        move=nothing,
        steps=jnp.zeros((), jnp.int32),
        damping=one,
        change=jnp.inf * one,
    )


def _with_relative_noise(graph: Graph, last: Sweep) -> Factors:
    if graph.relative_noise is None:
        return last.factors
    likelihood = last.factors.likelihood

    def at_this_size() -> Array:
        mean, variance, *_ = last.unknowns
        (energy,) = totals(graph.signal(mean) ** 2 + graph.signal_variance(variance))
        return graph.relative_noise * energy

    variance = run_if(graph.direction_only, at_this_size, likelihood.variance)
    return last.factors.with_likelihood(likelihood.replace(variance=variance))


def _excess_error(cavity: Gaussian, verdict: Verdict) -> Array:
    """The predictions' squared error, as the bits show it, over their variance."""
    surprise, expected = totals(
        (verdict.score**2 - verdict.curvature) * cavity.variance,
        jnp.abs(verdict.curvature) * cavity.variance,
    )
    return jnp.clip(1 + surprise * reciprocal(expected), 0.5, 2)


def _progress(last: Sweep, new: Sweep) -> tuple[Array, Array]:
    """The change relative to the tolerance, and the cosine between this move and the last."""
    before, after = (s.unknowns.variance * s.gain**2 for s in (last, new))
    # Entries may be in different units. One that its prior has pinned is judged like the others.
    allowance = jnp.minimum(new.seen.variance * new.gain**2, average(after))
    doubt = after + allowance
    # Below this the mean only jitters in its last digits.
    energy = jnp.square(new.unknowns.mean * new.gain)
    doubt += 16 * resolution(doubt.dtype) / _TOLERANCE**2 * (energy + average(energy))
    moved, earlier, overlap, widened, weight = totals(
        new.move**2 / doubt,
        last.move**2 / doubt,
        new.move * last.move / doubt,
        jnp.square((after - before) / doubt),
        1 - allowance / doubt,
    )
    old_noise, new_noise = (
        average(s.factors.likelihood.report().variance) * s.gain**2 for s in (last, new)
    )
    spread = (
        new_noise
        + 2
        * average(new.measurements.variance + new.factors.likelihood.floor * 16 / _TOLERANCE**2)
        * new.gain**2
    )
    changes = (
        jnp.sqrt(moved / weight),
        jnp.sqrt(widened / weight) * new.coupling.creep,
        3 * jnp.abs(new_noise - old_noise) / spread,
    )
    change = functools.reduce(jnp.maximum, changes) / (_TOLERANCE * last.damping)
    return change, overlap * reciprocal(jnp.sqrt(moved) * jnp.sqrt(earlier))


def _next_damping(last: Sweep, change: Array, alignment: Array) -> Array:
    """Damp a mean that swings or strays, and let one that creeps go faster."""
    swings = (alignment < -0.3) & (change > 0.7 * last.change)
    strays = (alignment < 0.7) & (change > last.change)
    # Early sweeps are meant to be large.
    factor = jnp.where((swings | strays) & (last.steps >= _PATIENCE), 0.8, 1)
    factor = jnp.where(alignment > 0.9, 1.1, factor)
    return jnp.clip(factor * last.damping, _LEAST_DAMPING, 1)


def _sphere_gain(unknowns: Verdict) -> Array:
    return lax.rsqrt(average(unknowns.mean**2 + unknowns.variance))
