"""A capture as the user stores it, which is read a piece at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_data, as_stored
from jorka._inputs.levels import Levels
from jorka._inputs.packed import PackedBits
from jorka._inputs.pieces import pieces, release_pages
from jorka._jax.host import (
    fits_host,
    in_trace,
    is_traced,
    to_device,
    to_host,
    uses_numpy,
    using_numpy,
    xp,
)
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.pytree import PyTree, static
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics.arithmetic import is_complex, real_dtype
from jorka._systems.faults import raise_if_concrete

# A narrower level's chance is lost in rounding.
_MOST_LEVELS = 256
ALL = slice(None)


class Piece(NamedTuple):
    """Each array is ``(channels, records, samples)``, or broadcasts to that."""

    # Each sample's level, from 1; 0 if it is missing.
    codes: Array
    # In their own float type, and 0 for a missing sample.
    thresholds: Array


class Capture(PyTree):
    """Rows of samples in time. The real channels are all of I, and then any of Q."""

    signs: Any
    lost_signs: Array | None
    # A matrix that broadcasts against the signs.
    thresholds: Any
    lost_thresholds: Array | None
    time_is_last: bool = static()
    shows_progress: bool = static()
    # Whether every threshold is known to be finite and present.
    has_every_threshold: bool = static()
    # Whether the rows are records of one channel.
    is_pooled: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows, and the samples in each."""
        return self._timewise((1, *self.signs.shape)[-2:])

    @property
    def threshold_shape(self) -> tuple[int, int]:
        return self._timewise(self.thresholds.shape)

    @property
    def parts(self) -> int:
        if isinstance(self.signs, PackedBits):
            return len(self.signs.parts)
        return 1 + is_complex(getattr(self.signs, "codes", self.signs).dtype)

    @property
    def channels(self) -> int:
        return self.parts * (1 if self.is_pooled else self.shape[0])

    @property
    def records(self) -> int:
        return self.shape[0] if self.is_pooled else 1

    @property
    def levels(self) -> int:
        return self.signs.count if isinstance(self.signs, Levels) else 2

    @property
    def cuts(self) -> Any:
        """None if they are to be learned."""
        return self.signs.cuts if isinstance(self.signs, Levels) else (0.0,)

    @property
    def dtype(self) -> np.dtype:
        return real_dtype(self.thresholds.dtype)

    @property
    def has_gaps(self) -> bool:
        own = getattr(self.signs, "gaps", getattr(self.signs, "missing", self.lost_signs))
        return bool(jax.tree.leaves(own)) or not self.has_every_threshold

    def read(self, records: slice = ALL, times: slice = ALL) -> Piece:
        numbers, lost = self.stored(records, times)
        if isinstance(self.signs, Levels):
            codes = self.signs.numbers(numbers) + 1
        else:
            codes = (numbers > 0).astype(np.int8) + 1
        thresholds, unknown = self.thresholds_at(records, times)
        if not self.has_every_threshold:
            is_open = ~xp.isfinite(thresholds) | (False if unknown is None else unknown)
            thresholds = xp.where(is_open, 0, thresholds)
            lost = is_open if lost is None else lost | is_open
        release_pages(self)
        return Piece(codes if lost is None else codes * (~lost).astype(codes.dtype), thresholds)

    def stored(self, records: slice, times: slice) -> tuple[Array, Array | None]:
        """The signs or codes, with I and Q apart; and which are missing, if any."""
        index = self._index(records, times)[-len(self.signs.shape) :]
        if isinstance(self.signs, PackedBits):
            parts, gaps = zip(*self.signs.bits(index), strict=True)
            if all(gap is None for gap in gaps):
                return self._laid_out(parts), None
            gaps = tuple(p > 1 if g is None else g for p, g in zip(parts, gaps, strict=True))
            return self._laid_out(parts), self._laid_out(gaps)
        if isinstance(self.signs, Levels):
            return self._parts(self.signs.codes, self.signs.missing, index)
        return self._parts(self.signs, self.lost_signs, index)

    def thresholds_at(self, records: slice, times: slice) -> tuple[Array, Array | None]:
        wanted = zip(self._index(records, times), self.thresholds.shape, strict=True)
        index = tuple(part if size > 1 else ALL for part, size in wanted)
        values, lost = self._parts(self.thresholds, self.lost_thresholds, index)
        is_wide = values.dtype.itemsize > 4 or values.dtype.kind != "f"
        # NumPy keeps a wide type until the thresholds' centre is taken off.
        return values.astype(xp.asarray(0.0).dtype if is_wide else self.dtype), lost

    def bytes(self, times: slice) -> Any:
        """As ``(channels, bytes)``, if they were packed along time and none is missing."""
        signs, time = self.signs, -1 if self.time_is_last else -2
        if (
            not isinstance(signs, PackedBits)
            or signs.axis != time
            or self.has_gaps
            or self.records > 1
        ):
            return None
        release_pages(self)
        return _in_rows(
            [xp.atleast_2d(p[..., times]) if self.time_is_last else p[times].T for p in signs.parts]
        )

    def _timewise(self, pair: Any) -> Any:
        return pair if self.time_is_last else pair[::-1]

    def _index(self, records: slice, times: slice) -> tuple[slice, slice]:
        return self._timewise((records if self.is_pooled else ALL, times))

    def _parts(
        self, array: Array, lost: Array | None, index: tuple[slice, ...]
    ) -> tuple[Array, Array | None]:
        array = array[index].view(np.int8) if array.dtype == bool else array[index]
        parts = (array.real, array.imag) if is_complex(array.dtype) else (array,) * self.parts
        return self._laid_out(parts), None if lost is None else self._laid_out(
            [lost[index]] * len(parts)
        )

    def _laid_out(self, parts: Sequence[Array]) -> Array:
        parts = [xp.atleast_2d(part) if self.time_is_last else part.T for part in parts]
        if self.is_pooled:
            return xp.stack(parts)
        rows = [xp.broadcast_to(part, (self.shape[0], part.shape[1])) for part in parts]
        return _in_rows(rows)[:, None]


