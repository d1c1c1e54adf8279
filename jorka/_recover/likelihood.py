"""The likelihood that a model calls for."""

from typing import Any

import numpy as np
from jax import Array

from jorka._factors import Likelihood, resolution
from jorka._jax import is_traced, xp
from jorka._likelihoods.comparator_noise import ComparatorNoise
from jorka._likelihoods.either import Either
from jorka._likelihoods.outliers import Outliers, cells_of, errors_are_local
from jorka._likelihoods.relative_noise import RelativeNoise
from jorka._likelihoods.shared_noise import SharedNoise
from jorka._likelihoods.uncertain_matrix import UncertainMatrix
from jorka._numerics import average, peaks
from jorka._recover.frame import Frame
from jorka._recover.link import linked
from jorka._recover.model import Model
from jorka._systems.system import System

# Where the learning of the rates of flips and impulses starts.
_FIRST_RATE = 0.03
# A learned noise variance comes down from here, so that the first fits are smooth.
_FIRST_NOISE = 0.1
# The doubt of noise that may be signal, and of noise that nothing can tell from signal.
_DOUBTFUL, _HIDDEN = 0.25, 1e6
# An error of this many times a row's norm leaves nothing of it. It stands in for infinity.
_UNKNOWN = 1e4


def stated_noise_kind(system: System, model: Model) -> bool | None:
    """Whether each bit draws its own noise, if the shapes and the options tell."""
    if model.law is not None:
        # As with comparator noise, message passing then suits only large problems.
        return system.sequences > 1
    is_single = system.bits is not None and system.sequences == (2 if system._has_cells else 1)
    return model.noise == "comparator" if model.noise != "auto" or is_single else None


def has_comparator_noise(system: System, model: Model) -> Array | bool:
    """Only such noise, or a flip, makes an interval cross."""
    if (known := stated_noise_kind(system, model)) is not None:
        return known
    crossed = peaks((system.lower > system.upper).astype(system.lower.dtype))[0] > 0
    return crossed & errors_are_local(*_bits(system)) if model.robust else crossed


def likelihood_of(
    system: System, model: Model, frame: Frame, method: str, per_bit: Array | bool
) -> Likelihood:
    converter, setting = _of_converter(system, model, frame, method, per_bit), frame.setting
    if model.A_std is None:
        return converter
    # The error of a complex product is shared evenly between I and Q.
    errors = xp.square(xp.minimum(setting.number(model.A_std) * setting.A.gain, _UNKNOWN))
    errors = errors / max(system._channels, setting.parts)
    given = frame.coordinates, setting.origins, errors, xp.zeros_like(system.lower)
    return UncertainMatrix(converter.variance, converter.floor, converter, *given)


def _of_converter(
    system: System, model: Model, frame: Frame, method: str, per_bit: Any
) -> Likelihood:
    if is_traced(per_bit):
        shared, own = (_of_converter(system, model, frame, method, kind) for kind in (False, True))
        return Either(shared.variance, shared.floor, shared, own, per_bit)
    A, direction_only = frame.setting.A, model.direction_only(system)
    # With no more measurements than free unknowns, shared noise looks much like signal. Only an
    # uneven spectrum of A can then tell the two apart.
    is_even = method == "message_passing" or A.A.is_unitary or per_bit or model.robust
    mimics = frame.terms.mimics_noise & (A.count <= A.shape[1])
    doubt = xp.where(mimics, _HIDDEN if is_even else _DOUBTFUL, 0)
    frame = frame.replace(setting=frame.setting.replace(method=method))
    likelihood = law_of(system, model, frame, per_bit, frame.setting.number(doubt))
    if model.noise_std is not None and direction_only is not None:
        variance, floor = likelihood.variance, likelihood.floor
        relative = frame.coordinates, variance * frame.setting.unit**2, direction_only
        return RelativeNoise(variance, floor, likelihood, *relative)
    return likelihood


def law_of(system: System, model: Model, frame: Frame, per_bit: bool, doubt: Array) -> Likelihood:
    """On the measurements in the ``frame``."""
    number, learns = frame.setting.number, model.noise_std is None
    zero, squares = number(0), frame.setting.A.squares
    given = xp.where(doubt < _HIDDEN, _FIRST_NOISE * frame.terms.typical, zero)
    if not learns:
        given = xp.square(number(model.noise_std) / frame.measurement)
        given = xp.tile(given, system._channels) if given.ndim else given
    # A row of rounding size, with a noisy reading, must not make a score overflow.
    squares = xp.where(squares > 1e-6, squares, 1)
    if frame.setting.method == "exact":
        # Together, the rounding errors of many equations would pass for a measurement.
        squares = squares * (1 + (system.lower == system.upper).sum(dtype=zero.dtype))
    floor = resolution(zero.dtype) * squares + frame.rounding
    if model.law is not None:
        return linked(model.law, frame, floor)
    lower, upper = frame.bounds(system.lower), frame.bounds(system.upper)
    if not (per_bit or model.robust):
        ends = xp.minimum(lower, upper), xp.maximum(lower, upper)
        is_one_bit = system.bits is not None and system.sequences == 1
        return SharedNoise(given, floor, *ends, doubt, learns, is_one_bit)

    signs, thresholds = _bits(system)
    present = xp.maximum(xp.isfinite(thresholds).mean(dtype=zero.dtype), 1e-6)
    thresholds, clean = frame.bounds(thresholds), xp.zeros_like(lower)
    if per_bit:
        widths = None
        if system._has_cells:
            signs, thresholds, widths = _as_cells(signs, thresholds)
        blank = xp.zeros_like(thresholds)
        return ComparatorNoise(
            average(xp.clip(lower - upper, 0, 1) ** 2, system._kept) if learns else given,
            floor,
            signs,
            thresholds,
            present,
            blank,
            blank,
            shared_variance=zero,
            doubt=doubt,
            flip_rate=number(_FIRST_RATE) if model.robust else None,
            corrupt=clean if model.robust else None,
            widths=widths,
            learns=learns,
            learns_shared=learns and model.noise == "auto",
        )
    # The ends of a plain interval are not bits, and cannot have been flipped.
    can_flip = system.bits is not None or (lower > upper).any()
    return Outliers(
        given,
        floor,
        cells_of(signs, thresholds),
        present,
        impulse_variance=number(2),
        impulse_rate=number(_FIRST_RATE),
        flip_rate=xp.where(can_flip, number(_FIRST_RATE), 1e-30),
        least_flip_rate=xp.where(can_flip, number(1e-7), 1e-30),
        corrupt=clean,
        kept=system._kept,
        doubt=doubt,
        learns=learns,
    )


def _as_cells(signs: Array, thresholds: Array) -> tuple[Array, Array, Array]:
    """Each as one end's bit and the distance to its other end, since the two share their noise."""
    lower, upper = xp.split(thresholds, 2)
    has_upper = xp.split(signs, 2)[1] < 0
    widths = xp.where(has_upper, upper - lower, np.inf)
    return xp.where(has_upper, -xp.ones_like(lower), 1), xp.where(has_upper, upper, lower), widths


def _bits(system: System) -> tuple[Array, Array]:
    """Signs, as floats, and thresholds; the two ends of a tightened interval count as two bits."""
    if system.bits is not None:
        return system.bits.signs.astype(system.A.dtype), system.bits.thresholds
    ones = xp.ones_like(system.lower)
    return xp.stack([ones, -ones]), xp.stack([system.lower, system.upper])
