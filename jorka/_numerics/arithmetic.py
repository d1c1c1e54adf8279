"""Arithmetic that holds at the ends of float32's range and on accelerators, in JAX or NumPy."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jorka._jax.backend import JAXLIB, is_cpu
from jorka._jax.host import constant, uses_numpy, with_numpy, xp

# Outside jit, lax.reduce would compile at every call.
_compiled_once = functools.partial(jax.jit, inline=True)
# Up to this length a running sum is about as quick and as exact as a product with ones.
_SHORT = 2**13
# The most multiplications that OpenBLAS keeps to one thread.
_ONE_THREAD = 2**18
# On CPU, JAX 0.12.2 multiplies by a vector 12 times faster with these than with "highest".
_FULL_PRECISION = {"float32": "F32_F32_F32", "float64": "F64_F64_F64"}


def _dot_in_numpy(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """OpenBLAS's threads take milliseconds to wake, and then spin on the cores that XLA needs. So
    a middling product goes in small pieces."""
    work = a.size * b.size // max(len(b), 1) if max(a.ndim, b.ndim) == 2 else 0
    if not _ONE_THREAD < work < 2**9 * _ONE_THREAD:
        return a @ b
    if b.ndim == 1:
        return np.vecdot(np.ascontiguousarray(b.conj()), a)
    step = max(_ONE_THREAD * len(b) // work, 16)
    pieces = (a[..., i : i + step] @ b[i : i + step] for i in range(0, len(b), step))
    return functools.reduce(np.add, pieces)


@with_numpy(_dot_in_numpy)
def dot(a: Array, b: Array) -> Array:
    """A product at full precision: the default is bfloat16 on TPU and TF32 on GPU."""
    named = _FULL_PRECISION if JAXLIB >= (0, 12) and is_cpu() and a.dtype == b.dtype else {}
    return jnp.matmul(a, b, precision=named.get(a.dtype.name, "highest"))


def _reciprocal(value: Array) -> Array:
    """``1 / value``, and 0 where ``value`` is 0, with finite gradients."""
    if uses_numpy() or is_cpu():
        return 1 / xp.where(value == 0, np.inf, value)
    # A GPU keeps the subnormal numbers that a CPU takes for 0, and their reciprocals overflow.
    return 1 / jnp.where(abs(value) < jnp.finfo(jnp.result_type(value, 1.0)).tiny, np.inf, value)


_smooth_reciprocal = jax.custom_jvp(_reciprocal)
reciprocal: Callable[[Any], Array] = with_numpy(_reciprocal)(_smooth_reciprocal)


@_smooth_reciprocal.defjvp
def _reciprocal_jvp(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(*values)
    # JAX's own rule squares the inverse, which overflows.
    return inverse, -(tangents[0] * inverse) * inverse


@with_numpy(np.sqrt)
def root(value: Array) -> Array:
    """A square root whose gradient at 0 is 0."""
    zero = value == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


@with_numpy(lambda *terms: tuple(map(np.add.reduce, terms)))
def totals(*terms: Array) -> tuple[Array, ...]:
    """The sum of each of several vectors of one length.

    XLA's CPU backend makes three kernels of every sum. This makes one of them all if they are
    short, together with whatever computes the terms.
    """
    if len(terms[0]) <= _SHORT and jax.device_count() == 1:
        return _running_sums(*map(jnp.asarray, terms))
    return _products_with_ones(*terms)


@with_numpy(np.add.reduce)
def costly_total(terms: Array) -> Array:
    """A sum of special functions, which :func:`totals` and ``sum`` would not vectorise on CPU."""
    return dot(terms, jnp.ones((len(terms), 2), terms.dtype))[0]


def _products_with_ones(*terms: Array) -> tuple[Array, ...]:
    stacked = jnp.stack(terms if len(terms) > 1 else terms * 2)
    return tuple(dot(stacked, jnp.ones(stacked.shape[1], stacked.dtype)))[: len(terms)]


@jax.custom_jvp
@_compiled_once
def _running_sums(*terms: Array) -> tuple[Array, ...]:
    if len(terms) == 1:
        # XLA turns a reduction with one distinct operand back into the ordinary kind.
        return (jnp.add(*_running_sums(jnp.maximum(terms[0], 0), jnp.minimum(terms[0], 0))),)
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return tuple(lax.reduce(terms, zeros, _pairwise(lax.add), (0,)))


@_running_sums.defjvp
def _running_sums_jvp(terms: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    return _running_sums(*terms), _products_with_ones(*tangents)


def average(values: Array, kept: Array | None = None) -> Array:
    """The mean of a vector, or of the entries that are ``kept``; a scalar stays as it is."""
    if kept is None or np.ndim(values) == 0:
        return values if np.ndim(values) == 0 else totals(values)[0] / len(values)
    total, count = totals(only(kept, values), kept.astype(values.dtype))
    return total / xp.maximum(count, 1)


def only(kept: Array | None, values: Array) -> Array:
    """``values``, with zero for the entries that are not ``kept``. ``None`` keeps all."""
    return values if kept is None else xp.where(kept, values, 0)


def count_kept(kept: Array | None, like: Array) -> Any:
    """How many entries of a vector are kept: its length, or a float of at least 1."""
    return len(like) if kept is None else xp.maximum(totals(kept.astype(like.dtype))[0], 1)


@with_numpy(lambda *values: tuple(map(np.maximum.reduce, values)))
def peaks(*values: Array) -> tuple[Array, ...]:
    """The maximum of each of several vectors of one length.

    One kernel for all. Unlike ``max`` on CPU it never drops a NaN: the result is NaN or infinite.
    """
    return _peaks(*values)


@jax.custom_jvp
@_compiled_once
def _peaks(*values: Array) -> tuple[Array, ...]:
    if jax.device_count() > 1:
        # Over a sharded axis the kernel below would gather, where this takes one all-reduce.
        stacked = jnp.stack(values)
        return tuple(jnp.where(jnp.isnan(stacked), jnp.inf, stacked).max(1))
    if len(values) == 1:
        # XLA turns a reduction with one distinct operand back into the ordinary kind.
        return (jnp.maximum(*peaks(values[0], jnp.minimum(values[0], 0))),)
    lowest = tuple(np.array(-np.inf, value.dtype) for value in values)
    return tuple(lax.reduce(values, lowest, _pairwise(lax.max), (0,)))


@_peaks.defjvp
def _peaks_jvp(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    slopes = (tangent[value.argmax()] for value, tangent in zip(values, tangents, strict=True))
    return peaks(*values), tuple(slopes)


def _pairwise(combine: Callable[[Array, Array], Array]) -> Callable[[Any, Any], Any]:
    return lambda first, second: tuple(map(combine, first, second))


def norm(value: Array) -> Array:
    """The Euclidean norm of all entries, without squaring what could over- or underflow."""
    if uses_numpy() and 1e-15 < (length := np.sqrt(np.vdot(value, value).real)) < 1e15:
        return cast(Array, length)
    return _norm(as_inexact(xp.abs(value)).ravel())


def _norm_of_sizes(sizes: Array) -> Array:
    # Blue's method: one pass at three scales. The clips keep XLA from squaring first.
    far = _far_scale(sizes.dtype)
    raised, lowered = xp.minimum(sizes * far, far), xp.maximum(sizes / far, 0)
    small, usual, large = totals(raised**2, sizes**2, lowered**2)
    scale = scale_for_squaring(usual)
    return xp.sqrt(xp.where(scale > 1, small, xp.where(scale < 1, large, usual))) / scale


_smooth_norm = jax.custom_jvp(_compiled_once(_norm_of_sizes))
_norm = with_numpy(_norm_of_sizes)(_smooth_norm)


@_smooth_norm.defjvp
def _norm_jvp(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    length = _smooth_norm(*values)
    return length, dot(values[0] * reciprocal(length), tangents[0])


def scale_for_squaring(squares: Array) -> Array:
    """1 for a sum of squares that is exact; else what brings its terms into the float's range."""
    limits, far = np.finfo(squares.dtype), _far_scale(squares.dtype)
    scale = xp.where(squares < limits.max, xp.ones_like(squares), 1 / far)
    return xp.where(squares < limits.tiny / limits.eps, far, scale)


