"""Filtering by FFT."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import as_inexact, is_complex, reciprocal
from jorka.operators._base import Operator

_MODES = ("same", "full", "valid", "circular")


class Convolution(Operator):
    kernel: Array
    sides: tuple[int, ...] = static()
    mode: str = static()

    @property
    def shape(self) -> tuple[int, int]:
        rows = math.prod(window.stop - window.start for window in self._windows)
        return rows, math.prod(self.sides)

    @property
    def dtype(self) -> np.dtype:
        return self.kernel.dtype

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def _taps(self) -> tuple[int, ...]:
        return self.kernel.shape[-len(self.sides) :]

    @property
    def _windows(self) -> tuple[slice, ...]:
        """The part of the full convolution that is kept."""

        def window(side: int, taps: int) -> slice:
            centred = (taps - 1) // 2, (taps - 1) // 2 + side
            ends = {"full": (0, side + taps - 1), "valid": (taps - 1, side), "same": centred}
            return slice(*ends.get(self.mode, (0, side)))

        return tuple(map(window, self.sides, self._taps))

    @property
    def _period(self) -> tuple[int, ...]:
        """The shape of the FFT."""
        if self.mode == "circular":
            return self.sides
        pairs = zip(self.sides, self._taps, strict=True)
        return tuple(_smooth(side + taps - 1) for side, taps in pairs)

    def matvec(self, x: Array) -> Array:
        return self._filtered(x.reshape(self.sides), False)[self._windows].ravel()

    def rmatvec(self, y: Array) -> Array:
        y = y.reshape([window.stop - window.start for window in self._windows])
        placed = jnp.pad(y, [(window.start, 0) for window in self._windows])
        return self._filtered(placed, True)[tuple(map(slice, self.sides))].ravel()

    def _filtered(self, x: Array, adjoint: bool) -> Array:
        """Over a whole period."""
        forward, inverse = (
            (jnp.fft.fftn, jnp.fft.ifftn)
            if is_complex(self.dtype)
            else (jnp.fft.rfftn, jnp.fft.irfftn)
        )
        period, axes = self._period, tuple(range(len(self.sides)))
        gains = forward(self.kernel, period, axes)
        spectrum = forward(x, period, axes) * (gains.conj() if adjoint else gains)
        result = inverse(spectrum, period, axes).astype(self.dtype)
        if self.mode != "circular":
            return result
        centres = [(taps - 1) // 2 for taps in self._taps]
        return jnp.roll(result, [centre if adjoint else -centre for centre in centres], axes)

    def row_norms(self) -> Array:
        peak = jnp.abs(self.kernel).max()
        squares = jnp.square(jnp.abs(self.kernel) * reciprocal(peak))
        # Summed one axis at a time: an FFT would leave its rounding in the small norms at the ends.
        for axis, (side, taps, window) in enumerate(
            zip(self.sides, self._taps, self._windows, strict=True)
        ):
            places = np.arange(window.start, window.stop)
            first, last = np.maximum(places - side + 1, 0), np.minimum(places, taps - 1)
            if self.mode == "circular":
                first, last = 0 * places, 0 * places + taps - 1
            along = jnp.moveaxis(squares, axis, 0)
            before, after = jnp.cumsum(along, 0), jnp.cumsum(along[::-1], 0)[::-1]
            from_start = (first == 0).reshape((-1,) + (1,) * (along.ndim - 1))
            beyond = jnp.concatenate([after[1:], jnp.zeros_like(after[:1])])
            sums = jnp.where(from_start, before[last], jnp.maximum(after[first] - beyond[last], 0))
            squares = jnp.moveaxis(sums, 0, axis)
        return peak * jnp.sqrt(squares).ravel()


def convolution(kernel: ArrayLike, shape: int | tuple[int, ...], *, mode: str = "same") -> Operator:
    """A filter or a blur: ``scipy.signal.convolve(x, kernel, mode)`` for ``x`` of that ``shape``.

    Args:
        kernel: Real or complex, with as many axes as ``shape``, at most three.
        shape: The signal's length, or an image's shape.
        mode: ``"same"``, ``"full"`` or ``"valid"``, with zeros beyond the ends; or ``"circular"``,
            which is ``"same"`` for a periodic signal.

    Returns:
        An :class:`Operator` on the flattened signal.

    >>> import jorka
    >>> (jorka.operators.convolution([1.0, -1.0], 3, mode="valid") @ [1.0, 3.0, 7.0]).round(3)
    Array([2., 4.], dtype=float32)
    """
    kernel = checks.finite("kernel", as_inexact(as_array("kernel", kernel)))
    sides = checks.sides(shape)
    if kernel.ndim != len(sides) or kernel.size == 0 or kernel.ndim > 3:
        raise ValueError(
            f"kernel must be non-empty, with an axis for each of shape {sides} and at most three; "
            f"got shape {kernel.shape}."
        )
    too_long = any(taps > side for taps, side in zip(kernel.shape, sides, strict=True))
    if checks.one_of("mode", mode, _MODES) in ("valid", "circular") and too_long:
        raise ValueError(f"kernel must fit within shape {sides} for mode={mode!r}; use 'same'.")
    return Convolution(kernel, sides, mode)


def _smooth(length: int) -> int:
    """A length of at least ``length`` that FFTs are quick on."""
    return min(odd << (-(-length // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))
