"""Searching for other supports that explain the data as well as the estimate's.

Among columns that are alike, expectation propagation settles on one support and cannot see the
rest. This is the tempered Gibbs sampler of Zanella and Roberts, which changes an entry at every
step and so crosses between them, on the normal stand-in for the likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import repeat_while
from jorka._jax.keys import own_key
from jorka._numerics.arithmetic import reciprocal

_STEPS = 600


class _Chain(NamedTuple):
    # The precision matrix and the pull, swept on the active entries. There they hold minus the
    # covariance and the mean; elsewhere, what is left for an entry to explain.
    matrix: Array
    vector: Array
    active: Array
    # The entries of the start that are still to be swept in.
    pending: Array
    # The weighted mean of the squared error so far, and the log of its total weight.
    error: Array
    log_weight: Array
    steps: Array


def squared_error(
    x: Array,
    start: Array,
    precision: Array,
    pull: Array,
    variance: Array,
    share: Array,
    nonnegative: bool,
) -> Array:
    """The expected square of each entry's distance from ``x``, under one spike and one slab."""
    prior_odds = jnp.log(share) - jnp.log1p(-share) - jnp.log(variance) / 2
    indices = jnp.arange(len(x))

    def step(chain: _Chain) -> _Chain:
        pivots, active = jnp.abs(jnp.diag(chain.matrix)), chain.active
        odds = chain.vector**2 / (2 * pivots) + jnp.where(active, 0.5, -0.5) * jnp.log(pivots)
        odds = jnp.where(nonnegative & (chain.vector < 0), -10, odds + prior_odds)
        # An entry is chosen by the inverse of the chance of its present state.
        rates = -jax.nn.log_sigmoid(jnp.where(active, odds, -odds))
        # Weighing that by the chance of being active spends no steps on hopeless zeros.
        rates += jnp.log(jax.nn.sigmoid(odds) + 5 / len(x))
        noise = jax.random.gumbel(jax.random.fold_in(own_key(), chain.steps), x.shape, x.dtype)
        is_sampling = ~chain.pending.any()
        chosen = jnp.where(is_sampling, (rates + noise).argmax(), chain.pending.argmax())

        log_weight = -jax.nn.logsumexp(rates)
        total = jnp.logaddexp(chain.log_weight, log_weight)
        error = jnp.where(active, jnp.square(chain.vector - x) + pivots, x**2)
        error = chain.error + jnp.exp(log_weight - total) * (error - chain.error)
        is_chosen = indices == chosen
        return _Chain(
            *_swept(chain.matrix, chain.vector, is_chosen, chosen),
            active ^ is_chosen,
            chain.pending & ~is_chosen,
            jnp.where(is_sampling, error, chain.error),
            jnp.where(is_sampling, total, chain.log_weight),
            chain.steps + is_sampling.astype(jnp.int32),
        )

    matrix = precision + jnp.eye(len(x), dtype=x.dtype) / variance
    none, nothing = jnp.zeros(len(x), bool), jnp.full((), -jnp.inf, x.dtype)
    first = _Chain(matrix, pull, none, start, jnp.zeros_like(x), nothing, jnp.int32(0))
    return repeat_while(lambda chain: chain.steps < _STEPS, step, first).error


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
