"""A long capture of several channels, read and checked."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jorka._inputs.arrays import data_with_gaps
from jorka._jax.control import run_if
from jorka._jax.host import as_python, xp
from jorka._jax.programs import numpy_or_jit
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import is_complex, real_dtype, reciprocal, root
from jorka._sampling import Bits
from jorka._systems.faults import fault_in, raise_if_concrete
from jorka._systems.reading import real_bits


class Capture(PyTree):
    """A row for each real channel: all of I, then any of Q. A missing bit has the sign 0."""

    # The thresholds are in their channel's unit, and have one column if they are constant.
    bits: Bits
    # The thresholds' root mean square; 0 for a ditherless channel.
    units: Array
    # Whether the thresholds vary enough to tell a comparator's bias from the signal's size.
    varies: Array
    valid: Array
    parts: int = static()


def read_capture(signs: Any, thresholds: Any, *, time_is_last: bool) -> Capture:
    """From ``(T, p)`` signs; or from ``(T,)`` or ``(m, T)`` ones."""
    signs, lost_signs = data_with_gaps("signs", signs)
    thresholds, lost_thresholds = data_with_gaps("thresholds", thresholds)
    if signs.size == 0 or signs.ndim not in ((1, 2) if time_is_last else (2,)):
        wanted = "(T,) or (m, T)" if time_is_last else "(T, p), one channel a column"
        raise ValueError(
            f"signs must have shape {wanted}, got {signs.shape}; use jax.vmap for a batch."
        )
    shape = (1,) * (2 - signs.ndim) + signs.shape
    sides = (1,) * (2 - thresholds.ndim) + thresholds.shape
    if len(sides) != 2 or any(
        side not in (1, full) for side, full in zip(sides, shape, strict=True)
    ):
        raise ValueError(
            f"thresholds of shape {thresholds.shape} do not broadcast against signs of shape "
            f"{signs.shape}; give both the same shape, or one threshold for all."
        )
    if is_complex(thresholds.dtype) and not is_complex(signs.dtype):
        raise TypeError("thresholds is complex but signs is real; pass signs as I + 1j * Q.")
    given = signs, thresholds, lost_signs, lost_thresholds
    capture, fault, levels, is_constant = _prepared(given, time_is_last and shape[1] > 1)
    raise_if_concrete(fault)
    if as_python(is_constant) is True:
        return capture.replace(bits=Bits(capture.bits.signs, levels))
    return capture


@numpy_or_jit(1)
def _prepared(given: Any, transposed: bool) -> tuple[Capture, Array, Array, Array]:
    given = jax.tree.map(xp.atleast_2d, given)
    signs, thresholds, *gaps = jax.tree.map(xp.transpose, given) if transposed else given
    parts = 1 + is_complex(signs.dtype)
    shape, is_boolean, dtype = signs.shape, signs.dtype == bool, real_dtype(thresholds.dtype)
    signs, thresholds = real_bits(signs, thresholds, dtype)
    for gap in gaps:
        if gap is not None:
            lost = xp.tile(xp.broadcast_to(gap, shape), (1, parts))
            signs, thresholds = xp.where(lost, 1, signs), xp.where(lost, -np.inf, thresholds)
    # Ravelled, so that NumPy lays each channel out in a row.
    signs, thresholds = (part.T.ravel().reshape(part.shape[::-1]) for part in (signs, thresholds))
    present = xp.isfinite(thresholds)
    may_be_faulty = ~present.all() | (not is_boolean)
    fault = run_if(may_be_faulty, lambda: fault_in(signs, thresholds), xp.zeros((), np.int32))

    highest = thresholds.max(1, keepdims=True, where=present, initial=-np.inf)
    is_constant = ((thresholds == highest) | ~present).all()
    units, varies = dither_of(thresholds)
    scaled, levels = (
        xp.where(xp.isfinite(part), part * reciprocal(units)[:, None], 0)
        for part in (thresholds, highest)
    )
    signs = (2 * (signs > 0).astype(np.int8) - 1) * present.astype(np.int8)
    capture = Capture(Bits(signs, scaled), units, varies, fault == 0, parts)
    return capture, fault, levels, is_constant


def dither_of(thresholds: Array) -> tuple[Array, Array]:
    """For each row's finite entries: their root mean square, and whether they vary."""
    present = xp.isfinite(thresholds)
    thresholds = xp.where(present, thresholds, 0)
    peak, weight = xp.abs(thresholds).max(1), reciprocal(present.sum(1, thresholds.dtype))
    scaled = thresholds * reciprocal(peak)[:, None]
    mean, square = weight * scaled.sum(1), weight * (scaled**2).sum(1)
    # With a tenth of their power varying, learning a bias about triples the size's error bar.
    return peak * root(square), mean**2 < 0.9 * square
