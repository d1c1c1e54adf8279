"""The output of a quantiser with a few levels."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jorka._inputs import checks
from jorka._inputs.arrays import as_stored, whole
from jorka._inputs.pieces import pieces
from jorka._jax.control import scan
from jorka._jax.display import listing
from jorka._jax.host import is_traced, uses_numpy, using_numpy, xp
from jorka._jax.pytree import PyTree
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import is_complex, real_dtype
from jorka._status import RecoveryWarning

# Each cut that is learned is a parameter. Traced codes cannot be counted, and all get their place.
_MOST_LEARNED, _MOST_TRACED = 32, 16
# A code may miss its value by this share of the step between two.
_ROUNDING = 0.01


def levels(
    codes: ArrayLike, cuts: ArrayLike | None = None, *, values: ArrayLike | None = None
) -> "Levels":
    """A quantiser's output, in place of signs.

    Level ``k`` means ``cuts[k - 1] <= y - thresholds < cuts[k]``, so a call's ``thresholds`` are
    dither that is added to every cut. The result goes through ``jit`` and ``vmap``.

    Args:
        codes: Any ordered values, such as 0 to 3, or -3, -1, 1 and 3, in the shape that signs would
            have. They may be masked, complex or a ``np.memmap``.
        cuts: The increasing thresholds between the levels, in real units. With ``None``,
            :mod:`jorka.spectra` learns them for each channel, and gives relative results.
        values: Every code that the quantiser can give, in increasing order. It is needed only if
            some never occur, and the codes neither count from 0 nor lie evenly around it.

    Returns:
        An object to pass wherever signs go.

    >>> import jorka, numpy as np
    >>> system = jorka.one_bit(np.eye(3), jorka.levels([-3, 1, 3], [-1.0, 0.0, 1.0]))
    >>> system.lower.tolist(), system.upper.tolist()
    ([-inf, 0.0, 1.0], [-1.0, 1.0, inf])
    """
    codes, missing = as_stored("codes", codes)
    if codes.ndim == 0 or codes.size == 0:
        raise ValueError(
            f"codes must be an array of a quantiser's outputs, got shape {codes.shape}."
        )
    cuts, values = _increasing("cuts", cuts), _increasing("values", values)
    count = None if cuts is None else len(cuts) + 1
    if values is not None and count not in (None, len(values)):
        raise ValueError(f"values must list the {count} levels of these cuts, got {len(values)}.")
    count = count if values is None else len(values)
    seen: Any
    if is_traced(codes) or is_traced(values):
        seen = _traced_distinct(jnp.asarray(codes), missing, count or _MOST_TRACED)
    else:
        seen = _distinct(np.asarray(codes), missing, count or _MOST_LEARNED)
        if len(seen) > (count or _MOST_LEARNED):
            raise ValueError(_too_many(seen, count))
    with using_numpy(not is_traced(seen)):
        values = seen[: _MOST_TRACED if is_traced(seen) else None] if count is None else values
        values = _all_codes(seen, count, codes.dtype, values)
    return Levels(codes, missing, *map(_kept, (values, cuts)))


@jax.tree_util.register_static
class _Known(tuple[float, ...]):
    """Numbers that ``vmap`` leaves alone when it maps over the codes."""


def _kept(numbers: Any) -> Any:
    return numbers if numbers is None or is_traced(numbers) else _Known(numbers.tolist())


class Levels(PyTree):
    codes: Any
    missing: Array | None
    # Traced ones are NaN if they are faulty, and spare values are infinite.
    values: Any
    cuts: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.codes.shape)

    @property
    def count(self) -> int:
        return max(len(self.values), 2)

    @property
    def valid(self) -> Any:
        traced = [part for part in (self.values, self.cuts) if isinstance(part, Array)]
        return ~jnp.stack([jnp.isnan(part).any() for part in traced]).any() if traced else np.True_

    def __repr__(self) -> str:
        cuts = list(self.cuts) if isinstance(self.cuts, tuple) else self.cuts
        return listing("levels", {"codes": self.codes, "cuts": cuts})

    def numbers(self, codes: Array) -> Array:
        """Which level each of some real codes is, from 0."""
        below = self._boundaries(codes.dtype)
        codes = codes.astype(below.dtype)
        if len(below) > 16:
            return xp.searchsorted(below, codes).astype(np.int32)
        numbers = xp.zeros(codes.shape, np.int8)
        for value in below:
            numbers = numbers + (codes > value).astype(np.int8)
        return numbers

    def _boundaries(self, kind: np.dtype) -> Array:
        """Halfway between the values, since a code may be a rounding error from its own."""
        values: Any = self.values if isinstance(self.values, Array) else np.array(self.values)
        middles = values[:-1] / 2 + values[1:] / 2
        dtype = real_dtype(np.float32) if kind.itemsize < 8 else xp.asarray(0.0).dtype
        if (
            isinstance(middles, Array)
            or (np.diff(np.sort([*values, *middles]).astype(dtype)) > 0).all()
        ):
            return xp.asarray(middles, dtype)
        if kind.kind not in "iu":
            raise ValueError(f"codes cannot be told apart in {dtype}; subtract their lowest value.")
        return xp.asarray(
            np.floor(middles).clip(np.iinfo(kind).min, np.iinfo(kind).max).astype(kind)
        )


def _increasing(name: str, value: ArrayLike | None) -> Array | None:
    if value is None:
        return None
    numbers = whole(name, *as_stored(name, value))
    if numbers.ndim > 1 or numbers.size == 0 or is_complex(numbers.dtype):
        raise ValueError(
            f"{name} must be one list of real numbers, for all channels; got {numbers.dtype} of "
            f"shape {numbers.shape}. Put what differs between them in thresholds."
        )
    with using_numpy(not is_traced(numbers)):
        numbers = xp.asarray(numbers, float).ravel()
        holds = xp.isfinite(numbers).all() & (xp.diff(numbers) > 0).all()
        checks.require(
            holds, f"{name} must be finite, and increase from each to the next: {value}."
        )
        return xp.where(holds, numbers, np.nan)


def _distinct(codes: np.ndarray, missing: Array | None, most: int) -> np.ndarray:
    """It stops once there are over ``most``."""
    seen = np.zeros(0)
    for index in pieces(codes):
        piece = codes[index] if missing is None else codes[index][~np.asarray(missing[index])]
        piece = np.stack([piece.real, piece.imag]) if is_complex(piece.dtype) else piece
        # NumPy sorts floats the fastest.
        seen = np.union1d(seen, np.unique(piece.astype(f"f{8 if piece.itemsize > 2 else 4}")))
        if not np.isfinite(seen).all():
            raise ValueError("codes holds NaN or infinity; pass np.ma.masked_invalid(codes).")
        if len(seen) > most:
            break
    return seen if len(seen) else np.zeros(1)


def _traced_distinct(codes: Array, missing: Array | None, most: int) -> Array:
    """``most + 1`` of them, with infinity in the spare places; NaN if any code is not finite."""
    parts = jnp.stack([codes.real, codes.imag] if is_complex(codes.dtype) else [codes])
    parts, present = parts.astype(float), None if missing is None else ~missing[None]

    def following(last: Array, _: None) -> tuple[Array, Array]:
        return (jnp.where(parts > last, parts, jnp.inf).min(where=present, initial=jnp.inf),) * 2

    seen = scan(following, jnp.asarray(-jnp.inf, parts.dtype), length=most + 1)[1]
    return jnp.where(jnp.isfinite(parts).all(where=present), seen, jnp.nan)


def _too_many(seen: np.ndarray, count: int | None) -> str:
    found = f"codes has at least {len(seen):,} distinct values, from {seen[0]:g} to {seen[-1]:g}"
    if count is None:
        return f"{found}, and cuts can be learned for {_MOST_LEARNED}; give cuts, or merge levels."
    return (
        f"{found}, but {count - 1} cuts allow {count}; give a cut between each two codes, and mask "
        "any code that marks a gap."
    )


def _all_codes(seen: Array, count: int | None, dtype: DTypeLike, values: Array | None) -> Array:
    """Those of every level, of which some may not have been ``seen``."""
    if values is not None:
        candidates = xp.asarray(values, seen.dtype)[None]
    else:
        assert count is not None
        own = xp.where(len(seen) >= count, xp.resize(seen, count), np.inf)
        candidates = xp.concatenate([own[None], xp.asarray(_usual_codes(count, dtype), own.dtype)])
    gaps = xp.nan_to_num(xp.diff(candidates, axis=1), nan=np.inf, posinf=np.inf)
    reaches = _ROUNDING * (count is not None) * xp.nan_to_num(gaps.min(1, initial=np.inf), posinf=0)
    pairs = list(zip(candidates, reaches, strict=True))
    fits = xp.stack([(_are_among(seen, *pair) | (seen == np.inf)).all() for pair in pairs])
    is_clear = True
    if values is None:
        fits &= candidates[:, -1] < np.inf
        used = xp.stack([_are_among(codes, seen, reach) for codes, reach in pairs])
        # A quantiser rarely skips a level between two that occur.
        runs = (used[:, 1:] & ~used[:, :-1]).sum(1) + used[:, 0].astype(int)
        fewest = xp.where(fits, runs, len(seen)).min()
        if uses_numpy():
            is_clear = len(np.unique(used[fits & ((runs == 1) | (fewest > 1))], axis=0)) < 2
        fits &= runs == fewest
    checks.require(
        fits.any(),
        "codes holds a value that is not in values; list every code there."
        if values is not None
        else "codes has fewer distinct values than the cuts make levels, and does not show which "
        "are absent; list every code that the quantiser can give in values=.",
    )
    if not is_clear:
        chosen = np.array2string(candidates[fits][0], threshold=16, separator=", ")
        warnings.warn(
            "some levels never occur in codes, and it is unclear which: reading them as of "
            f"{chosen}. Pass values= to confirm or change that.",
            RecoveryWarning,
            stacklevel=3,
        )
    return xp.where(fits.any(), candidates[fits.argmax()], np.nan)


def _are_among(numbers: Array, increasing: Array, reach: Array) -> Array:
    """Whether each is within ``reach`` of one of those."""
    places = xp.minimum(xp.searchsorted(increasing, numbers - reach), len(increasing) - 1)
    return abs(increasing[places] - numbers) <= reach


def _usual_codes(count: int, dtype: Any) -> np.ndarray:
    """From 0; and if they can be negative, the odd numbers and the two runs around 0."""
    numbers = np.arange(count)
    centred = numbers - (count - 1) / 2
    signed = [2 * centred, centred, numbers - count // 2]
    lowest = np.iinfo(dtype).min if dtype.kind in "iu" else 0 if dtype.kind == "b" else -np.inf
    return np.array([numbers, *(codes for codes in signed if codes[0] >= lowest)])
