"""Random choices of constraints, at a cost that does not grow with the rows left unread."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.backend import is_cpu
from jorka._jax.control import any_trial, repeat_while, while_loop
from jorka._jax.indexing import add_at, set_within, take
from jorka._jax.keys import scrambled_words
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import norm, reciprocal
from jorka._solvers.row_action import Constraints, look_up
from jorka._systems.system import System, constraint_count, kept_constraints

# The tickets of a lottery number about two to this power.
_TICKET_BITS = 30


class Lottery(NamedTuple):
    """Rows that hold tickets. Integer sums are exact, so a row without one is never drawn."""

    totals: Array
    # For each of some equal ranges of tickets: the first and last rows that can win, and the
    # totals of the first two. That settles most draws with one gather, where a search takes ten.
    guide: Array | None

    @classmethod
    def by_squares(cls, sizes: Array, guided: bool = True) -> "Lottery":
        sizes = lax.stop_gradient(sizes)
        shares = jnp.square(sizes * reciprocal(norm(sizes))) * 2.0**_TICKET_BITS
        tickets = jnp.maximum(shares.astype(jnp.uint32), (sizes > 0).astype(jnp.uint32))
        totals = jnp.cumsum(tickets, dtype=jnp.uint32)
        if not (guided and is_cpu()):
            return cls(totals, None)
        # Few rows get narrow ranges. Many must leave the guide small enough for the cache.
        bits = min(len(sizes).bit_length() + 1, max(len(sizes).bit_length() - 2, 14))
        ranges = jnp.where(totals > 0, _range_of(totals - 1, bits) + 1, 0)
        firsts = jnp.cumsum(add_at(jnp.zeros(2**bits + 1, jnp.uint32), ranges, jnp.uint32(1)))
        firsts = jnp.minimum(firsts, len(sizes) - 1)
        bounds = (take(jnp.append(totals, totals[-1]), firsts[:-1] + i) for i in range(2))
        return cls(totals, jnp.stack([firsts[:-1], firsts[1:], *bounds], 1))

    @classmethod
    def of_constraints(cls, system: System, sizes: Array) -> "Lottery":
        """By their rows' squared ``sizes``. If some may be left out, each holds its own tickets."""
        kept = kept_constraints(system)
        return cls.by_squares(sizes if kept is None else jnp.where(kept, sizes[None], 0).ravel())

    def draw(self, key: Array) -> Array:
        return jnp.minimum(self._winner(random_words(key, 1)[0]), len(self.totals) - 1)

    def draw_constraint(self, system: System, key: Array) -> tuple[Array, Array]:
        """Its sequence and its row."""
        if system._kept is not None:
            return sequence_and_row(system, self.draw(key))
        sequence = below(random_words(key, 2)[1], jnp.uint32(system.sequences))
        return sequence.astype(jnp.int32), self.draw(key)

    def _winner(self, word: Array) -> Array:
        ticket = below(word, self.totals[-1])
        if self.guide is None:
            return jnp.searchsorted(self.totals, ticket, side="right").astype(jnp.int32)

        def halved(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) >> 1
            is_past = take(self.totals, middle) > ticket
            return jnp.where(is_past, ends[0], middle + 1), jnp.where(is_past, middle, ends[1])

        first, last, *bounds = take(self.guide, _range_of(ticket, len(self.guide).bit_length() - 1))
        first += sum((bound <= ticket).astype(first.dtype) for bound in bounds)
        ends = first, jnp.where(bounds[1] <= ticket, jnp.maximum(first, last), first)
        ends = while_loop(lambda ends: any_trial(ends[0] < ends[1]), halved, ends)
        return ends[1].astype(jnp.int32)


def _range_of(ticket: Array, bits: int) -> Array:
    return jnp.minimum(ticket >> (_TICKET_BITS - bits), 2**bits - 1)


class Numbering(PyTree):
    """The constraints that take part, numbered in order and without gaps."""

    total: int = static()
    # How many they are, and their numbers among all constraints; None if all take part.
    kept: Array | None = None
    among_all: Array | None = None

    @property
    def count(self) -> Any:
        return self.total if self.kept is None else self.kept

    def __call__(self, numbers: Array) -> Array:
        numbers = numbers.astype(jnp.int32)
        return numbers if self.among_all is None else take(self.among_all, numbers)


def numbering(system: System) -> Numbering:
    if (kept := kept_constraints(system)) is None:
        return Numbering(constraint_count(system))
    counts = jnp.cumsum(kept := kept.ravel(), dtype=jnp.int32)
    numbers = jnp.arange(len(kept), dtype=jnp.int32)
    among_all = set_within(0 * numbers, jnp.where(kept, counts - 1, len(kept)), numbers)
    return Numbering(len(kept), jnp.maximum(counts[-1], 1), among_all)


def sequence_and_row(system: System, constraint: Array) -> tuple[Array, Array]:
    n = system.A.shape[0]
    sequence = lax.div(constraint.astype(jnp.uint32), np.uint32(n)).astype(jnp.int32)
    return sequence, constraint - sequence * n


def permuted(place: Array, total: Any, seed: Array, sweep: Array) -> Array:
    """Where a random permutation of ``range(total)`` sends ``place``, without listing it.

    It is a Feistel network on the next square of a power of two, applied until it lands inside.
    """
    total = jnp.uint32(total)
    half = jnp.maximum(33 - lax.clz(total - 1), 8) // 2
    mask, keys = (1 << half) - 1, _hashed(jnp.append(seed, sweep.astype(jnp.uint32)), 4)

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
    parts = jax.random.key_data(key)
    # Without the barrier, XLA would compute the key anew for each word.
    return _hashed(lax.optimization_barrier(parts) if count > 2 else parts, count)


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


def draw_distinct(system: System, numbered: Numbering, size: int, key: Array) -> Constraints:
    """``size`` distinct constraints, each of them equally likely.

    One comes from each of ``size`` equal runs of constraints, and the runs start at a random
    place. A uniform subset would cost a sort of all rows.
    """
    runs, total = np.arange(size, dtype=np.int64), numbered.count
    edges: Any
    limits: Any
    if numbered.among_all is None:
        edges = np.append(runs * total // size, total).astype(np.uint32)
        limits = np.append(np.diff(edges), edges[-1])
    else:
        shares, total = (-(-runs * 2**32 // size)).astype(np.uint32), total.astype(jnp.uint32)
        edges = jnp.append(below(jnp.asarray(shares), total), total)
        limits = jnp.append(jnp.diff(edges), total)
    offsets = below(random_words(key, size + 1), jnp.asarray(limits))
    places = edges[:-1] + offsets[:-1] + offsets[-1]
    # Unsigned, a place below the total wraps around to a larger one. A remainder is much slower.
    chosen = numbered(jnp.minimum(places, places - edges[-1]))
    sample = look_up(system, *sequence_and_row(system, chosen))
    if numbered.among_all is None:
        return sample
    # With fewer constraints than runs, an empty run repeats one, which must not count twice.
    counts = limits[:-1] > 0
    return sample._replace(
        lower=jnp.where(counts, sample.lower, -jnp.inf),
        upper=jnp.where(counts, sample.upper, jnp.inf),
    )
