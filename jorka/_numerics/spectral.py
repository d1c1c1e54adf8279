"""Functions of singular values and eigenvalues, with derivatives that hold where values repeat.

JAX differentiates the vectors, which have no derivative at a tie; the rebuilt matrix has one.
``function`` maps the vector of all values to new ones, and is a pytree.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._numerics.arithmetic import dot, norms, reciprocal
from jorka._numerics.lapack import orthonormal_columns, svd

Spectral = Callable[[Array], Array]


@jax.custom_jvp
def map_singular_values(function: Spectral, X: Array) -> Array:
    left, values, right = svd(X)
    return dot(left * function(values)[None].astype(X.dtype), right)


@map_singular_values.defjvp
def _singular_jvp(primals: tuple[Spectral, Array], tangents: Any) -> tuple[Array, Array]:
    (function, X), (d_function, dX) = primals, tangents
    left, values, right = svd(X)
    from_left, from_right = dot(left.conj().T, dX), dot(dX, right.conj().T)
    inner = dot(from_left, right.conj().T)
    mapped, slopes = jax.jvp(_call, (function, values), (d_function, jnp.diag(inner).real))
    differences, sums = (_quotients(function, values, sign).astype(X.dtype) for sign in (-1, 1))
    core = (differences * (inner + inner.conj().T) + sums * (inner - inner.conj().T)) / 2
    core += jnp.diag(slopes.astype(X.dtype))
    # What lies outside the span of the vectors is scaled as the values are.
    gains = jnp.diag(sums)
    outside = dot(left * gains[None], from_left - dot(inner, right))
    outside += dot((from_right - dot(left, inner)) * gains[None], right)
    result = dot(left * mapped[None].astype(X.dtype), right)
    return result, dot(dot(left, core), right) + outside


@jax.custom_jvp
def map_eigenvalues(function: Spectral, X: Array) -> Array:
    """``X`` must be Hermitian."""
    values, vectors = jnp.linalg.eigh(X)
    return dot(vectors * function(values)[None].astype(X.dtype), vectors.conj().T)


@map_eigenvalues.defjvp
def _eigen_jvp(primals: tuple[Spectral, Array], tangents: Any) -> tuple[Array, Array]:
    (function, X), (d_function, dX) = primals, tangents
    values, vectors = jnp.linalg.eigh(X)
    inner = dot(dot(vectors.conj().T, dX), vectors)
    mapped, slopes = jax.jvp(_call, (function, values), (d_function, jnp.diag(inner).real))
    core = _quotients(function, values, -1).astype(X.dtype) * inner
    core += jnp.diag(slopes.astype(X.dtype) - jnp.diag(core))
    result = dot(vectors * mapped[None].astype(X.dtype), vectors.conj().T)
    return result, dot(dot(vectors, core), vectors.conj().T)


def _call(function: Spectral, values: Array) -> Array:
    return function(values)


def _quotients(function: Spectral, values: Array, sign: int) -> Array:
    """``(f_i + sign f_j) / (v_i + sign v_j)``, or its limit where the divisor is only rounding."""

    def paired(vector: Array) -> Array:
        return vector[:, None] + sign * vector[None]

    parting = jnp.arange(len(values), 0, -1, dtype=values.dtype)
    mapped, slopes = jax.jvp(function, (values,), (parting,))
    tied = jnp.abs(paired(values)) <= 100 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return jnp.where(
        tied,
        # Projections do not stretch. A tie across a cut has no derivative, and must not blow up.
        jnp.minimum(paired(slopes) * reciprocal(paired(parting)), 1),
        paired(mapped) * reciprocal(paired(values)),
    )


@jax.custom_jvp
def orthonormal_basis(columns: Array) -> Array:
    """A basis of their span. Its derivative is that of the span, and is 0 for dependent ones."""
    return orthonormal_columns(columns)


@orthonormal_basis.defjvp
def _basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (columns,), (change,) = primals, tangents
    basis, triangle = jnp.linalg.qr(columns)
    left, values, right = jnp.linalg.svd(triangle)
    kept = values > 100 * jnp.finfo(values.dtype).eps * values[0]
    gains = jnp.where(kept, reciprocal(values), 0).astype(columns.dtype)
    outside = change - dot(basis, dot(basis.conj().T, change))
    return basis, dot(outside, dot(right.conj().T * gains[None], left.conj().T))


@jax.custom_jvp
def covariance_root(covariance: Array) -> Array:
    """``L`` with ``L L^H = covariance``; NaN if there is none."""
    # As correlations, so that entries in small units are not lost in the others' rounding.
    sizes = jnp.sqrt(jnp.diag(covariance).real)
    scales = reciprocal(jnp.where(sizes == 0, sizes.max(), sizes)).astype(covariance.dtype)
    correlation = covariance * scales[:, None] * scales[None]
    values, vectors = jnp.linalg.eigh(correlation)
    # The matrix may have been computed in float32, whatever type it has now.
    rounding = 100 * float(np.finfo(np.float32).eps) * jnp.abs(values).max()
    valid = (values[0] >= -rounding) & (
        jnp.abs(correlation - correlation.conj().T).max() <= rounding
    )
    root = sizes[:, None] * jnp.sqrt(jnp.maximum(values, 0))[None]
    return jnp.where(valid, vectors * root.astype(vectors.dtype), jnp.nan)


@covariance_root.defjvp
def _covariance_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Eigenvectors have no derivative at a tie. Any root will do, so this one does not turn."""
    root, (change,) = covariance_root(*primals), tangents
    scales = reciprocal(norms(root, 1)).astype(root.dtype)
    cutoff = float(np.finfo(np.float32).eps) ** 0.5
    inverse = jnp.linalg.pinv(root * scales[:, None], rtol=cutoff) * scales[None]
    half = dot((change + change.conj().T) / 2, inverse.conj().T)
    return root, half - dot(root, dot(inverse, half)) / 2
