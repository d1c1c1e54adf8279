"""What a prior is told of the problem, and what it hands to the engine."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorka._numerics.arithmetic import is_complex, join_parts, reciprocal, root, split_parts, totals
from jorka._recovery.beliefs import SIGNIFICANT, Factor, Gaussian
from jorka._recovery.units import Rows
from jorka.operators import Operator
from jorka.operators._squares import squares_of


class Setting(NamedTuple):
    """The engine sees ``x / unit``, as real parts and then, if ``parts`` is 2, imaginary ones."""

    A: Rows
    # Each measurement, as far as its own bounds tell.
    guesses: Array
    unit: Array
    parts: int
    method: str
    # Whether every threshold is zero, and whether only a direction is sought.
    ditherless: Any
    direction_only: Any

    @property
    def size(self) -> int:
        return self.A.shape[1]

    @property
    def unknowns(self) -> int:
        return self.size // self.parts

    def full(self, value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, self.A.dtype), (self.size,))

    def standard(self) -> Gaussian:
        return Gaussian(self.full(0), self.full(1))

    def first_belief(self) -> Gaussian:
        """Entries of the guesses' size, about a mean if that explains most of them."""
        ones = self.full(1).at[self.unknowns :].set(0)
        image = self.A.matvec(ones)
        along, square, energy = totals(image * self.guesses, image**2, self.guesses**2)
        explained = along**2 * reciprocal(square) * reciprocal(energy)
        # Among few entries, a mean explains much by chance.
        has_mean = (explained > 0.5) & (self.unknowns > SIGNIFICANT**2)
        mean = jnp.where(has_mean, along * reciprocal(square), 0)
        return Gaussian(
            mean * ones, self.full(jnp.where(has_mean, jnp.maximum(1 - explained, 1e-4), 1))
        )

    def natural_variances(self, columns: Array | None = None) -> Array:
        """The variance at which each entry adds an even share to measurements of order 1."""
        A, (n, d) = self.A, self.A.shape
        if columns is None:
            columns = squares_of(A.A, A.gain, A.squares).of_columns(jnp.ones(n, A.dtype))
        return jnp.where(columns > 0, jnp.minimum(n / d * reciprocal(columns), 1e20), 1)

    def variance_of(self, std: Array) -> Array:
        """Each part's variance, for a root mean squared modulus in the user's units."""
        return jnp.square(std.astype(self.A.dtype) / self.unit) / self.parts

    def entries(self, values: Array, *, for_each_part: bool = False) -> Array:
        """A scalar, or a value for each entry, in the engine's terms.

        A real one is the real part, or ``for_each_part`` holds for the imaginary part too.
        """
        values = jnp.broadcast_to(values.ravel(), (self.unknowns,))
        if self.parts == 2:
            both = for_each_part and not is_complex(values.dtype)
            values = jnp.tile(values, 2) if both else split_parts(values)
        return values.astype(self.A.dtype) / self.unit


class Terms(NamedTuple):
    """A prior as factors on unknowns ``c``, with ``x = shift + basis @ c``."""

    factor: Factor
    start: Gaussian
    basis: Operator | None = None
    shift: Array | None = None
    # A further factor, on the product of this operator with c.
    rows: tuple[Rows, Factor] | None = None
    # The variance to expect of an entry at first, if the start is wider than that.
    typical: Array | None = None


class Lesson(NamedTuple):
    """A finished fit, from which a prior reads what it has learned."""

    # Its factors on the unknowns and, if it has one, on rows.
    factor: Any
    on_rows: Any
    coupling: Any
    cavity: Gaussian
    mean: Array
    unit: Array
    parts: int

    def in_users_units(self, values: Array) -> Array:
        return join_parts(values * self.unit) if self.parts == 2 else values * self.unit

    def std_of(self, variance: Array) -> Array:
        """For each part's ``variance``, the root mean squared modulus."""
        return root(self.parts * variance) * self.unit


def from_user(x: Array, unit: Array, parts: int) -> Array:
    return (split_parts(x.ravel()) if parts == 2 else x.ravel()).astype(unit.dtype) / unit
