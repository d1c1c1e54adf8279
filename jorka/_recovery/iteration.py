"""The loop that brings a likelihood and a prior to agreement."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorka._core.control import repeat_while, run_if
from jorka._core.numerics import reciprocal, totals
from jorka._recovery.beliefs import Coupling, Gaussian, Likelihood, Prior, Verdict, resolution

# Settled: a sweep moves the mean by under this share of its error bar, and the variances by
# under twice this share of themselves.
_TOLERANCE = 0.03
_PATIENCE, _LEAST_DAMPING = 4, 0.15


class Sweep(NamedTuple):
    coupling: Coupling
    likelihood: Likelihood
    prior: Prior
    rows: Gaussian
    verdict: Verdict
    signal: Gaussian
    count: Array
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
        verdict, likelihood = last.likelihood.judge(last.rows)
        seen, coupling = last.coupling.to_signal(last.rows, verdict, last.damping)
        signal, prior = last.prior.denoise(seen)
        signal = run_if(ditherless, lambda: _on_sphere(signal), signal)
        rows, coupling = coupling.to_rows(seen, signal, last.damping)
        change = _change(last.signal, signal) / last.damping
        # Early sweeps are meant to be large; later, a growing change is an oscillation.
        worse = (change > last.change) & (last.count >= _PATIENCE)
        damping = jnp.where(worse, jnp.maximum(0.8 * last.damping, _LEAST_DAMPING), last.damping)
        return Sweep(
            coupling, likelihood, prior, rows, verdict, signal, last.count + 1, damping, change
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
        count=jnp.zeros((), jnp.int32),
        damping=one,
        change=jnp.inf * one,
    )
    return repeat_while(lambda last: (last.change > 1) & (last.count < budget), sweep, start)


def _change(before: Gaussian, after: Gaussian) -> Array:
    moved, old, new, energy = totals(
        (after.mean - before.mean) ** 2, before.variance, after.variance, after.mean**2
    )
    # Below this the mean only jitters in its last digits.
    floor = 16 * resolution(moved.dtype) * energy / _TOLERANCE**2
    return (
        jnp.maximum(jnp.sqrt(moved / (new + floor)), jnp.abs(new - old) / (2 * (new + floor)))
        / _TOLERANCE
    )


def _on_sphere(signal: Gaussian) -> Gaussian:
    """Fix the size that ditherless signs leave free: a mean square of 1 an entry."""
    energy, variance = totals(signal.mean**2, signal.variance)
    size = len(signal.mean)
    gain = jnp.sqrt(jnp.maximum(size - variance, 0.05 * size) * reciprocal(energy))
    return Gaussian(gain * signal.mean, signal.variance)
