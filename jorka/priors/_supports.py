"""Searching for other supports that explain the data as well as the estimate's.

Among columns that are alike, expectation propagation settles on one support and cannot see the
rest. This is the tempered Gibbs sampler of Zanella and Roberts, which changes an entry at every
step and so crosses between them, with the likelihood's Gaussian sites.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._factors import Findings, Rows, Setting
from jorka._jax import constant, fixed_noise, jit_on_any_mesh, repeat_while, run_if, xp
from jorka._numerics import dot, norm, reciprocal, totals
from jorka.operators import Operator
from jorka.operators._base import DENSE_LIMIT

_STEPS = 600
# The correlation from which one column can stand in for another.
_ALIKE = 0.5
# That from which the error bars fail without a search; and how many columns are tried for it.
_TWINS, _PROBED = 0.6, 8


class _Chain(NamedTuple):
    # The precision matrix and the pull, swept on the active entries. There they hold minus the
    # covariance and the mean; elsewhere, what is left for an entry to explain.
    matrix: Array
    vector: Array
    active: Array
    # The weighted sum of the squared errors so far, and that of the weights.
    error: Array
    weight: Array
    # Negative while the entries of the start are being swept in.
    steps: Array


def can_search(A: Operator | Rows, unknowns: int) -> bool:
    return A.shape[1] == unknowns and math.prod(A.shape) <= DENSE_LIMIT


def with_rivals(
    findings: Findings, setting: Setting, variance: Array, share: Array, spike: Array, side: Array
) -> Array:
    """Each entry's variance, with what rival supports add to it.

    A ``share`` of the entries is drawn from a slab of that ``variance``. It lies around the
    ``spike``, or on one ``side`` of it.
    """
    stated = findings.signal.variance
    if setting.method == "matrix_free" or not can_search(setting.A, setting.unknowns):
        return stated
    given = constant((findings, setting.A, variance, share, spike, side))
    is_wanted = findings.is_exact & (share < 0.95)
    return stated + run_if(is_wanted, lambda: _of_rivals(*given), xp.zeros_like(stated))


def _of_rivals(
    findings: Findings, A: Rows, variance: Array, share: Array, spike: Array, side: Array
) -> Array:
    x, stated, rows = findings.signal.mean - spike, findings.signal.variance, findings.measurements
    matrix, weights = A.to_dense(), rows.site_precision()
    precision = dot(matrix.T * weights[None], matrix)

    def searched() -> Array:
        pull = dot(rows.tilted.score + weights * (rows.tilted.mean - dot(matrix, spike)), matrix)
        error = _squared_error(x, x**2 > 4 * stated, precision, pull, variance, share, side)
        found, own = totals(error, stated)
        # The search has its own scatter, and is believed only where it finds far more.
        return xp.where(found > 2 * own, xp.maximum(error - stated, 0), 0)

    squares = _diagonal(precision)
    is_alike = precision**2 > _ALIKE**2 * squares[:, None] * squares[None]
    # Each column is like itself.
    has_rivals = totals(is_alike.ravel().astype(x.dtype))[0] > len(x)
    return run_if(has_rivals | (A.count <= len(x)), searched, xp.zeros_like(x))


def has_twins(A: Operator, x: Array) -> bool:
    """Whether a column of the largest entries of ``x`` is much like another; by products alone."""
    return bool(_likeness(A, np.argsort(-np.abs(x).ravel())[:_PROBED]) > _TWINS)


@jit_on_any_mesh(keep=16)
def _likeness(A: Operator, entries: Any) -> Array:
    places = jnp.arange(A.shape[1], dtype=entries.dtype)

    def unit(place: Array) -> Array:
        column = A.matvec((places == place).astype(A.dtype))
        return column * reciprocal(norm(column))

    def with_nearest(entry: Array) -> Array:
        column = unit(entry)
        overlaps = jnp.where(places == entry, 0, abs(A.rmatvec(column)))
        return abs(dot(column, unit(overlaps.argmax())))

    return lax.map(with_nearest, entries).max()


@jit_on_any_mesh()
def _squared_error(
    x: Array,
    start: Array,
    precision: Array,
    pull: Array,
    variance: Array,
    share: Array,
    side: Array,
) -> Array:
    """The expected square of each entry's distance from ``x``."""
    prior_odds = jnp.log(share) - jnp.log1p(-share) - jnp.log(variance) / 2

    def step(chain: _Chain) -> _Chain:
        pivots, active = jnp.abs(_diagonal(chain.matrix)), chain.active
        odds = chain.vector**2 / (2 * pivots) + jnp.where(active, 0.5, -0.5) * jnp.log(pivots)
        odds = jnp.where(side * chain.vector < 0, -10, odds + prior_odds)
        # An entry is chosen by the inverse of the chance of its present state.
        rates = -jax.nn.log_sigmoid(jnp.where(active, odds, -odds))
        # Weighing that by the chance of being active spends no steps on hopeless zeros.
        rates += jnp.log(jax.nn.sigmoid(odds) + 5 / len(x))
        gumbel = -jnp.log(-jnp.log((1 + fixed_noise(x.shape, x.dtype, chain.steps)) / 2))
        chosen = jnp.where(
            chain.steps < 0, (start & ~active).astype(x.dtype), rates + gumbel
        ).argmax()
        weight = jnp.where(chain.steps < 0, 0, 1 / totals(jnp.exp(jnp.minimum(rates, 60)))[0])
        error = jnp.where(active, jnp.square(chain.vector - x) + pivots, x**2)
        is_chosen = jnp.arange(len(x)) == chosen
        swept = _swept(chain.matrix, chain.vector, is_chosen, chosen)
        sums = chain.error + weight * error, chain.weight + weight
        return _Chain(*swept, active ^ is_chosen, *sums, chain.steps + 1)

    matrix = precision + jnp.eye(len(x), dtype=x.dtype) / variance
    (count,), nothing = totals(start.astype(x.dtype)), jnp.zeros_like(x)
    first = _Chain(matrix, pull, nothing > 0, nothing, nothing[0], -count.astype(jnp.int32))
    last = repeat_while(lambda chain: chain.steps < _STEPS, step, first)
    return last.error / last.weight


def _diagonal(matrix: Array) -> Array:
    """As a slice, which needs no kernel of its own."""
    return matrix.ravel()[:: len(matrix) + 1]


def _swept(matrix: Array, vector: Array, is_chosen: Array, chosen: Array) -> tuple[Array, Array]:
    """The symmetric sweep operator on one entry, which undoes itself."""
    row = lax.dynamic_index_in_dim(matrix, chosen, keepdims=False)
    inverse = reciprocal(row[chosen])
    edge = jnp.where(is_chosen, -inverse, row * jnp.abs(inverse))
    inner = matrix - row[:, None] * (row * inverse)[None]
    matrix = jnp.where(
        is_chosen[:, None], edge[None], jnp.where(is_chosen[None], edge[:, None], inner)
    )
    own = vector[chosen]
    return matrix, jnp.where(is_chosen, own * jnp.abs(inverse), vector - row * inverse * own)
