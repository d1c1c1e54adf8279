"""From many bits a measurement to one interval."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import scan
from jorka._core.numerics import is_complex, split_parts, totals
from jorka._systems.faults import Fault
from jorka._systems.system import bit_bounds

_NEGATIVE, _ZERO, _NOT_A_SIGN, _NAN, _BAD_THRESHOLD, _DITHERED = 1, 2, 4, 8, 16, 32


class Tally(NamedTuple):
    """Each row's interval so far, and a bit mask of what its signs and thresholds were like."""

    lower: Array
    upper: Array
    seen: Array


def empty_tally(n: int, dtype: jnp.dtype) -> Tally:
    open_side = jnp.full(n, jnp.inf, dtype)
    return Tally(-open_side, open_side, jnp.zeros(n, jnp.int32))


def real_bits(signs: Array, thresholds: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Full-size real signs and thresholds. A real threshold serves both I and Q."""
    thresholds = jnp.broadcast_to(thresholds, signs.shape)
    if is_complex(signs.dtype):
        both = is_complex(thresholds.dtype)
        thresholds = split_parts(thresholds) if both else jnp.tile(thresholds, (1, 2))
        signs = split_parts(signs)
    return signs.astype(jnp.int8) if signs.dtype == bool else signs, thresholds.astype(dtype)


def add_sequences(tally: Tally, signs: Array, thresholds: Array) -> Tally:
    """Fold in ``(m, n)`` real bits.

    A scan, because XLA's CPU reductions along the first axis are slower and can drop NaN.
    """
    # Merging a few at a time reads and writes the tally less often.
    group = next(size for size in (4, 2, 1) if len(signs) % size == 0)
    groups = [part.reshape(-1, group, part.shape[1]) for part in (signs, thresholds)]

    def add(total: Tally, bits: list[Array]) -> tuple[Tally, None]:
        return functools.reduce(_merge, map(_tally_of, *bits), total), None

    return scan(add, tally, groups)[0]


def _tally_of(signs: Array, thresholds: Array) -> Tally:
    lower, upper = bit_bounds(signs, thresholds)
    traits = {
        _NEGATIVE: signs < 0,
        _ZERO: signs == 0,
        _NOT_A_SIGN: (jnp.abs(signs) != 1) & (signs != 0),
        _NAN: jnp.isnan(signs),
        _BAD_THRESHOLD: ~((lower < jnp.inf) & (upper > -jnp.inf)),
        _DITHERED: (thresholds != 0) & jnp.isfinite(thresholds),
    }
    seen = jnp.zeros(signs.shape, jnp.int32)
    for flag, present in traits.items():
        seen |= jnp.where(present, flag, 0)
    return Tally(lower, upper, seen)


def _merge(a: Tally, b: Tally) -> Tally:
    return Tally(lax.max(a.lower, b.lower), lax.min(a.upper, b.upper), a.seen | b.seen)


def review(tally: Tally) -> tuple[dict[Fault, Array], Array]:
    """The faults in the bits, and whether they are ditherless."""
    flags = (_NEGATIVE, _ZERO, _NOT_A_SIGN, _NAN, _BAD_THRESHOLD, _DITHERED)
    counts = totals(*((tally.seen & flag).astype(jnp.float32) for flag in flags))
    negative, zero, not_a_sign, nan, bad_threshold, dithered = (count > 0 for count in counts)
    faults = {
        Fault.NAN_SIGNS: nan,
        Fault.NOT_SIGNS: not_a_sign,
        Fault.TIES: negative & zero,
        Fault.THRESHOLDS: bad_threshold,
    }
    return faults, ~dithered
