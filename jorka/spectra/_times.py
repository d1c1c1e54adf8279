"""Sampling times as places on a grid, so that one FFT searches all frequencies."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array, as_numpy
from jorka._jax.host import is_traced, uses_numpy, using_numpy, xp
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import is_complex

# Bins for each resolvable frequency; a peak between two of them loses 5% of its power.
_OVERSAMPLING = 4
# Slots for each cycle of the highest frequency, for irregular times; rounding to one loses 5% too.
_SLOTS_A_CYCLE = 8
# One complex array of this length takes half a gigabyte.
_MOST_BINS = 2**26


class Times(PyTree):
    """Sample ``i`` is at ``step * (start + slots[i] + fractions[i])``."""

    slots: Array
    fractions: Array
    step: Array
    start: Array
    # In slots; and the highest frequency to seek, in cycles a slot.
    span: Array
    band: Array
    valid: Array
    # A power of two.
    bins: int = static()

    @property
    def elapsed(self) -> Array:
        """From 0 to 1."""
        return (self.slots.astype(self.span.dtype) + self.fractions) / self.span

    def cycles(self, bins: Array) -> Array:
        """The phase of each bin at each sample. Integers keep it exact in a long record."""
        whole = bins.astype(np.uint32)[:, None] * self.slots.astype(np.uint32)[None]
        whole, dtype = whole & np.uint32(self.bins - 1), self.span.dtype
        return (
            whole.astype(dtype) + bins.astype(dtype)[:, None] * self.fractions[None]
        ) / self.bins

    def periodogram(self, values: Array) -> Array:
        gridded = xp.zeros(self.bins, values.dtype)
        if uses_numpy():
            np.add.at(gridded, self.slots, values)
        else:
            gridded = gridded.at[self.slots].add(values)
        return xp.square(xp.abs(xp.fft.fft(gridded)))


def read_times(times: Any, n: int, max_frequency: Any, dtype: Any) -> Times:
    """Times that are known are worked on in float64, since they may lie far from zero."""
    if max_frequency is not None:
        max_frequency = checks.positive("max_frequency", max_frequency)
    traced = any(map(is_traced, jax.tree.leaves((times, max_frequency))))
    with using_numpy(not traced):
        return _on_grid(times, n, max_frequency, dtype, traced)


def _on_grid(times: Any, n: int, max_frequency: Any, dtype: Any, traced: bool) -> Times:
    times = np.arange(n) if times is None else times
    times, missing = (as_array("times", times), None) if traced else as_numpy("times", times)
    if times.shape != (n,) or is_complex(times.dtype) or missing is not None:
        raise ValueError(
            f"times must hold a real time for each of the {n} samples along the last axis of "
            f"signs, with none missing; got {times.dtype} of shape {times.shape}."
        )
    # Integers may be too large for a float until the first is taken off.
    first, times = times.min(), (times - times.min()).astype(dtype if traced else float)
    valid = xp.isfinite(times).all() & (times.max() > 0)
    checks.require(valid, "times must be finite, and not all the same.")
    step, band = _grid(times, max_frequency)
    places = times / step
    slots, span = xp.round(places), places.max()
    needed = max(64 * n, 2**14) if traced else _OVERSAMPLING * (round(span) + 1)
    if needed > _MOST_BINS:
        raise ValueError(
            f"times would need a search of {needed:,} frequencies; lower max_frequency, or split "
            "the record."
        )
    bins = 2 ** math.ceil(math.log2(needed))
    valid &= (band > 0) & (2 * span < bins)
    numbers = places - slots, step, xp.asarray(first, times.dtype) / step, span, band
    fractions, step, start, span, band = (xp.asarray(part, dtype) for part in numbers)
    return Times(slots.astype(np.int32), fractions, step, start, span, band, valid, bins)


def _grid(times: Any, max_frequency: Any) -> tuple[Any, Any]:
    """The lattice that the times lie on and its Nyquist band, or else a finer grid."""
    span, gaps = times.max(), xp.diff(xp.sort(times))
    gaps = xp.sort(xp.where(gaps > 0, gaps, xp.inf))
    used = xp.isfinite(gaps)
    lattice = span / xp.round(xp.where(used, gaps, 0) / gaps[0]).sum()
    fits = xp.abs(times / lattice - xp.round(times / lattice)).max() < 0.05
    if max_frequency is None:
        # Irregular times have no Nyquist rate. That of their closest quarter is a generous one.
        max_frequency = 0.5 / xp.where(fits, lattice, gaps[used.sum() // 4])
    fits &= max_frequency * lattice < 0.501
    step = xp.where(fits, lattice, 1 / (_SLOTS_A_CYCLE * max_frequency))
    return step, xp.minimum(max_frequency * step, 0.5)
