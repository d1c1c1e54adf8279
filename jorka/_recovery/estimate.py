"""The result of ``recover``, in the user's units and with an honest status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import run_if
from jorka._numerics.arithmetic import dot, join_parts, norm, reciprocal, root, row_squares, totals
from jorka._recovery import evidence
from jorka._recovery.beliefs import Gaussian, average
from jorka._recovery.couplings.factorised import Factorised
from jorka._recovery.couplings.sites import FREE_SWEEPS
from jorka._recovery.factors import Joined
from jorka._recovery.graph import Graph
from jorka._recovery.iteration import Sweep
from jorka._recovery.model import Model
from jorka._recovery.sides import entry_variances
from jorka._recovery.terms import Lesson
from jorka._status import Status, result_text, status_of
from jorka._systems.system import System


class Estimate(NamedTuple):
    """The result of :func:`recover`. Under ``vmap`` each field gains the trials' axis.

    Attributes:
        x: The posterior mean.
        status: A :class:`Status`, as an integer array.
        std: Each entry's posterior standard deviation.
        noise_std: The noise on one comparison, of both kinds together; as given, or estimated.
        comparator_std: The part of it that is drawn anew for each bit.
        direction_only: True for ditherless data, unless ``unit_norm=False``. ``x`` then has unit
            norm, and ``std`` and the noise are relative to that.
        suspect: With ``robust=True``, which measurements more likely than not were hit by an
            impulse or hold a flipped bit; otherwise ``None``.
        steps: The sweeps that led to ``x``.
    """

    x: Array
    status: Array
    std: Array
    noise_std: Array
    comparator_std: Array
    direction_only: Array
    suspect: Array | None
    steps: Array

    def __repr__(self) -> str:
        return result_text(self)


class Moments(NamedTuple):
    """The signal, in the engine's units."""

    mean: Array
    variance: Array
    # The change that goes with the learned noise level, in the signal and in the unknowns.
    doubt: Array
    stretch: Array
    # The unknowns' variance beyond what the prior's verdict gives.
    spare: Any
    # What takes the mean to the user's units.
    unit: Array
    size_is_free: Array


def moments_of(sweep: Sweep, graph: Graph, system: System, model: Model) -> Moments:
    size, coupling, spare = evidence.size_of(sweep, graph, system, model), sweep.coupling, 0
    stretch = size.spread * (sweep.unknowns.mean - size.centre)
    if isinstance(coupling, Factorised):
        x = dot(coupling.left.mean, coupling.right.mean.T).ravel()
        variance = entry_variances(coupling.left, coupling.right).ravel()
        doubt = size.spread * (x - average(size.centre))
    else:
        x = graph.signal(sweep.unknowns.mean)
        doubt = graph.linear_part(stretch)
        spare = spare_variance(sweep)
        variance = signal_variance(sweep, graph, spare)
    variance += doubt**2
    variance, unit = run_if(
        graph.direction_only,
        lambda: _on_sphere(x, variance, sweep, graph),
        (variance, graph.units.signal),
    )
    return Moments(x, variance, doubt, stretch, spare, unit, size.is_free)


def lesson_of(sweep: Sweep, system: System, model: Model, moments: Moments) -> Lesson:
    factor, cavity, mean = sweep.factors.prior, sweep.seen, sweep.unknowns.mean
    if model.offset:
        assert isinstance(factor, Joined)
        cavity, mean = factor.split(cavity)[0], mean[:-1]
        factor = factor.main
    parts = 1 + system._complex_signal
    return Lesson(factor, sweep.factors.rows[-1], sweep.coupling, cavity, mean, moments.unit, parts)


def conclude(
    sweep: Sweep, graph: Graph, system: System, model: Model, per_bit: bool, moments: Moments
) -> Estimate:
    status = _status(sweep, graph, system, model, per_bit, moments)
    usable = model.is_valid(system) & jnp.isfinite(sweep.progress.change)
    belief, units = Gaussian(*moments[:2]), (moments.unit, moments.unit * graph.units.row)
    estimate = estimate_of(sweep, system, model, per_bit, belief, units, usable, status)
    if graph.direction_only is None:
        return estimate
    return estimate._replace(direction_only=graph.direction_only)


