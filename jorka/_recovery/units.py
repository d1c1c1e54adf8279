"""The problem in units in which rows of ``A`` and measurements are of order 1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.pytree import PyTree
from jorka._numerics.arithmetic import norm, reciprocal, totals
from jorka._systems.system import System, bound_scale
from jorka.operators import Operator

# Stands in for infinity, so that differences of bounds stay numbers.
_OPEN = 1e8


class Units(PyTree):
    """The sizes of a row of ``A`` and of a measurement, in root mean square."""

    row: Array
    measurement: Array

    @property
    def signal(self) -> Array:
        return self.measurement / self.row

    def bounds(self, values: Array) -> Array:
        return clipped(values / self.measurement)


def clipped(bounds: Array) -> Array:
    return jnp.clip(bounds, -_OPEN, _OPEN)


def is_missing(thresholds: Array) -> Array:
    """Which of the ``clipped`` thresholds were infinite."""
    return jnp.abs(thresholds) > _OPEN / 2


def guesses(system: System, unit: Array) -> Array:
    """Each measurement, roughly and in ``unit``: the middle of its interval, or its one bound."""
    system = lax.stop_gradient(system)
    reach = 2 * bound_scale(system)
    lower, upper = (
        jnp.clip(b, -reach, reach) * reciprocal(unit) for b in (system.lower, system.upper)
    )
    has_lower, has_upper = jnp.isfinite(system.lower), jnp.isfinite(system.upper)
    return (jnp.where(has_lower, lower, upper) + jnp.where(has_upper, upper, lower)) / 2


def units_of(system: System, signal_size: Any, noise_size: Any) -> Units:
    """From the bounds or, without dither, from the first of the two sizes that is not 0."""
    n, d = system.A.shape
    row = norm(system.row_norms) / n**0.5
    row = jnp.where(row > 0, row, 1)
    scale = bound_scale(system)
    lower, upper = system.lower, system.upper
    size = scale * jnp.sqrt(totals(guesses(system, scale) ** 2)[0] / n + 1 / n)
    # If zero agrees with every bit, about d bounds lie nearer than the signal may.
    size = jnp.where(((lower > 0) | (upper < 0)).any(), size, d * size)
    for fallback in (signal_size * row, noise_size, row / d**0.5):
        size = jnp.where(size > 0, size, fallback)
    return Units(row, size.astype(row.dtype))


class Rows(PyTree):
    """``gain * A`` without a copy, and the squared norms of its rows."""

    A: Operator
    gain: Array
    squares: Array

    @classmethod
    def of(cls, A: Operator, gain: Any = 1.0, norms: Array | None = None) -> "Rows":
        gain = jnp.asarray(gain, A.dtype)
        return cls(A, gain, jnp.square(gain * (A.row_norms() if norms is None else norms)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def matvec(self, x: Array) -> Array:
        return self.A.matvec(x) * self.gain

    def rmatvec(self, y: Array) -> Array:
        return self.A.rmatvec(y * self.gain)

    def to_dense(self) -> Array:
        return self.A.to_dense() * self.gain
