"""Random choices of constraints, at a cost that does not grow with the rows left unread."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.backend import is_cpu
from jorka._jax.control import any_trial, repeat_while, while_loop
from jorka._jax.indexing import take
from jorka._jax.keys import scrambled_words
from jorka._numerics.arithmetic import norm, reciprocal
from jorka._solvers.row_action import Constraints, look_up
from jorka._systems.system import System, constraint_count

# From this many rows on, a binary search of them all leaves the cache.
_FEWEST_FOR_A_GUIDE = 2**13


class Lottery(NamedTuple):
    """Rows that hold tickets. Integer sums are exact, so a row without one is never drawn."""

    totals: Array
    # The first row that can win in each of some equal ranges of the random word, if kept.
    guide: Array | None

    @classmethod
    def by_squares(cls, sizes: Array, guided: bool = True) -> "Lottery":
        sizes = lax.stop_gradient(sizes)
        shares = jnp.square(sizes * reciprocal(norm(sizes))) * 2.0**30
        tickets = jnp.maximum(shares.astype(jnp.uint32), (sizes > 0).astype(jnp.uint32))
        totals = jnp.cumsum(tickets, dtype=jnp.uint32)
        if not (guided and is_cpu()) or len(sizes) < _FEWEST_FOR_A_GUIDE:
            return cls(totals, None)
        bits = len(sizes).bit_length() - 2
        firsts = below(jnp.arange(2**bits, dtype=jnp.uint32) << (32 - bits), totals[-1])
        guide = jnp.searchsorted(totals, firsts, side="right").astype(jnp.int32)
        return cls(totals, jnp.append(guide, jnp.int32(len(sizes) - 1)))

    def draw(self, key: Array, sequences: int) -> tuple[Array, Array]:
        """A sequence, with equal chances, and a row."""
        for_row, for_sequence = random_words(key, 2)
        sequence = below(for_sequence, jnp.uint32(sequences)).astype(jnp.int32)
        return sequence, jnp.minimum(self._winner(for_row), len(self.totals) - 1)

    def _winner(self, word: Array) -> Array:
        ticket = below(word, self.totals[-1])
        if self.guide is None:
            return jnp.searchsorted(self.totals, ticket, side="right").astype(jnp.int32)

        def halved(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) >> 1
            is_past = take(self.totals, middle) > ticket
            return jnp.where(is_past, ends[0], middle + 1), jnp.where(is_past, middle, ends[1])

        place = (word >> (33 - len(self.guide).bit_length())).astype(jnp.int32)
        ends = take(self.guide, place), take(self.guide, place + 1)
        return while_loop(lambda ends: any_trial(ends[0] < ends[1]), halved, ends)[1]


def permuted(place: Array, total: int, seed: Array, sweep: Array) -> Array:
    """Where a random permutation of ``range(total)`` sends ``place``, without listing it.

    It is a Feistel network on the next square of a power of two, applied until it lands inside.
    """
    half = max((total - 1).bit_length() + 1, 8) // 2
    mask, keys = np.uint32(2**half - 1), _hashed(jnp.append(seed, sweep.astype(jnp.uint32)), 4)

    def scrambled(number: Array) -> Array:
        left, right = number >> half, number & mask
        for key in keys:
            left, right = right, left ^ (scrambled_words(right + key) & mask)
        return left << half | right

    return repeat_while(
        lambda number: number >= total, scrambled, scrambled(place.astype(jnp.uint32))
    )


def random_words(key: Array, count: int) -> Array:
    """``count`` random 32-bit words, hashed from the key and their position.

    Choosing rows needs no cryptographic generator, and ``jax.random.bits`` would cost more on
    CPU than the rest of the step.
    """
    return _hashed(jax.random.key_data(key), count)


def _hashed(parts: Array, count: int) -> Array:
    words = jnp.asarray(np.arange(1, count + 1, dtype=np.uint32) * np.uint32(0x9E3779B9))
    for part in parts:
        words = scrambled_words(words + part)
    return words


def below(random_bits: Array, limit: Array) -> Array:
    """``random_bits * limit // 2**32`` in 32-bit arithmetic: a draw from ``range(limit)``."""
    high, low = random_bits >> 16, random_bits & 0xFFFF
    limit_high, limit_low = limit >> 16, limit & 0xFFFF
    middle = high * limit_low + (low * limit_low >> 16)
    carried = low * limit_high + (middle & 0xFFFF)
    return high * limit_high + (middle >> 16) + (carried >> 16)


def draw_distinct(system: System, size: int, key: Array) -> Constraints:
    """``size`` distinct constraints, each of them equally likely.

    One comes from each of ``size`` equal runs of constraints, and the runs start at a random
    place. A uniform subset would cost a sort of all rows.
    """
    n = system.A.shape[0]
    total = constraint_count(system)
    edges = (np.arange(size + 1, dtype=np.int64) * total // size).astype(np.uint32)
    limits = np.append(np.diff(edges), np.uint32(total))
    offsets = below(random_words(key, size + 1), jnp.asarray(limits))
    chosen = ((edges[:-1] + offsets[:-1] + offsets[-1]) % total).astype(jnp.int32)
    return look_up(system, chosen // n, chosen % n)


def draw_sequence(system: System, key: Array) -> Array:
    random_bits = random_words(key, 1)[0]
    return below(random_bits, jnp.uint32(system.sequences)).astype(jnp.int32)
