"""Faults in data: an error when the data is concrete, a flag when it is traced."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._core import checks


class Fault(enum.IntEnum):
    NONE = 0
    MATRIX = 1
    NOT_SIGNS = 2
    TIES = 3
    THRESHOLDS = 4
    BOUNDS = 5
    CROSSED = 6


_MESSAGES = {
    Fault.MATRIX: "{matrix} holds NaN or infinity; remove or repair those rows.",
    Fault.NOT_SIGNS: (
        "signs must hold only -1 and +1, only 0 and 1, or booleans (complex: I + 1j * Q); "
        "for raw measurements y, pass y >= thresholds."
    ),
    Fault.TIES: (
        "signs holds -1, 0 and +1 together. If the zeros are ties, as from sign(), count them "
        "as +1 by passing signs >= 0."
    ),
    Fault.THRESHOLDS: (
        "thresholds holds NaN, or an infinity that no measurement can pass; drop those bits."
    ),
    Fault.BOUNDS: (
        "{bounds} holds NaN, or an infinity that no point can reach; an open side is -inf "
        "below and +inf above."
    ),
    Fault.CROSSED: "lower exceeds upper in some row; check the order of the arguments.",
}


def first_fault(found: dict[Fault, Array]) -> Array:
    code = jnp.int32(Fault.NONE)
    for fault, present in reversed(found.items()):
        code = jnp.where(present, int(fault), code)
    return code


def raise_if_concrete(code: Any, matrix: str = "A", bounds: str = "lower or upper") -> None:
    if not checks.is_traced(code) and (fault := Fault(checks.on_host(code))):
        raise ValueError(_MESSAGES[fault].format(matrix=matrix, bounds=bounds))