def _in_rows(parts: list[Any]) -> Array:
    """One below the other. NumPy would keep the order that a transposed array has in memory."""
    parts = [np.ascontiguousarray(part) if uses_numpy() else part for part in parts]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def read_capture(
    signs: Any, thresholds: ArrayLike, progress: bool, *, time_is_last: bool
) -> Capture:
    """From ``(T, p)`` signs; or from ``(T,)`` or ``(m, T)`` ones. Only shapes are checked."""
    is_read = isinstance(signs, Levels | PackedBits)
    signs, lost_signs = (signs, None) if is_read else as_stored("signs", signs)
    thresholds, lost = as_stored("thresholds", thresholds)
    if 0 in signs.shape or len(signs.shape) not in ((1, 2) if time_is_last else (2,)):
        wanted = "(T,) or (m, T)" if time_is_last else "(T, p), one channel a column"
        raise ValueError(
            f"signs must have shape {wanted}, got {signs.shape}; use jax.vmap for a batch."
        )
    sides = (1,) * (2 - thresholds.ndim) + thresholds.shape
    if len(sides) != 2 or any(
        side not in (1, full) for side, full in zip(sides, (1, *signs.shape)[-2:], strict=True)
    ):
        raise ValueError(
            f"thresholds of shape {thresholds.shape} do not broadcast against signs of shape "
            f"{signs.shape}; give both the same shape, or one threshold for all."
        )
    thresholds, lost = jax.tree.map(lambda part: part.reshape(sides), (thresholds, lost))
    is_whole = False
    if lost is None and _is_on_host(thresholds):
        thresholds, is_whole = _reduced(np.asarray(thresholds), int(time_is_last))
    shown = checks.flag("progress", progress)
    capture = Capture(signs, lost_signs, thresholds, lost, time_is_last, shown, is_whole)
    if is_complex(thresholds.dtype) and capture.parts == 1:
        raise TypeError("thresholds is complex but signs is real; pass signs as I + 1j * Q.")
    if capture.levels > _MOST_LEVELS:
        raise ValueError(
            f"signs has {capture.levels} levels, and at most {_MOST_LEVELS} are taken; merge "
            "neighbouring ones, or treat the codes as the samples themselves."
        )
    return capture


def _reduced(thresholds: np.ndarray, time: int) -> tuple[np.ndarray, bool]:
    """With one sample's, if they are constant in time; and whether they are all finite."""
    first = thresholds[:, :1] if time else thresholds[:1]
    spread, is_constant, is_finite = np.broadcast_to(first, thresholds.shape), True, True
    for index in pieces(thresholds):
        is_constant = is_constant and bool((thresholds[index] == spread[index]).all())
        is_finite = is_finite and bool(np.isfinite(thresholds[index]).all())
    return np.array(first) if is_constant else thresholds, is_finite


def _is_on_host(leaf: Scalar) -> bool:
    return not isinstance(leaf, jax.Array) or (not is_traced(leaf) and fits_host(leaf))


def on_capture(*static_argnums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a function of a capture that gives a result and a fault.

    It runs in NumPy, unless it is traced or the capture lies on an accelerator or a mesh.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = jit_on_any_mesh(*static_argnums, quick=False)(function)

        def call(capture: Capture, *args: Any) -> Any:
            if in_trace() or not all(map(_is_on_host, jax.tree.leaves((capture, args)))):
                result, fault = compiled(
                    jax.tree.map(lambda part: as_data("signs", part), capture), *args
                )
            else:
                with using_numpy():
                    result, fault = function(*to_host((capture, *args)))
            raise_if_concrete(fault)
            return to_device(result)

        return call

    return decorate
