"""From many bits a measurement to one interval."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._jax.control import scan
from jorka._jax.host import aligned_empty, with_numpy, xp
from jorka._systems.faults import traits_of
from jorka._systems.system import bit_bounds

# In bits. A tile's arrays then fit a cache of a megabyte.
_TILE = 2**16


class Tally(NamedTuple):
    """Each row's interval so far, and the traits of its bits."""

    lower: Array
    upper: Array
    seen: Array


def empty_tally(n: int, dtype: jnp.dtype) -> Tally:
    open_side = xp.full(n, np.inf, dtype)
    return Tally(-open_side, open_side, xp.zeros(n, np.uint8))


def _add_in_numpy(tally: Tally, signs: Any, thresholds: Any) -> Tally:
    least, thresholds = signs.min(), np.broadcast_to(thresholds, signs.shape)
    signed = signs if least < 0 else 2 * (signs > 0).view(np.int8) - 1
    lower, upper = _narrowed(tally, signed, thresholds)
    is_sound = lower.max() < np.inf and upper.min() > -np.inf
    if signs.dtype.kind in "iu" and is_sound and lower[np.isfinite(lower)].any():
        # The bounds vouch for the thresholds, and the extremes for the signs: a zero among
        # negative ones would have made a bound NaN.
        signs, thresholds = np.array([least, signs.max()]), np.ones(2, lower.dtype)
    return Tally(lower, upper, tally.seen | np.bitwise_or.reduce(traits_of(signs, thresholds)))


def _narrowed(tally: Tally, signs: Array, thresholds: Array) -> tuple[Any, Any]:
    """By one pass over memory: the rest is done on tiles, while they are in the cache."""
    (m, n), dtype = signs.shape, tally.lower.dtype
    width = min(n, _TILE)
    height = min(_TILE // width, m)
    lower, upper, *buffers = (aligned_empty(s, dtype) for s in 2 * [(n,)] + 2 * [(height, width)])
    lower[:], upper[:] = tally.lower, tally.upper
    for left, top in itertools.product(range(0, n, width), range(0, m, height)):
        tile = slice(top, top + height), (columns := slice(left, left + width))
        sides, ends = (buffer[: m - top, : n - left] for buffer in buffers)
        # np.where would mispredict a branch at every other bit.
        sides[:] = signs[tile]
        sides *= np.inf
        for bound, clip, join in (lower, np.minimum, np.maximum), (upper, np.maximum, np.minimum):
            clip(thresholds[tile], sides, out=ends)
            join(bound[columns], join.reduce(ends) if height > 1 else ends[0], out=bound[columns])
    return lower, upper


@with_numpy(_add_in_numpy)
def add_sequences(tally: Tally, signs: Array, thresholds: Array) -> Tally:
    """Fold in ``(m, n)`` real bits.

    A scan, because XLA's CPU reductions along the first axis are slower and can drop NaN.
    """

    def add(total: Tally, bits: Any) -> tuple[Tally, None]:
        return _merge(total, _tally_of(*bits)), None

    return scan(add, tally, jnp.broadcast_arrays(signs, thresholds))[0]


def _tally_of(signs: Array, thresholds: Array) -> Tally:
    return Tally(*bit_bounds(signs, thresholds), traits_of(signs, thresholds))


def _merge(a: Tally, b: Tally) -> Tally:
    return Tally(xp.maximum(a.lower, b.lower), xp.minimum(a.upper, b.upper), a.seen | b.seen)
