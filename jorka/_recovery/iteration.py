"""The loop that brings the factors to agreement."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import repeat_while, run_if
from jorka._numerics.arithmetic import reciprocal, totals
from jorka._recovery.beliefs import Gaussian, Verdict, average, blend
from jorka._recovery.couplings.factorised import Factorised
from jorka._recovery.couplings.protocol import Coupling
from jorka._recovery.couplings.sites import FREE_SWEEPS
from jorka._recovery.graph import Factors, Graph
from jorka._recovery.progress import Progress

T = TypeVar("T")


class Wandering(NamedTuple):
    """The running mean and variance of the estimate, before its sites were held still."""

    sweeps: Array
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
    # None unless the coupling may hold the prior's sites still.
    wandering: Wandering | None
    # Ditherless signs leave the size free to drift; this takes it back to a mean square of 1.
    gain: Array
    progress: Progress


def iterate(graph: Graph, method: type[Coupling], budget: Array) -> Sweep:
    """Sweep at most ``budget`` times."""

    def running(last: Sweep) -> Array:
        progress = last.progress
        waiting = progress.settled & (
            last.factors.likelihood.is_waiting() | last.coupling.is_waiting()
        )
        return ((progress.change > 1) | waiting) & (progress.steps < budget)

    return repeat_while(running, lambda last: advance(graph, last), start(graph, method))


def advance(graph: Graph, last: Sweep) -> Sweep:
    (old, *others), prior = _with_relative_noise(graph, last)
    damping = last.progress.damping
    judged = [f.judge(cavity) for f, cavity in zip((old, *others), last.rows, strict=True)]
    verdicts, (likelihood, *learned) = zip(*judged, strict=True)
    if prior.caution() is not None:
        prior = prior.distrusting(_excess_error(last.rows[0], verdicts[0]))
    seen, coupling = last.coupling.to_unknowns(last.rows, verdicts, damping)
    unknowns, prior = prior.judge(seen)
    cavities, coupling = coupling.to_rows(seen, unknowns, prior, damping)

    likelihood = likelihood.replace(variance=_damped(old.variance, likelihood.variance, damping))
    others = [
        _damped(a, b.beside(seen, unknowns), damping) for a, b in zip(others, learned, strict=True)
    ]
    factors = Factors((likelihood, *others), _damped(last.factors.prior, prior, damping))
    gain = run_if(graph.direction_only, lambda: _sphere_gain(unknowns), last.gain)
    estimate = Gaussian(gain * unknowns.mean, gain**2 * unknowns.variance)
    noise, square = average(likelihood.report().variance), gain**2
    progress = last.progress.advanced(
        estimate,
        square * seen.variance,
        square * noise,
        square * coupling.row_variance(),
        coupling.creep,
        graph.tol,
    )
    return Sweep(
        coupling,
        factors,
        cavities,
        last.rows[0],
        verdicts[0],
        seen,
        unknowns,
        _wandered(last.wandering, estimate.mean, last.progress.steps),
        gain,
        progress,
    )


def _damped(old: T, new: T, damping: Array) -> T:
    """What a factor learns can swing as the sites do."""
    return jax.tree.map(lambda a, b: a if a is b else blend(a, b, damping), old, new)


def _wandered(so_far: Wandering | None, mean: Array, steps: Array) -> Wandering | None:
    if so_far is None:
        return None
    count, centre, spread = so_far
    counts = (steps >= FREE_SWEEPS // 2) & (steps < FREE_SWEEPS)
    share, away = jnp.where(counts, 1 / (count + 1), 0), mean - centre
    return Wandering(
        count + counts.astype(count.dtype),
        centre + share * away,
        (1 - share) * (spread + share * away**2),
    )


def start(graph: Graph, method: type[Coupling]) -> Sweep:
    mean, typical = graph.start.mean, graph.typical
    blanks = [jnp.zeros_like(B.squares) for B in graph.operators]
    means = run_if(mean.any(), lambda: [B.matvec(mean) for B in graph.operators], blanks)
    rows = tuple(
        Gaussian(m, typical * B.squares) for m, B in zip(means, graph.operators, strict=True)
    )
    blank, nothing = jnp.zeros_like(rows[0].mean), jnp.zeros_like(mean)
    one = jnp.ones((), mean.dtype)
    coupling = method.start(graph.operators, graph.factors.prior, graph.start, rows)
    contested = coupling.holds_still(graph.factors.prior)
    return Sweep(
        coupling,
        graph.factors,
        rows,
        predicted=rows[0],
        measurements=Verdict(blank, blank, blank, blank),
        seen=graph.start,
        wandering=Wandering(0 * one, nothing, nothing) if contested else None,
        unknowns=Verdict(mean, typical + nothing, nothing, nothing),
        gain=one,
        progress=Progress.start(mean, typical),
    )


def _with_relative_noise(graph: Graph, last: Sweep) -> Factors:
    likelihood, level = last.factors.likelihood, graph.relative_noise
    if level is None:
        return last.factors

    def at_this_size() -> Array:
        if isinstance(last.coupling, Factorised):
            return level * last.coupling.energy()
        mean, variance, *_ = last.unknowns
        return level * totals(graph.signal(mean) ** 2 + graph.signal_variance(variance))[0]

    variance = run_if(graph.direction_only, at_this_size, graph.factors.likelihood.variance)
    return last.factors.with_likelihood(likelihood.replace(variance=variance))


def _excess_error(cavity: Gaussian, verdict: Verdict) -> Array:
    """The predictions' squared error, as the bits show it, over their variance."""
    surprise, expected = totals(
        (verdict.score**2 - verdict.curvature) * cavity.variance,
        jnp.abs(verdict.curvature) * cavity.variance,
    )
    return jnp.clip(1 + surprise * reciprocal(expected), 0.5, 2)


def _sphere_gain(unknowns: Verdict) -> Array:
    return lax.rsqrt(average(unknowns.mean**2 + unknowns.variance))
