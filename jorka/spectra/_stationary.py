"""The autocovariance and the spectrum of one sequence."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._jax.control import repeat_while
from jorka._jax.host import xp
from jorka._numerics.arithmetic import is_complex, reciprocal
from jorka._status import Status, result_text, warn_of
from jorka.spectra._blocks import Pairs
from jorka.spectra._capture import Capture, read_capture
from jorka.spectra._host import numpy_on_cpu
from jorka.spectra._moments import CAUSES, Moments, joined_parts, moments_of, standard_errors

# These bring a sequence that is semidefinite already back to within 1e-4.
_OVERSAMPLING, _PROJECTION_STEPS = 8, 200


class Autocovariance(NamedTuple):
    """The result of :func:`autocovariance`.

    Attributes:
        values: ``E[x[t + lag] conj(x[t])]`` from lag 0 on. Their Toeplitz matrix is semidefinite.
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


def autocovariance(signs: Any, thresholds: Any = 0.0, *, lags: int) -> Autocovariance:
    """:func:`covariance` for a stationary sequence and its own past.

    Args:
        signs: ``(T,)``; or ``(m, T)`` for several records or comparators, which are averaged.
        thresholds: Anything that broadcasts against ``signs``.
        lags: The last lag.

    >>> noise = np.random.default_rng(0).normal(size=20_001)
    >>> autocovariance(noise[1:] + noise[:-1] > 0, lags=2).values.round(1) + 0.0
    Array([1. , 0.5, 0. ], dtype=float32)
    """
    capture = read_capture(signs, thresholds, time_is_last=True)
    lags = checks.count("lags", lags, 0)
    _check_length(capture, "lags", lags + 1)
    result = _autocovariance(capture, lags)
    warn_of("autocovariance", result.status, CAUSES)
    return result


def power_spectrum(
    signs: Any, thresholds: Any = 0.0, *, size: int = 256, rate: Any = 1.0
) -> PowerSpectrum:
    """What ``scipy.signal.welch(x, rate, nperseg=size, detrend=False)`` gives for the samples.

    It is the transform of :func:`autocovariance`, tapered as Hann's window tapers Welch's.

    Args:
        signs: As for :func:`autocovariance`.
        thresholds: Anything that broadcasts against ``signs``.
        size: The length of a segment, which sets the resolution.
        rate: The samples in a unit of time.

    >>> noise = np.random.default_rng(0).normal(size=20_000)
    >>> power_spectrum(noise > 0, size=4).power.round(1)
    Array([1., 2., 1.], dtype=float32)
    """
    capture = read_capture(signs, thresholds, time_is_last=True)
    size = checks.count("size", size, 2)
    _check_length(capture, "size", size)
    result = _power_spectrum(capture, checks.positive("rate", rate), size)
    warn_of("power_spectrum", result.status, CAUSES)
    return result


def _check_length(capture: Capture, name: str, needed: int) -> None:
    if (samples := capture.bits.signs.shape[1]) < needed:
        raise ValueError(
            f"{name} needs at least {needed} samples, but the last axis of signs has {samples}; "
            f"lower {name}, or transpose signs."
        )


def _by_lag(capture: Capture, lags: int) -> Moments:
    parts, records = capture.parts, len(capture.units) // capture.parts
    later, earlier, record, lag = np.indices((parts, parts, records, lags + 1)).reshape(4, -1)
    moments = moments_of(capture, Pairs(earlier * records + record, later * records + record, lag))
    table = moments.rows.reshape(-1, parts, parts, records, lags + 1).mean(3)
    return moments._replace(rows=joined_parts(xp.moveaxis(table, 0, 2)))


@numpy_on_cpu(1)
def _autocovariance(capture: Capture, lags: int) -> Autocovariance:
    rows, *flags = _by_lag(capture, lags)
    return Autocovariance(_semidefinite(rows[0]), standard_errors(rows[1:]), *flags)


@numpy_on_cpu(2)
def _power_spectrum(capture: Capture, rate: Array, size: int) -> PowerSpectrum:
    rows, correlation_only, status = _by_lag(capture, size - 1)
    dtype, rows = rows.real.dtype, xp.concatenate([_semidefinite(rows[0])[None], rows[1:]])
    window = np.hanning(size + 1)[:-1]
    taper = np.correlate(window, window, "full")[size - 1 :] / (window @ window)
    taper[1:] *= 2
    frequencies, sides = np.fft.fftfreq(size), np.ones(size)
    if capture.parts == 1:
        frequencies = np.fft.rfftfreq(size)
        sides = np.where(2 * np.arange(len(frequencies)) % size == 0, 1, 2)
    rate = xp.asarray(rate, dtype)
    is_usable = (rate > 0) & xp.isfinite(rate)
    rate = xp.where(is_usable, rate, 0)
    power = xp.fft.fft(rows * xp.asarray(taper, rows.dtype)[None]).real[:, : len(sides)]
    power *= xp.asarray(sides, dtype)[None] * reciprocal(rate)
    return PowerSpectrum(
        xp.asarray(frequencies, dtype) * rate,
        xp.maximum(power[0], 0),
        standard_errors(power[1:]),
        correlation_only,
        xp.where(is_usable, status, Status.INVALID_INPUT.value),
    )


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
