"""More bits than fit in memory, folded into a tightened system of ``O(n)`` size."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_numpy, as_stored
from jorka._inputs.levels import Levels
from jorka._inputs.packed import PackedBits
from jorka._inputs.packed import packed as packed_bits
from jorka._inputs.pieces import PIECE, release_pages
from jorka._jax.control import scan
from jorka._jax.programs import jit_on_any_mesh, numpy_or_jit
from jorka._jax.types import ArrayLike, Link, MatrixLike, Scalar
from jorka._sampling import Converter, Dither
from jorka._systems.build import from_tally, working_dtype
from jorka._systems.faults import first_fault, raise_if_concrete, review
from jorka._systems.reading import read_bits, real_bits
from jorka._systems.system import System
from jorka._systems.tightening import Tally, add_sequences, empty_tally
from jorka.operators import Operator
from jorka.operators._convert import wrap

__all__ = ["chunks", "fold", "sample"]


def fold(
    A: MatrixLike,
    chunks: Iterable[tuple[Any, Any]],
    *,
    packed: bool = False,
    bitorder: str = "big",
    real_signal: bool = False,
) -> System:
    """Read a stream of bits into a system, in memory that does not grow with the stream.

    Args:
        A: The sensing matrix or operator.
        chunks: Pairs of signs and thresholds, each ``(k, n)`` for any ``k``, or ``(n,)``. The signs
            may be :func:`~jorka.packed` or :func:`~jorka.levels`.
        packed: The signs are bytes from ``np.packbits(signs > 0, axis=-1)``. A masked byte is eight
            missing bits.
        bitorder: Which end of a byte holds the first bit, as for ``np.packbits``.
        real_signal: Seek a real unknown from complex measurements.

    Returns:
        The :class:`~jorka.System` that ``one_bit(A, signs, thresholds).tighten()`` would give.

    >>> import jorka
    >>> system = jorka.streams.fold([[1.0]], [([1], [0.5]), ([-1], [2.0])])
    >>> float(system.lower[0]), float(system.upper[0])
    (0.5, 2.0)
    """
    checks.one_of("bitorder", bitorder, ("big", "little"))
    operator, tally = wrap(A, "A"), None
    for number, chunk in enumerate(chunks):
        if not isinstance(chunk, tuple | list) or len(chunk) != 2:
            raise TypeError(
                "chunks must yield (signs, thresholds); for arrays, use streams.chunks."
            )
        signs, thresholds = chunk
        try:
            signs = _unpack(signs, operator.shape[0], bitorder) if packed else signs
            tally, fault = _add(operator, tally, *read_bits(operator, signs, thresholds, "mn"))
            # Waiting also keeps the reader from running ahead and filling memory.
            raise_if_concrete(fault)
        except (TypeError, ValueError) as error:
            error.add_note(f"This is chunk {number} of the stream.")
            raise
    if tally is None:
        raise ValueError("chunks is empty; give at least one sequence, and a fresh generator.")
    return from_tally(operator, tally, bool(real_signal))


def chunks(
    signs: ArrayLike, thresholds: ArrayLike = 0.0, size: int | None = None
) -> Iterator[tuple[Any, Any]]:
    """Slice two arrays into chunks of sequences, for :func:`fold`.

    The arrays may be memory maps, as from ``np.load(path, mmap_mode="r")``. The pages of a
    read-only map are released as its chunks are used.

    Args:
        signs: ``(m, n)`` bits, which may be :func:`~jorka.packed` or :func:`~jorka.levels`.
        thresholds: ``(m, n)`` thresholds. Any without a first axis of length ``m`` serve every
            chunk.
        size: The sequences in a chunk. By default a chunk holds a few million bits.

    Returns:
        An iterator over pairs of signs and thresholds.

    >>> import jorka, numpy as np
    >>> [signs.shape for signs, _ in jorka.streams.chunks(np.ones((5, 3)), 0.0, size=2)]
    [(2, 3), (2, 3), (1, 3)]
    """
    signs, thresholds = _sliceable("signs", signs), _sliceable("thresholds", thresholds)
    if len(shape := np.shape(signs)) != 2:
        raise ValueError(f"signs must have one sequence a row, got shape {shape}.")
    sliced = np.ndim(thresholds) == 2 and len(thresholds) > 1
    if sliced and len(thresholds) != shape[0]:
        raise ValueError(f"thresholds has {len(thresholds)} sequences but signs has {shape[0]}.")
    widest = max(shape[1], *np.shape(thresholds)[-1:], 1)
    size = checks.optional_count("size", size) or max(1, PIECE // widest)
    for start in range(0, shape[0], size):
        part = slice(start, start + size)
        yield _rows(signs, part), _rows(thresholds, part) if sliced else thresholds
        release_pages([signs, thresholds])


def sample(
    key: Array,
    A: MatrixLike,
    y: ArrayLike,
    dither: Dither,
    *,
    sequences: int = 1,
    noise_std: ArrayLike = 0.0,
    comparator_std: ArrayLike = 0.0,
    flip_probability: Scalar = 0.0,
    real_signal: bool = False,
    link: Link | None = None,
) -> System:
    """Simulate any number of sequences straight into a tightened system, one at a time.

    Args:
        key: A PRNG key.
        A: The ``(n, d)`` sensing matrix or operator.
        y: The ``n`` measurements, usually ``A @ x``.
        dither: Any function of a key and a shape, such as :func:`~jorka.uniform_dither`.
        sequences: The number ``m`` of threshold sequences.
        noise_std: Normal noise added once to each measurement.
        comparator_std: Normal noise drawn anew for each bit.
        flip_probability: The chance that a bit is inverted.
        real_signal: Seek a real unknown from complex measurements.
        link: The law of a bit, as for :func:`jorka.sample`.

    Returns:
        The :class:`~jorka.System` that ``one_bit(A, *jorka.sample(key, y, dither, ...)).tighten()``
        would give.

    >>> import jax, jorka
    >>> key, dither = jax.random.key(0), jorka.uniform_dither(1.0)
    >>> system = jorka.streams.sample(key, [[1.0]], [0.3], dither, sequences=999)
    >>> round(float(system.lower[0]), 1), round(float(system.upper[0]), 1)
    (0.3, 0.3)
    """
    operator, sequences = wrap(A, "A"), checks.count("sequences", sequences)
    checks.require(
        sequences < 2**31, "sequences must be under 2**31; use a dither of a narrower range."
    )
    converter = Converter.checked(key, y, dither, noise_std, comparator_std, flip_probability)
    if len(converter.y) != operator.shape[0]:
        raise ValueError(
            f"y must have one value for each of {operator.shape[0]} rows, got {len(converter.y)}."
        )
    tally = _simulate(operator, converter.through(link).for_jit(), sequences)
    return from_tally(operator, tally, bool(real_signal))


@jit_on_any_mesh(2, keep=16)
def _simulate(A: Operator, converter: Converter, sequences: int) -> Tally:
    convert = converter.started()

    def add(carry: tuple[Tally | None, Array], _: None) -> tuple[Any, None]:
        tally, number = carry
        return (_add(A, tally, *read_bits(A, *convert(number[None]), "mn"))[0], number + 1), None

    first, _ = add((None, jnp.zeros((), np.uint32)), None)
    return (scan(add, first, length=sequences - 1)[0] if sequences > 1 else first)[0]


@numpy_or_jit()
def _add(A: Operator, tally: Tally | None, signs: Array, thresholds: Array) -> tuple[Tally, Array]:
    dtype = np.result_type(
        working_dtype(A, thresholds), np.float32 if tally is None else tally.lower.dtype
    )
    signs, thresholds = real_bits(signs, thresholds, dtype)
    tally = tally or empty_tally(signs.shape[1], dtype)
    if len(tally.lower) != signs.shape[1]:
        raise TypeError("signs must be real in every chunk, or complex in every chunk.")
    tally = tally._replace(lower=tally.lower.astype(dtype), upper=tally.upper.astype(dtype))
    tally = add_sequences(tally, signs, thresholds)
    return tally, first_fault(review(tally.seen)[0])


def _unpack(data: Array, n: int, bitorder: str) -> PackedBits:
    (stored, _), width = as_stored("signs", data), -(-n // 8)
    if stored.dtype != np.uint8 or stored.shape[-1:] != (width,):
        raise ValueError(
            f"signs must be uint8 with {width} bytes a sequence when packed, got {stored.dtype} "
            f"of shape {stored.shape}; pack with np.packbits(signs > 0, axis=-1)."
        )
    return packed_bits(data, bitorder=bitorder, count=n)


def _sliceable(name: str, value: ArrayLike) -> Any:
    """Anything with a shape may be too large to load, and is sliced as it is."""
    if not isinstance(value, list | tuple):
        return value
    numbers, missing = as_numpy(name, value)
    return numbers if missing is None else np.ma.array(numbers, mask=missing)


def _rows(array: Any, part: slice) -> Any:
    """In memory of their own, with their mask."""
    if isinstance(array, Levels):
        return array.replace(
            **jax.tree.map(
                lambda a: a[part].copy(), {"codes": array.codes, "missing": array.missing}
            )
        )
    if isinstance(array, PackedBits):
        signs, missing = array.with_gaps(part)
        return signs if missing is None else np.ma.array(signs, mask=missing)
    # A table's own slices may be by its labels.
    return (
        np.array(array[part])
        if isinstance(array, np.memmap)
        else getattr(array, "iloc", array)[part]
    )
