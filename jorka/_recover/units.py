"""Units and an origin in which rows of ``A`` and measurements are of order 1."""

from typing import Any

import numpy as np
from jax import Array

from jorka._factors import Rows
from jorka._jax import constant, xp
from jorka._numerics import SIGNIFICANT, norm, reciprocal, totals
from jorka._systems.scales import size_of_bounds
from jorka._systems.system import System, row_count


def unit_rows(system: System) -> Rows:
    """``A`` over the root mean square of its rows' norms. No result depends on that gain."""
    size = norm(constant(system.row_norms)) / row_count(system) ** 0.5
    gain = 1 / xp.where(size > 0, size, 1)
    return Rows.of(system.A, gain, system.row_norms).replace(kept=system._kept)


def guesses(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Each measurement roughly, as the middle of its interval or its one bound.

    With them come their unit, and 1 for each row that has a bound.
    """
    unit, has_lower, has_upper = size_of_bounds(lower, upper), lower > -np.inf, upper < np.inf
    lower, upper = (xp.clip(end, -2 * unit, 2 * unit) * reciprocal(unit) for end in (lower, upper))
    middles = (xp.where(has_lower, lower, upper) + xp.where(has_upper, upper, lower)) / 2
    return middles, unit, (has_lower | has_upper).astype(middles.dtype)


def common_level(system: System, A: Rows) -> tuple[Array, Array]:
    """The entries' mean and its measurements, if it explains most of the bounds; else zeros."""
    if system.unknowns < SIGNIFICANT**2:
        # Among few entries, a mean explains much by chance.
        return xp.zeros((), A.dtype), xp.zeros_like(system.lower)
    values, unit, used = guesses(*constant((system.lower, system.upper)))
    image = A.matvec((xp.arange(A.shape[1]) < system.unknowns).astype(A.dtype))
    along, square, energy = totals(*constant((image * values, used * image**2, values**2)))
    level = along * reciprocal(square)
    level = xp.where(level * along > energy / 2, level * unit, 0)
    return level, level * image


def measurement_size(lower: Array, upper: Array, level: Array, fallbacks: Any, d: int) -> Array:
    """From the bounds less ``level``; without dither, the first fallback that is not 0."""
    values, unit, used = guesses(lower, upper)
    energy, count, demands = totals(values**2, used, ((lower > 0) | (upper < 0)).astype(used.dtype))
    size = unit * xp.sqrt((energy + 1) * reciprocal(count))
    # If the level explains them to their last digits, what is left is rounding.
    is_rounding = size <= 4 * np.finfo(size.dtype).eps * abs(level)
    # If zero agrees with every bit, about d bounds lie nearer than the signal may.
    size = xp.where(is_rounding, abs(level), xp.where(demands > 0, size, d * size))
    for fallback in fallbacks:
        size = xp.where(size > 0, size, fallback)
    return size.astype(lower.dtype)
