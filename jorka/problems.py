"""Random signals and matrices of the kinds in the paper's experiments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._numerics.arithmetic import as_inexact, dot, unit
from jorka._sampling import Dither, uniform_dither

__all__ = [
    "dct_rows",
    "dense_signal",
    "gaussian_matrix",
    "impulses",
    "low_rank_matrix",
    "range_dither",
    "sparse_signal",
]


def gaussian_matrix(key: Array, n: int, d: int) -> Array:
    """An ``(n, d)`` matrix of standard normal entries."""
    return jax.random.normal(checks.prng_key(key), (checks.count("n", n), checks.count("d", d)))


def dct_rows(key: Array, n: int, d: int) -> Array:
    """``n`` DCT-II rows, drawn with replacement and scaled to be isotropic.

    Each is a row of the orthonormal transform times ``sqrt(d)``, so its entries have mean square
    1 as a standard normal row's do. For long signals see ``operators.subsampled_dct``.
    """
    if checks.count("d", d) > 2**15:
        raise ValueError(f"d must be at most {2**15}, got {d}; use operators.subsampled_dct.")
    chosen = jax.random.randint(checks.prng_key(key), (checks.count("n", n), 1), 0, d, jnp.int32)
    # Reducing the phase in integers keeps the cosine accurate.
    phases = chosen * (2 * jnp.arange(d, dtype=jnp.int32)[None] + 1) % (4 * d)
    return jnp.where(chosen == 0, 1, 2**0.5) * jnp.cos(phases.astype(float) * (jnp.pi / (2 * d)))


def dense_signal(key: Array, d: int) -> Array:
    """``d`` standard normal entries."""
    return jax.random.normal(checks.prng_key(key), (checks.count("d", d),))


def sparse_signal(key: Array, d: int, sparsity: int) -> Array:
    """``sparsity`` standard normal entries at random places among ``d``.

    >>> int((sparse_signal(jax.random.key(0), 100, 10) != 0).sum())
    10
    """
    value_key, place_key = jax.random.split(checks.prng_key(key))
    values = dense_signal(value_key, d)
    kept = jax.random.permutation(place_key, d) < checks.sparsity_level(sparsity, d)
    return jnp.where(kept, values, 0)


def low_rank_matrix(key: Array, shape: tuple[int, int], rank: int) -> Array:
    """A product of standard normal factors, scaled to unit Frobenius norm."""
    rows, columns = checks.matrix_shape(shape)
    factors = gaussian_matrix(key, rows + columns, checks.matrix_rank(rank, shape))
    return unit(dot(factors[:rows], factors[rows:].T))


def impulses(key: Array, n: int, probability: Any, std: Any) -> Array:
    """Noise that is zero except, with ``probability``, for a normal draw of size ``std``."""
    hit_key, size_key = jax.random.split(checks.prng_key(key))
    sizes = checks.non_negative("std", std) * dense_signal(size_key, checks.count("n", n))
    hit = jax.random.bernoulli(hit_key, checks.probability("probability", probability), (n,))
    return jnp.where(hit, sizes, 0)


def range_dither(y: Any) -> Dither:
    """The paper's dither: uniform over the dynamic range of the measurements ``y``."""
    return uniform_dither(jnp.abs(checks.finite("y", as_inexact(as_array("y", y)))).max())
