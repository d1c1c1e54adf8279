"""A signal from one-bit samples of squared magnitudes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import Belief, Findings, Gaussian
from jorka._inference.fixed_point import iterate
from jorka._inference.stopping import StoppingRule
from jorka._inputs import checks
from jorka._inputs.arrays import as_data
from jorka._jax import as_python, fixed_noise, is_traced, jit_on_any_mesh, numpy_or_jit, run_if
from jorka._jax.types import ArrayLike, MatrixLike, Scalar
from jorka._likelihoods.magnitudes import Magnitudes
from jorka._numerics import (
    SIGNIFICANT,
    average,
    dot,
    norm,
    real_dtype,
    root,
    totals,
    unit,
)
from jorka._recover.certify import Claim, Fault, certify, status_for
from jorka._recover.condition import unit_rows
from jorka._recover.estimate import Estimate, estimate_of
from jorka._recover.frame import frame_in
from jorka._recover.likelihood import has_comparator_noise, law_of
from jorka._recover.model import Model, is_affordable
from jorka._recover.propagation import Propagation, signal_of
from jorka._recover.recover import model_of, options_among
from jorka._recover.spectral_start import rough_intensities, spectral_start
from jorka._recover.warning import CAUSES, warn_of_fault
from jorka._status import Status
from jorka._systems.build import intervals, one_bit
from jorka._systems.system import System
from jorka.operators import identity
from jorka.operators._convert import wrap
from jorka.operators._real_part import RealPart
from jorka.priors import Prior

# With more of the signal's energy uncertain, so are its phases, and no normal error bar holds.
_MOST_UNCERTAIN = 0.2
# The share of the signal's energy that a start is first taken to explain.
_FIRST_TRUST = 0.4
# A fit with under this much more noise, in mean intensities, explains the bits about as well.
_RIVAL_NOISE = 0.15
_CAUSES = CAUSES | {
    Fault.AMBIGUOUS: (
        "the bits leave over a fifth of the signal's energy uncertain, or fit another signal as "
        "well. Add measurements, use thresholds that cover the intensities, or give a prior."
    ),
    Fault.BLOWN_UP: "the iteration blew up. There may be too few bits for the signal.",
}


def phase_retrieval(
    A: MatrixLike,
    signs: ArrayLike,
    thresholds: ArrayLike,
    *,
    prior: Prior | None = None,
    sparsity: int | str | None = None,
    shape: tuple[int, ...] | None = None,
    noise_std: ArrayLike | None = None,
    robust: bool = False,
    key: Array | None = None,
    noise: str = "auto",
    method: str = "auto",
    max_steps: int = 200,
    tol: Scalar = 0.03,
    layout: str | None = None,
    real_signal: bool = False,
    where: ArrayLike | None = None,
) -> Estimate:
    """Recover a signal, up to a phase, from the signs of ``abs(A x)**2 - thresholds``.

    It runs from a spectral start and from an arbitrary one, and keeps the fit that predicts the
    bits better. If the other fits as well with a different signal, the status is ``UNBOUNDED``.

    Args:
        A: The sensing matrix or operator. If it is complex, so is the signal.
        signs: The bits, which are real.
        thresholds: What the intensities were compared with.
        prior: As for :func:`recover`.
        sparsity: Short for ``prior=priors.sparse(sparsity)``.
        shape: The shape of ``x``.
        noise_std: The noise on the intensities, if it is known.
        robust: Allow for impulses and flipped bits.
        key: Not needed: the result is the same for every key.
        noise: As for :func:`recover`.
        method: ``"exact"`` or ``"matrix_free"``, to override the choice.
        max_steps: The most iterations to take from each start.
        tol: As for :func:`recover`.
        layout: ``"mn"`` or ``"nm"``. Needed only when ``m == n``.
        real_signal: Seek a real signal, although ``A`` is complex.
        where: ``False`` for each bit, or measurement, to leave out.

    Returns:
        An :class:`Estimate`, whose ``x`` is the posterior mean at one phase.

    >>> import jax, jax.numpy as jnp, jorka
    >>> A = jax.random.normal(jax.random.key(0), (200, 2))
    >>> thresholds = jax.random.uniform(jax.random.key(1), (20, 200), maxval=20.0)
    >>> signs = (A @ jnp.array([1.0, -2.0])) ** 2 >= thresholds
    >>> abs(jorka.phase_retrieval(A, signs, thresholds).x).round(1)
    Array([1., 2.], dtype=float32)
    """
    if key is not None:
        checks.prng_key(key)
    if isinstance(A, RealPart):
        raise TypeError("A cannot be a real part; pass np.hstack([A.real, -A.imag]).")
    # Two systems: the bits as those of the intensities themselves, and A with no bounds.
    A = wrap(A, "A", as_data)
    direct = identity(A.shape[0], dtype=real_dtype(A.dtype))
    bits = one_bit(direct, signs, thresholds, layout=layout, where=where)
    if bits._channels > 1:
        raise TypeError("signs must be real: those of abs(A x)**2 - thresholds.")
    sensing = intervals(A, -jnp.inf, jnp.inf, real_signal=real_signal, where=bits._kept)
    sensing = sensing.replace(ditherless=None)
    checks.one_of("method", method, ("auto", "exact", "matrix_free"))
    model = model_of(sensing, options_among(locals()))
    crossed = as_python(_is_per_bit(bits, model))
    if is_traced(crossed):
        estimate, fault = _in_trace(sensing, bits, model, crossed)
    else:
        estimate, fault = _retrieve(sensing, bits, model, True, crossed)
    if not is_traced(fault) and (known := Fault(as_python(fault))) != Fault.NONE:
        warn_of_fault("phase_retrieval", known, bits, _CAUSES)
    return estimate


_is_per_bit = numpy_or_jit(keep=8)(has_comparator_noise)


@jit_on_any_mesh(keep=8)
def _in_trace(
    sensing: System, bits: System, model: Model, crossed: Array
) -> tuple[Estimate, Array]:
    shared = _retrieve(sensing, bits, model, ~crossed, False)
    return run_if(crossed, lambda: _retrieve(sensing, bits, model, crossed, True), shared)


class _Run(NamedTuple):
    # Of each bit, as the others predict it.
    log_chance: Array
    estimate: Estimate
    fault: Array


@jit_on_any_mesh(4, keep=32)
def _retrieve(
    sensing: System, bits: System, model: Model, wanted: Array | bool, per_bit: bool
) -> tuple[Estimate, Array]:
    method = "exact" if is_affordable(sensing.A) else "matrix_free"
    method = method if model.method == "auto" else model.method
    # In this frame, each part of A x is of order 1.
    parts, kept = sensing._channels, bits._kept
    intensities = rough_intensities(bits.lower, bits.upper, kept)
    square = jnp.where((square := average(intensities, kept) / parts) > 0, square, 1)
    A, nothing = unit_rows(sensing), jnp.zeros_like(sensing.lower)
    frame = frame_in(sensing, model, method, A, root(square), nothing[0], nothing)
    of_bits = frame.replace(
        setting=frame.setting.replace(A=unit_rows(bits)),
        measurement=square,
        known=0 * intensities,
        expected=Gaussian(0 * intensities + parts, 0 * intensities + 2 * parts),
    )
    inner, intensities = law_of(bits, model, of_bits, per_bit, 0 * square), intensities / square
    magnitudes = Magnitudes.around(inner, intensities, frame.known, parts)
    rule = StoppingRule(frame.setting.number(model.tol), None, 0, A.kept)
    valid = model.is_valid(sensing) & bits.valid
    has_scale = ((bits.upper < jnp.inf) & (bits.upper > 0)).any() & (bits.lower > 0).any()
    B, budget = frame.operators[0], jnp.where(wanted & valid & has_scale, model.max_steps, 0)

    def run(direction: Array) -> _Run:
        size = root(_FIRST_TRUST * A.count / totals(B.matvec(direction) ** 2)[0])
        first = Gaussian(size * direction, jnp.full_like(direction, 1 - _FIRST_TRUST))
        started = frame.replace(terms=frame.terms.replace(start=first)).started(
            first.mean, first.variance[0]
        )
        state = iterate(
            Propagation.algorithm_for(started, model.prior, magnitudes, rule, method), budget
        )
        (signal, _), likelihood, rows = (
            signal_of(state, frame.coordinates),
            state.row_factors[0],
            state.rows[0],
        )
        prior = model.prior._learned(
            (state.prior, *state.row_factors[1:]), state.unknowns, frame.setting
        )
        findings = Findings(signal, rows, state.unknowns, jnp.bool_(method == "exact"))
        signal = (prior or model.prior)._moments(findings, frame.setting)
        uncertain, energy = totals(signal.variance, signal.mean**2 + signal.variance)
        squares = likelihood.squares(rows.cavity)
        values = (A.matvec(signal.mean) ** 2 + rows.tilted.variance).reshape(parts, -1).sum(0)
        belief = Belief(squares, likelihood.inner.tilt(squares)[0])
        known = {
            Fault.INVALID: ~valid,
            Fault.SIGNS_ALIKE: ~has_scale,
            Fault.AMBIGUOUS: uncertain > _MOST_UNCERTAIN * energy,
        }
        claim = Claim(values, belief, likelihood.noise(), state.progress.change)
        fault = certify(claim, of_bits, bits.replace(ditherless=None), model, per_bit, known)
        units, usable = (frame.setting.unit, square), fault > Fault.BLOWN_UP.value
        estimate = estimate_of(signal, likelihood.noise(), units, sensing, model, per_bit, usable)
        log_chance = likelihood.log_evidence(rows.cavity)
        log_chance = jnp.where(usable & ~jnp.isnan(log_chance), log_chance, -jnp.inf)
        estimate = estimate._replace(status=status_for(fault), steps=state.progress.steps)
        return _Run(log_chance, estimate, fault)

    arbitrary = unit(fixed_noise(frame.terms.start.mean.shape, B.dtype))
    starts = jnp.stack([spectral_start(B, intensities, kept, arbitrary), arbitrary])
    return _better_of(lax.map(run, starts), parts * square)


def _better_of(runs: _Run, mean_intensity: Array) -> tuple[Estimate, Array]:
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
    fault = jnp.where(is_ambiguous, Fault.AMBIGUOUS.value, runs.fault[choice])
    std = jnp.where(is_ambiguous, jnp.hypot(best.std, apart.reshape(best.std.shape)), best.std)
    return best._replace(status=status_for(fault), std=std), fault
