"""Preparing a recovery whose bits follow a link."""

from typing import Any

import numpy as np
from jax import Array

from jorka._factors import Belief
from jorka._inputs.link import NOT_A_CHANCE
from jorka._jax import PyTree, as_python, constant, numpy_or_jit, xp
from jorka._likelihoods.landmarks import DEEPEST, Counts, Landmarks, of_each_sign, survey
from jorka._likelihoods.linked import Linked
from jorka._likelihoods.matched import Matched
from jorka._numerics import LEVEL, SIGNIFICANT, totals
from jorka._systems.system import System

# A side of a likelihood bounds its measurement if it falls by at least this deviate.
_BOUNDING = 0.5
# Over a cavity narrower than this share of a likelihood's width, its curvature is lost in rounding.
_FINEST = 0.004


class Law(PyTree):
    counts: Counts
    landmarks: Landmarks
    # Those of a single +1, if each measurement has one threshold.
    of_one: Landmarks | None


def with_link(system: System, link: Any) -> tuple[System, Law]:
    """The system gets the intervals in which each measurement is likely.

    Units, starts and statuses then follow from those, as they do from a comparator's bounds.
    """
    assert system.bits is not None
    is_repeated = system._is_repeated or as_python(_is_repeated(system.bits.thresholds)) is True
    counts = _counts(system.bits, is_repeated).replace(link=link)
    of_one = None
    if len(counts.thresholds) == 1:
        # The likelihood of one bit is one of two, moved to its threshold.
        both, reach = of_each_sign(link, system.lower.dtype)
        landmarks, of_one = _moved(both, counts.replace(link=None))
    if system.sequences > 1:
        landmarks, reach = survey(counts, system.lower, system.upper)
    if as_python(reach.is_valid) is False:
        value, place = as_python(reach.value), as_python(reach.input)
        if value == 0:
            raise ValueError("link is constant, so the bits say nothing of the signal.")
        raise ValueError(f"{NOT_A_CHANCE}; at {place:.3g} it gives {value:.3g}. Clip its input.")
    lower, upper, valid = _intervals(landmarks, system.valid, reach.is_valid)
    likely = system.replace(lower=lower, upper=upper, valid=valid, ditherless=None)
    return likely, Law(counts, landmarks, of_one)


@numpy_or_jit()
def _moved(both: Landmarks, counts: Counts) -> tuple[Landmarks, Landmarks]:
    """Those of the bits, and of +1 in their place."""
    thresholds = constant(counts.thresholds)
    points, depths = (xp.where(counts.ups > 0, part[:, :1], part[:, 1:]) for part in both)
    of_one = Landmarks(both.points[:, :1] + thresholds, both.depths[:, :1])
    return Landmarks(points + thresholds, depths * counts.present), of_one


@numpy_or_jit()
def _is_repeated(thresholds: Array) -> Any:
    """Whether each measurement meets one threshold, in more than one sequence."""
    is_same = (thresholds == thresholds.max(0, keepdims=True)) | xp.isinf(thresholds)
    return len(thresholds) > 1 and is_same.all()


@numpy_or_jit(1)
def _counts(bits: Any, is_repeated: bool) -> Counts:
    signs, thresholds = bits
    present, dtype = xp.isfinite(thresholds), thresholds.dtype
    ups = present & (signs > 0)
    if not is_repeated:
        return Counts(
            None, xp.where(present, thresholds, 0), ups.astype(dtype), None, present.astype(dtype)
        )
    ups, total = (part.sum(0, dtype, keepdims=True) for part in (ups, present))
    threshold = thresholds.max(0, keepdims=True, where=present, initial=-np.inf)
    return Counts(None, xp.where(total > 0, threshold, 0), ups, total - ups, total)


@numpy_or_jit()
def _intervals(landmarks: Landmarks, valid: Array, link_is_valid: Array) -> tuple[Array, ...]:
    points, is_bound = landmarks.points, landmarks.depths > _BOUNDING
    lower, upper = (
        xp.where(is_bound[0], points[2], -np.inf),
        xp.where(is_bound[1], points[-3], np.inf),
    )
    return lower, upper, valid & link_is_valid


def linked(law: Law, frame: Any, floor: Array) -> Linked:
    counts = law.counts.replace(thresholds=frame.bounds(law.counts.thresholds))
    landmarks = law.landmarks._replace(points=frame.bounds(law.landmarks.points))
    points, is_bound = landmarks.points, landmarks.depths > _BOUNDING
    widths = xp.where(is_bound, xp.stack([points[2] - points[1], points[-2] - points[-3]]), np.inf)
    floor = floor + xp.square(_FINEST * xp.where(is_bound.any(0), widths.min(0), 0))
    given = frame.setting.number(0), floor, counts, landmarks, frame.measurement
    is_direct = frame.terms.smoothing is not None and frame.setting.A.A._widths == (1, 1)
    if is_direct and law.of_one is not None:
        return Matched(*given, law.of_one._replace(points=frame.bounds(law.of_one.points)))
    return Linked(*given)


def contradicts_link(law: Law, frame: Any, rows: Belief) -> Array:
    """Whether more than a few measurements hold bits that the link all but rules out.

    Such bits pull on nothing, so the residuals do not show them.
    """
    points, depths = frame.bounds(law.landmarks.points), law.landmarks.depths
    mean, reach = rows.tilted.mean, SIGNIFICANT * xp.sqrt(rows.tilted.variance)
    is_beyond = xp.stack([mean + reach < points[0], mean - reach > points[-1]]) & (depths > DEEPEST)
    counts = (is_beyond.any(0)).astype(mean.dtype)
    return totals(counts)[0] > 2 + LEVEL * len(mean)