def estimate_of(
    sweep: Sweep,
    system: System,
    model: Model,
    per_bit: bool,
    belief: Gaussian,
    units: tuple[Array, Array],
    usable: Array,
    status: Array,
) -> Estimate:
    """``units`` take the signal, and the noise, to the user's."""
    (x, variance), (unit, noise_unit) = belief, units
    x = jnp.where(usable, x * unit, 0)
    std = jnp.where(usable, root(variance.reshape(-1, system.unknowns).sum(0)) * unit, jnp.inf)

    shared, comparator, corrupt, *_ = sweep.factors.likelihood.report()
    levels = [root(v) * noise_unit for v in (shared + comparator, comparator)]
    if model.noise_std is not None:
        given = jnp.asarray(model.noise_std, std.dtype)
        levels = [given, given * int(per_bit)]
    suspect = None
    if corrupt is not None:
        suspect = usable & (corrupt > 0.5).reshape(-1, len(system.lower) // system._channels).any(0)
    return Estimate(
        (join_parts(x) if system._complex_signal else x).reshape(model.shape),
        status,
        std.reshape(model.shape),
        jnp.where(usable, levels[0], jnp.inf),
        jnp.where(usable, levels[1], jnp.inf),
        jnp.bool_(False),
        suspect,
        sweep.progress.steps,
    )


def _status(
    sweep: Sweep, graph: Graph, system: System, model: Model, per_bit: bool, moments: Moments
) -> Array:
    dtype, stated = system.A.dtype, jnp.asarray(model.prior._fixes_scale())
    lower, upper = system.lower, system.upper
    flags = jnp.isfinite(lower), jnp.isfinite(upper), lower > upper, system.row_norms > 0
    lowers, uppers, crossed, rows = (
        count > 0 for count in totals(*(f.astype(dtype) for f in flags))
    )
    contradicted = crossed & (not per_bit and not model.robust)
    if model.noise_std is not None:
        contradicted |= evidence.contradicts_noise(
            sweep.predicted, sweep.measurements, sweep.factors.likelihood
        )
    direction_only: Any = False if graph.direction_only is None else graph.direction_only
    unbounded = ~rows | moments.size_is_free | ~((lowers & uppers) | stated | direction_only)
    if system.ditherless is not None:
        # In real units, a prior that learns nothing from the bits is honest without a signal.
        tested = system.ditherless & (direction_only | (~stated & model.prior._learns_scale))
        unbounded |= run_if(tested, lambda: ~evidence.shows_signal(sweep, system, model), tested)
    if isinstance(coupling := sweep.coupling, Factorised) and not coupling.first:
        unbounded |= direction_only & (coupling.rank() == 0)
    is_complete = model.prior._had_room(lesson_of(sweep, system, model, moments))
    return status_of(
        {
            Status.INVALID_INPUT: ~model.is_valid(system),
            Status.DIVERGED: ~jnp.isfinite(sweep.progress.change) & (lowers & uppers & rows),
            Status.UNBOUNDED: unbounded,
            Status.INFEASIBLE: contradicted,
            Status.MAX_STEPS: ~(sweep.progress.settled & is_complete),
        }
    )


def _signal_root(sweep: Sweep, graph: Graph) -> Array | None:
    columns = sweep.coupling.covariance_root()
    return None if columns is None else jax.vmap(graph.linear_part, 1, 1)(columns)


def spare_variance(sweep: Sweep) -> Any:
    unknowns, data = sweep.unknowns, sweep.coupling.likelihood_terms()
    spare = sweep.factors.prior.overlooked(sweep.seen, unknowns, data)
    if sweep.wandering is None:
        return spare
    # The rivals that kept it from settling may be as good as the answer that it came to.
    _, centre, spread = sweep.wandering
    rivals = spread / sweep.gain**2 + jnp.square(centre / sweep.gain - unknowns.mean)
    return spare + jnp.where(sweep.progress.steps > FREE_SWEEPS, lax.stop_gradient(rivals), 0)


def signal_variance(sweep: Sweep, graph: Graph, spare: Any) -> Array:
    if graph.basis is not None and (columns := _signal_root(sweep, graph)) is not None:
        return row_squares(columns)
    variance = sweep.coupling.variances(sweep.unknowns)
    if (caution := sweep.factors.prior.caution()) is not None:
        variance *= caution.distrust
    return graph.signal_variance(variance + spare)


def _on_sphere(x: Array, variance: Array, sweep: Sweep, graph: Graph) -> tuple[Array, Array]:
    """The variance without its part along ``x``, and the factor that gives ``x`` unit norm."""
    length = norm(x)
    u = x * reciprocal(length)
    if (W := _signal_root(sweep, graph)) is None:
        others = jnp.maximum(totals(u**2 * variance)[0] - u**2 * variance, 0)
        variance = variance * jnp.square(1 - u**2) + u**2 * others
    else:
        variance *= row_squares(W - u[:, None] * dot(u, W)[None]) * reciprocal(row_squares(W))
    # The signal is longer than its mean, and so is turned less by the same error.
    cosine = length * reciprocal(jnp.sqrt(length**2 + totals(variance)[0]))
    return variance * cosine, reciprocal(length)
