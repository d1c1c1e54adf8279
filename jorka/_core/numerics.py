"""Arithmetic that holds at the ends of float32's range and on accelerators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def dot(a: Array, b: Array) -> Array:
    """A product at full precision: the default is bfloat16 on TPU and TF32 on GPU."""
    return jnp.matmul(a, b, precision="highest")


def reciprocal(value: Array) -> Array:
    """``1 / value``, and 0 where ``value`` is 0, with finite gradients."""
    zero = value == 0
    return jnp.where(zero, 0, 1 / jnp.where(zero, 1, value))


def root(value: Array) -> Array:
    """A square root whose gradient at 0 is 0."""
    zero = value == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def norm(value: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, without squaring anything that could over- or underflow."""
    size = jnp.abs(value)
    peak = lax.stop_gradient(size.max(axis, keepdims=True))
    peak = jnp.where(peak > 0, peak, 1)
    return peak.squeeze(axis) * root(jnp.square(size / peak).sum(axis))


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
