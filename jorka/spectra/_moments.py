"""The covariances of chosen pairs of channels, in a form that linear maps carry errors through."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._numerics.arithmetic import norms, reciprocal
from jorka._numerics.significance import SIGNIFICANT
from jorka._status import Status, status_of
from jorka.spectra._blocks import Pairs, blocks_of
from jorka.spectra._capture import Capture
from jorka.spectra._host import as_complex
from jorka.spectra._margins import SETTLED, fit_margins
from jorka.spectra._pairs import fit_angles

CAUSES = {
    Status.UNBOUNDED: (
        "a channel's signs are all alike or missing, two channels share no sample, or the "
        "thresholds do not fix a variance. See .std and .correlation_only; use thresholds of "
        "about the signal's size, or zero ones."
    ),
    Status.DIVERGED: "a variance is too large for its float type; rescale the thresholds.",
    Status.MAX_STEPS: "the fit did not settle; the signal may be far from normal.",
}


class Moments(NamedTuple):
    # The estimates, then a row for each block's share of their errors; NaN where there is none.
    rows: Array
    correlation_only: Array
    status: Array


def moments_of(capture: Capture, pairs: Pairs) -> Moments:
    blocks, (first, second, lag) = blocks_of(capture.bits, pairs), pairs
    margins = fit_margins(capture, blocks)
    angles = fit_angles(blocks, margins)
    gains, dithered = margins.values[1], capture.units > 0
    log_sizes = -margins.deviations[1] * reciprocal(gains)[None]
    # A size is free unless the thresholds have a significant effect on the signs.
    has_size = (gains > 0) & (SIGNIFICANT * standard_errors(log_sizes) < 1) & margins.has_both_signs
    correlation_only = ~has_size.all()
    sizes = xp.where(correlation_only, capture.parts**-0.5, capture.units * reciprocal(gains))
    log_sizes = xp.where(correlation_only, 0, log_sizes)

    is_trivial = (first == second) & (lag == 0)
    known = margins.has_both_signs[first] & margins.has_both_signs[second]
    known = (known & (angles.information > 0)) | is_trivial
    correlations = xp.where(is_trivial, 1, xp.where(known, xp.sin(angles.values), 0))
    deviations = xp.where(is_trivial, 0, xp.cos(angles.values))[None] * angles.deviations
    deviations += correlations[None] * (log_sizes[:, first] + log_sizes[:, second])
    rows = xp.concatenate([correlations[None], xp.where(known[None], deviations, np.nan)])
    rows *= (sizes[first] * sizes[second])[None]
    status = status_of(
        {
            Status.INVALID_INPUT: ~capture.valid,
            Status.UNBOUNDED: ~(
                known.all() & (margins.has_both_signs & (has_size | ~dithered)).all()
            ),
            Status.DIVERGED: ~xp.isfinite(rows[0]).all(),
            Status.MAX_STEPS: ~(xp.maximum(margins.move, angles.move) <= SETTLED),
        }
    )
    nothing = xp.concatenate([xp.zeros_like(rows[:1]), xp.full_like(rows[1:], np.nan)])
    usable = capture.valid & xp.isfinite(rows[0]).all()
    return Moments(xp.where(usable, rows, nothing), correlation_only, status)


def standard_errors(deviations: Array) -> Array:
    """From the blocks' shares of the errors, along the first axis."""
    blocks = len(deviations)
    errors = norms(deviations - deviations.mean(0, keepdims=True), 0)
    errors *= (blocks / max(blocks - 1, 1)) ** 0.5
    return xp.where(xp.isnan(deviations).any(0) | (blocks < 2), np.inf, errors)


def joined_parts(table: Array) -> Array:
    """``E[x conj(y)]``, from the products of the parts of ``x`` and ``y`` on the first two axes."""
    if len(table) == 1:
        return table[0, 0]
    return as_complex(table[0, 0] + table[1, 1], table[1, 0] - table[0, 1])
