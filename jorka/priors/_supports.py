"""Other supports that explain the data as well as the estimate's, which its error bars must cover.

Among columns that are alike, expectation propagation settles on one support and cannot see the
rest. The tempered Gibbs sampler of Zanella and Roberts changes an entry at every step, and so
crosses between them. It cannot leave a support that fits a few measurements by chance, as every
step away spoils the fit. A dense signal then has the greater evidence.

Both tests use the likelihood's Gaussian sites: the matrix that they weigh, and their pull at the
estimate.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._factors import Findings, Rows, Setting
from jorka._factors.moments import added, log_normal, site_share
from jorka._jax import as_python, constant, fixed_noise, jit_on_any_mesh, repeat_while, run_if, xp
from jorka._numerics import average, dot, reciprocal, totals, unit
from jorka._numerics.lapack import right_singular
from jorka.operators import Operator
from jorka.operators._base import DENSE_LIMIT

_STEPS = 600
# The correlation from which one column can stand in for another.
_ALIKE = 0.5
# That from which the error bars fail without a search; and how many columns are tried for it.
_TWINS, _PROBED = 0.6, 8


class Mixture(NamedTuple):
    """Each entry's normal components, along a first axis. The first is a spike."""

    weights: Array
    means: Array
    variances: Array


class _Chain(NamedTuple):
    # The precision matrix and the pull at the estimate, swept on the active entries. There they
    # hold minus the covariance and the mean's change; elsewhere, what is left for an entry to
    # explain. A pull at zero would lose that change to rounding.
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


def with_rivals(findings: Findings, setting: Setting, law: Mixture, side: Array) -> Array:
    """The variances, with what rivals add. The ``law`` may lie on one ``side`` of its spike."""
    stated = findings.signal.variance
    is_rough = setting.method == "matrix_free" or as_python(findings.is_exact) is False
    if is_rough or not can_search(setting.A, setting.unknowns):
        return stated
    findings, A, law, side = constant((findings, setting.A, law, side))
    # One slab with the energy and the tails of all components.
    squares = (xp.square(law.means - law.means[:1]) + law.variances).mean(1)
    energy, tails = (added(law.weights * squares**power) for power in (1, 2))
    share = energy**2 * reciprocal(tails)

    def excess() -> Array:
        matrix, own, slab = A.to_dense(), findings.signal.variance, (tails / energy, share, side)
        rows = findings.measurements
        away = rows.tilted.mean - dot(matrix, findings.signal.mean)
        pull = dot(rows.tilted.score + rows.site_precision() * away, matrix)
        matrix = matrix * xp.sqrt(rows.site_precision())[:, None]
        searched = _of_search(findings, matrix, pull, A.count, slab, law.means[0])
        error = xp.maximum(searched, _of_dense(findings, matrix, pull, law))
        found, expected = totals(error, own)
        # Both have their own scatter, and are believed only where they find far more.
        return xp.where(found > 2 * expected, xp.maximum(error - own, 0), 0)

    return stated + run_if(findings.is_exact & (share < 0.95), excess, xp.zeros_like(stated))


def _of_search(
    findings: Findings, matrix: Array, pull: Array, count: Any, slab: Any, spike: Array
) -> Array:
    """The squared error of each entry over the supports that the sampler visits."""
    x, stated = findings.signal.mean - spike, findings.signal.variance
    precision = dot(matrix.T, matrix)

    def searched() -> Array:
        return xp.nan_to_num(_squared_error(x, x**2 > 4 * stated, precision, pull, *slab))

    squares = _diagonal(precision)
    is_alike = precision**2 > _ALIKE**2 * squares[:, None] * squares[None]
    # Each column is like itself.
    has_rivals = totals(is_alike.ravel().astype(x.dtype))[0] > len(x)
    return run_if(has_rivals | (count <= len(x)), searched, xp.zeros_like(x))


def _of_dense(findings: Findings, matrix: Array, pull: Array, law: Mixture) -> Array:
    """That under a normal prior with the estimate's moments, times its chance against ``law``."""
    x, (cavity, tilted) = findings.signal.mean - average(findings.signal.mean), findings.unknowns
    energy = average(x**2 + findings.signal.variance)
    # Each log evidence is a sum of these terms, and of the log likelihood of x.
    sites = xp.maximum(findings.unknowns.site_precision(), 0.01 / energy)
    logs = log_normal(cavity.mean[None] - law.means, cavity.variance[None] + law.variances)
    own = functools.reduce(xp.logaddexp, logs + xp.log(law.weights)[:, None])
    own += site_share(sites, cavity.variance, tilted.score) - log_normal(0 * x, 1 / sites)
    own -= xp.log1p(right_singular(matrix / xp.sqrt(sites)[None])[0] ** 2) / 2
    values, right = right_singular(matrix)
    variances, slope = 1 / (values**2 + 1 / energy), dot(right, pull - x / energy)
    dense = (variances * slope**2 - x**2 / energy + xp.log(variances / energy)) / 2
    error = dot(variances, right**2) + xp.square(dot(variances * slope, right))
    return error / (1 + xp.exp(totals(own - dense)[0]))


def has_twins(A: Operator, x: Array) -> bool:
    """Whether a column of the largest entries of ``x`` is much like another; by products alone."""
    return bool(_likeness(A, np.argsort(-np.abs(x).ravel())[:_PROBED]) > _TWINS)


@jit_on_any_mesh(keep=16)
def _likeness(A: Operator, entries: Any) -> Array:
    places = jnp.arange(A.shape[1], dtype=entries.dtype)

    def column_at(place: Array) -> Array:
        return unit(A.matvec((places == place).astype(A.dtype)))

    def with_nearest(entry: Array) -> Array:
        column = column_at(entry)
        overlaps = jnp.where(places == entry, 0, abs(A.rmatvec(column)))
        return abs(dot(column, column_at(overlaps.argmax())))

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
        change = chain.vector + dot(chain.matrix, jnp.where(active, 0, x))
        vector = change + jnp.where(active, x, 0)
        odds = vector**2 / (2 * pivots) + jnp.where(active, 0.5, -0.5) * jnp.log(pivots)
        odds = jnp.where(side * vector < 0, -10, odds + prior_odds)
        # An entry is chosen by the inverse of the chance of its present state.
        rates = -jax.nn.log_sigmoid(jnp.where(active, odds, -odds))
        # Weighing that by the chance of being active spends no steps on hopeless zeros.
        rates += jnp.log(jax.nn.sigmoid(odds) + 5 / len(x))
        gumbel = -jnp.log(-jnp.log((1 + fixed_noise(x.shape, x.dtype, chain.steps)) / 2))
        chosen = jnp.where(
            chain.steps < 0, (start & ~active).astype(x.dtype), rates + gumbel
        ).argmax()
        weight = jnp.where(chain.steps < 0, 0, 1 / totals(jnp.exp(jnp.minimum(rates, 60)))[0])
        error = jnp.where(active, change**2 + pivots, x**2)
        is_chosen = jnp.arange(len(x)) == chosen
        swept = _swept(chain.matrix, chain.vector, is_chosen, chosen)
        sums = chain.error + weight * error, chain.weight + weight
        return _Chain(*swept, active ^ is_chosen, *sums, chain.steps + 1)

    matrix = precision + jnp.eye(len(x), dtype=x.dtype) / variance
    (count,), nothing = totals(start.astype(x.dtype)), jnp.zeros_like(x)
    pull -= x / variance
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
