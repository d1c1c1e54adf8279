"""One call from bits to a signal."""

from typing import Any

import jax
from jax import Array

from jorka._driver import Solution, solve
from jorka._solvers.cimmino import conjugate_cimmino
from jorka._systems.build import one_bit


def recover(A: Any, signs: Any, thresholds: Any, *, key: Array | None = None) -> Solution:
    """A point that agrees with the bits."""
    key = jax.random.key(0) if key is None else key
    return solve(conjugate_cimmino(), one_bit(A, signs, thresholds).tighten(), key)
