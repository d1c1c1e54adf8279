"""Short lists of the vectors of symbols that may have been sent.

An alphabet's ``points`` have shape ``(symbols, parts)``. The unknowns are the entries' real parts,
and then any imaginary ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import Gaussian
from jorka._jax import fixed_noise, scan
from jorka._numerics import dot, inverse_factor, row_squares
from jorka._numerics.selection import kth_smallest

# The normal approximation has lighter tails than the posterior, so it is taken to this power.
_TEMPERING = 0.7


class Candidates(NamedTuple):
    # Places in the alphabet, of shape (candidates, entries).
    symbols: Array
    # Minus the log of the chance that each had to be listed.
    boosts: Array


def values_of(symbols: Array, points: Array) -> Array:
    return jnp.concatenate([part[symbols] for part in points.T], -1)


def neighbours(mean: Array, points: Array) -> Candidates:
    """The symbols nearest to ``mean``, and then each entry turned a step either way on its ring."""
    nearest = jnp.square(mean.reshape(1, points.shape[1], -1) - points[:, :, None]).sum(1).argmin(0)
    centred = points - points.mean(0, keepdims=True)
    ring = jnp.arctan2(centred[:, -1], centred[:, 0]).argsort()
    turns = np.kron(np.eye(len(nearest)), [[1], [-1]][: len(points) - 1])
    places = ring.argsort()[nearest][None] + np.pad(turns, ((1, 0), (0, 0))).astype(ring.dtype)
    return Candidates(ring[places % len(points)], jnp.zeros(len(places), mean.dtype))


def pairs_of(near: Candidates, logs: Array, count: int) -> Candidates:
    """The changes of the ``count`` likeliest :func:`neighbours`, two at a time."""
    decision, likeliest = near.symbols[:1], near.symbols[1:][(-logs[1:]).argsort()[:count]]
    first, second = (likeliest[side] for side in np.triu_indices(len(likeliest), 1))
    is_listed_already = ((first != decision) & (second != decision)).any(1)
    boosts = jnp.where(is_listed_already, -np.inf, jnp.zeros((), logs.dtype))
    return Candidates(jnp.where(first == decision, second, first), boosts)


def beam_search(
    mean: Array, covariance: Array, prior: Gaussian, points: Array, width: int
) -> Candidates:
    """Up to ``width`` candidates, from the normal approximation that the normal ``prior`` gave.

    Entries are decided in turn, the best known first. After each, priority sampling (Duffield,
    Lund and Thorup, 2007) keeps every likely candidate and a random share of the rest. So sums
    over the list are unbiased, even where the posterior is spread over far more than it holds.
    """
    (size, parts), dtype = points.shape, mean.dtype
    if size ** (entries := len(mean) // parts) <= width:
        symbols = _every_choice(size, entries, size**entries)
        return Candidates(symbols, jnp.zeros(len(symbols), dtype))
    order = jnp.diag(covariance).reshape(parts, entries).sum(0).argsort()
    places = (order[:, None] + entries * jnp.arange(parts, dtype=order.dtype)[None]).ravel()
    whitening = inverse_factor(covariance[places][:, places]).reshape((entries, parts) * 2)
    centres = mean[places].reshape(entries, parts)
    # Dividing the normal prior out leaves the likelihood.
    centre, variance = (part[None, ::entries] for part in prior)
    unbiasing = (jnp.square(points - centre) / variance).sum(1)

    def decide(beam: _Beam, entry: Array) -> tuple[_Beam, None]:
        rows, steps = whitening[entry], points - centres[entry][None]
        decided = dot(rows.reshape(parts, -1), beam.away.reshape(width, -1).T)
        pairs = zip(decided, dot(rows[:, entry], steps.T), strict=True)
        squares = sum(jnp.square(old[:, None] + new[None]) for old, new in pairs)
        scores = (beam.scores[:, None] + _TEMPERING / 2 * (unbiasing[None] - squares)).ravel()
        chosen, boosts = _priority_sample(scores, width, entry)
        parents, symbols = chosen // size, chosen % size
        is_new = jnp.arange(entries, dtype=entry.dtype)[None] == entry
        return _Beam(
            jnp.where(is_new, symbols[:, None], beam.symbols[parents]),
            jnp.where(is_new[:, :, None], steps[symbols][:, None], beam.away[parents]),
            scores[chosen] + boosts,
            beam.boosts[parents] + boosts,
        ), None

    # All choices for the first entries fit in the beam.
    first = max(k for k in range(1, entries) if size**k <= width)
    symbols = jnp.pad(_every_choice(size, first, width), ((0, 0), (0, entries - first)))
    is_first = (np.arange(entries) < first)[None, :, None]
    away = jnp.where(is_first, points[symbols] - centres[None], 0)
    whitened = dot(away.reshape(width, -1), whitening[:first].reshape(first * parts, -1).T)
    scores = _TEMPERING / 2 * (unbiasing[symbols[:, :first]].sum(1) - row_squares(whitened))
    scores = jnp.where(np.arange(width) < size**first, scores, -np.inf)
    beam = _Beam(symbols, away, scores, jnp.zeros_like(scores))
    beam, _ = scan(decide, beam, jnp.arange(first, entries, dtype=jnp.int32))
    return Candidates(beam.symbols[:, order.argsort()], beam.boosts)


def _priority_sample(scores: Array, width: int, draw: Array) -> tuple[Array, Array]:
    """The places that are kept, and their boosts: ``-inf`` for the few that are left unfilled.

    The threshold is found by counting, as XLA's ``top_k`` takes ten times as long on CPU.
    """
    priorities = scores - jnp.log((1 + fixed_noise(scores.shape, scores.dtype, draw)) / 2)
    highest = priorities.max()
    reach = 0.995 * kth_smallest(highest - priorities, width + 1)
    counts = jnp.cumsum(highest - priorities < reach, dtype=jnp.int32)
    wanted = jnp.arange(1, width + 1, dtype=jnp.int32)
    chosen = jnp.minimum(jnp.searchsorted(counts, wanted), len(scores) - 1)
    boosts = jnp.maximum(highest - reach - scores[chosen], 0)
    return chosen, jnp.where(wanted <= counts[-1], boosts, -np.inf)


def _every_choice(size: int, entries: int, count: int) -> Array:
    """The digits of the first ``count`` numbers."""
    powers = jnp.asarray(size ** np.arange(entries), jnp.int32)
    return jnp.arange(count, dtype=jnp.int32)[:, None] // powers[None] % size


class _Beam(NamedTuple):
    symbols: Array
    # The decided entries' distances from their means; zero for the others.
    away: Array
    scores: Array
    boosts: Array
