"""The covariances of chosen pairs of channels, in a form that linear maps carry errors through."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._jax.types import Flag
from jorka._numerics.arithmetic import as_complex, root
from jorka._status import Status, status_of
from jorka.spectra._capture import Capture
from jorka.spectra._errors import unseen_variance
from jorka.spectra._margins import Margins, blocks_of, fit_margins
from jorka.spectra._pairs import fit_angles
from jorka.spectra._shaped import NOISE_SHAPED
from jorka.spectra._survey import Survey, survey_of
from jorka.spectra._tiles import Pairs

CAUSES = {
    Status.INFEASIBLE: NOISE_SHAPED,
    Status.UNBOUNDED: (
        "the bits leave part of the answer open; see .std. Either a channel's signs are all alike "
        "or missing, or two channels share no sample, or the thresholds do not fix a variance. "
        "Use thresholds that vary over about the signal's range, or thresholds of zero."
    ),
    Status.DIVERGED: "a variance is too large for its float type; rescale the thresholds.",
    Status.MAX_STEPS: "the fit did not settle; the signal may be far from normal.",
}


class Moments(NamedTuple):
    """Each array ends with the axes (pairs, lags)."""

    values: Array
    # Each block's share of their errors.
    deviations: Array
    # Further errors, which the blocks cannot show; infinite where the bits say nothing.
    unseen: Array
    correlation_only: Array
    status: Array
    fault: Array


def moments_of(capture: Capture, pairs: Pairs) -> Moments:
    survey = survey_of(capture)
    blocks, (first, second, _), is_trivial = (
        blocks_of(capture, survey, pairs),
        pairs,
        pairs.is_trivial,
    )
    margins = fit_margins(capture, survey, blocks)
    angles = fit_angles(blocks, margins)
    correlation_only, sizes, log_sizes = sizes_of(capture, margins)

    known = (margins.varies[first] & margins.varies[second])[:, None]
    known = (known & (angles.least_errors < np.inf)) | is_trivial
    is_fitted = (known & ~is_trivial).astype(capture.dtype)
    sines, cosines = is_fitted * xp.sin(angles.values), is_fitted * xp.cos(angles.values)
    seen = (angles.deviations**2).sum((0, 1))
    hidden = unseen_variance(seen, xp.minimum(angles.least_errors, 1) ** 2)
    # Near 1 the sine is flat, and its error is of second order.
    unseen = xp.minimum(xp.hypot(cosines * root(hidden), 2.5 * sines * (seen + hidden)), 1)

    scales = (sizes[first] * sizes[second])[:, None]
    values = xp.where(is_trivial, 1, sines) * scales
    deviations = (cosines * scales)[None, None] * angles.deviations
    deviations += values[None, None] * (log_sizes[..., first] + log_sizes[..., second])[..., None]
    is_finite = xp.isfinite(values).all()
    status = status_from(survey, margins, known.all(), is_finite)
    usable = (survey.fault == 0) & is_finite
    values, deviations = (xp.where(usable, part, 0) for part in (values, deviations))
    unseen = xp.where(usable & known, unseen * scales, np.inf)
    return Moments(values, deviations, unseen, correlation_only, status, survey.fault)


def sizes_of(capture: Capture, margins: Margins) -> tuple[Array, Array, Array]:
    """Whether they are only relative; the standard deviations; and their logs' deviations."""
    is_relative = ~margins.has_size.all()
    sizes = xp.where(is_relative, capture.parts**-0.5, margins.sizes)
    return is_relative, sizes, xp.where(is_relative, 0, margins.log_sizes)


def status_from(survey: Survey, margins: Margins, is_known: Flag, is_finite: Array) -> Array:
    return status_of(
        {
            Status.INVALID_INPUT: survey.fault != 0,
            Status.INFEASIBLE: survey.is_noise_shaped,
            Status.UNBOUNDED: ~(is_known & margins.is_fixed.all()),
            Status.DIVERGED: ~is_finite,
            Status.MAX_STEPS: ~margins.has_settled,
        }
    )


def joined_parts(table: Array) -> Array:
    """``E[x conj(y)]``, from the products of the parts of ``x`` and ``y`` on the first two axes."""
    if len(table) == 1:
        return table[0, 0]
    return as_complex(table[0, 0] + table[1, 1], table[1, 0] - table[0, 1])
