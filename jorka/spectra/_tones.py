"""Sinusoids at frequencies off the grid."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._jax.host import xp
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics.arithmetic import dot, join_parts, reciprocal, root
from jorka._numerics.significance import SIGNIFICANT
from jorka._status import Status, result_text, status_of, warn_of
from jorka.spectra._capture import Capture, on_capture, read_capture
from jorka.spectra._peaks import alias_errors
from jorka.spectra._record import Record, Units, record_of
from jorka.spectra._search import Goal, Search, search
from jorka.spectra._shaped import NOISE_SHAPED
from jorka.spectra._sinusoids import (
    Parameters,
    covariance_of,
    envelopes,
    flattened,
    free_in,
    unflattened,
)
from jorka.spectra._survey import survey_of
from jorka.spectra._times import TICKS, Times, read_times

# A tone is three numbers, and the test of one needs some values to spare.
_VALUES_A_TONE = 4
_CAUSES = {
    Status.INFEASIBLE: NOISE_SHAPED,
    Status.UNBOUNDED: (
        "the bits leave part of the answer open. Either all signs are alike, or the dither is too "
        "narrow to fix the signal's size (see .relative), or count asks for a tone that cannot "
        "be told from noise. Widen the dither, or lower count."
    ),
    Status.MAX_STEPS: "the fit did not settle, or there are more tones. Raise max_count.",
    Status.DIVERGED: "the fit gave NaN.",
}


class Tones(NamedTuple):
    """The result of :func:`tones`, strongest first. Places past ``count`` hold 0.

    The signal is ``offset`` plus the sum of ``amplitudes * exp(2j * pi * frequencies * t)``, each
    times ``exp(-decays * (t - min(t)))``; for real samples, its real part.

    Attributes:
        count: How many tones there are.
        frequencies: In cycles a sample, or a unit of ``times``; not negative for real samples.
        frequency_std: Their standard errors; infinite past ``count``.
        amplitudes: Complex, with the phase at time 0. For times far from 0, such as Unix times,
            that phase belongs to ``frequencies`` exactly as they are; evaluate the sum in float64.
        signal: The fitted waveform at each sample.
        noise_std: The noise on one comparison, on each of I and Q.
        status: A :class:`~jorka.Status`, as an integer array.
        amplitude_std: The standard errors of ``abs(amplitudes)``; infinite past ``count``.
        decays: In nepers a sample, or a unit of ``times``; all 0 unless the bits reject that.
        offset: The mean, or a comparator's bias. With thresholds around zero, it is 0 unless the
            bits reject that. Cuts that are learned take it up.
        relative: True if the thresholds leave the size free. Tones and noise then have a total
            power of 1.
    """

    count: Array  # type: ignore[assignment]
    frequencies: Array
    frequency_std: Array
    amplitudes: Array
    signal: Array
    noise_std: Array
    status: Array
    amplitude_std: Array
    decays: Array
    offset: Array
    relative: Array

    def __repr__(self) -> str:
        return result_text(self)


def tones(
    signs: ArrayLike,
    thresholds: ArrayLike = 0.0,
    *,
    count: int | str = "auto",
    max_count: int = 16,
    times: Any = None,
    level: Scalar = 0.01,
    max_frequency: Scalar | None = None,
    offset: bool | None = None,
) -> Tones:
    """Fit sinusoids in normal noise to one-bit samples, by maximum likelihood.

    A tone counts if it stands out from the noise near its own frequency, so the noise may be
    coloured.

    Args:
        signs: ``(n,)``, or ``(m, n)`` for several comparisons of each sample; real, or
            ``I + 1j * Q``. They may be :func:`~jorka.packed` or :func:`~jorka.levels`.
        thresholds: Anything that broadcasts against ``signs``.
        count: How many tones to fit, or ``"auto"``. The results have this many places.
        max_count: With ``"auto"``, the most tones, and the places in the results.
        times: When each sample was taken; by default ``0, 1, ...``. Given the positions of a line
            of antennas in wavelengths, the frequencies are the sines of the directions.
        level: The chance that noise alone is counted as a tone.
        max_frequency: The highest to seek. By default it is half the rate of the lattice that the
            times lie on; if there is none, of the closest quarter of the samples. If that makes far
            more frequencies than samples, as with close pairs or bursts, the default searches only
            near zero and near the peak of the bursts' own spectra.
        offset: Whether to fit a mean. By default it is fitted, except for complex samples at given
            ``times`` with thresholds around zero: to antennas, a constant is a source straight
            ahead, and so it is a tone at frequency 0.

    Returns:
        :class:`Tones`, strongest first.

    >>> import jorka, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=1000)
    >>> found = jorka.spectra.tones(np.cos(2 * np.pi * 0.1234 * np.arange(1000)) + noise > 0)
    >>> int(found.count), round(float(found.frequencies[0]), 4)
    (1, 0.1234)
    """
    capture = read_capture(signs, thresholds, False, time_is_last=True).replace(is_pooled=True)
    if (n := capture.shape[1]) < _VALUES_A_TONE:
        raise ValueError(
            f"signs must have shape (n,) or (m, n), with n at least {_VALUES_A_TONE}; got "
            f"{capture.signs.shape}. Transpose it if its axes are swapped."
        )
    room = capture.parts * n // _VALUES_A_TONE
    if is_free := isinstance(count, str):
        checks.one_of("count", count, ("auto",))
    places = checks.count("max_count", max_count) if is_free else checks.count("count", count)
    if not is_free and places > room:
        raise ValueError(f"count must be at most {room} for {n} samples, got {count}.")
    if offset is not None or capture.parts == 1 or times is None:
        offset = offset is None or checks.flag("offset", offset)
    times = read_times(times, n, max_frequency, capture.dtype)
    sizes = is_free, places, min(places, room)
    result = _tones(capture, times, checks.fraction("level", level), offset, *sizes)
    warn_of("tones", result.status, _CAUSES)
    return result


@on_capture(3, 4, 5, 6)
def _tones(
    capture: Capture,
    times: Times,
    level: Array,
    offset: bool | None,
    is_free: bool,
    places: int,
    most: int,
) -> tuple[Tones, Array]:
    survey = survey_of(capture)
    valid = (survey.fault == 0) & times.valid & (level > 0) & (level < 1)
    piece = capture.read()
    record, units, may_share_noise = record_of(capture, piece, survey, times, offset is not False)
    offsets = units.shows_offset & (units.is_shifted | bool(offset)), units.is_shifted
    level, fewest = xp.asarray(level, capture.dtype), 0 if is_free else most
    found = search(record, Goal(level, *offsets, may_share_noise, fewest, most))
    result, size_is_free = _read(found, record, units, capture.cuts is None, places)

    codes = piece.codes
    has_both_signs = codes.min(where=codes > 0, initial=codes.max()) < codes.max()
    finite = xp.isfinite(result.signal).all() & xp.isfinite(result.noise_std)
    status = status_of(
        {
            Status.INVALID_INPUT: ~valid,
            Status.INFEASIBLE: survey.is_noise_shaped,
            Status.UNBOUNDED: ~has_both_signs | size_is_free | found.is_padded,
            Status.DIVERGED: ~finite,
            Status.MAX_STEPS: ~found.fit.settled | (found.is_crowded & is_free),
        }
    )
    usable = valid & finite & has_both_signs
    result = jax.tree.map(lambda part: xp.where(usable, part, xp.zeros_like(part)), result)
    used = xp.arange(places, dtype=np.int32) < result.count
    return result._replace(
        status=status,
        frequency_std=xp.where(used, result.frequency_std, np.inf),
        amplitude_std=xp.where(used, result.amplitude_std, np.inf),
    ), survey.fault


def _read(
    found: Search, record: Record, units: Units, is_relative: bool, places: int
) -> tuple[Tones, Array]:
    """In the user's units; and whether dither was given but fails to fix them."""
    fit, times, (values, ticks, used, *_) = found.fit, record.times, found.fit.model
    covariance, unit = covariance_of(fit, free_in(fit.model, record)), units.unit
    variances = unflattened(xp.diag(covariance), record)
    colour, shows_size = (
        found.floor.shape[times.bin_of(ticks)],
        record.is_dithered & (not is_relative),
    )
    size_is_free = shows_size & ~(values.gain > SIGNIFICANT * root(variances.gain))
    relative = size_is_free | ~shows_size

    waves = fit.signal.reshape(record.parts, -1) - values.offset[:, None]
    power = (waves**2).mean()
    noise = xp.where(relative, (record.parts * (1 + power)) ** -0.5, unit / values.gain)
    offset = noise * values.offset + xp.where(relative, 0, units.origins).astype(unit.dtype)
    first = envelopes(values.decay, times)
    centres, first = (first**2 * times.elapsed[None]).mean(1), first[:, times.elapsed.argmin()]
    slopes = _slopes_of_sizes(values, power, relative, centres) * first[:, None]
    size_std = noise * root(colour * (dot(slopes, covariance) * slopes).sum(1))

    cycles = ticks.astype(unit.dtype) / TICKS + values.drift / times.span
    # On a lattice a tone that drifts past the band's end is its alias; a real one is its mirror.
    cycles -= xp.where(times.band > 0.499, xp.round(cycles), 0)
    frequencies = cycles / times.step
    at_zero = -times.cycles_before(frequencies) - values.drift / 2
    amplitudes = values.amplitudes * xp.exp(2j * math.pi * at_zero.astype(values.amplitudes.dtype))
    amplitudes *= first.astype(amplitudes.dtype)
    if record.parts == 1:
        amplitudes, frequencies = (
            xp.where(cycles < 0, amplitudes.conj(), amplitudes),
            abs(frequencies),
        )
    strengths = abs(values.amplitudes) ** 2 * reciprocal(
        colour * (variances.real + variances.imaginary)
    )
    further = xp.hypot(
        np.finfo(cycles.dtype).eps * cycles / 4, alias_errors(cycles, strengths, times)
    )
    cycle_std = xp.hypot(root(colour * variances.drift) / times.span, further)
    order = xp.argsort(xp.where(used, -xp.abs(amplitudes), 1))

    def listed(part: Array) -> Array:
        return xp.pad(xp.where(used, part, 0)[order], (0, places))[:places]

    signal = (noise * waves + offset[:, None]).ravel()
    return Tones(
        used.sum(dtype=np.int32),
        listed(frequencies),
        listed(cycle_std / times.step),
        listed(amplitudes * noise.astype(amplitudes.dtype)),
        join_parts(signal) if record.parts == 2 else signal,
        noise,
        xp.int32(Status.CONVERGED),
        listed(size_std),
        listed(values.decay / (times.span * times.step)),
        (join_parts(offset) if record.parts == 2 else offset)[0],
        relative,
    ), size_is_free


def _slopes_of_sizes(values: Parameters, power: Array, relative: Array, centres: Array) -> Array:
    """A row for each tone: its first size's slopes in the parameters, in units of the noise."""
    sizes, none = xp.abs(values.amplitudes), xp.zeros_like(centres)
    # A relative noise level falls as the signal's power grows, which follows its amplitudes'.
    shared = xp.zeros_like(flattened(values[:3]))
    linear = flattened((shared, values.real, values.imaginary, none, none))
    of_power = -power / (1 + power) * reciprocal(dot(linear, linear)) * linear
    of_gain = xp.append(-1 / values.gain, xp.zeros_like(linear[1:]))
    own = (
        values.real * reciprocal(sizes),
        values.imaginary * reciprocal(sizes),
        none,
        sizes * centres,
    )
    of_own = xp.hstack([xp.outer(none, shared), *map(xp.diag, own)])
    return of_own + xp.outer(sizes, xp.where(relative, of_power, of_gain))
