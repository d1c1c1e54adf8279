"""A signal from one-bit samples of squared magnitudes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._inputs import checks
from jorka._inputs.arrays import with_gaps
from jorka._jax.control import run_if
from jorka._jax.host import as_python, is_traced
from jorka._jax.keys import own_key
from jorka._jax.programs import jit_on_any_mesh
from jorka._numerics.arithmetic import dot, is_complex, norm, root, totals, unit
from jorka._recovery import evidence
from jorka._recovery.beliefs import SIGNIFICANT, Gaussian, average
from jorka._recovery.couplings.exact import Exact
from jorka._recovery.couplings.matrix_free import MatrixFree
from jorka._recovery.estimate import Estimate, estimate_of, signal_variance, spare_variance
from jorka._recovery.graph import Graph, graph_of
from jorka._recovery.iteration import iterate
from jorka._recovery.likelihoods.choice import has_comparator_noise, likelihood_of
from jorka._recovery.likelihoods.magnitudes import Magnitudes
from jorka._recovery.methods import choose_method
from jorka._recovery.model import Model
from jorka._recovery.recover import model_of, options_among
from jorka._recovery.spectral_start import rough_intensities, spectral_start
from jorka._recovery.units import Rows, Units
from jorka._status import Status, status_of, warn_of
from jorka._systems.build import intervals, one_bit
from jorka._systems.system import System
from jorka.operators import identity
from jorka.operators._dense import Dense
from jorka.operators._real_part import RealPart
from jorka.priors import Prior

# With more of the signal's energy in doubt, its phases are, and no normal error bar holds.
_MOST_DOUBT = 0.2
# The share of the signal's energy that a start is first taken to explain.
_FIRST_TRUST = 0.4
# A fit with under this much more noise, in mean intensities, explains the bits about as well.
_RIVAL_NOISE = 0.15
# In mean intensities.
_BLOW_UP = 1e3
_CAUSES = {
    Status.UNBOUNDED: (
        "the bits leave over a fifth of the signal's energy in doubt, or fit another signal as "
        "well. Add measurements, use thresholds that cover the intensities, or give a prior."
    ),
    Status.INFEASIBLE: "the bits contradict the stated noise. Leave noise_std and noise unset.",
    Status.MAX_STEPS: (
        "the iteration did not settle. There may be too few bits for the signal, or outliers "
        "(try robust=True); max_steps allows more sweeps."
    ),
    Status.DIVERGED: "the iteration blew up. There may be too few bits for the signal.",
}


def phase_retrieval(
    A: Any,
    signs: Any,
    thresholds: Any,
    *,
    prior: Prior | None = None,
    sparsity: int | str | None = None,
    shape: tuple[int, ...] | None = None,
    noise_std: Any = None,
    robust: bool = False,
    key: Array | None = None,
    noise: str = "auto",
    method: str = "auto",
    max_steps: int = 200,
    tol: Any = 0.03,
    layout: str | None = None,
    real_signal: bool = False,
) -> Estimate:
    """The posterior mean of ``x``, up to a phase, from the signs of ``abs(A x)**2 - thresholds``.

    Each argument is as in :func:`recover`. The signs are real, the noise is that on the
    intensities, and the signal is complex if ``A`` is. ``method`` is ``"exact"`` or
    ``"matrix_free"``, to override the choice.

    It runs from a spectral start and from an arbitrary one, and keeps the fit that predicts the
    bits better. If the other is as good and lies elsewhere, the status is ``UNBOUNDED``.

    >>> import jorka
    >>> A = jax.random.normal(jax.random.key(0), (200, 2))
    >>> thresholds = jax.random.uniform(jax.random.key(1), (20, 200), maxval=20.0)
    >>> signs = (A @ jnp.array([1.0, -2.0])) ** 2 >= thresholds
    >>> abs(phase_retrieval(A, signs, thresholds).x).round(1)
    Array([1., 2.], dtype=float32)
    """
    if key is not None:
        checks.prng_key(key)
    if isinstance(A, RealPart):
        raise TypeError("A cannot be a real part; pass np.hstack([A.real, -A.imag]).")
    if is_complex(with_gaps("signs", signs)[0].dtype):
        raise TypeError("signs must be real: those of abs(A x)**2 - thresholds.")
    # Two systems: A with no bounds, and the bits as those of the intensities themselves.
    sensing = intervals(A, -jnp.inf, jnp.inf, real_signal=real_signal)
    direct = identity(sensing.A.shape[0] // sensing._channels, dtype=sensing.A.dtype)
    bits = one_bit(direct, signs, thresholds, layout=layout)
    sensing = sensing.replace(ditherless=None)
    checks.one_of("method", method, ("auto", "exact", "matrix_free"))
    model = model_of(sensing, options_among(locals()))
    crossed = as_python(has_comparator_noise(bits, model))
    if is_traced(crossed):
        estimate = _in_trace(sensing, bits, model, crossed)
    else:
        estimate = _retrieve(sensing, bits, model, True, noise == "comparator" or bool(crossed))
    warn_of("phase_retrieval", estimate.status, _CAUSES)
    return estimate


@jit_on_any_mesh(keep=8)
def _in_trace(sensing: System, bits: System, model: Model, crossed: Array) -> Estimate:
    shared = _retrieve(sensing, bits, model, ~crossed, False)
    return run_if(crossed, lambda: _retrieve(sensing, bits, model, crossed, True), shared)


class _Run(NamedTuple):
    # Of each bit, as the others predict it.
    log_chance: Array
    estimate: Estimate


@jit_on_any_mesh(4, keep=32)
def _retrieve(sensing: System, bits: System, model: Model, wanted: Any, per_bit: bool) -> Estimate:
    method = "exact" if choose_method(sensing, model, per_bit)[0] == "exact" else "matrix_free"
    graph, intensities = _graph(sensing, bits, model, method, per_bit)
    valid = model.is_valid(sensing) & bits.valid
    has_scale = ((bits.upper < jnp.inf) & (bits.upper > 0)).any() & (bits.lower > 0).any()
    budget = jnp.where(wanted & valid & has_scale, model.max_steps, 0)

    def run(direction: Array) -> _Run:
        A = graph.operators[0]
        size = root(_FIRST_TRUST * len(A.squares) / totals(A.matvec(direction) ** 2)[0])
        first = Gaussian(size * direction, jnp.full_like(direction, 1 - _FIRST_TRUST))
        started = graph._replace(start=first, typical=first.variance[0])
        sweep = iterate(started, Exact if method == "exact" else MatrixFree, budget)
        belief = Gaussian(
            graph.signal(sweep.unknowns.mean), signal_variance(sweep, graph, spare_variance(sweep))
        )
        doubt, energy = totals(belief.variance, belief.mean**2 + belief.variance)
        likelihood = sweep.factors.likelihood
        assert isinstance(likelihood, Magnitudes)
        contradicted = (bits.lower > bits.upper).any() & (not per_bit and not model.robust)
        if model.noise_std is not None:
            squares, inner = likelihood.squares(sweep.predicted), likelihood.inner
            contradicted |= evidence.contradicts_noise(squares, inner.judge(squares)[0], inner)
        finite = jnp.isfinite(energy) & (average(sweep.predicted.mean**2) < _BLOW_UP)
        cases = {
            Status.INVALID_INPUT: ~valid,
            Status.UNBOUNDED: ~has_scale | (doubt > _MOST_DOUBT * energy),
            Status.DIVERGED: ~finite,
            Status.INFEASIBLE: contradicted,
            Status.MAX_STEPS: ~sweep.progress.settled,
        }
        sizes = graph.units.signal, graph.units.measurement**2
        usable = valid & has_scale & finite
        estimate = estimate_of(
            sweep, sensing, model, per_bit, belief, sizes, usable, status_of(cases)
        )
        log_chance = likelihood.log_evidence(sweep.predicted)
        return _Run(jnp.where(finite & ~jnp.isnan(log_chance), log_chance, -jnp.inf), estimate)

    arbitrary = unit(jax.random.normal(own_key(), graph.start.mean.shape, sensing.A.dtype))
    starts = jnp.stack([spectral_start(graph.operators[0], intensities, arbitrary), arbitrary])
    return _better_of(lax.map(run, starts), sensing._channels * graph.units.measurement**2)


def _graph(
    sensing: System, bits: System, model: Model, method: str, per_bit: bool
) -> tuple[Graph, Array]:
    """With ``A x`` of order 1 in each part; and rough intensities in those units."""
    parts = sensing._channels
    intensities = rough_intensities(bits.lower, bits.upper)
    row = norm(sensing.row_norms) / len(sensing.row_norms) ** 0.5
    square = average(intensities) / parts
    row, square = (jnp.where(size > 0, size, 1) for size in (row, square))
    graph = graph_of(sensing, model, Units(row, root(square)), method, False)
    # As one column, the intensities are not taken for free unknowns that could mimic noise.
    column = Rows.of(Dense(bits.row_norms[:, None]), norms=bits.row_norms)
    inner = likelihood_of(bits, model, Units(row, square), column, None, method, per_bit)
    shift = None if graph.shift is None else sensing.A.matvec(graph.shift) / row
    likelihood = Magnitudes.around(inner, intensities / square, shift, parts)
    return graph._replace(factors=graph.factors.with_likelihood(likelihood)), intensities / square


def _better_of(runs: _Run, mean_intensity: Array) -> Estimate:
    settled = runs.estimate.status == Status.CONVERGED.value
    # Two fits of one signal differ in their chances by about the root of the unknowns.
    tie = SIGNIFICANT * runs.estimate.x[0].size ** 0.5
    lead = runs.log_chance[1] - runs.log_chance[0]
    is_tied = jnp.abs(lead) < tie
    choice = jnp.where(is_tied & (settled[0] != settled[1]), settled[1], lead > 0).astype(jnp.int32)
    best = jax.tree.map(lambda part: part[choice], runs.estimate)
    rival = jax.tree.map(lambda part: part[1 - choice], runs.estimate)
    x, other = best.x.ravel(), rival.x.ravel()
    apart = jnp.abs(other * jnp.sign(dot(unit(other).conj(), unit(x))) - x)
    is_sure = (rival.status == Status.CONVERGED.value) | (rival.status == Status.MAX_STEPS.value)
    fits = jnp.all(rival.noise_std < 1.2 * best.noise_std + _RIVAL_NOISE * mean_intensity)
    is_ambiguous = (is_tied | (is_sure & fits)) & (norm(apart) > SIGNIFICANT * norm(best.std))
    return best._replace(
        status=jnp.where(is_ambiguous, Status.UNBOUNDED.value, best.status),
        std=jnp.where(is_ambiguous, jnp.hypot(best.std, apart.reshape(best.std.shape)), best.std),
    )
