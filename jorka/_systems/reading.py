"""From signs and thresholds as users hold them to one ``(m, n)`` layout."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import data_with_gaps, is_weak, read_mask
from jorka._inputs.levels import Levels
from jorka._jax.host import xp
from jorka._jax.programs import numpy_or_jit
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import is_complex, join_parts, like, real_dtype, split_parts
from jorka.operators import Operator
from jorka.operators._real_part import has_two_channels

Reader = Callable[[str, Any], tuple[Any, Any]]
_MISMATCHES = {
    "thresholds": (
        "thresholds of shape {} do not broadcast against signs of shape {}; give both the same "
        "shape, or one threshold for all."
    ),
    "where": (
        "where of shape {} does not broadcast against signs of shape {}; give one flag for each "
        "bit or each measurement, or where[:, None] for each row of signs."
    ),
}


def read_bits(
    A: Operator,
    signs: ArrayLike,
    thresholds: ArrayLike,
    layout: str | None,
    read: Reader = data_with_gaps,
    where: ArrayLike | None = None,
) -> tuple[Array, ...]:
    """Oriented signs and thresholds that suit ``A``, and then ``where`` if it is given.

    A missing bit becomes +1 against -inf. Each row of levels becomes two of bits.
    """
    checks.one_of("layout", layout, (None, "mn", "nm"))
    quantiser = signs if isinstance(signs, Levels) else None
    if quantiser is None:
        signs, lost_signs = read("signs", signs)
    elif quantiser.cuts is None and quantiser.count > 2:
        raise ValueError(
            "signs holds levels without cuts, which only jorka.spectra can learn; give the cuts. "
            "For a normal signal, spectra.mean(signs).cuts estimates them."
        )
    else:
        signs, lost_signs = read("codes", quantiser.codes)[0], quantiser.missing
    thresholds, lost_thresholds = read_bound("thresholds", thresholds, A, read)
    for name, two_channels, remedy in (
        ("A", has_two_channels(A), "operators.real_part(A)"),
        ("thresholds", is_complex(thresholds.dtype), "thresholds.real"),
    ):
        if two_channels and not is_complex(signs.dtype):
            raise TypeError(
                f"{name} is complex but signs is real; pass signs as I + 1j * Q, or {remedy} "
                "if only the I channel was sampled."
            )
    n = A.shape[0]
    layout = layout or _assumed_layout(signs.shape, n)
    oriented = _orient(signs, thresholds, n, layout)
    kept = () if where is None else _orient(signs, read_mask(where), n, layout, "where")[1:]
    if quantiser is None and lost_signs is None and lost_thresholds is None:
        return *oriented, *kept
    lost_signs = np.zeros(signs.shape, bool) if lost_signs is None else lost_signs
    if lost_thresholds is None:
        lost_thresholds = np.zeros(thresholds.shape, bool)
    signs, thresholds = oriented
    if not jnp.issubdtype(thresholds.dtype, jnp.inexact):
        thresholds = thresholds.astype(real_dtype(A.dtype))
    lost = _orient(lost_signs, lost_thresholds, n, layout)
    if quantiser is not None:
        rest = quantiser.replace(codes=None, missing=None)
        return _bits_of_levels(rest, signs, thresholds, lost, kept)
    return *_without_lost(signs, thresholds, *lost), *kept


def read_bound(name: str, value: ArrayLike, A: Operator, read: Reader = data_with_gaps) -> Any:
    """With its gaps. A Python scalar has no say in the precision, and takes that of ``A``."""
    bound, lost = read(name, value)
    return bound.astype(like(bound.dtype, A.dtype)) if is_weak(value) else bound, lost


@numpy_or_jit()
def _without_lost(signs: Array, thresholds: Array, *gaps: Array) -> tuple[Array, Array]:
    lost = xp.logical_or(*gaps)
    above = xp.asarray(1 + 1j if is_complex(signs.dtype) else 1, signs.dtype)
    nothing = complex(-np.inf, -np.inf) if is_complex(thresholds.dtype) else -np.inf
    return xp.where(lost, above, signs), xp.where(
        lost, xp.asarray(nothing, thresholds.dtype), thresholds
    )


def has_cells(signs: ArrayLike) -> bool:
    """Whether :func:`read_bits` gives all the lower ends of some cells, and then the upper."""
    return isinstance(signs, Levels) and signs.count > 2


@numpy_or_jit(keep=16)
def _bits_of_levels(
    quantiser: Levels, codes: Array, dither: Array, gaps: Any, kept: Any
) -> tuple[Array, ...]:
    dtype = real_dtype(dither.dtype)
    cuts = xp.asarray((0.0,) if quantiser.cuts is None else quantiser.cuts, dtype)
    lost, is_split = xp.logical_or(*gaps), is_complex(codes.dtype)
    codes, dither = real_bits(codes, dither, dtype)
    numbers, lost = quantiser.numbers(codes), xp.tile(lost, (1, 1 + is_split))
    if len(cuts) == 1:
        above, thresholds = numbers > 0, xp.broadcast_to(dither + cuts[0], numbers.shape)
    else:
        ends = (xp.pad(cuts, pad, constant_values=-np.inf)[numbers] for pad in ((1, 0), (0, 1)))
        thresholds = xp.concatenate([end + dither for end in ends])
        above = xp.concatenate([xp.ones_like(lost), numbers == len(cuts)])
        lost, kept = xp.tile(lost, (2, 1)), [xp.tile(k, (1 + (len(k) > 1), 1)) for k in kept]
    thresholds = xp.where(lost, -np.inf, xp.where(quantiser.valid, thresholds, np.nan))
    signs = (above | lost).astype(dtype)
    return *(join_parts(part) if is_split else part for part in (signs, thresholds)), *kept


def real_bits(signs: Array, thresholds: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Real signs and thresholds, I then Q along the last axis. A real threshold serves both."""
    thresholds = xp.broadcast_to(thresholds, (len(thresholds), signs.shape[1]))
    if is_complex(signs.dtype):
        both = is_complex(thresholds.dtype)
        thresholds = split_parts(thresholds) if both else xp.tile(thresholds, (1, 2))
        signs = split_parts(signs)
    return signs.astype(jnp.int8) if signs.dtype == bool else signs, xp.asarray(thresholds, dtype)


