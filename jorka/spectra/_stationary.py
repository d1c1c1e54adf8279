"""The autocovariance and the spectrum of one sequence."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._jax.control import repeat_while
from jorka._jax.host import xp
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics.arithmetic import is_complex, norms, reciprocal
from jorka._status import Status, result_text, warn_of
from jorka.spectra._capture import Capture, on_capture, read_capture
from jorka.spectra._errors import standard_errors
from jorka.spectra._moments import CAUSES, Moments, joined_parts, moments_of
from jorka.spectra._tiles import Pairs

# These bring a sequence that is semidefinite already back to within 1e-4.
_OVERSAMPLING, _PROJECTION_STEPS = 8, 200
# A record's own mean biases its correlations by about 1 / T. With this many samples for each
# record that is averaged, the bias stays well within the error bars.
_SAMPLES_A_RECORD, _MOST_RECORDS = 128, 64


class Autocovariance(NamedTuple):
    """The result of :func:`autocovariance`.

    Attributes:
        values: ``E[x[t + lag] conj(x[t])]`` about the mean, from lag 0 on. Their Toeplitz matrix is
            semidefinite.
        std: Their standard errors.
        correlation_only: True if the thresholds leave the variance free. It is then taken as 1.
        status: A :class:`~jorka.Status`, as an integer array.
    """

    values: Array
    std: Array
    correlation_only: Array
    status: Array

    def __repr__(self) -> str:
        return result_text(self)


class PowerSpectrum(NamedTuple):
    """The result of :func:`power_spectrum`.

    Attributes:
        frequencies: From 0 to half the rate; for complex samples, in the order of an FFT.
        power: The density at each, which is one-sided for real samples.
        std: Its standard errors.
        correlation_only: True if the thresholds leave the total power free. It is then taken as 1.
        status: A :class:`~jorka.Status`, as an integer array.
    """

    frequencies: Array
    power: Array
    std: Array
    correlation_only: Array
    status: Array

    def __repr__(self) -> str:
        return result_text(self)


def autocovariance(
    signs: Any, thresholds: Any = 0.0, *, lags: int, progress: bool = True
) -> Autocovariance:
    """The covariance of a stationary sequence with its own past, as :func:`covariance` finds it.

    Args:
        signs: ``(T,)``; or ``(m, T)`` for several records or comparators, of any length. No pair of
            samples spans two records. Short records share one mean and variance.
        thresholds: Anything that broadcasts against ``signs``.
        lags: The last lag.
        progress: Show a progress bar during long work.

    Returns:
        An :class:`Autocovariance`, with ``lags + 1`` values and their error bars.

    >>> import jorka, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=20_001)
    >>> jorka.spectra.autocovariance(noise[1:] + noise[:-1] > 0, lags=2).values.round(1) + 0.0
    Array([1. , 0.5, 0. ], dtype=float32)
    """
    lags = checks.count("lags", lags, 0)
    capture = _read_records(signs, thresholds, progress, "lags", lags + 1)
    result = _autocovariance(capture, lags)
    warn_of("autocovariance", result.status, CAUSES)
    return result


def power_spectrum(
    signs: Any, thresholds: Any = 0.0, *, size: int = 256, rate: Scalar = 1.0, progress: bool = True
) -> PowerSpectrum:
    """The spectral density of a stationary sequence, from its bits.

    It estimates what ``scipy.signal.welch(x - mean, rate, nperseg=size, detrend=False)`` would give
    for the unquantised samples. It is the transform of :func:`autocovariance`, with the taper of
    Hann's window.

    Args:
        signs: As for :func:`autocovariance`.
        thresholds: Anything that broadcasts against ``signs``.
        size: The length of a segment, which sets the resolution.
        rate: The samples in a unit of time.
        progress: Show a progress bar during long work.

    Returns:
        A :class:`PowerSpectrum`, with the density and its error bars.

    >>> import jorka, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=20_000)
    >>> jorka.spectra.power_spectrum(noise > 0, size=4).power.round(1)
    Array([1., 2., 1.], dtype=float32)
    """
    size = checks.count("size", size, 2)
    capture = _read_records(signs, thresholds, progress, "size", size)
    result = _power_spectrum(capture, checks.positive("rate", rate), size)
    warn_of("power_spectrum", result.status, CAUSES)
    return result


def _read_records(
    signs: Array, thresholds: ArrayLike, progress: bool, name: str, needed: int
) -> Capture:
    capture = read_capture(signs, thresholds, progress, time_is_last=True)
    records, samples = capture.shape
    if samples < needed:
        raise ValueError(
            f"{name} needs at least {needed} samples, but the last axis of signs has {samples}; "
            f"lower {name}, or transpose signs if its axes are swapped."
        )
    # Records with a constant threshold each show the mean and the size only together.
    has_own_thresholds = capture.threshold_shape == (records, 1)
    are_long = records <= min(samples // _SAMPLES_A_RECORD, _MOST_RECORDS)
    return capture.replace(is_pooled=has_own_thresholds or not are_long)


def _by_lag(capture: Capture, lags: int) -> Moments:
    parts, rows = capture.parts, capture.channels // capture.parts
    later, earlier, row = np.indices((parts, parts, rows)).reshape(3, -1)
    moments = moments_of(capture, Pairs(earlier * rows + row, later * rows + row, lags))

    def joined(table: Array) -> Array:
        table = table.reshape(*table.shape[:-2], parts, parts, rows, lags + 1).mean(-2)
        return joined_parts(xp.moveaxis(table, (-3, -2), (0, 1)))

    return moments._replace(
        values=joined(moments.values),
        deviations=joined(moments.deviations),
        unseen=_in_quadrature(moments.unseen) / rows,
    )


def _in_quadrature(errors: Array) -> Array:
    is_open = xp.isinf(errors)
    return xp.where(is_open.any(0), np.inf, norms(xp.where(is_open, 0, errors), 0))


@on_capture(1)
def _autocovariance(capture: Capture, lags: int) -> tuple[Autocovariance, Array]:
    values, deviations, unseen, *flags, fault = _by_lag(capture, lags)
    std = xp.hypot(standard_errors(deviations), unseen)
    return Autocovariance(_semidefinite(values), std, *flags), fault


@on_capture(2)
def _power_spectrum(capture: Capture, rate: Array, size: int) -> tuple[PowerSpectrum, Array]:
    values, deviations, unseen, correlation_only, status, fault = _by_lag(capture, size - 1)
    dtype, window = capture.dtype, np.hanning(size + 1)[:-1]
    taper = np.fft.irfft(abs(np.fft.rfft(window, 2 * size)) ** 2)[:size] / (window @ window)
    taper[1:] *= 2
    frequencies, sides = np.fft.fftfreq(size), np.ones(size)
    if capture.parts == 1:
        frequencies = np.fft.rfftfreq(size)
        sides = np.where(2 * np.arange(len(frequencies)) % size == 0, 1, 2)
    rate = xp.asarray(rate, dtype)
    is_usable = (rate > 0) & xp.isfinite(rate)
    rate = xp.where(is_usable, rate, 0)
    density = xp.asarray(sides, dtype) * reciprocal(rate)

    def transformed(lags: Array) -> Array:
        transform = xp.fft.rfft if capture.parts == 1 else xp.fft.fft
        return transform(lags * xp.broadcast_to(xp.asarray(taper, lags.dtype), lags.shape)).real

    unseen = _in_quadrature(unseen * xp.asarray(np.maximum(taper, 1e-9), dtype)) / 2**0.5
    std = xp.hypot(standard_errors(transformed(deviations)), unseen)
    result = PowerSpectrum(
        xp.asarray(frequencies, dtype) * rate,
        xp.maximum(transformed(values), 0) * density,
        xp.where(is_usable, std * density, np.inf),
        correlation_only,
        xp.where(is_usable, status, Status.INVALID_INPUT.value),
    )
    return result, fault


def _semidefinite(values: Array) -> Array:
    """The nearest sequence of the same variance whose spectrum is nowhere negative, by ADMM.

    The lags beyond the last are free, and the others count as often as in the Toeplitz matrix.
    """
    count, variance, dtype = len(values), values[0].real, values.real.dtype
    size = _OVERSAMPLING * 2 ** count.bit_length()
    target = xp.pad(values * reciprocal(variance).astype(values.dtype), (0, size // 2 + 1 - count))
    weights = np.maximum(1 - np.arange(size // 2 + 1) / count, 0)
    shares = xp.asarray(np.r_[1, weights[1:] / (weights[1:] + 0.02)], values.dtype)

    def clipped(lags: Array) -> Array:
        spectrum = xp.maximum(xp.fft.irfft(lags, size), 0).astype(dtype)
        lags = xp.fft.rfft(spectrum)
        return lags if is_complex(values.dtype) else lags.real

    def step(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sought, _, steps = last
        allowed = clipped(sought)
        reflected = 2 * allowed - sought
        change = reflected + shares * (target - reflected) - allowed
        return sought + change, abs(change).max() > 4 * np.finfo(dtype).eps, steps + 1

    start = target, xp.asarray(True), xp.int32(0)
    sought, *_ = repeat_while(lambda last: last[1] & (last[2] < _PROJECTION_STEPS), step, start)
    found = clipped(sought)[:count]
    found *= (variance * reciprocal(found[0].real)).astype(values.dtype)
    return xp.concatenate([variance.astype(values.dtype)[None], found[1:]])
