"""How a run ended."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The outcome of one trial. Results hold it in an integer array, so it survives ``vmap``."""

    CONVERGED = 0
    """The tolerance was met."""
    MAX_STEPS = 1
    """The steps ran out first, or no tolerance was set."""
    INFEASIBLE = 2
    """No point satisfies every constraint."""
    DIVERGED = 3
    """The iterates blew up; the estimate is the last one seen before that."""
    INVALID_INPUT = 4
    """Traced input held NaN, a non-sign or an impossible option; the estimate is zero."""
    UNBOUNDED = 5
    """The bits do not determine what was asked for, such as the signal's size."""


def status_of(cases: dict[Status, Any]) -> Array:
    """The first status whose flag holds, or else ``CONVERGED``."""
    status = jnp.int32(Status.CONVERGED)
    for code, present in reversed(cases.items()):
        status = jnp.where(present, code.value, status)
    return status
