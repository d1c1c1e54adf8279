"""Sinusoids at frequencies off the grid."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import data_with_gaps
from jorka._jax.host import as_python, xp
from jorka._numerics.arithmetic import dot, join_parts, real_dtype, reciprocal, root
from jorka._numerics.significance import SIGNIFICANT
from jorka._status import Status, result_text, status_of, warn_of
from jorka._systems.build import system_of_bits
from jorka._systems.system import System, bit_bounds
from jorka.operators import identity
from jorka.spectra._capture import dither_of
from jorka.spectra._host import numpy_on_cpu
from jorka.spectra._search import Goal, Search, search
from jorka.spectra._sinusoids import (
    Parameters,
    Record,
    covariance_of,
    envelopes,
    flattened,
    free_in,
    unflattened,
)
from jorka.spectra._times import Times, read_times

# A tone is three numbers, and the test of one needs some values to spare.
_VALUES_A_TONE = 4
# Stands in for infinity, so that a cell's derivative is a number.
_OPEN = 1e8
_CAUSES = {
    Status.UNBOUNDED: (
        "all signs are alike, the thresholds do not fix the signal's size (see .relative), or a "
        "tone that count asks for cannot be told from noise."
    ),
    Status.MAX_STEPS: "there are more tones than max_count, or the fit did not settle.",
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
        amplitudes: Complex, with the phase at time 0.
        signal: The fitted waveform at each sample.
        noise_std: The noise on one comparison, on each of I and Q.
        status: A :class:`~jorka.Status`, as an integer array.
        amplitude_std: The standard errors of ``abs(amplitudes)``; infinite past ``count``.
        decays: In nepers a sample, or a unit of ``times``; all 0 unless the bits reject that.
        offset: For real samples, a mean or a comparator's bias; 0 unless the bits reject that.
            In complex samples either is a tone at frequency 0.
        relative: True if the thresholds leave the size free. Signal and noise then have a total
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
    signs: Any,
    thresholds: Any = 0.0,
    *,
    count: int | str = "auto",
    max_count: int = 16,
    times: Any = None,
    level: Any = 0.01,
    max_frequency: Any = None,
) -> Tones:
    """Fit sinusoids in normal noise to one-bit samples, by maximum likelihood.

    A tone counts if it stands out from the noise near its own frequency, so the noise may be
    coloured.

    Args:
        signs: ``(n,)``, or ``(m, n)`` for several comparisons of each sample; real, or
            ``I + 1j * Q``.
        thresholds: Anything that broadcasts against ``signs``.
        count: How many tones to fit, or ``"auto"``. The results have this many places.
        max_count: With ``"auto"``, the most tones, and the places in the results.
        times: When each sample was taken; by default ``0, 1, ...``. Given the positions of a line
            of antennas in wavelengths, the frequencies are the sines of the directions.
        level: The chance that noise alone is counted as a tone.
        max_frequency: The highest to seek. By default it is half the rate of the lattice that the
            times lie on; if there is none, of the closest quarter of the samples.

    >>> import numpy as np
    >>> noise = np.random.default_rng(0).normal(size=1000)
    >>> found = tones(np.cos(2 * np.pi * 0.1234 * np.arange(1000)) + noise > 0)
    >>> int(found.count), round(float(found.frequencies[0]), 4)
    (1, 0.1234)
    """
    shape = data_with_gaps("signs", signs)[0].shape
    if len(shape) not in (1, 2) or shape[-1] < _VALUES_A_TONE:
        raise ValueError(
            f"signs must have shape (n,) or (m, n), with n at least {_VALUES_A_TONE}; got "
            f"{shape}. Use jax.vmap for a batch."
        )
    n, dtype = shape[-1], real_dtype(data_with_gaps("thresholds", thresholds)[0].dtype)
    system = system_of_bits(identity(n, dtype=dtype), signs, thresholds, "mn", False)
    room = len(system.lower) // _VALUES_A_TONE
    if is_free := isinstance(count, str):
        checks.one_of("count", count, ("auto",))
    places = checks.count("max_count", max_count) if is_free else checks.count("count", count)
    if not is_free and places > room:
        raise ValueError(f"count must be at most {room} for {n} samples, got {count}.")
    times, level = read_times(times, n, max_frequency, dtype), checks.fraction("level", level)
    crossed = system.sequences > 1 and (system.lower > system.upper).any()
    per_bit = as_python(crossed) is not False
    result = _tones(system, times, level, per_bit, is_free, places, min(places, room))
    warn_of("tones", result.status, _CAUSES)
    return result


@numpy_on_cpu(3, 4, 5, 6)
def _tones(
    system: System, times: Times, level: Array, per_bit: bool, is_free: bool, places: int, most: int
) -> Tones:
    assert system.bits is not None
    valid = system.valid & times.valid & (level > 0) & (level < 1)
    (unit,), (varies,) = dither_of(system.bits.thresholds.reshape(1, -1))
    crossed, cells = (system.lower > system.upper).any(), (system.lower[None], system.upper[None])
    if per_bit:
        # Only noise that each comparison draws anew can make an interval cross.
        padding = (0, system.sequences - 1), (0, 0)
        cells = tuple(
            xp.where(crossed, own, xp.pad(shared, padding, constant_values=end))
            for own, shared, end in zip(
                bit_bounds(*system.bits), cells, (-np.inf, np.inf), strict=True
            )
        )
    lower, upper = (
        xp.where(valid, xp.clip(end / xp.where(unit > 0, unit, 1), -_OPEN, _OPEN), side)
        for end, side in zip(cells, (-_OPEN, _OPEN), strict=True)
    )
    is_half_open = system.sequences == 1 or as_python(crossed) is True
    record = Record(lower, upper, times, unit > 0, system._channels, is_half_open)
    may_offset = (varies | (unit == 0)) & (record.parts == 1)
    goal = Goal(xp.asarray(level, unit.dtype), may_offset, crossed, 0 if is_free else most, most)
    found = search(record, goal)
    result, size_is_free = _read(found, record, unit, places)

    has_both_signs = xp.isfinite(system.lower).any() & xp.isfinite(system.upper).any()
    finite = xp.isfinite(result.signal).all() & xp.isfinite(result.noise_std)
    status = status_of(
        {
            Status.INVALID_INPUT: ~valid,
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
    )


def _read(found: Search, record: Record, unit: Array, places: int) -> tuple[Tones, Array]:
    """In the user's units; and whether dither was given but fails to fix them."""
    fit, times, (values, bins, used, *_) = found.fit, record.times, found.fit.model
    covariance = covariance_of(fit, free_in(fit.model, record))
    variances, colour = unflattened(xp.diag(covariance)), found.floor.shape[bins]
    size_is_free = record.is_dithered & ~(values.gain > SIGNIFICANT * root(variances.gain))
    relative = size_is_free | ~record.is_dithered

    power = (fit.signal**2).mean()
    noise = xp.where(relative, (record.parts * (1 + power)) ** -0.5, unit / values.gain)
    first = envelopes(values.decay, times)
    centres, first = (first**2 * times.elapsed[None]).mean(1), first[:, times.elapsed.argmin()]
    slopes = _slopes_of_sizes(values, power, relative, centres) * first[:, None]
    size_std = noise * root(colour * (dot(slopes, covariance) * slopes).sum(1))

    of_bins = bins.astype(unit.dtype) / times.bins
    cycles = of_bins + values.drift / times.span
    # On a lattice a tone that drifts past the band's end is its alias; a real one is its mirror.
    wraps = xp.where(times.band > 0.499, xp.round(cycles), 0)
    at_zero = -(cycles - wraps) * times.start - values.drift / 2
    amplitudes = values.amplitudes * xp.exp(2j * math.pi * at_zero.astype(values.amplitudes.dtype))
    amplitudes, cycles = amplitudes * first.astype(amplitudes.dtype), cycles - wraps
    if record.parts == 1:
        amplitudes, cycles = xp.where(cycles < 0, amplitudes.conj(), amplitudes), xp.abs(cycles)
    rounding = np.finfo(cycles.dtype).eps * cycles / 4
    cycle_std = xp.hypot(root(colour * variances.drift) / times.span, rounding)
    order = xp.argsort(xp.where(used, -xp.abs(amplitudes), 1))

    def listed(part: Array) -> Array:
        return xp.pad(xp.where(used, part, 0)[order], (0, places))[:places]

    signal = noise * fit.signal
    return Tones(
        used.sum(dtype=np.int32),
        listed(cycles / times.step),
        listed(cycle_std / times.step),
        listed(amplitudes * noise.astype(amplitudes.dtype)),
        join_parts(signal) if record.parts == 2 else signal,
        noise,
        xp.int32(Status.CONVERGED),
        listed(size_std),
        listed(values.decay / (times.span * times.step)),
        noise * values.offset,
        relative,
    ), size_is_free


def _slopes_of_sizes(values: Parameters, power: Array, relative: Array, centres: Array) -> Array:
    """A row for each tone: its first size's slopes in the parameters, in units of the noise."""
    sizes, none = xp.abs(values.amplitudes), xp.zeros_like(centres)
    # A relative noise level falls as the signal's power grows, which follows its amplitudes'.
    linear = flattened((none[0], *values[1:4], none, none))
    of_power = -power / (1 + power) * reciprocal(dot(linear, linear)) * linear
    of_gain = xp.append(-1 / values.gain, xp.zeros_like(linear[1:]))
    own = (
        values.real * reciprocal(sizes),
        values.imaginary * reciprocal(sizes),
        none,
        sizes * centres,
    )
    of_own = xp.column_stack([none, none, *map(xp.diag, own)])
    return of_own + xp.outer(sizes, xp.where(relative, of_power, of_gain))
