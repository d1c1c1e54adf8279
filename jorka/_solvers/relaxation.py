"""Step sizes: a number, a traced value or a schedule."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jorka._inputs import checks
from jorka._jax.functions import user_function

Schedule = float | Array | Callable[[Array], Any]
_COUNT = np.int32(0)


def as_relaxation(relaxation: Schedule) -> Schedule:
    if callable(relaxation):
        return user_function(relaxation, _COUNT)
    return checks.number_where(
        "relaxation", relaxation, lambda v: (v > 0) & (v < 2), "strictly between 0 and 2"
    )


def as_level(name: str, level: Schedule) -> Schedule:
    """A non-negative number, or a schedule of them."""
    return user_function(level, _COUNT) if callable(level) else checks.non_negative(name, level)


def value_at(schedule: Schedule, count: Array, dtype: DTypeLike) -> Array:
    return jnp.asarray(schedule(count) if callable(schedule) else schedule, dtype)
