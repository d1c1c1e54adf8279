"""What the adaptive schemes share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorka._numerics.arithmetic import join_parts
from jorka._status import result_text
from jorka._systems.system import System, to_iterate, to_signal


class Adapted(NamedTuple):
    """The result of an adaptive scheme.

    Attributes:
        x: The last estimate.
        status: That of the solve or recovery that gave it.
        rounds: The rounds taken.
        history: The estimate after each round; the last repeats after an early stop.
        signs: The signs, ``(m, n)``.
        thresholds: The final thresholds, ``(m, n)``.
    """

    x: Array
    status: Array
    rounds: Array
    history: Array
    signs: Array
    thresholds: Array

    def __repr__(self) -> str:
        return result_text(self)


def zero_signal(system: System) -> Array:
    return to_signal(system, jnp.zeros(system.A.shape[1], system.A.dtype))


def measure(system: System, x: Array) -> Array:
    return system.A.matvec(to_iterate(system, x.ravel(), "x"))


def as_sampled(system: System, values: Array) -> Array:
    """I then Q rows as complex numbers again."""
    return join_parts(values.astype(system.A.dtype)) if system._channels == 2 else values
