"""The loop that brings a likelihood and a prior to agreement."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import repeat_while, run_if
from jorka._core.numerics import reciprocal, totals
from jorka._recovery.beliefs import (
    Coupling,
    Gaussian,
    Likelihood,
    Prior,
    Verdict,
    average,
    resolution,
)

# Settled: a sweep moves the mean by under this share of its error bar, and the error bars and the
# noise level by a like share of themselves.
_TOLERANCE = 0.03
_PATIENCE, _LEAST_DAMPING = 4, 0.15


class Sweep(NamedTuple):
    coupling: Coupling
    likelihood: Likelihood
    prior: Prior
    rows: Gaussian
    verdict: Verdict
    signal: Gaussian
    move: Array
    # Ditherless signs leave the signal's size free. It drifts, and this factor takes it back to
    # a mean square of 1 for the likelihood and the result; forcing it would unsettle the sites.
    gain: Array
    steps: Array
    damping: Array
    # What the last sweep changed, relative to the tolerance; NaN if it failed.
    change: Array

    @property
    def settled(self) -> Array:
        return self.change <= 1


def iterate(
    coupling: Coupling,
    likelihood: Likelihood,
    prior: Prior,
    row_squares: Array,
    unknowns: int,
    *,
    ditherless: Array | None,
    budget: Array,
) -> Sweep:
    """Sweep from a standard normal belief about the signal, at most ``budget`` times."""

    def sweep(last: Sweep) -> Sweep:
        gain = 1 if ditherless is None else last.gain
        verdict, likelihood = last.likelihood.judge(_scaled(last.rows, gain))
        unscaled = Verdict(
            verdict.score * gain, verdict.curvature * gain**2, verdict.variance / gain**2
        )
        seen, coupling = last.coupling.to_signal(last.rows, unscaled, last.damping)
        signal, prior = last.prior.denoise(seen)
        rows, coupling = coupling.to_rows(seen, signal, last.damping)
        gain = run_if(ditherless, lambda: _sphere_gain(signal), last.gain)
        signal = _scaled(signal, gain)
        move = signal.mean - last.signal.mean
        change, alignment = _progress(last, move, signal, likelihood)
        damping = _next_damping(last, change, alignment)
        return Sweep(
            coupling,
            likelihood,
            prior,
            rows,
            verdict,
            signal,
            move,
            gain,
            last.steps + 1,
            damping,
            change,
        )

    dtype = row_squares.dtype
    blank, one = jnp.zeros_like(row_squares), jnp.ones((), dtype)
    start = Sweep(
        coupling,
        likelihood,
        prior,
        rows=Gaussian(blank, row_squares),
        verdict=Verdict(blank, blank, blank),
        signal=Gaussian(jnp.zeros(unknowns, dtype), jnp.ones(unknowns, dtype)),
        move=jnp.zeros(unknowns, dtype),
        gain=one,
        steps=jnp.zeros((), jnp.int32),
        damping=one,
        change=jnp.inf * one,
    )
    return repeat_while(lambda last: (last.change > 1) & (last.steps < budget), sweep, start)


def _progress(
    last: Sweep, move: Array, signal: Gaussian, likelihood: Likelihood
) -> tuple[Array, Array]:
    """The change relative to the tolerance, and the cosine between this move and the last."""
    moved, before, overlap, old, new, energy = totals(
        move**2,
        last.move**2,
        move * last.move,
        last.signal.variance,
        signal.variance,
        signal.mean**2,
    )
    # Below this the mean only jitters in its last digits.
    doubt = new + 16 * resolution(moved.dtype) * energy / _TOLERANCE**2
    old_noise, new_noise = last.likelihood.report().variance, likelihood.report().variance
    drift = 3 * jnp.abs(new_noise - old_noise) / (new_noise + 2 * doubt / len(signal.mean))
    changes = jnp.sqrt(moved / doubt), jnp.abs(new - old) / (2 * doubt), drift
    change = functools.reduce(jnp.maximum, changes) / (_TOLERANCE * last.damping)
    return change, overlap * reciprocal(jnp.sqrt(moved) * jnp.sqrt(before))


def _next_damping(last: Sweep, change: Array, alignment: Array) -> Array:
    """Damp a mean that swings or strays, and let one that creeps go faster."""
    swings = (alignment < -0.3) & (change > 0.7 * last.change)
    strays = (alignment < 0.7) & (change > last.change)
    # Early sweeps are meant to be large.
    factor = jnp.where((swings | strays) & (last.steps >= _PATIENCE), 0.8, 1)
    factor = jnp.where(alignment > 0.9, 1.1, factor)
    return jnp.clip(factor * last.damping, _LEAST_DAMPING, 1)


def _scaled(belief: Gaussian, gain: Array | int) -> Gaussian:
    return Gaussian(belief.mean * gain, belief.variance * gain**2)


def _sphere_gain(signal: Gaussian) -> Array:
    return lax.rsqrt(average(signal.mean**2 + signal.variance))
