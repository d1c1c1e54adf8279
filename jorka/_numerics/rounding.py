"""The rounding error of a product: how large it may be, and how to do without it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.keys import fixed_noise
from jorka._numerics.arithmetic import norms, reciprocal, row_sums

# An estimate is then under half of the true size in one case out of a hundred.
_PROBES = 8


def size_of_terms(product: Callable[[Array], Array], vector: Array) -> Array:
    """For each entry of ``product(vector)``, about the norm of the terms whose sum it is.

    That sets the entry's rounding error, however much of the sum cancels.
    """
    probes = fixed_noise((_PROBES, len(vector)), vector.dtype) * vector[None]
    return norms(lax.stop_gradient(jax.vmap(product)(probes)), 0) * (3 / _PROBES) ** 0.5


def accurate_dot(matrix: Array, x: Array) -> Array:
    """``matrix @ x`` as if the floats were half as long again, for terms that cancel."""
    matrix, x = lax.stop_gradient((matrix, x[None]))
    # Products of half-length numbers are exact, and so are sums of multiples of one power of two.
    short_matrix, short_x = _shortened(matrix), _shortened(x)
    leading, rest = (
        short_matrix * short_x,
        short_matrix * (x - short_x) + (matrix - short_matrix) * x,
    )
    quantum = _shortened(row_sums(jnp.abs(leading)), 0)[:, None] * (4 * jnp.finfo(x.dtype).eps)
    coarse = jnp.round(leading * reciprocal(quantum)) * quantum
    return row_sums(coarse) + row_sums(leading - coarse + rest)


def _shortened(values: Array, digits: int | None = None) -> Array:
    limits = jnp.finfo(values.dtype)
    return lax.reduce_precision(
        values, limits.nexp, limits.nmant // 2 - 1 if digits is None else digits
    )
