"""Short random summaries of a tall matrix, with nearly the same Gram matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import scan
from jorka._jax.keys import batch_invariant
from jorka.operators import Operator
from jorka.operators._dense import Dense

# With one, two rows that each alone fix a direction could meet and cancel.
_NON_ZEROS = 8
# The rows of a Gaussian sketch that are in memory at once.
_CHUNK = 256


def sketch_of(A: Operator, kind: str, size: int, key: Array) -> Array:
    """``S A`` for a random ``(size, n)`` matrix ``S``, which is never held whole."""
    key = batch_invariant(key)
    if kind == "gaussian":
        return _gaussian(A, size, key)
    return _sparse_sign(A, size, key)


def _gaussian(A: Operator, size: int, key: Array) -> Array:
    n = A.shape[0]

    def sketch_row(key: Array) -> Array:
        return A.rmatvec(jax.random.normal(key, (n,), A.dtype))

    chunk = max(1, min(size, _CHUNK, 2**22 // n))
    return lax.map(sketch_row, jax.random.split(key, size), batch_size=chunk) / size**0.5


def _sparse_sign(A: Operator, size: int, key: Array) -> Array:
    """Each row of ``A`` is added, with random signs, to a few rows of the sketch."""
    n, d = A.shape
    target_key, sign_key = jax.random.split(key)
    targets = jax.random.randint(target_key, (_NON_ZEROS, n), 0, size, jnp.int32)
    signs = jax.random.rademacher(sign_key, (_NON_ZEROS, n), A.dtype) / _NON_ZEROS**0.5
    if isinstance(A, Dense):

        def add(total: Array, layer: tuple[Array, Array]) -> tuple[Array, None]:
            return total.at[layer[0]].add(layer[1][:, None] * A.matrix), None

        return scan(add, jnp.zeros((size, d), A.dtype), (targets, signs))[0]

    def sketch_column(index: Array) -> Array:
        column = A.matvec(jax.nn.one_hot(index, d, dtype=A.dtype))
        return jnp.zeros(size, A.dtype).at[targets].add(signs * column[None])

    return lax.map(sketch_column, jnp.arange(d)).T
