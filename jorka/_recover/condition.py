"""Finding units and an origin in which the rows of ``A`` and the measurements are of order 1."""

from typing import Any

import numpy as np
from jax import Array

from jorka._factors import Rows, resolution
from jorka._inference.approximation import least_squares
from jorka._jax import constant, run_if, select, xp
from jorka._numerics import SIGNIFICANT, norm, reciprocal, totals
from jorka._recover.frame import Frame, frame_in
from jorka._recover.model import Model
from jorka._systems.scales import size_of_bounds
from jorka._systems.system import System, row_count


def conditioned(system: System, model: Model, method: str) -> Frame:
    A, scale = unit_rows(system), constant(model.prior)._scale()
    lower, upper, noise = _rough_data(system, model)
    level, known = xp.zeros((), A.dtype), xp.zeros_like(lower)
    # Among few entries, a mean explains much by chance.
    if scale.has_free_mean and system.unknowns >= SIGNIFICANT**2:
        level, known = _common_level(lower, upper, A, system.unknowns)
    in_real_units = noise if model.unit_norm is False else 0.0
    fallbacks = xp.asarray(scale.size, A.dtype) / A.gain, in_real_units, A.shape[1] ** -0.5 / A.gain
    unit = _size(*constant((lower - known, upper - known, level, fallbacks)), A.shape[1])
    frame = frame_in(system, model, method, A, unit, level / unit, known / unit)
    n, d = frame.operators[0].shape
    if n <= d:
        return frame
    if scale.is_flat:
        return _around_fit(frame, *_fit(frame, *constant((lower, upper))), constant(noise) / unit)
    # Intervals with two ends show the size by themselves.
    is_closed = (system.lower > -np.inf) & (system.lower <= system.upper) & (system.upper < np.inf)
    is_needed = (totals(is_closed.astype(A.dtype))[0] < A.count / 2) & (A.count > d)
    if system.ditherless is not None:
        # The point would be the origin, and only tells of a size that the prior leaves free.
        is_needed &= ~(system.ditherless & scale.is_fixed)
    blank = frame.centre, frame.absorbed, frame.terms.typical
    return _started_near(frame, *run_if(is_needed, lambda: _fit(frame, lower, upper), blank))


def unit_rows(system: System) -> Rows:
    """``A`` over the root mean square of its rows' norms. No result depends on that gain."""
    size = norm(constant(system.row_norms)) / row_count(system) ** 0.5
    gain = 1 / xp.where(size > 0, size, 1)
    return Rows.of(system.A, gain, system.row_norms).replace(kept=system._kept)


def _rough_data(system: System, model: Model) -> tuple[Array, Array, Any]:
    """Bounds near which the measurements lie, and the root mean square of any stated noise."""
    count, dtype = row_count(system), system.lower.dtype
    if model.law is not None:
        knots = model.law.knots
        is_used, turns = knots.is_steep.any(0), knots.turns()
        ends = xp.where(is_used, turns, -np.inf), xp.where(is_used, turns, np.inf)
        return *ends, norm(knots.widths()) / count**0.5
    levels = xp.asarray(0 if model.noise_std is None else model.noise_std, dtype)
    noise = norm(levels) / (count / system._channels if levels.ndim else 1) ** 0.5
    return system.lower, system.upper, noise


def _guesses(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Each measurement roughly, as the middle of its interval or its one bound.

    With them come their unit, and 1 for each row that has a bound.
    """
    unit, has_lower, has_upper = size_of_bounds(lower, upper), lower > -np.inf, upper < np.inf
    lower, upper = (xp.clip(end, -2 * unit, 2 * unit) * reciprocal(unit) for end in (lower, upper))
    middles = (xp.where(has_lower, lower, upper) + xp.where(has_upper, upper, lower)) / 2
    return middles, unit, (has_lower | has_upper).astype(middles.dtype)


def _common_level(lower: Array, upper: Array, A: Rows, unknowns: int) -> tuple[Array, Array]:
    """The entries' mean and its measurements, if it explains most of the bounds; else zeros."""
    values, unit, used = _guesses(*constant((lower, upper)))
    image = A.matvec((xp.arange(A.shape[1]) < unknowns).astype(A.dtype))
    along, square, energy = totals(*constant((image * values, used * image**2, values**2)))
    level = along * reciprocal(square)
    level = xp.where(level * along > energy / 2, level * unit, 0)
    return level, level * image


def _size(lower: Array, upper: Array, level: Array, fallbacks: Any, d: int) -> Array:
    """From the bounds less ``level``; without dither, the first fallback that is not 0."""
    values, unit, used = _guesses(lower, upper)
    energy, count, demands = totals(values**2, used, ((lower > 0) | (upper < 0)).astype(used.dtype))
    size = unit * xp.sqrt((energy + 1) * reciprocal(count))
    # If the level explains them to their last digits, what is left is rounding.
    is_rounding = size <= 4 * np.finfo(size.dtype).eps * abs(level)
    # If zero agrees with every bit, about d bounds lie nearer than the signal may.
    size = xp.where(is_rounding, abs(level), xp.where(demands > 0, size, d * size))
    for fallback in fallbacks:
        size = xp.where(size > 0, size, fallback)
    return size.astype(lower.dtype)


def _fit(frame: Frame, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The least-squares point of the bounds, its rows, and the variance that it leaves."""
    B, (values, unit, used) = frame.operators[0], _guesses(lower, upper)
    values = values * (unit / frame.measurement) - frame.known
    centre = least_squares(B, used / (100 * resolution(B.dtype)), values)
    absorbed = B.matvec(centre)
    square, count = totals(used * xp.square(values - absorbed), used)
    return centre, absorbed, square * reciprocal(xp.maximum(count - len(centre), 0))


def _started_near(frame: Frame, centre: Array, absorbed: Array, variance: Array) -> Frame:
    """The bounds' least-squares point is the start, if they lie close around it.

    From afar the bits look like pure noise, and the learned noise would hardly come down again.
    """
    terms = frame.terms
    is_near = (variance < terms.typical / 10) & (variance > 100 * resolution(variance.dtype))
    start = select(is_near, constant((centre, variance)), (terms.start.mean, terms.typical))
    return frame.started(*start).replace(centre=centre, absorbed=absorbed)


def _around_fit(frame: Frame, centre: Array, _: Array, variance: Array, noise: Array) -> Frame:
    """A flat prior lets that point be the origin, and the scatter around it the unit."""
    centre, variance = constant((centre, variance + noise**2))
    has_scatter = (variance > 2 * resolution(variance.dtype)) & ~xp.asarray(
        frame.setting.direction_only
    )
    zoom = xp.sqrt(xp.where(has_scatter, variance, 1))
    of_signal = xp.where(xp.arange(len(centre)) < frame.coordinates.count, centre, 0)
    of_offset = (centre - of_signal) / zoom
    frame = frame.moved(of_signal, zoom).started(of_offset, frame.terms.typical)
    return frame.replace(centre=of_offset, absorbed=frame.first_rows[0].mean)
