"""Factorisations that are safe under ``vmap`` and ``grad`` on CPU.

There a batched LAPACK call waits on XLA's own thread pool, and as many such calls as there are
cores deadlock it. A derivative runs several side by side. These take a batch in turn, and their
derivatives use products only.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jorka._jax.backend import is_cpu
from jorka._jax.control import repeat_while, scan
from jorka._jax.host import uses_numpy, with_numpy, xp
from jorka._numerics.arithmetic import dot, reciprocal

# Each pass reaches singular values some 50 times smaller.
_PASSES = 5
# Up to this size, elimination vectorises across trials, where LAPACK takes them one by one.
_UNROLLED = 8


def _in_turn(function: Callable[..., Any], *arrays: Array) -> Any:
    return (jax.custom_batching.sequential_vmap(function) if is_cpu() else function)(*arrays)


def _cholesky_in_numpy(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


@with_numpy(_cholesky_in_numpy)
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN if there is none. It has no derivative."""
    return _cholesky(matrix) if uses_numpy() else _in_turn(_cholesky, matrix)


def solve_definite(matrix: Array, vector: Array) -> Array:
    """``matrix^-1 vector``, for a matrix that is positive definite well beyond rounding."""
    fixed = lax.stop_gradient(matrix)

    def solve(_: Any, target: Array) -> Array:
        if len(target) > _UNROLLED:
            return _in_turn(lambda m, v: cho_solve((_cholesky(m), True), v), fixed, target)
        table = jnp.column_stack([fixed, target])
        for i in range(len(target)):
            pivot, is_pivot = (table[i] / table[i, i])[None], np.arange(len(target))[:, None] == i
            table = jnp.where(is_pivot, pivot, table - table[:, i, None] * pivot)
        return table[:, -1]

    return lax.custom_linear_solve(lambda x: dot(matrix, x), vector, solve, symmetric=True)


def inverse_factor(matrix: Array) -> Array:
    """The inverse of Cholesky's lower factor.

    The diagonal gets the least margin with which rounding leaves the matrix positive definite.
    """
    return _inverse_factor(matrix) if uses_numpy() else _smooth_inverse_factor(matrix)


@jax.custom_jvp
def _smooth_inverse_factor(matrix: Array) -> Array:
    return _in_turn(_inverse_factor, matrix)


def _inverse_factor(matrix: Array) -> Array:
    identity = xp.eye(len(matrix), dtype=matrix.dtype)

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        return _cholesky(matrix * (1 + last[1] * identity)), 8 * last[1]

    start = xp.full_like(matrix, np.nan), xp.asarray(np.finfo(matrix.dtype).eps)
    factor, _ = repeat_while(lambda last: xp.isnan(last[0][-1, -1]) & (last[1] < 1), attempt, start)
    if uses_numpy():
        return xp.tril(xp.linalg.inv(factor))
    return solve_triangular(factor, identity, lower=True)


@_smooth_inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_factor(*primals)
    whitened = dot(dot(inverse, tangents[0]), inverse.T)
    return inverse, -dot(jnp.tril(whitened) - jnp.diag(jnp.diag(whitened)) / 2, inverse)


def right_singular(matrix: Array) -> tuple[Array, Array]:
    """A value and a right vector for every column. It has no derivative."""

    def factored(matrix: Array) -> tuple[Array, Array]:
        _, values, right = xp.linalg.svd(_triangle(xp.nan_to_num(matrix)))
        return xp.pad(values, (0, len(right) - len(values))), right

    return factored(matrix) if uses_numpy() else _in_turn(factored, matrix)


def orthonormal_columns(matrix: Array) -> Array:
    """The ``Q`` of ``matrix = Q R``. It has no derivative."""
    return _in_turn(lambda matrix: jnp.linalg.qr(matrix)[0], matrix)


def _triangle(matrix: Array) -> Array:
    """The ``R`` of ``matrix = Q R``."""
    if uses_numpy() or jax.device_count() == 1:
        return xp.linalg.qr(matrix, mode="r")
    # LAPACK would gather rows that are spread over devices. Shifted Cholesky QR only sums them.
    identity = jnp.eye(d := matrix.shape[1], dtype=matrix.dtype)

    def one_pass(factors: tuple[Array, Array], _: None) -> tuple[Any, None]:
        (Q, R), limits = factors, jnp.finfo(matrix.dtype)
        gram = dot(Q.T, Q)
        lower = _cholesky(gram + (4 * d * limits.eps * gram.max() + limits.tiny) * identity)
        return (dot(Q, solve_triangular(lower, identity, lower=True).T), dot(lower.T, R)), None

    return scan(one_pass, (matrix, identity), length=_PASSES)[0][1]


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Of a real symmetric matrix whose eigenvalues are distinct."""
    return _in_turn(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrix)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, vectors = eigh(*primals)
    inner = dot(dot(vectors.T, tangents[0]), vectors)
    turn = (inner + inner.T) / 2 * reciprocal(values[None] - values[:, None])
    return (values, vectors), (jnp.diag(inner), dot(vectors, turn))


@jax.custom_jvp
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The reduced one. Its derivative holds for distinct values, and up to the vectors' phases."""
    return _in_turn(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)), matrix)


@svd.defjvp
def _svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (change,), (left, values, right) = tangents, svd(*primals)
    from_left, from_right = dot(left.conj().T, change), dot(change, right.conj().T)
    inner, dtype = dot(from_left, right.conj().T), change.dtype
    apart, together = (
        reciprocal(values[None] + s * values[:, None]).astype(dtype) for s in (-1, 1)
    )
    common, opposed = apart * (inner + inner.conj().T) / 2, together * (inner - inner.conj().T) / 2
    inverse = reciprocal(values).astype(dtype)
    of_left = dot(left, common + opposed) + (from_right - dot(left, inner)) * inverse[None]
    of_right = dot(opposed - common, right) + inverse[:, None] * (from_left - dot(inner, right))
    return (left, values, right), (of_left, jnp.diag(inner).real, of_right)
