"""Signs that are stored eight to a byte."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import StandsForArray, as_stored
from jorka._jax.display import listing
from jorka._jax.pytree import PyTree, static
from jorka._jax.types import ArrayLike


def packed(
    data: ArrayLike,
    quadrature: ArrayLike | None = None,
    *,
    axis: int = -1,
    bitorder: str = "big",
    count: int | None = None,
) -> "PackedBits":
    """The signs ``np.unpackbits(data, axis, count, bitorder)``, without unpacking them.

    The result goes wherever signs do, and through ``jit`` and ``vmap``. A set bit is +1.
    :mod:`jorka.spectra` and :mod:`jorka.streams` read it in chunks; other calls unpack it whole.

    Args:
        data: ``uint8`` bytes, which may be a ``np.memmap``. A masked byte is eight missing bits.
        quadrature: For complex samples, the bytes of Q; ``data`` then holds I.
        axis: The axis along which the bits were packed.
        bitorder: ``"big"`` if a byte's first bit is its highest, or else ``"little"``.
        count: How many bits to use along ``axis``; if negative, how many to leave off the end.

    Returns:
        An object to pass wherever signs go.

    >>> import jorka, numpy as np
    >>> np.asarray(jorka.packed(np.uint8([0b10110000]), count=5))
    array([ 1, -1,  1,  1, -1], dtype=int8)
    """
    given = {"data": data} | ({} if quadrature is None else {"quadrature": quadrature})
    parts, gaps = zip(*(_bytes(name, value) for name, value in given.items()), strict=True)
    shape = parts[0].shape
    if parts[-1].shape != shape:
        raise ValueError(f"quadrature must have the shape of data, {shape}; got {parts[-1].shape}.")
    if checks.count("axis", axis, -len(shape)) >= len(shape):
        raise ValueError(f"axis must be below the {len(shape)} axes of data, got {axis}.")
    stored = 8 * shape[axis]
    count = stored if count is None else checks.count("count", count, 1 - stored)
    if count > stored or count == 0:
        raise ValueError(f"count must be from 1 to the {stored} bits along axis {axis}: {count}.")
    bitorder = checks.one_of("bitorder", bitorder, ("big", "little"))
    return PackedBits(parts, gaps, axis % len(shape) - len(shape), bitorder, -count % stored)


def _bytes(name: str, value: Any) -> tuple[Any, Any]:
    is_buffer = isinstance(value, bytes | bytearray | memoryview)
    array, missing = as_stored(name, np.frombuffer(value, np.uint8) if is_buffer else value)
    if array.dtype != np.uint8:
        width = min(array.dtype.itemsize, 8)
        raise TypeError(
            f"{name} must be uint8 bytes, got {array.dtype}; pack signs with "
            "np.packbits(signs > 0, axis). If a word's first sample is its highest bit, pass "
            f"{name}.astype('>u{width}').view(np.uint8); if its lowest, use '<u{width}' and "
            "bitorder='little'."
        )
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must be an array of bytes, got shape {array.shape}.")
    return array, missing


class PackedBits(PyTree, StandsForArray):
    # I, and perhaps Q; and for each, which bytes are missing, or None.
    parts: tuple[Any, ...]
    gaps: tuple[Any, ...]
    # It counts from the end, so that vmap can take a first axis away.
    axis: int = static()
    bitorder: str = static()
    # The unused bits at the end.
    spare: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        shape = list(self.parts[0].shape)
        shape[self.axis] = 8 * shape[self.axis] - self.spare
        return tuple(shape)

    def __repr__(self) -> str:
        is_whole = hasattr(self.parts[0], "shape")
        return listing("packed", {"shape": self.shape}) if is_whole else super().__repr__()

    def bits(self, index: tuple[slice, ...]) -> list[tuple[Any, Any]]:
        """For each part, the 0s and 1s in a slice of each axis, and which are missing."""
        start, stop, _ = index[self.axis].indices(self.shape[self.axis])
        of_bytes, within = list(index), [slice(None)] * len(index)
        of_bytes[self.axis] = slice(start // 8, -(-stop // 8))
        within[self.axis] = slice(start % 8, start % 8 + max(stop - start, 0))

        def unpacked(data: Array) -> Array:
            library: Any = jnp if isinstance(data, Array) else np
            data = data[tuple(of_bytes)]
            data = data.astype(np.uint8) * 255 if data.dtype == bool else data
            return library.unpackbits(data, self.axis, bitorder=self.bitorder)[tuple(within)]

        bits, gaps = jax.tree.map(unpacked, (self.parts, self.gaps))
        return [
            (part, gap if gap is None else gap > 0) for part, gap in zip(bits, gaps, strict=True)
        ]

    def with_gaps(self, first_axis: slice = slice(None)) -> tuple[Any, Any]:
        parts = self.bits((first_axis, *[slice(None)] * (len(self.shape) - 1)))
        signs = [bits.view(np.int8) for bits, _ in parts]
        for number in range(len(signs)):
            # In place: the page faults of fresh arrays would take longer than the arithmetic.
            signs[number] += signs[number]
            signs[number] -= 1
        gaps = [gap for _, gap in parts if gap is not None]
        if len(signs) == 2:
            signs = [signs[0].astype(np.complex64) + 1j * signs[1].astype(np.complex64)]
        return signs[0], gaps[0] | gaps[-1] if gaps else None
