"""Each channel's mean, standard deviation and cuts."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import join_parts, reciprocal, root
from jorka._status import result_text, warn_of
from jorka.spectra._capture import Capture, on_capture, read_capture
from jorka.spectra._errors import standard_errors, unseen_variance
from jorka.spectra._margins import blocks_of, fit_margins
from jorka.spectra._moments import CAUSES, sizes_of, status_from
from jorka.spectra._survey import survey_of
from jorka.spectra._tiles import Pairs


class Mean(NamedTuple):
    """The result of :func:`mean`. Each array has a first axis of channels, as the signs do.

    Attributes:
        values: The means. A comparator's constant bias cannot be told from them.
        std: Their standard errors. They are infinite against one constant threshold other than
            zero, where the mean is taken as 0 in order to give a variance.
        signal_std: The standard deviations of the signal.
        cuts: The thresholds between the levels, without any dither. A cut beyond every sample of
            its channel, which cannot be learned, is infinite.
        relative: True if the thresholds leave any size free. All else is then in standard
            deviations, above the average threshold.
        status: A :class:`~jorka.Status`, as an integer array.
    """

    values: Array
    std: Array
    signal_std: Array
    cuts: Array
    relative: Array
    status: Array

    def __repr__(self) -> str:
        return result_text(self)


def mean(signs: ArrayLike, thresholds: ArrayLike = 0.0, *, progress: bool = True) -> Mean:
    """The mean of each channel, which :func:`covariance` and the spectra learn and leave out.

    Args:
        signs: ``(T, p)``, as for :func:`covariance`; or ``(T,)`` for one channel.
        thresholds: Anything that broadcasts against ``signs``.
        progress: Show a progress bar during long work.

    Returns:
        A :class:`Mean`, which also has each channel's standard deviation and cuts.

    >>> import jorka, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x, thresholds = rng.normal(10, 2, 50_000), rng.uniform(5, 14, 50_000)
    >>> found = jorka.spectra.mean(x > thresholds, thresholds)
    >>> round(float(found.values), 1), round(float(found.signal_std), 1)
    (10.0, 2.0)
    """
    is_single = len(getattr(signs, "shape", None) or np.shape(signs)) == 1
    result = _mean(read_capture(signs, thresholds, progress, time_is_last=is_single))
    warn_of("mean", result.status, CAUSES)
    return result


@on_capture()
def _mean(capture: Capture) -> tuple[Mean, Array]:
    survey, own, parts = survey_of(capture), np.arange(capture.channels), capture.parts
    margins = fit_margins(capture, survey, blocks_of(capture, survey, Pairs(own, own, 0)))
    is_relative, sizes, log_sizes = sizes_of(capture, margins)
    slopes, has_cut, _ = margins.quantiser
    edges, weights = (slopes * margins.values[:, None]).sum(0), has_cut.astype(capture.dtype)
    of_mean = -(slopes * (weights * reciprocal(weights.sum(0))[None])[None]).sum(1)
    above = sizes * (of_mean * margins.values).sum(0)
    deviations = sizes[None, None] * (of_mean[None, None] * margins.deviations).sum(2)
    seen = standard_errors(deviations + above[None, None] * log_sizes) * reciprocal(sizes)
    is_gain = (np.arange(len(of_mean)) == len(of_mean) - 1)[:, None] & ~is_relative
    slope = of_mean - xp.where(is_gain, (above * reciprocal(sizes * margins.values[-1]))[None], 0)
    independent = (slope[:, None] * margins.covariances * slope[None]).sum((0, 1))
    errors = abs(sizes) * root(seen**2 + unseen_variance(seen**2, independent))

    is_assumed = ~is_relative & (survey.units == 0)
    values = xp.where(is_assumed, 0, above + xp.where(is_relative, 0, survey.centres))
    # Far from zero, the result's own rounding may be the larger error.
    errors = xp.hypot(errors, np.finfo(capture.dtype).eps / 2 * values).astype(capture.dtype)
    errors = xp.where(is_assumed | ~margins.varies | (survey.fault != 0), np.inf, errors)
    is_low = xp.cumsum(weights, 0) == 0
    cuts = xp.where(has_cut, above[None] + sizes[None] * edges, xp.where(is_low, -np.inf, np.inf))
    if capture.cuts is not None:
        cuts = xp.where(is_relative, cuts, xp.asarray(capture.cuts, cuts.dtype)[:, None])
    status = status_from(survey, margins, np.True_, xp.isfinite(values).all())
    values, cuts = (xp.where(survey.fault == 0, p, 0).astype(capture.dtype) for p in (values, cuts))
    if parts == 2:
        values, cuts = join_parts(values), join_parts(cuts)
        errors, sizes = (xp.hypot(*xp.split(part, 2)) for part in (errors, sizes))
    rows = 0 if capture.time_is_last else slice(None)
    return Mean(
        values[rows], errors[rows], sizes[rows], cuts.T[rows], is_relative, status
    ), survey.fault
