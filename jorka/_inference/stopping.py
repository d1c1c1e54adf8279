"""When to stop, when to give up, and how much to damp the next iteration."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._factors import resolution
from jorka._jax import PyTree
from jorka._numerics import count_kept, only, reciprocal, totals

# The iterations that go undamped; and the least damping, as a smaller step would pass for settling.
_PATIENCE, _LEAST_DAMPING = 4, 0.15
# An iteration has run away once it predicts with this many times the squared error of its start.
_RUNAWAY = 30
# The measurements answer an entry's jump two iterations later, so the calm between is no rest. This
# is a jump, in error bars.
_JUMP = 3


class Progress(NamedTuple):
    steps: Array
    # What the last iteration changed, relative to the tolerance; NaN if it failed.
    change: Array
    damping: Array
    move: Array
    # The objective at the start: the mean log squared error with which the measurements are
    # predicted, each from the others.
    first_loss: Array
    # Ditherless signs leave the size free to drift; this takes it back to a mean square of 1.
    gain: Array | None


class StoppingRule(PyTree):
    """Stop once the mean moves by under ``tol`` of its error bar.

    The error bars and the noise level must then move by a like share of themselves.
    """

    tol: Array
    # None if it is known not to be so.
    direction_only: Array | None
    fewest_steps: Array | int
    # The measurements that take part, if some may not.
    kept: Array | None
    # Whether to take half steps and never give up; None if no other iteration would take over.
    is_careful: Array | None = None

    def start(self, mean: Array) -> Progress:
        one, still = jnp.ones_like(self.tol), jnp.zeros_like(mean)
        gain = None if self.direction_only is None else one
        return Progress(jnp.zeros((), np.int32), jnp.inf * one, one, still, 0 * one, gain)

    def is_met(self, progress: Progress) -> Array:
        return jnp.isnan(progress.change) | (progress.change <= 1) & (
            progress.steps >= self.fewest_steps
        )

    def measure(self, last: Any, state: Any, lag: float, used: Array | None = None) -> Progress:
        """From the states before and after an iteration, and the unknowns that are ``used``."""
        before, (cavity, after), progress = last.unknowns.tilted, state.unknowns, last.progress
        sums = totals(only(used, after.variance), only(used, after.mean**2))
        variance, square = (total / count_kept(used, after.mean) for total in sums)
        gain, rescale = None, 1.0
        if progress.gain is not None and self.direction_only is not None:
            gain = jnp.where(self.direction_only, lax.rsqrt(variance + square), 1)
            rescale = progress.gain / gain
        move = after.mean - rescale * before.mean
        # Below this a value of order 1 only jitters in its last digits.
        jitter = 16 * resolution(move.dtype) / self.tol**2
        # Entries may be in different units. One that its prior pins counts like the others.
        own = after.variance + jitter * (after.mean**2 + square) / 2
        weights = only(used, 1 / (own + jnp.minimum(cavity.variance, variance)))
        moved, earlier, overlap, widened, count, jumps = totals(
            move**2 * weights,
            progress.move**2 * weights,
            move * progress.move * weights,
            jnp.square((after.variance - rescale**2 * before.variance) * weights),
            own * weights,
            (progress.move**2 * weights > _JUMP**2).astype(move.dtype),
        )
        old, new = (s.row_factors[0].noise().variance for s in (last, state))
        of_rows = [abs(new - rescale**2 * old), new + 2 * (state.rows[0].tilted.variance + jitter)]
        if self.is_careful is not None:
            total = state.rows[0].cavity.variance + new + jitter
            of_rows.append(jnp.log(total + jnp.square(state.rows[0].tilted.score * total)))
        drift, noise, *loss = totals(*(only(self.kept, v) for v in jnp.broadcast_arrays(*of_rows)))
        change = jnp.maximum(
            jnp.sqrt(jnp.maximum(moved, lag**2 * widened) / count), 3 * drift / noise
        )
        change /= self.tol * progress.damping
        change = jnp.where(jumps > 0, jnp.maximum(change, 2), change)
        alignment = overlap * reciprocal(jnp.sqrt(moved) * jnp.sqrt(earlier))
        damping, first_loss = _damping(progress, change, alignment), progress.first_loss
        if self.is_careful is not None:
            mean_loss = loss[0] / count_kept(self.kept, of_rows[-1])
            mean_loss += 0 if gain is None else 2 * jnp.log(gain)
            first_loss = jnp.where(progress.steps == 0, mean_loss, first_loss)
            has_run_away = ~self.is_careful & (mean_loss > first_loss + math.log(_RUNAWAY))
            change = jnp.where(has_run_away, jnp.nan, change)
            damping = jnp.where(self.is_careful, jnp.minimum(damping, 0.5), damping)
        return Progress(progress.steps + 1, change, damping, move, first_loss, gain)


def _damping(last: Progress, change: Array, alignment: Array) -> Array:
    """Damp a mean that swings or strays, and let one that drifts go faster."""
    swings = (alignment < -0.3) & (change > 0.7 * last.change)
    strays = (alignment < 0.7) & (change > last.change)
    # Early iterations are meant to be large.
    factor = jnp.where((swings | strays) & (last.steps >= _PATIENCE), 0.8, 1)
    factor = jnp.where(alignment > 0.9, 1.1, factor)
    return jnp.clip(factor * last.damping, _LEAST_DAMPING, 1)
