"""How far a sweep went, and how much to damp the next."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorka._numerics.arithmetic import reciprocal, totals
from jorka._recovery.beliefs import Gaussian, resolution

# The sweeps that go undamped; and the least damping, as a smaller step would pass for settling.
_PATIENCE, _LEAST_DAMPING = 4, 0.15


class Progress(NamedTuple):
    estimate: Gaussian
    move: Array
    noise: Array
    # The estimate's variance and squared mean, on average.
    typical_variance: Array
    typical_square: Array
    steps: Array
    damping: Array
    # What the last sweep changed, relative to the tolerance; NaN if it failed.
    change: Array

    @classmethod
    def start(cls, mean: Array, variance: Array) -> "Progress":
        nothing, one = jnp.zeros_like(mean), jnp.ones((), mean.dtype)
        estimate = Gaussian(mean, variance + nothing)
        return cls(
            estimate, nothing, 0 * one, variance * one, 0 * one, jnp.int32(0), one, jnp.inf * one
        )

    @property
    def settled(self) -> Array:
        return self.change <= 1

    def advanced(
        self,
        estimate: Gaussian,
        cavity: Array,
        noise: Array,
        row_variance: Array,
        creep: float,
        tol: Any,
    ) -> "Progress":
        """After a sweep that gave ``estimate`` from cavities of the given variance.

        It has settled if it moved the mean by under ``tol`` of its error bar, and the error bars
        and the noise level by a like share of themselves.
        """
        move, square = estimate.mean - self.estimate.mean, estimate.mean**2
        # Below this a value of order 1 only jitters in its last digits.
        jitter = 16 * resolution(move.dtype) / tol**2
        # Entries may be in different units. One that its prior pins is judged like the others.
        own = estimate.variance + jitter * (square + self.typical_square) / 2
        weights = 1 / (own + jnp.minimum(cavity, self.typical_variance))
        moved, earlier, overlap, widened, count, variance, energy = totals(
            move**2 * weights,
            self.move**2 * weights,
            move * self.move * weights,
            jnp.square((estimate.variance - self.estimate.variance) * weights),
            own * weights,
            estimate.variance,
            square,
        )
        drift = 3 * jnp.abs(noise - self.noise) / (noise + 2 * (row_variance + jitter))
        changes = jnp.sqrt(moved / count), jnp.sqrt(widened / count) * creep, drift
        change = functools.reduce(jnp.maximum, changes) / (tol * self.damping)
        alignment = overlap * reciprocal(jnp.sqrt(moved) * jnp.sqrt(earlier))
        typical = variance / len(move), energy / len(move)
        damping = self._next_damping(change, alignment)
        return Progress(estimate, move, noise, *typical, self.steps + 1, damping, change)

    def _next_damping(self, change: Array, alignment: Array) -> Array:
        """Damp a mean that swings or strays, and let one that creeps go faster."""
        swings = (alignment < -0.3) & (change > 0.7 * self.change)
        strays = (alignment < 0.7) & (change > self.change)
        # Early sweeps are meant to be large.
        factor = jnp.where((swings | strays) & (self.steps >= _PATIENCE), 0.8, 1)
        factor = jnp.where(alignment > 0.9, 1.1, factor)
        return jnp.clip(factor * self.damping, _LEAST_DAMPING, 1)
