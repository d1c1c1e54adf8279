"""How close an estimate is to the signal, and to the bits. Each scores one trial; vmap for more."""

import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_data, data_with_gaps
from jorka._jax.host import to_device, xp
from jorka._jax.programs import numpy_or_jit
from jorka._jax.types import ArrayLike, MatrixLike, Scalar
from jorka._numerics.arithmetic import (
    as_inexact,
    is_complex,
    norm,
    real_dtype,
    reciprocal,
    split_parts,
    unit,
)
from jorka._systems.build import system_of_bits
from jorka._systems.system import System, present_bits, to_iterate

__all__ = [
    "consistency",
    "db",
    "direction_error",
    "hamming",
    "nmse",
    "nmse_db",
    "psnr",
    "symbol_error_rate",
]


def nmse(estimate: ArrayLike, signal: ArrayLike) -> Array:
    """The normalised mean squared error, over all entries.

    Args:
        estimate: The estimate.
        signal: The true signal.

    Returns:
        The scalar ``|estimate - signal|^2 / |signal|^2``.

    >>> import jorka
    >>> float(jorka.metrics.nmse([3.0, 0.0], [2.0, 0.0]))
    0.25
    """
    ratio, is_defined = _nmse(*_read(estimate, signal))
    message = "signal is zero, so the relative error is undefined; use the plain error."
    checks.require(is_defined, message)
    return to_device(ratio)


@numpy_or_jit()
def _nmse(estimate: Array, signal: Array) -> tuple[Array, Array]:
    estimate, signal = _pair(estimate, signal)
    size = norm(signal)
    return xp.square(norm(estimate - signal) / size), size != 0


def db(power_ratio: ArrayLike) -> Array:
    """Convert a ratio of powers to decibels. Average the NMSE of trials before taking this.

    Args:
        power_ratio: A scalar or an array.

    Returns:
        ``10 log10(power_ratio)``.

    >>> import jorka
    >>> round(float(jorka.metrics.db(0.01)))
    -20
    """
    return to_device(_db(as_data("power_ratio", power_ratio)))


@numpy_or_jit()
def _db(power_ratio: Array) -> Array:
    return 10 * xp.log10(as_inexact(power_ratio))


def nmse_db(estimate: ArrayLike, signal: ArrayLike) -> Array:
    """:func:`nmse` in decibels.

    Args:
        estimate: The estimate.
        signal: The true signal.

    Returns:
        A scalar; lower is better.

    >>> import jorka
    >>> round(float(jorka.metrics.nmse_db([1.1], [1.0])))
    -20
    """
    return db(nmse(estimate, signal))


def psnr(estimate: ArrayLike, signal: ArrayLike, peak: Scalar) -> Array:
    """The peak signal-to-noise ratio.

    Args:
        estimate: The estimate.
        signal: The true signal.
        peak: The largest possible value; 255 for 8-bit images.

    Returns:
        A scalar in decibels; higher is better.

    >>> import jorka
    >>> round(float(jorka.metrics.psnr([0.6, 0.4], [0.5, 0.5], 1.0)))
    20
    """
    return to_device(_psnr(*_read(estimate, signal), checks.positive("peak", peak)))


@numpy_or_jit()
def _psnr(estimate: Array, signal: Array, peak: Scalar | None) -> Array:
    estimate, signal = _pair(estimate, signal)
    rms = norm(estimate - signal) / signal.size**0.5
    return 2 * _db(peak / rms)


def direction_error(estimate: ArrayLike, signal: ArrayLike) -> Array:
    """The distance between estimate and signal, once each is scaled to unit norm.

    Args:
        estimate: The estimate.
        signal: The true signal.

    Returns:
        A scalar from 0 to 2.

    >>> import jorka
    >>> float(jorka.metrics.direction_error([5.0, 0.0], [-1.0, 0.0]))
    2.0
    """
    return to_device(_direction_error(*_read(estimate, signal)))


@numpy_or_jit()
def _direction_error(estimate: Array, signal: Array) -> Array:
    estimate, signal = _pair(estimate, signal)
    return norm(unit(estimate) - unit(signal))


def hamming(signs: ArrayLike, other_signs: ArrayLike) -> Array:
    """The share of bits that differ. A bit that is missing on either side is left out.

    Args:
        signs: Bits as ±1, 0/1 or booleans.
        other_signs: The same bits from elsewhere, in any of those forms.

    Returns:
        A scalar from 0 to 1.

    >>> import jorka
    >>> float(jorka.metrics.hamming([1, -1, 1, 1], [True, False, False, True]))
    0.25
    """
    sides = data_with_gaps("signs", signs), data_with_gaps("other_signs", other_signs)
    share, is_defined = _hamming(*sides[0], *sides[1])
    message = "signs or other_signs holds NaN; mark missing bits with np.ma.masked_invalid."
    checks.require(is_defined, message)
    return to_device(share)


