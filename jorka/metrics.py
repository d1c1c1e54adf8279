"""How close an estimate is to the signal, and to the bits. Each scores one trial; vmap for more."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array, with_gaps
from jorka._jax.host import is_traced
from jorka._jax.programs import gathered
from jorka._numerics.arithmetic import as_inexact, is_complex, norm, reciprocal, split_parts, unit
from jorka._systems.build import one_bit
from jorka._systems.system import present_bits, to_iterate

__all__ = ["consistency", "db", "direction_error", "hamming", "nmse", "nmse_db", "psnr"]


def nmse(estimate: Any, signal: Any) -> Array:
    """``|estimate - signal|^2 / |signal|^2``, over all entries.

    >>> float(nmse([3.0, 0.0], [2.0, 0.0]))
    0.25
    """
    estimate, signal = _pair(estimate, signal)
    size = norm(signal)
    if not is_traced(size) and size == 0:
        raise ValueError("signal is zero, so the relative error is undefined; use the plain error.")
    return jnp.square(norm(estimate - signal) / size)


def db(power_ratio: Any) -> Array:
    """``10 log10`` of a ratio of powers. Average the NMSE of trials before taking this."""
    return 10 * jnp.log10(as_inexact(as_array("power_ratio", power_ratio)))


def nmse_db(estimate: Any, signal: Any) -> Array:
    """:func:`nmse` in decibels."""
    return db(nmse(estimate, signal))


def psnr(estimate: Any, signal: Any, peak: Any) -> Array:
    """The peak signal-to-noise ratio in decibels; ``peak`` is 255 for 8-bit images."""
    estimate, signal = _pair(estimate, signal)
    rms = norm(estimate - signal) / signal.size**0.5
    return 2 * db(checks.positive("peak", peak) / rms)


def direction_error(estimate: Any, signal: Any) -> Array:
    """The distance between the two once each has unit norm, from 0 to 2."""
    estimate, signal = _pair(estimate, signal)
    return norm(unit(estimate) - unit(signal))


def hamming(signs: Any, other_signs: Any) -> Array:
    """The fraction of bits that differ. Each side may be ±1, 0/1 or boolean.

    A bit that is missing on either side is left out.

    >>> float(hamming([1, -1, 1, 1], [True, False, False, True]))
    0.25
    """
    names = "signs", "other_signs"
    (first, lost), (second, other_lost) = map(with_gaps, names, (signs, other_signs))
    first, second = _pair(first, second, names)
    present = jnp.ones(first.shape, bool)
    for gaps in (lost, other_lost):
        present &= True if gaps is None else ~gaps.ravel()
    if is_complex(first.dtype):
        first, second, present = split_parts(first), split_parts(second), jnp.tile(present, 2)
    checks.require(
        ~(jnp.isnan(first) | jnp.isnan(second)).any(where=present),
        "signs or other_signs holds NaN; mark missing bits with np.ma.masked_invalid.",
    )
    return _share((first > 0) != (second > 0), present)


def consistency(
    A: Any, estimate: Any, signs: Any, thresholds: Any, *, layout: str | None = None
) -> Array:
    """The fraction of the bits present that ``estimate`` reproduces; 1 inside the polyhedron."""
    estimate = as_array("estimate", estimate)
    real = not is_complex(estimate.dtype)
    system = one_bit(A, signs, thresholds, layout=layout, real_signal=real)
    assert system.bits is not None
    values = system.A.matvec(to_iterate(system, estimate, "estimate"))
    agree = (values[None] >= system.bits.thresholds) == (system.bits.signs > 0)
    share = _share(agree, present_bits(system))
    return jnp.where(system.valid & jnp.isfinite(values).all(), share, 0)


def _share(flags: Array, present: Array) -> Array:
    return (flags & present).sum(dtype=float) * reciprocal(present.sum(dtype=float))


def _pair(
    first: Any, second: Any, names: tuple[str, str] = ("estimate", "signal")
) -> tuple[Array, Array]:
    first = gathered(as_inexact(as_array(names[0], first)))
    second = gathered(as_inexact(as_array(names[1], second)))
    flattened = first.size == second.size and 1 in (first.ndim, second.ndim)
    if (first.shape != second.shape and not flattened) or first.size == 0:
        raise ValueError(
            f"{names[0]} and {names[1]} must be non-empty and of one shape, got {first.shape} and "
            f"{second.shape}; use jax.vmap to score many trials."
        )
    dtype = np.result_type(first.dtype, second.dtype)
    return first.ravel().astype(dtype), second.ravel().astype(dtype)