def _far_scale(dtype: DTypeLike) -> float:
    return 2.0 ** (np.finfo(dtype).maxexp * 5 // 9)


def norms(matrix: Array, axis: int) -> Array:
    """As :func:`norm`, along one axis."""
    size = xp.abs(matrix)
    peak = constant(size.max(axis, keepdims=True))
    peak = xp.where(peak > 0, peak, 1)
    return peak.squeeze(axis) * root(xp.square(size / peak).sum(axis))


@with_numpy(lambda matrix: np.vecdot(matrix, matrix).real)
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
    return jax.dtypes.canonicalize_dtype(np.float64 if _is_wide(dtypes) else np.float32)


@functools.cache
def _is_wide(dtypes: tuple[Any, ...]) -> bool:
    widths = [jnp.finfo(t).bits for t in dtypes if jnp.issubdtype(t, jnp.inexact)]
    return max(widths, default=64) == 64


def like(dtype: DTypeLike, precision: DTypeLike) -> np.dtype:
    """The real or complex type, as ``dtype`` is, with the width of ``precision``."""
    real = real_dtype(precision)
    return np.result_type(real, np.complex64) if is_complex(dtype) else real


def is_complex(dtype: DTypeLike) -> bool:
    return bool(np.dtype(dtype).kind == "c")


def as_inexact(value: Array) -> Array:
    return value.astype(like(value.dtype, value.dtype))


def split_parts(value: Array) -> Array:
    """Real parts, then imaginary parts, along the last axis."""
    return xp.concatenate([value.real, value.imag], axis=-1)


def join_parts(value: Array) -> Array:
    """The inverse of :func:`split_parts`."""
    return as_complex(*xp.split(value, 2, axis=-1))


def _complex_in_numpy(real: Array, imaginary: Array) -> Any:
    # Multiplying an infinity by 1j would give NaN.
    joined = np.array(real, np.result_type(real, np.complex64))
    joined.imag = imaginary
    return joined[()]


as_complex = with_numpy(_complex_in_numpy)(lax.complex)
