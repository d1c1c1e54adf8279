"""The autocovariance and the spectrum of one sequence."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._jax.control import scan
from jorka._jax.programs import jit_on_any_mesh
from jorka._numerics.arithmetic import is_complex, reciprocal
from jorka._status import Status, result_text, warn_of
from jorka.spectra._blocks import Pairs
from jorka.spectra._capture import Capture, read_capture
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
    return moments._replace(rows=joined_parts(jnp.moveaxis(table, 0, 2)))


@jit_on_any_mesh(1)
def _autocovariance(capture: Capture, lags: int) -> Autocovariance:
    rows, *flags = _by_lag(capture, lags)
    return Autocovariance(_semidefinite(rows[0]), standard_errors(rows[1:]), *flags)


@jit_on_any_mesh(2)
def _power_spectrum(capture: Capture, rate: Array, size: int) -> PowerSpectrum:
    rows, correlation_only, status = _by_lag(capture, size - 1)
    dtype, rows = rows.real.dtype, rows.at[0].set(_semidefinite(rows[0]))
    window = np.hanning(size + 1)[:-1]
    taper = np.correlate(window, window, "full")[size - 1 :] / (window @ window)
    taper[1:] *= 2
    frequencies, sides = np.fft.fftfreq(size), np.ones(size)
    if capture.parts == 1:
        frequencies = np.fft.rfftfreq(size)
        sides = np.where(frequencies % 0.5 == 0, 1, 2)
    is_usable = (rate > 0) & jnp.isfinite(rate)
    rate = jnp.where(is_usable, rate, 0).astype(dtype)
    power = jnp.fft.fft(rows * jnp.asarray(taper, rows.dtype)[None]).real[:, : len(sides)]
    power *= jnp.asarray(sides, dtype)[None] * reciprocal(rate)
    return PowerSpectrum(
        jnp.asarray(frequencies, dtype) * rate,
        jnp.maximum(power[0], 0),
        standard_errors(power[1:]),
        correlation_only,
        jnp.where(is_usable, status, Status.INVALID_INPUT.value),
    )


def _semidefinite(values: Array) -> Array:
    """The nearest sequence of the same variance whose spectrum is nowhere negative, by ADMM.

    The lags beyond the last are free, and the others count as often as in the Toeplitz matrix.
    """
    count, variance, dtype = len(values), values[0].real, values.real.dtype
    size = _OVERSAMPLING * 2 ** count.bit_length()
    target = jnp.pad(values * reciprocal(variance).astype(values.dtype), (0, size // 2 + 1 - count))
    weights = np.maximum(1 - np.arange(size // 2 + 1) / count, 0)
    shares = jnp.asarray(np.r_[1, weights[1:] / (weights[1:] + 0.02)], values.dtype)

    def clipped(lags: Array) -> Array:
        spectrum = jnp.maximum(jnp.fft.irfft(lags, size), 0).astype(dtype)
        lags = jnp.fft.rfft(spectrum)
        return lags if is_complex(values.dtype) else lags.real

    def step(sought: Array, _: None) -> tuple[Array, None]:
        allowed = clipped(sought)
        reflected = 2 * allowed - sought
        return sought + reflected + shares * (target - reflected) - allowed, None

    found = clipped(scan(step, target, length=_PROJECTION_STEPS)[0])[:count]
    return (found * (variance * reciprocal(found[0].real)).astype(values.dtype)).at[0].set(variance)
