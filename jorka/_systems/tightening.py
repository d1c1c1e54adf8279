"""From many bits a measurement to one interval."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._jax.control import scan
from jorka._jax.host import with_numpy, xp
from jorka._systems.faults import traits_of
from jorka._systems.system import bit_bounds


class Tally(NamedTuple):
    """Each row's interval so far, and the traits of its bits."""

    lower: Array
    upper: Array
    seen: Array


def empty_tally(n: int, dtype: jnp.dtype) -> Tally:
    open_side = xp.full(n, np.inf, dtype)
    return Tally(-open_side, open_side, xp.zeros(n, np.uint8))


def _add_in_numpy(tally: Tally, signs: Any, thresholds: Any) -> Tally:
    # np.where would mispredict a branch at every other bit.
    sides = ((signs > 0).astype(thresholds.dtype) - 0.5) * np.inf
    lower, upper = np.minimum(thresholds, sides).max(0), np.maximum(thresholds, sides).min(0)
    return _merge(tally, Tally(lower, upper, np.bitwise_or.reduce(traits_of(signs, thresholds))))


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
