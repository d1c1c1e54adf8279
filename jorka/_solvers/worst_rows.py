"""The most violated rows and their weights ``G^-1 r``, found at once or one row after another."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._numerics.arithmetic import dot
from jorka._numerics.lapack import solve_definite
from jorka._numerics.selection import as_ranks
from jorka._solvers.row_action import inner

# Keeps repeated rows from making the Gram matrix singular, and opposed rows from flinging x away.
RIDGE = 1e-3
Normals = Callable[[Array], tuple[Array, Array]]


class Block(NamedTuple):
    """The violated rows come first, and the others are zero."""

    normals: Array
    distances: Array
    weights: Array
    violated: Array


def gram(normals: Array) -> Array:
    return dot(normals, normals.T) + RIDGE * np.eye(len(normals), dtype=normals.dtype)


def at_once(normals_of: Normals, sizes: Array, size: int) -> Block:
    """With fixed shapes, as accelerators and derivatives need."""
    normals, distances = normals_of(lax.top_k(sizes, size)[1])
    violated = (distances != 0).sum(dtype=distances.dtype)
    return Block(normals, distances, solve_definite(gram(normals), distances), violated)


def row_by_row(
    normals_of: Normals, sizes: Array, size: int, along: Callable[[Block], Array]
) -> Array:
    """``along`` the same block, at the cost of the rows that are violated; zero if none is."""
    ranks = as_ranks(sizes)
    _, _, worst = _search(ranks, jnp.iinfo(ranks.dtype).max)
    nothing = jnp.zeros_like(normals_of(jnp.int32(0))[0])

    def add_row(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        i, worst, ranks, normals, distances, inverse = carry
        row, ties, next_worst = _search(ranks, worst)
        normal, distance = normals_of(row)
        # The inverse of Cholesky's factor gains one row.
        overlap = dot(inverse, dot(normals, normal))
        pivot = jnp.maximum(inner(normal, normal) + RIDGE - inner(overlap, overlap), RIDGE)
        new = (lax.iota(i.dtype, size) == i).astype(pivot.dtype) - dot(overlap, inverse)
        return (
            i + 1,
            jnp.where(ties > 1, worst, next_worst),
            _put(ranks, jnp.zeros_like(worst), row),
            _put(normals, normal, i),
            _put(distances, distance, i),
            _put(inverse, new / jnp.sqrt(pivot), i),
        )

    def move() -> Array:
        shapes = (size, len(nothing)), (size,), (size, size)
        start = jnp.int32(0), worst, ranks, *(jnp.zeros(shape, sizes.dtype) for shape in shapes)
        violated, _, _, normals, distances, inverse = lax.while_loop(
            lambda carry: (carry[0] < size) & (carry[1] > 0), add_row, start
        )
        weights = dot(dot(inverse, distances), inverse)
        return along(Block(normals, distances, weights, violated.astype(sizes.dtype)))

    return lax.cond(worst > 0, move, lambda: nothing)


def _search(ranks: Array, rank: Array | int) -> tuple[Array, Array, Array]:
    """The first place of ``rank``, how many places have it, and the highest rank below it."""
    places, is_it = lax.iota(np.int32, len(ranks)), ranks == rank
    return lax.reduce(
        (
            jnp.where(is_it, places, len(ranks)),
            is_it.astype(np.int32),
            jnp.where(ranks < rank, ranks, 0),
        ),
        (np.int32(len(ranks)), np.int32(0), np.zeros((), ranks.dtype)),
        lambda a, b: (lax.min(a[0], b[0]), a[1] + b[1], lax.max(a[2], b[2])),
        (0,),
    )


def _put(array: Array, value: Array, place: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, place, 0, allow_negative_indices=False)
