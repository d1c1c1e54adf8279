"""Sampling times as places on a grid, so that FFTs can search the frequencies."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jorka._inputs import checks
from jorka._inputs.arrays import as_stored
from jorka._jax.host import is_traced, uses_numpy, using_numpy, xp
from jorka._jax.pytree import PyTree, static
from jorka._jax.types import Scalar
from jorka._numerics.arithmetic import is_complex

# A frequency is a whole number of ticks, of which a cycle a slot has so many.
TICKS = 2.0**32
# Bins for each resolvable frequency; a peak between two of them loses 5% of its power.
_OVERSAMPLING = 4
# Slots for each cycle of the highest frequency, for irregular times; rounding to one loses 5% too.
_SLOTS_A_CYCLE = 8
# Bins for each sample: enough for random times, and for samples scattered over a finer lattice.
_BINS_A_SAMPLE, _BINS_IF_SCATTERED = 64, 1024
# One complex array of this length takes half a gigabyte; and ticks resolve so many slots.
_MOST_BINS, _MOST_SLOTS = 2**26, 2**28
# Two numbers of this many bits have an exact product in float32.
_DIGITS = 12


class Bursts(PyTree):
    """For a record with more slots than bins."""

    # The slots with each long gap cut to ``gap``; and the halvings that make the true ones fit.
    squeezed: Array
    gap: Array
    halvings: Array


class Times(PyTree):
    """Sample ``i`` is at ``sum(start) + step * (slots[i] + fractions[i])``."""

    slots: Array
    fractions: Array
    step: Array
    start: Array
    # In slots; and the highest frequency to seek, in cycles a slot.
    span: Array
    band: Array
    valid: Array
    bursts: Bursts | None
    # A power of two.
    bins: int = static()
    # Whether it is known that no slot is empty, so that no frequency resembles another.
    is_even: bool = static()

    @property
    def elapsed(self) -> Array:
        """From 0 to 1."""
        return (self.slots.astype(self.span.dtype) + self.fractions) / self.span

    def cycles(self, ticks: Array) -> Array:
        """The phase of each frequency at each sample. Integers keep it exact in a long record."""
        whole, dtype = (
            ticks.astype(np.uint32)[:, None] * self.slots.astype(np.uint32)[None],
            self.span.dtype,
        )
        return (whole.astype(dtype) + ticks.astype(dtype)[:, None] * self.fractions[None]) / TICKS

    def cycles_before(self, frequencies: Array) -> Array:
        """From time 0 to the first sample, less whole cycles. It is exact even for Unix times."""
        products = _in_digits(frequencies, 2)[:, None] * self.start[None, :, None]
        return (products - xp.round(products)).sum((0, 1))

    def bin_of(self, ticks: Array) -> Array:
        return (ticks.astype(np.uint32) >> 33 - self.bins.bit_length()).astype(np.int32)

    def periodogram(self, values: Array, slots: Array | None = None) -> Array:
        """By default over the whole band, for which long gaps may have to be shortened."""
        if slots is None:
            slots = self.slots if self.bursts is None else self.bursts.squeezed
        gridded = xp.zeros(self.bins, values.dtype)
        if uses_numpy():
            np.add.at(gridded, slots, values)
        else:
            gridded = gridded.at[slots].add(values)
        return xp.square(xp.abs(xp.fft.fft(gridded)))


def _in_digits(value: Array, count: int) -> Array:
    """Floats of a few bits each, and then the rest, which add up to it."""
    parts = []
    for _ in range(count - 1):
        mantissa, exponent = xp.frexp(value if value.dtype.kind == "f" else value.astype(float))
        part = xp.ldexp(xp.trunc(mantissa * 2**_DIGITS), exponent - _DIGITS)
        parts.append(part.astype(value.dtype))
        value = value - parts[-1]
    return xp.stack([*parts, value]).astype(mantissa.dtype)


def read_times(
    times: Array | None, n: int, max_frequency: Scalar | None, dtype: DTypeLike
) -> Times:
    """Times that are known are worked on in float64, since they may lie far from zero."""
    if max_frequency is not None:
        max_frequency = checks.positive("max_frequency", max_frequency)
    times, missing = as_stored("times", np.arange(n) if times is None else times)
    if times.shape != (n,) or is_complex(times.dtype) or missing is not None:
        raise ValueError(
            f"times must hold a real time for each of the {n} samples along the last axis of "
            f"signs, with none missing; got {times.dtype} of shape {times.shape}."
        )
    with using_numpy(not is_traced(times)):
        times = xp.asarray(times)
        # Integers may be too large for a float until the first is taken off.
        start, elapsed = (
            _in_digits(times.min(), 6).astype(dtype),
            (times - times.min()).astype(float),
        )
        valid = xp.isfinite(elapsed).all() & (elapsed.max() > 0)
        checks.require(valid, "times must be finite, and not all the same in their float type.")
        valid &= _are_resolved(times)
    traced = any(map(is_traced, jax.tree.leaves((times, max_frequency))))
    with using_numpy(not traced):
        return _on_grid(xp.asarray(elapsed), start, valid, max_frequency, dtype)


def _are_resolved(times: Array) -> Array | bool:
    """Times that rounding has merged lie one rounding from their neighbours."""
    if times.dtype.kind != "f":
        return True
    gaps, rounding = xp.diff(xp.sort(times)), np.finfo(times.dtype).eps * abs(times).min()
    holds = ~((gaps == 0).any() & ((gaps > 0) & (gaps <= rounding)).any())
    message = f"times are too far from zero for {times.dtype}; give float64, or subtract the first."
    checks.require(holds, message)
    return holds


def _on_grid(
    times: Array, start: Array, valid: Array, max_frequency: Scalar | None, dtype: DTypeLike
) -> Times:
    n, (step, band, is_scattered) = len(times), _grid(times, max_frequency)
    places = times / step
    slots, span = xp.round(places).astype(np.int32), places.max()
    needed = max(_BINS_A_SAMPLE * n, 2**14)
    if uses_numpy():
        whole = _OVERSAMPLING * (round(span) + 1)
        is_wanted = max_frequency is not None or (is_scattered and whole <= _BINS_IF_SCATTERED * n)
        needed = whole if is_wanted else min(whole, needed)
    if needed > _MOST_BINS:
        raise ValueError(
            f"times would need a search of {needed:,} frequencies; lower max_frequency, or split "
            "the record."
        )
    bins = 2 ** math.ceil(math.log2(needed))
    valid &= (band > 0) & (span < 2 * _MOST_SLOTS)
    bursts = None if uses_numpy() and 2 * span < bins else _bursts(slots, span, bins)
    is_even = uses_numpy() and bool(band == 0.5) and round(span) < n
    numbers = places - slots.astype(places.dtype), step, start, span, band
    return Times(
        slots, *(xp.asarray(part, dtype) for part in numbers), valid, bursts, bins, is_even
    )  # type: ignore[call-arg]


def _grid(times: Array, max_frequency: Scalar | None) -> tuple[Any, Any, Any]:
    """The lattice that the times lie on and its Nyquist band, or else a finer grid; and whether
    they are scattered over such a lattice, being neither regular nor in bursts."""
    span, gaps = times.max(), xp.diff(xp.sort(times))
    gaps = xp.sort(xp.where(gaps > 0, gaps, xp.inf))
    used = xp.isfinite(gaps)
    lattice, close = span / xp.round(xp.where(used, gaps, 0) / gaps[0]).sum(), gaps[used.sum() // 4]
    fits = xp.abs(times / lattice - xp.round(times / lattice)).max() < 0.05
    fits &= span <= _MOST_SLOTS * lattice
    if max_frequency is None:
        # Irregular times have no Nyquist rate. That of their closest quarter is a generous one.
        finest = span * (_SLOTS_A_CYCLE / 2 / _MOST_SLOTS)
        max_frequency = 0.5 / xp.where(fits, lattice, xp.maximum(close, finest))
    fits &= max_frequency * lattice < 0.501
    step = xp.where(fits, lattice, 1 / (_SLOTS_A_CYCLE * max_frequency))
    # For random times, a quarter of the gaps are under 0.29 times their mean.
    is_scattered = fits & (abs(xp.log(close * len(times) / span / 0.29)) < 0.8)
    return step, xp.minimum(max_frequency * step, 0.5), is_scattered


def _bursts(slots: Array, span: Array, bins: int) -> Bursts:
    order, short = xp.argsort(slots), _BINS_A_SAMPLE // 4
    gaps, fits = xp.diff(slots[order], prepend=0), 2 * span < bins
    gap = xp.where(fits, bins, bins // 4 // xp.maximum((gaps > short).sum(), 1)).astype(np.int32)
    squeezed = xp.cumsum(xp.minimum(gaps, gap), dtype=np.int32)[xp.argsort(order)]
    halvings = xp.where(fits, 0, xp.ceil(xp.log2(_OVERSAMPLING * span / bins)))
    return Bursts(squeezed, gap, halvings.astype(np.int32))
