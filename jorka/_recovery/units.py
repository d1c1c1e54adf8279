"""The problem in units in which rows of ``A`` and measurements are of order 1."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._core.numerics import norm, reciprocal, totals
from jorka._core.pytree import PyTree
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
        return jnp.clip(values / self.measurement, -_OPEN, _OPEN)


def units_of(system: System) -> Units:
    n, d = system.A.shape
    row = norm(system.row_norms) / n**0.5
    row = jnp.where(row > 0, row, 1)
    # A guess at each measurement: the middle of its interval, or the one bound that it has.
    scale = bound_scale(system)
    lower, upper = (jnp.clip(b * reciprocal(scale), -2, 2) for b in (system.lower, system.upper))
    has_lower, has_upper = jnp.isfinite(system.lower), jnp.isfinite(system.upper)
    guess = (jnp.where(has_lower, lower, upper) + jnp.where(has_upper, upper, lower)) / 2
    size = scale * jnp.sqrt(totals(guess**2)[0] / n + 1 / n)
    # If zero agrees with every bit, about d bounds lie nearer than the signal may.
    size = jnp.where(((lower > 0) | (upper < 0)).any(), size, d * size)
    # Without dither the signal is taken to have unit norm.
    return Units(row, jnp.where(size > 0, size, row / d**0.5))


class Normalised(PyTree):
    """``A`` over the size of its rows, without a copy."""

    A: Operator
    gain: Array
    row_squares: Array

    @classmethod
    def of(cls, system: System, units: Units) -> "Normalised":
        return cls(system.A, 1 / units.row, jnp.square(system.row_norms / units.row))

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def matvec(self, x: Array) -> Array:
        return self.A.matvec(x) * self.gain

    def rmatvec(self, y: Array) -> Array:
        return self.A.rmatvec(y * self.gain)
