"""Decoding one block: a linear estimate, and then the posterior that its inequalities give."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._numerics import dot, root
from jorka._recover.posterior import posterior
from jorka._status import Status
from jorka._systems.build import one_bit
from jorka.priors import Prior
from jorka.sigma_delta._basis import Basis
from jorka.sigma_delta._spectrum import prior_of_correction

# With more noise than this at the comparator, the inequalities add nothing to the linear estimate.
_MOST_NOISE = 0.1
# Bits that fit the loop take 10 to 20 steps.
_MOST_STEPS = 60
# A constant input can give a periodic state, which shows no error at all near the band.
_LEAST_ERROR = 0.05


class Decoded(NamedTuple):
    x: Array
    std: Array
    # Of white noise at the input.
    noise_variance: Array
    fits_loop: Array
    steps: Array


def decode_block(
    signs: Array, basis: Basis, bandwidth: float, order: int, is_loop_known: bool
) -> Decoded:
    z, x, state = _linear_fit(signs, basis, order)
    variances = _white_parts(state, bandwidth, order)
    std = root(dot(variances, basis.gains))
    linear = Decoded(x, std, variances[1], jnp.bool_(False), jnp.int32(0))
    if not is_loop_known:
        return linear
    # The linear estimate errs as the state's spectrum does just above the band.
    error = root(variances[0] + variances[1] / (3 * math.pi * bandwidth) ** (2 * order))
    prior = prior_of_correction(z, jnp.maximum(error, _LEAST_ERROR), basis)
    refined = _refined(signs, x, state, prior, basis)
    return Decoded(*(jnp.where(refined.fits_loop, *p) for p in zip(refined, linear, strict=True)))


def _linear_fit(signs: Array, basis: Basis, order: int) -> tuple[Array, Array, Array]:
    """The unknowns for which the modulator's state is least, with their input and state."""
    z = dot(basis.analysis, signs)
    x = dot(basis.inputs, z)
    # Sums of the difference stay small, where float32 could not hold those of each part.
    state = x - signs
    for _ in range(order):
        state = state.cumsum()
        state -= state.mean()
    # The sums magnify the rounding of z, which this takes out again, with the unknown start.
    error = dot(state, basis.states) + (1 / basis.shares - 1) * z
    error *= basis.shares
    return z - error, x - dot(basis.inputs, error), state - dot(basis.states, error)


def _white_parts(state: Array, bandwidth: float, order: int) -> Array:
    """The variances of white noise in the state and in the input that match its spectrum.

    The second is summed by the loop, and so stands out just above the band.
    """
    frequencies, window = np.fft.rfftfreq(len(state)), np.hanning(len(state) + 2)[1:-1]
    spectrum = abs(jnp.fft.rfft(state * (window / np.linalg.norm(window)).astype(state.dtype))) ** 2
    # The fit reaches a few bins beyond the band.
    first = min(int(np.searchsorted(frequencies, bandwidth)) + 5, len(frequencies) - 3)
    near, *far = np.array_split(np.arange(first, min(4 * first, len(frequencies))), 3)
    bins, gains = (near, np.concatenate(far)), (2 * np.sin(np.pi * frequencies)) ** (2 * order)
    # Each bin is weighted as if the part that it is to measure were alone.
    weights = np.zeros((2, len(frequencies)))
    weights[0, bins[1]], weights[1, near] = 1, gains[near]
    laws = np.stack([np.ones_like(gains), 1 / np.maximum(gains, gains[1])], 1)
    solution = np.linalg.solve(weights @ laws, weights)
    return jnp.maximum(dot(jnp.asarray(solution, state.dtype), spectrum), 0)


def _refined(signs: Array, x: Array, state: Array, prior: Prior, basis: Basis) -> Decoded:
    length, unknowns = basis.states.shape
    # The linear estimate of the state errs by about sqrt(unknowns / length). Comparisons that it
    # puts several times as far from a tie say nothing more.
    count = min(math.ceil(2.5 * math.sqrt(unknowns * length)), length)
    seen = state + signs
    rows = lax.top_k(-signs * seen, count)[1]
    found = posterior(
        one_bit(basis.states[rows], signs[rows] > 0, -seen[rows]),
        prior=prior,
        noise="measurement",
        method="exact",
        unit_norm=False,
        max_steps=_MOST_STEPS,
    )
    estimate = found.estimate
    noise_variance = estimate.noise_std**2 / basis.leftover
    variance = (dot(basis.inputs, found.covariance()) * basis.inputs).sum(1)
    return Decoded(
        x + dot(basis.inputs, estimate.x),
        root(variance + noise_variance * basis.gains[1]),
        noise_variance,
        (estimate.status == Status.CONVERGED.value) & (estimate.noise_std < _MOST_NOISE),
        estimate.steps,
    )
