"""What the bits say of the signal's size, which the iteration's own error bars leave out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._factors import Belief, Noise, resolution
from jorka._jax import xp
from jorka._numerics import reciprocal, root, totals
from jorka._recover.frame import Frame
from jorka._recover.model import Model
from jorka._systems.system import System, row_count

# A size is free if its logarithm has a standard error over 1/2.
_LEAST_INFORMATION = 4


class Size(NamedTuple):
    is_free: Array
    # One standard error of the size stretches the signal by this share, about the centre.
    stretch: Array


def size_of(
    rows: Belief,
    converter: Noise,
    absorb: Callable[[Array, Array], Array],
    frame: Frame,
    system: System,
    model: Model,
) -> Size:
    """``absorb(thresholds, weights)`` is the part of them that the unknowns could fit.

    Stretching ``x`` about a point ``u``, and the noise with it, changes no bit whose threshold
    is ``A u``. So the size rests on the part of the thresholds that no ``u`` fits, on intervals
    with two ends, and on a stated noise or link.
    """
    lower, upper = frame.bounds(system.lower), frame.bounds(system.upper)
    has_lower, has_upper = system.lower > -np.inf, system.upper < np.inf
    values, noise, curvature = rows.tilted.mean, converter.variance, abs(rows.tilted.curvature)
    if model.law is not None:
        noise = xp.square(model.law.knots.widths() / frame.measurement)
    is_learned = model.noise_std is None and model.law is None
    used, weights = (has_lower | has_upper).astype(values.dtype), rows.site_precision()
    nearer = used * xp.where(abs(values - lower) < abs(values - upper), lower, upper)
    # Both signs at one threshold say that there is noise, and not how much.
    closed = has_lower & has_upper & ((lower != upper) | (system.bits is None or not is_learned))
    absorbed, total = absorb(nearer, weights), rows.cavity.variance + noise
    total += converter.total - converter.variance
    thresholds, values = nearer - absorbed, values - absorbed
    along, square, closed_rows, from_ends, from_noise, weight, noisy = totals(
        weights * thresholds * values,
        weights * values**2,
        closed.astype(values.dtype),
        xp.where(closed, curvature * nearer**2, 0),
        curvature * noise * (noise / (total + resolution(total.dtype))),
        curvature * total,
        curvature * noise,
    )
    # The thresholds that matter most lie near the signal, and draw u this far towards it.
    drawn = along * reciprocal(square)
    information, reach, extent = totals(
        weights * xp.square(thresholds - drawn * values),
        used * xp.square(thresholds - drawn * values),
        used * (xp.square((1 - drawn) * values) + total),
    )
    information += from_ends + converter.size_information + (0 if is_learned else from_noise)
    is_given = model.prior._scale().is_fixed | frame.setting.direction_only
    # A few bits that fence the signal in carry little information, yet lie all around it.
    is_free = (information < _LEAST_INFORMATION) & (extent > 10 * reach)
    is_free &= closed_rows < row_count(system) / 2
    share = xp.where(is_given | (not is_learned), 0, noisy * reciprocal(weight))
    return Size(
        is_free & xp.logical_not(is_given),
        (1 - drawn) * root(share / xp.maximum(information, 1e-6)),
    )
