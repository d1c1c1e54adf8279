"""Random signals and matrices of the kinds in the paper's experiments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._inputs import checks
from jorka._inputs.arrays import as_data, read_mask
from jorka._jax.host import is_traced, to_device
from jorka._jax.keys import normal
from jorka._jax.programs import jit_on_any_mesh, numpy_or_jit
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics.arithmetic import as_inexact, dot, only, unit
from jorka._numerics.selection import leading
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
    """A sensing matrix with standard normal entries.

    Args:
        key: A PRNG key.
        n: The number of measurements.
        d: The number of unknowns.

    Returns:
        An ``(n, d)`` matrix.

    >>> import jax, jorka
    >>> jorka.problems.gaussian_matrix(jax.random.key(0), 100, 10).shape
    (100, 10)
    """
    return _normal(checks.prng_key(key), (checks.count("n", n), checks.count("d", d)))


_normal = jit_on_any_mesh(1)(normal)


def dct_rows(key: Array, n: int, d: int) -> Array:
    """Rows of the DCT-II, drawn with replacement.

    Each is a row of the orthonormal transform times ``sqrt(d)``. So its entries have a mean square
    of 1, like a standard normal row's. For long signals, use ``operators.subsampled_dct``.

    Args:
        key: A PRNG key.
        n: The number of measurements.
        d: The number of unknowns.

    Returns:
        An ``(n, d)`` matrix.

    >>> import jax, jorka
    >>> round(float((jorka.problems.dct_rows(jax.random.key(0), 3, 8) ** 2).mean()), 3)
    1.0
    """
    if checks.count("d", d) > 2**15:
        raise ValueError(f"d must be at most {2**15}, got {d}; use operators.subsampled_dct.")
    return _dct_rows(checks.prng_key(key), checks.count("n", n), int(d))


@jit_on_any_mesh(1, 2)
def _dct_rows(key: Array, n: int, d: int) -> Array:
    chosen = jax.random.randint(key, (n, 1), 0, d, jnp.int32)
    # Reducing the phase in integers keeps the cosine accurate.
    phases = chosen * (2 * jnp.arange(d, dtype=jnp.int32)[None] + 1) % (4 * d)
    return jnp.where(chosen == 0, 1, 2**0.5) * jnp.cos(phases.astype(float) * (jnp.pi / (2 * d)))


def dense_signal(key: Array, d: int) -> Array:
    """A signal with standard normal entries.

    Args:
        key: A PRNG key.
        d: The number of unknowns.

    Returns:
        A vector of length ``d``.

    >>> import jax, jorka
    >>> jorka.problems.dense_signal(jax.random.key(0), 5).shape
    (5,)
    """
    return _normal(checks.prng_key(key), (checks.count("d", d),))


def sparse_signal(key: Array, d: int, sparsity: int) -> Array:
    """A signal with standard normal entries at a few random places.

    Args:
        key: A PRNG key.
        d: The number of unknowns.
        sparsity: The number of non-zero entries. It may be traced. If it is then out of range, the
            signal is NaN, which solvers report.

    Returns:
        A vector of length ``d``.

    >>> import jax, jorka
    >>> int((jorka.problems.sparse_signal(jax.random.key(0), 100, 10) != 0).sum())
    10
    """
    key, d = checks.prng_key(key), checks.count("d", d)
    if is_traced(sparsity):
        return _sparse_signal(key, d, checks.level("sparsity", sparsity, d))
    return _sparse_signal(key, d, checks.sparsity_level(sparsity, d))


@jit_on_any_mesh(1)
def _sparse_signal(key: Array, d: int, sparsity: Any) -> Array:
    value_key, place_key = jax.random.split(key)
    kept = jax.random.permutation(place_key, d).astype(sparsity.dtype) < sparsity
    x = jnp.where(kept, jax.random.normal(value_key, (d,)), 0)
    return jnp.where(jnp.isnan(sparsity), jnp.nan, x)


def low_rank_matrix(key: Array, shape: tuple[int, int], rank: int) -> Array:
    """A random low-rank matrix: the product of two standard normal factors.

    Args:
        key: A PRNG key.
        shape: The matrix's rows and columns.
        rank: Its rank; it may be traced.

    Returns:
        A matrix with a Frobenius norm of 1.

    >>> import jax, jorka, numpy as np
    >>> int(np.linalg.matrix_rank(jorka.problems.low_rank_matrix(jax.random.key(0), (5, 6), 2)))
    2
    """
    rows, columns = checks.matrix_shape(shape)
    if is_traced(rank):
        factors = gaussian_matrix(key, rows + columns, most := min(rows, columns))
        factors = _as_if_narrower(factors, checks.level("rank", rank, most))
    else:
        factors = gaussian_matrix(key, rows + columns, checks.matrix_rank(rank, shape))
    return to_device(_unit_product(factors, rows))


def _as_if_narrower(draws: Array, width: Array) -> Array:
    """What the same key draws for ``width`` columns, followed by zeros."""
    rows, columns = jnp.indices(draws.shape, np.int32)
    return jax.vmap(leading, (None, 0))(
        width, draws.ravel()[rows * width.astype(np.int32) + columns]
    )


@numpy_or_jit(1)
def _unit_product(factors: Array, rows: int) -> Array:
    return unit(dot(factors[:rows], factors[rows:].T))


def impulses(key: Array, n: int, probability: Scalar, std: Scalar) -> Array:
    """Impulsive noise: mostly zero, with a few large normal values.

    Args:
        key: A PRNG key.
        n: The number of measurements.
        probability: The chance of an impulse in each measurement.
        std: The impulses' standard deviation.

    Returns:
        A vector of length ``n``.

    >>> import jax, jorka
    >>> round(float((jorka.problems.impulses(jax.random.key(0), 10_000, 0.1, 5.0) != 0).mean()), 1)
    0.1
    """
    key, n, std = checks.prng_key(key), checks.count("n", n), checks.non_negative("std", std)
    return _impulses(key, n, checks.probability("probability", probability), std)


@jit_on_any_mesh(1)
def _impulses(key: Array, n: int, probability: Array, std: Array) -> Array:
    hit_key, size_key = jax.random.split(key)
    # The barrier keeps XLA from reordering the products, which would round them differently.
    sizes = std * lax.optimization_barrier(jax.random.normal(size_key, (n,)))
    return jnp.where(jax.random.bernoulli(hit_key, probability, (n,)), sizes, 0)


def range_dither(y: ArrayLike, *, where: ArrayLike | None = None) -> Dither:
    """The paper's dither: uniform over the dynamic range of the measurements.

    Args:
        y: The measurements.
        where: ``False`` for each measurement that should not count.

    Returns:
        A function from a key and a shape to thresholds, for :func:`~jorka.sample`.

    >>> import jax, jorka
    >>> round(float(jorka.problems.range_dither([1.0, -3.0])(jax.random.key(0), (1000,)).max()))
    3
    """
    y = as_inexact(as_data("y", y))
    if where is not None:
        if (where := read_mask(where)).shape not in ((), y.shape):
            raise ValueError(f"where must have the shape of y, {y.shape}; got {where.shape}.")
        y = _only(where, y)
    return uniform_dither(abs(checks.finite("y", y)).max())


_only = numpy_or_jit()(only)