@numpy_or_jit()
def _hamming(
    first: Array, lost: Array | None, second: Array, other_lost: Array | None
) -> tuple[Array, Array]:
    first, second = _pair(first, second, ("signs", "other_signs"))
    present = xp.ones(first.shape, bool)
    for gaps in (lost, other_lost):
        present &= True if gaps is None else ~gaps.ravel()
    if is_complex(first.dtype):
        first, second, present = split_parts(first), split_parts(second), xp.tile(present, 2)
    has_nan = (xp.isnan(first) | xp.isnan(second)).any(where=present)
    return _share((first > 0) != (second > 0), present), ~has_nan


def symbol_error_rate(estimate: ArrayLike, symbols: ArrayLike, values: ArrayLike) -> Array:
    """The share of the symbols that are wrong, once each estimate is taken to its nearest value.

    Args:
        estimate: Estimates or decisions, of any shape. One that is not finite is wrong.
        symbols: What was sent.
        values: The alphabet, as for :func:`~jorka.priors.discrete`.

    Returns:
        A scalar from 0 to 1.

    >>> import jorka
    >>> float(jorka.metrics.symbol_error_rate([0.2, 2.9], [1.0, 1.0], [-3.0, -1.0, 1.0, 3.0]))
    0.5
    """
    if (values := as_data("values", values)).ndim != 1 or not values.size:
        raise ValueError(f"values must be a non-empty vector, got shape {values.shape}.")
    given = as_data("estimate", estimate), as_data("symbols", symbols)
    share, is_defined = _symbol_error_rate(*given, values)
    checks.require(is_defined, "symbols must be among values; if they are indices, pass values[i].")
    return to_device(share)


@numpy_or_jit()
def _symbol_error_rate(estimate: Array, symbols: Array, values: Array) -> tuple[Array, Array]:
    estimate, symbols = _pair(estimate, symbols, ("estimate", "symbols"))
    dtype = np.result_type(as_inexact(values).dtype, symbols.dtype)
    values = values.astype(dtype)[None]
    decided, sent = (abs(part.astype(dtype)[:, None] - values) for part in (estimate, symbols))
    is_wrong = (decided.argmin(1) != sent.argmin(1)) | ~xp.isfinite(estimate)
    is_defined = (sent.min(1) <= 0.01 * abs(values).max()).all()
    return is_wrong.mean(dtype=real_dtype()), is_defined


def consistency(
    A: MatrixLike,
    estimate: ArrayLike,
    signs: ArrayLike,
    thresholds: ArrayLike,
    *,
    layout: str | None = None,
) -> Array:
    """The share of the bits that ``estimate`` reproduces. Missing bits are left out.

    Args:
        A: The ``(n, d)`` sensing matrix or operator.
        estimate: The estimate.
        signs: The bits, as for :func:`~jorka.one_bit`.
        thresholds: What they were compared with; anything that broadcasts against ``signs``.
        layout: ``"mn"`` or ``"nm"``. Needed only when ``m == n``.

    Returns:
        A scalar, which is 1 inside the polyhedron.

    >>> import jorka
    >>> float(jorka.metrics.consistency([[1.0]], [0.5], [[1], [1]], [[0.0], [1.0]]))
    0.5
    """
    estimate = as_data("estimate", estimate)
    system = system_of_bits(A, signs, thresholds, layout, not is_complex(estimate.dtype))
    return to_device(_consistency(system, estimate))


@numpy_or_jit(keep=16)
def _consistency(system: System, estimate: Array) -> Array:
    assert system.bits is not None
    values = system.A.matvec(to_iterate(system, estimate, "estimate"))
    agree = (values[None] >= system.bits.thresholds) == (system.bits.signs > 0)
    share = _share(agree, present_bits(system))
    return xp.where(system.valid & xp.isfinite(values).all(), share, 0)


def _share(flags: Array, present: Array) -> Array:
    count, total = (part.sum(dtype=real_dtype()) for part in (flags & present, present))
    return count * reciprocal(total)


def _read(estimate: ArrayLike, signal: ArrayLike) -> tuple[Array, Array]:
    return as_data("estimate", estimate), as_data("signal", signal)


def _pair(
    first: Array, second: Array, names: tuple[str, str] = ("estimate", "signal")
) -> tuple[Array, Array]:
    first, second = as_inexact(first), as_inexact(second)
    flattened = first.size == second.size and 1 in (first.ndim, second.ndim)
    if (first.shape != second.shape and not flattened) or first.size == 0:
        raise ValueError(
            f"{names[0]} and {names[1]} must be non-empty and of one shape, got {first.shape} and "
            f"{second.shape}; use jax.vmap to score many trials."
        )
    dtype = np.result_type(first.dtype, second.dtype)
    return first.ravel().astype(dtype), second.ravel().astype(dtype)
