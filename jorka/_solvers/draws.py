"""Random choices of constraints, at a cost that does not grow with the rows left unread."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._core.numerics import norm, reciprocal
from jorka._solvers.row_action import Constraints, look_up
from jorka._systems.system import System, constraint_count


def ticket_totals(row_norms: Array) -> Array:
    """Running totals of lottery tickets, dealt by squared norm.

    Integer sums are exact, so a zero row is never drawn and every other row can be.
    """
    norms = lax.stop_gradient(row_norms)
    shares = jnp.square(norms * reciprocal(norm(norms))) * 2.0**30
    tickets = jnp.maximum(shares.astype(jnp.uint32), (norms > 0).astype(jnp.uint32))
    return jnp.cumsum(tickets, dtype=jnp.uint32)


def draw_by_norm(system: System, totals: Array, key: Array) -> Constraints:
    for_row, for_sequence = random_words(key, 2)
    row = jnp.searchsorted(totals, below(for_row, totals[-1]), side="right").astype(jnp.int32)
    sequence = below(for_sequence, jnp.uint32(system.sequences)).astype(jnp.int32)
    return look_up(system, sequence, jnp.minimum(row, len(totals) - 1))


def random_words(key: Array, count: int) -> Array:
    """``count`` random 32-bit words, hashed from the key and their position.

    Choosing rows needs no cryptographic generator, and ``jax.random.bits`` would cost more on
    CPU than the rest of the step. The mixer is MurmurHash3's finaliser.
    """
    words = jnp.asarray(np.arange(1, count + 1, dtype=np.uint32) * np.uint32(0x9E3779B9))
    for part in jax.random.key_data(key):
        words += part
        words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
        words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
        words ^= words >> 16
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