def _assumed_layout(shape: tuple[int, ...], n: int) -> str | None:
    if shape != (n, n) or n == 1:
        return None
    warnings.warn(
        f"signs is {n} x {n}, so its layout is ambiguous: reading it as (m, n), one sequence "
        "a row. Pass layout='mn' to confirm, or layout='nm' for one sequence a column.",
        stacklevel=5,
    )
    return "mn"


def _orient(
    signs: Any, beside: Any, n: int, layout: str | None, name: str = "thresholds"
) -> tuple[Array, Array]:
    """Signs as ``(m, n)``, and what lies ``beside`` them as a matrix that broadcasts to that."""
    given_signs, given_beside = signs.shape, beside.shape
    if signs.size == 0:
        raise ValueError(f"signs is empty (shape {given_signs}); give at least one sequence.")
    if signs.ndim == 1:
        signs, layout = signs[None], "mn"
    transposed = _is_transposed(signs.shape, n, layout)
    if transposed is None:
        raise ValueError(
            f"signs must have shape (m, {n}), ({n}, m) or ({n},) for {n} measurements, got "
            f"{given_signs}{f' with layout={layout!r}' if layout and len(given_signs) > 1 else ''}"
            "; use jax.vmap for a batch of trials."
        )
    # NumPy's rule reads a vector along the last axis; failing that it is one value a measurement.
    if beside.ndim == 1 and transposed and beside.size != signs.shape[1]:
        beside = beside[:, None]
    if beside.ndim < 2:
        beside = beside.reshape(1, -1)
    if transposed:
        signs, beside = signs.T, beside.T
    if len(signs) == 1 and beside.shape == (n, 1):
        beside = beside.T
    if beside.ndim != 2 or any(
        have not in (1, want) for have, want in zip(beside.shape, signs.shape, strict=True)
    ):
        raise ValueError(_MISMATCHES[name].format(given_beside, given_signs))
    return signs, beside


def _is_transposed(shape: tuple[int, ...], n: int, layout: str | None) -> bool | None:
    if len(shape) != 2:
        return None
    if layout != "nm" and shape[1] == n:
        return False
    return True if layout != "mn" and shape[0] == n else None
