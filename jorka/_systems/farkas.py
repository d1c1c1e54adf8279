"""Proof that a system has no solution.

By Farkas' lemma there is none if some rows, with positive weights, add up to ``0 . x >= gap`` with
a positive gap. Each column must cancel to within the rounding of its own terms. So the proof holds
in any units, and for a matrix that differs from ``A`` in the last digit at most.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import repeat_while, run_if
from jorka._numerics.arithmetic import norm, peaks, reciprocal
from jorka._numerics.krylov import shortest_solution
from jorka._numerics.rounding import size_of_terms
from jorka._systems.system import System, to_iterate
from jorka.operators import Operator
from jorka.operators._dense import Dense

# In units of its rounding error.
_LEAST_GAP = 64
# A larger matrix is not copied to be centred.
_MOST_CENTRED = 2**24
_ROUNDS, _MOST_STEPS = 40, 1000
# The most that one round may divide a weight by, and the share of the largest at which it ends.
_FALL, _NEGLIGIBLE = 16, 1e-7


class _Weights(NamedTuple):
    """Of the lower and the upper bound of each unit row, as ``(2, n)``."""

    values: Array
    # For each column of the weighted rows: the size of its terms, and their sum in that unit.
    sizes: Array
    sums: Array
    rounds: Array

    @classmethod
    def of(cls, system: System, values: Array, rounds: Array | int = 0) -> "_Weights":
        # Left to shrink together, the weights would underflow, and so seem to cancel.
        values = values * reciprocal(peaks(values.ravel())[0])
        values = jnp.where(values > _NEGLIGIBLE, values, 0)
        inverse_norms = reciprocal(system.row_norms)
        sizes = size_of_terms(system.A.rmatvec, values.sum(0) * inverse_norms)
        return cls(values, sizes, _row_sum(system, values) * reciprocal(sizes), jnp.int32(rounds))

    @property
    def cancel(self) -> Array:
        rounding = jnp.finfo(self.sums.dtype).eps * (1 + self.values.shape[1] ** 0.5) / 2
        return peaks(jnp.abs(self.sums))[0] <= rounding


def is_infeasible(system: System, x: Array) -> Array:
    """Whether such weights are found, starting from the violations at ``x``."""
    system, x = lax.stop_gradient((system, to_iterate(system, x, "x")))
    values, inverse_norms = system.A.matvec(x), reciprocal(system.row_norms)
    bounds = jnp.stack([system.lower, -system.upper])
    takes_part = jnp.isfinite(bounds) & (inverse_norms > 0)[None]
    distances = jnp.where(takes_part, (bounds - _both_ways(values)) * inverse_norms[None], 0)
    (farthest,) = peaks(distances.ravel())
    shares = jnp.maximum(distances * reciprocal(farthest), -1 / _NEGLIGIBLE)
    # Signs are strict. There it is enough that rows cancel, as if each asked for a margin.
    shares = run_if(system.ditherless, lambda: jnp.where(takes_part, shares + 2, 0), shares)
    gaps = run_if(system.ditherless, lambda: jnp.ones_like(shares), shares)
    centred, violated = system.replace(A=_centred(system.A)), jnp.maximum(shares, 0)
    # The rows that hold may be needed too: the more so, the farther the others are from cancelling.
    need = jnp.minimum(peaks(jnp.abs(_Weights.of(centred, violated).sums))[0], 0.25)
    held = jnp.where(takes_part, 1 / (1 + shares**2), 0)
    start = violated + need * held * jnp.square(violated).sum() / (held * jnp.abs(shares)).sum()

    def gap_of(weights: _Weights) -> Array:
        return (weights.values * gaps).sum()

    weights = repeat_while(
        lambda last: ~last.cancel & (gap_of(last) > 0) & (last.rounds < _ROUNDS),
        lambda last: _balanced(centred, gaps, last),
        _Weights.of(centred, start),
    )
    terms = jnp.abs(jnp.where(takes_part, bounds, 0)) + size_of_terms(system.A.matvec, x)[None]
    rounding = jnp.finfo(x.dtype).eps * norm(terms * inverse_norms[None] * weights.values)
    return weights.cancel & (gap_of(weights) * farthest > _LEAST_GAP * rounding)


def _centred(A: Operator) -> Operator:
    """Beside a constant column, the others' origins do not matter, and would hide their digits."""
    if not isinstance(A, Dense) or A.matrix.size > _MOST_CENTRED:
        return A
    first = A.matrix[:1]
    is_constant = ((A.matrix == first) & (first != 0)).all(0, keepdims=True)
    return Dense(A.matrix - jnp.where(is_constant.any() & ~is_constant, first, 0))


def _both_ways(values: Array) -> Array:
    return jnp.stack([values, -values])


def _row_sum(system: System, weights: Array) -> Array:
    return system.A.rmatvec((weights[0] - weights[1]) * reciprocal(system.row_norms))


def _balanced(system: System, gaps: Array, last: _Weights) -> _Weights:
    """The least relative change of the weights that cancels the rows and keeps the gap."""
    weights, scales = last.values, reciprocal(last.sizes)
    along_gap = weights * gaps * reciprocal(norm(weights * gaps))

    def keeping_gap(change: Array) -> Array:
        return change - along_gap * (along_gap * change).sum()

    def sums_of(change: Array) -> Array:
        return scales * _row_sum(system, weights * keeping_gap(change.reshape(2, -1)))

    def adjoint(sums: Array) -> Array:
        values = system.A.matvec(scales * sums) * reciprocal(system.row_norms)
        return keeping_gap(weights * _both_ways(values)).ravel()

    # The sums are only known to their rounding, and fitting that would throw the weights about.
    enough = jnp.maximum(norm(last.sums) / 100, jnp.finfo(weights.dtype).eps)
    most_steps = min(10 * min(system.A.shape) + 20, _MOST_STEPS)
    change = shortest_solution(sums_of, adjoint, last.sums, most_steps, enough).reshape(2, -1)
    return _Weights.of(system, weights * jnp.clip(1 - change, 1 / _FALL, _FALL), last.rounds + 1)
