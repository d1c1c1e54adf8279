"""From many bits a measurement to one interval."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import scan
from jorka._systems.faults import traits_of
from jorka._systems.system import bit_bounds


class Tally(NamedTuple):
    """Each row's interval so far, and the traits of its bits."""

    lower: Array
    upper: Array
    seen: Array


def empty_tally(n: int, dtype: jnp.dtype) -> Tally:
    open_side = jnp.full(n, jnp.inf, dtype)
    return Tally(-open_side, open_side, jnp.zeros(n, jnp.uint8))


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
    return Tally(lax.max(a.lower, b.lower), lax.min(a.upper, b.upper), a.seen | b.seen)
