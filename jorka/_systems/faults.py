"""Faults in data: an error when the data is concrete, a flag when it is traced."""

import enum
from typing import Any

import numpy as np
from jax import Array

from jorka._jax.host import as_python, is_traced, with_numpy, xp
from jorka._numerics.arithmetic import totals


class Fault(enum.IntEnum):
    NONE = 0
    MATRIX = 1
    NOT_SIGNS = 2
    TIES = 3
    THRESHOLDS = 4
    BOUNDS = 5
    CROSSED = 6
    NAN_SIGNS = 7


_MISSING = "Under jit, pass where= with False for each missing bit."
_MESSAGES = {
    Fault.MATRIX: (
        "{matrix} holds NaN or infinity, or a number too large for its float type; remove, "
        "repair or rescale those rows."
    ),
    Fault.NOT_SIGNS: (
        "signs must hold only -1 and +1, only 0 and 1, or booleans (complex: I + 1j * Q); "
        "for raw measurements y, pass y >= thresholds."
    ),
    Fault.NAN_SIGNS: (
        "signs must hold no NaN; to mark those bits as missing, pass np.ma.masked_invalid(signs). "
        + _MISSING
    ),
    Fault.TIES: (
        "signs holds -1, 0 and +1 together. If the zeros are missing bits, pass "
        "np.ma.masked_equal(signs, 0). Only if they are ties, as from sign(), pass signs >= 0. "
        + _MISSING
    ),
    Fault.THRESHOLDS: (
        "thresholds holds NaN, or an infinity that no measurement can pass; to mark those bits "
        "as missing, pass np.ma.masked_invalid(thresholds). " + _MISSING
    ),
    Fault.BOUNDS: (
        "{bounds} holds NaN, or an infinity that no point can reach; an open side is -inf "
        "below and +inf above."
    ),
    Fault.CROSSED: "lower exceeds upper in some row; check the order of the arguments.",
}


_TRAITS = _NEGATIVE, _ZERO, _NOT_A_SIGN, _NAN, _BAD_THRESHOLD, _DITHERED = 1, 2, 4, 8, 16, 32
_FLAGS = np.array(_TRAITS, np.uint8)


def traits_of(signs: Array, thresholds: Array | None = None) -> Array:
    """A mask of what each real bit is like. The masks of many bits are joined by ``|``."""
    traits = {
        _NEGATIVE: signs < 0,
        _ZERO: signs == 0,
        _NOT_A_SIGN: (xp.abs(signs) != 1) & (signs != 0),
        _NAN: xp.isnan(signs),
    }
    if thresholds is not None:
        sides = (signs > 0).astype(thresholds.dtype) - 0.5
        traits[_BAD_THRESHOLD] = ~(thresholds * sides < np.inf)
        traits[_DITHERED] = (thresholds != 0) & xp.isfinite(thresholds)
    seen = xp.zeros(signs.shape, np.uint8)
    for flag, present in traits.items():
        seen |= present.astype(np.uint8) * flag
    return seen


def _any_has_in_numpy(seen: np.ndarray) -> list[np.bool_]:
    return list(np.bitwise_or.reduce(seen) & _FLAGS > 0)


@with_numpy(_any_has_in_numpy)
def _any_has(seen: Array) -> list[Array]:
    return [count > 0 for count in totals(*((seen & flag).astype(np.float32) for flag in _TRAITS))]


@with_numpy(lambda seen: np.bitwise_or.reduce(seen, None))
def joined(seen: Array) -> Array:
    """One mask for all. XLA cannot reduce by ``|`` across devices."""
    return (seen.reshape(1, -1) & _FLAGS[:, None]).max(1, initial=0).sum(dtype=np.uint8)


def review(seen: Array) -> tuple[dict[Fault, Array], Array]:
    """From a vector of such masks: the faults in the bits, and whether they are ditherless."""
    negative, zero, not_a_sign, nan, bad_threshold, dithered = _any_has(seen)
    faults = {
        Fault.NAN_SIGNS: nan,
        Fault.NOT_SIGNS: not_a_sign,
        Fault.TIES: negative & zero,
        Fault.THRESHOLDS: bad_threshold,
    }
    return faults, ~dithered


def first_fault(found: dict[Fault, Array]) -> Array:
    code: Any = np.int32(Fault.NONE)
    for fault, present in reversed(found.items()):
        code = xp.where(present, np.int32(fault), code)
    return code


def raise_if_concrete(code: Array, matrix: str = "A", bounds: str = "lower or upper") -> None:
    if not is_traced(code) and (fault := Fault(as_python(code))):
        raise ValueError(_MESSAGES[fault].format(matrix=matrix, bounds=bounds))
