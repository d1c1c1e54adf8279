"""Thresholded steps that aim inside the polyhedron, by a margin that is fitted to the bits.

A point on a wall agrees with its bit, but the signal seldom lies there. So the steps minimise::

    sum(max(1 + violation / margin, 0) ** 2)

over ``x`` and the margin together; a violation is negative where the bit holds. If some ``x``
agrees with all bits, the margin falls until it is found. Otherwise it stays near twice the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorka._jax.control import run_if
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import norm, peaks, reciprocal, root, totals, unit
from jorka._solvers.protocol import SplitSolver, State
from jorka._systems.system import System, map_signal, on_sphere, present_bits, row_count
from jorka.operators._squares import squares_of

# The best margin for the bits in hand is too narrow for new ones, since x was fitted to them.
_WIDENING = 1.3
# Thresholding sees a whole step, of which this share is taken. All of it would swing.
_DAMPING = 0.5
# So few violated rows point to a wrong support, and not to noise. Entries are then not shrunk, and
# now and then a step is longer, so that another entry can come in.
_FEW, _BOLDNESS = 7, 4
# A move of this share of the margin changes nothing that the bits can show.
_AT_REST = 1e-3


class _Memory(NamedTuple):
    # Steps and thresholds act on ``scales * x``.
    scales: Array
    margin: Array
    is_moving: Array


class MarginDescent(SplitSolver):
    """Projected gradient descent on that sum. Once it has come to rest, a step costs nothing."""

    projection: Callable[[Array], Array]

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        state = super().init(system, key, x0)
        x = on_sphere(system, map_signal(system, self.projection, state.iterate))
        memory = _Memory(self._scales(system), jnp.zeros((), x.dtype), jnp.bool_(True))
        return state.replace(iterate=x, memory=memory)

    def draw(self, state: State, key: Array, count: Array) -> Array:
        """Whether the step may be bold: at the square numbers, so ever more rarely."""
        side = jnp.sqrt(count.astype(float) + 0.5).astype(count.dtype)
        return (side * side == count) & (side > 3)

    def update(self, state: State, drawn: Array) -> tuple[State, None]:
        last = state.iterate, state.memory
        x, memory = run_if(state.memory.is_moving, lambda: self._moved(state, drawn), last)
        return state.replace(iterate=x, memory=memory), None

    def _moved(self, state: State, is_bold: Array) -> tuple[Array, _Memory]:
        system, (scales, last_margin, _) = state.system, state.memory
        assert system.bits is not None
        x, inverse_norms = scales * state.iterate, reciprocal(system.row_norms)
        signs, thresholds = system.bits.signs.astype(x.dtype), system.bits.thresholds
        counts = present_bits(system) & (inverse_norms > 0)[None]
        gaps = jnp.where(counts, thresholds - system.A.matvec(state.iterate)[None], 0)
        violations = signs * gaps * inverse_norms[None]
        margin = _fitted_margin(violations.ravel(), last_margin)

        pulls = jnp.where(counts & (margin > 0), 1 + violations * reciprocal(margin), 0)
        descent = system.A.rmatvec((signs * jnp.maximum(pulls, 0)).sum(0) * inverse_norms) / scales
        if system.ditherless is not None:
            descent -= jnp.where(system.ditherless, totals(descent * unit(x))[0], 0) * unit(x)
        rates = system.A.matvec(unit(self._within(system, x, descent)) / scales) * inverse_norms
        active, is_violated = (pulls > 0).sum(0, dtype=x.dtype), (violations > 0).any(0)
        curvature, count, violated = totals(active * rates**2, active, is_violated.astype(x.dtype))
        # A few rows may hardly see the support. Half of the mean curvature limits the step.
        length = margin * reciprocal(jnp.maximum(curvature, count / (2 * row_count(system))))
        few = 1 / (1 + (violated / _FEW) ** 4)
        is_searching = (violated > 0) & (violated < 2 * _FEW)
        length *= jnp.where(is_bold & is_searching, 1 + _BOLDNESS * few, 1)

        goal = map_signal(system, lambda goal: self._shrunk(goal, 1 - few), x + length * descent)
        moved = map_signal(system, self.projection, x + _DAMPING * (goal - x))
        moved = on_sphere(system, moved / scales)
        change = norm(moved - state.iterate) + jnp.abs(margin - last_margin)
        return moved, _Memory(scales, margin, is_searching | (change > _AT_REST * margin))

    def _scales(self, system: System) -> Array:
        """The norms of the columns, once the rows have unit norm; here, one for all."""
        return root(jnp.asarray(row_count(system) / system.A.shape[1], system.A.dtype))

    def _within(self, system: System, x: Array, descent: Array) -> Array:
        """The part of the descent that the projection will keep. It sets the step's length."""
        return map_signal(system, self.projection, descent)

    def _shrunk(self, x: Array, share: Array) -> Array:
        return x

    def _move(self, state: State, x: Array) -> State:
        state = super()._move(state, x)
        return state.replace(memory=state.memory._replace(is_moving=jnp.bool_(True)))


class SparseMarginDescent(MarginDescent):
    def _scales(self, system: System) -> Array:
        """One for each column, so that units do not decide which entries are kept."""
        (largest,) = peaks(system.row_norms)
        weights = jnp.square(largest * reciprocal(system.row_norms))
        sizes = root(squares_of(system.A, reciprocal(largest)).of_columns(weights))
        return jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, 1)

    def _within(self, system: System, x: Array, descent: Array) -> Array:
        on_support = jnp.where(x != 0, descent, 0)
        return run_if(
            ~on_support.any(), lambda: map_signal(system, self.projection, descent), on_support
        )

    def _shrunk(self, x: Array, share: Array) -> Array:
        """An entry that is hardly larger than those dropped is likely noise, as they are."""
        kept = self.projection(x)
        (level,) = peaks(jnp.abs(x - kept))
        return kept * (1 - share * (level * reciprocal(jnp.abs(kept))) ** 3).astype(x.dtype)


def _fitted_margin(violations: Array, last: Array) -> Array:
    """Half of a Newton step on ``1 / margin``. It is zero once no bit is violated."""
    (farthest,) = peaks(jnp.maximum(violations, 0))
    last = jnp.where(last > 0, last, farthest)
    shares = violations * reciprocal(last)
    shares = jnp.where(shares > -1 / _WIDENING, shares, 0)
    inside, square = totals(-shares, shares**2)
    gain = jnp.where(inside > 0, jnp.minimum(_WIDENING * square * reciprocal(inside), 2), 2)
    return jnp.minimum(last * (1 + gain) / 2, 3 * farthest)
