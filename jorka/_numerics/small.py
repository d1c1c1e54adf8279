"""Many small positive definite matrices at once, along a first axis.

Elimination vectorises over the batch, where LAPACK takes it one by one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.control import scan


def inverses(matrices: Array) -> Array:
    """By the symmetric sweep operator, which on a unit diagonal is an update of rank one."""
    size = matrices.shape[-1]
    identity = jnp.eye(size, dtype=matrices.dtype)
    scale = lax.rsqrt(jnp.diagonal(matrices, axis1=1, axis2=2))
    scales = scale[:, :, None] * scale[:, None, :]

    def pivot_row(table: Array, place: Array) -> Array:
        row = table[place]
        return (row - identity[place][:, None]) * lax.rsqrt(jnp.abs(row[place]))[None]

    def sweep(carry: tuple[Array, Array], following: Array) -> tuple[tuple[Array, Array], None]:
        # With the row in the carry, XLA updates the table in place, six times faster.
        table = carry[0] - carry[1][:, None] * carry[1][None]
        return (table, pivot_row(table, following)), None

    table, places = jnp.moveaxis(matrices * scales, 0, -1), jnp.arange(size, dtype=jnp.int32)
    (table, _), _ = scan(sweep, (table, pivot_row(table, places[0])), jnp.roll(places, -1))
    return (2 * identity[None] - jnp.moveaxis(table, -1, 0)) * scales


def cholesky_factors(matrices: Array) -> Array:
    """The lower ones. A pivot that rounding has made negative is taken as rounding-sized."""
    places = jnp.arange(matrices.shape[-1], dtype=jnp.int32)
    whole = jnp.moveaxis(matrices, 0, -1)

    def eliminate(table: Array, place: Array) -> tuple[Array, Array]:
        pivot = jnp.maximum(table[place, place], jnp.finfo(table.dtype).eps * whole[place, place])
        column = jnp.where((places > place)[:, None], table[place], 0)
        column = jnp.where((places == place)[:, None], pivot[None], column) * lax.rsqrt(pivot)[None]
        return table - column[:, None] * column[None], column

    return scan(eliminate, whole, places)[1].T


def packed(matrices: Array, *, twice: bool = False) -> Array:
    """The upper triangles. With ``twice`` off the diagonal, a dot product of two is a trace."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    weights = jnp.asarray(1 + twice * (rows != columns), matrices.dtype)
    return matrices[:, rows, columns] * weights[None]


def unpacked(triangles: Array, size: int) -> Array:
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(triangles.shape[1])
    return triangles[:, np.maximum(places, places.T)]
