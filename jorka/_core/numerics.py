"""Arithmetic that holds at the ends of float32's range and on accelerators."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def dot(a: Array, b: Array) -> Array:
    """A product at full precision: the default is bfloat16 on TPU and TF32 on GPU."""
    return jnp.matmul(a, b, precision="highest")


@jax.custom_jvp
def reciprocal(value: Array) -> Array:
    """``1 / value``, and 0 where ``value`` is 0, with finite gradients."""
    zero = value == 0
    return jnp.where(zero, 0, 1 / jnp.where(zero, 1, value))


@reciprocal.defjvp
def _reciprocal_jvp(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(*values)
    # JAX's own rule squares the inverse, which overflows.
    return inverse, -(tangents[0] * inverse) * inverse


def root(value: Array) -> Array:
    """A square root whose gradient at 0 is 0."""
    zero = value == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def totals(*terms: Array) -> tuple[Array, ...]:
    """The sum of each of several vectors of one length.

    XLA's CPU backend makes three kernels of every sum. One product with ones does them all,
    which halves both the compile time and the run time of the small loops here.
    """
    stacked = jnp.stack(terms if len(terms) > 1 else terms * 2)
    return tuple(dot(stacked, jnp.ones(stacked.shape[1], stacked.dtype)))[: len(terms)]


# Outside jit, lax.reduce would compile at every call.
_compiled_once = functools.partial(jax.jit, inline=True)


@jax.custom_jvp
@_compiled_once
def peaks(*values: Array) -> tuple[Array, ...]:
    """The maximum of each of several vectors of one length.

    One kernel for all. Unlike ``max`` on CPU it never drops a NaN: the result is NaN or infinite.
    """
    if jax.device_count() > 1:
        # Over a sharded axis the kernel below would gather, where this takes one all-reduce.
        stacked = jnp.stack(values)
        return tuple(jnp.where(jnp.isnan(stacked), jnp.inf, stacked).max(1))
    if len(values) == 1:
        # XLA turns a reduction with one distinct operand back into the ordinary kind.
        return (jnp.maximum(*peaks(values[0], jnp.minimum(values[0], 0))),)
    lowest = tuple(np.array(-np.inf, value.dtype) for value in values)
    return tuple(lax.reduce(values, lowest, _pairwise(lax.max), (0,)))


@peaks.defjvp
def _peaks_jvp(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    slopes = (tangent[value.argmax()] for value, tangent in zip(values, tangents, strict=True))
    return peaks(*values), tuple(slopes)


def _pairwise(combine: Callable[[Array, Array], Array]) -> Callable[[Any, Any], Any]:
    return lambda first, second: tuple(map(combine, first, second))


@_compiled_once
def norm(value: Array) -> Array:
    """The Euclidean norm of all entries, without squaring what could over- or underflow."""
    size = jnp.abs(value).ravel()
    (peak,) = peaks(lax.stop_gradient(size))
    peak = jnp.where(peak > 0, peak, 1)
    return peak * root(totals(jnp.square(size / peak))[0])


def norms(matrix: Array, axis: int) -> Array:
    """As :func:`norm`, along one axis."""
    size = jnp.abs(matrix)
    peak = lax.stop_gradient(size.max(axis, keepdims=True))
    peak = jnp.where(peak > 0, peak, 1)
    return peak.squeeze(axis) * root(jnp.square(size / peak).sum(axis))


@_compiled_once
def row_squares(matrix: Array) -> Array:
    """The squared norm of each row."""
    if matrix.size > 2**16:
        return jnp.einsum("ij,ij->i", matrix.conj(), matrix, precision="highest").real
    # On CPU the form above wakes a thread pool, which takes longer than a small matrix does.
    return row_sums((matrix.conj() * matrix).real)


@jax.custom_jvp
@_compiled_once
def row_sums(matrix: Array) -> Array:
    """As ``matrix.sum(1)``, in one kernel with whatever computes the entries, gathers included."""
    lanes = 4 if matrix.shape[1] % 4 != 2 else 2
    padded = jnp.pad(matrix, ((0, 0), (0, -matrix.shape[1] % lanes)))
    parts, zero = tuple(padded[:, lane::lanes] for lane in range(lanes)), np.zeros((), matrix.dtype)
    return functools.reduce(jnp.add, lax.reduce(parts, (zero,) * lanes, _pairwise(lax.add), (1,)))


@row_sums.defjvp
def _row_sums_jvp(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return row_sums(*values), tangents[0].sum(1)


def unit(value: Array) -> Array:
    """``value`` scaled to norm 1; zero stays zero."""
    return value * reciprocal(norm(value)).astype(value.dtype)


def real_dtype(*dtypes: Any) -> np.dtype:
    """The float type to compute in: the widest given, at least float32."""
    widths = [jnp.finfo(t).bits for t in dtypes if jnp.issubdtype(t, jnp.inexact)]
    wide = max(widths, default=64) == 64
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def like(dtype: Any, precision: Any) -> np.dtype:
    """The real or complex type, as ``dtype`` is, with the width of ``precision``."""
    real = real_dtype(precision)
    return np.result_type(real, np.complex64) if is_complex(dtype) else real


def is_complex(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))


def as_inexact(value: Array) -> Array:
    return value.astype(like(value.dtype, value.dtype))


def split_parts(value: Array) -> Array:
    """Real parts, then imaginary parts, along the last axis."""
    return jnp.concatenate([value.real, value.imag], axis=-1)


def join_parts(value: Array) -> Array:
    """The inverse of :func:`split_parts`."""
    return lax.complex(*jnp.split(value, 2, axis=-1))
