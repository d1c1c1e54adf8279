"""Preparing a recovery whose bits follow a link."""

from typing import Any

import numpy as np
from jax import Array

from jorka._inputs.link import NOT_A_CHANCE
from jorka._jax import PyTree, as_python, constant, is_traced, numpy_or_jit, xp
from jorka._jax.types import Flag, Link
from jorka._likelihoods.knots import Counts, Knots, of_each_sign, survey
from jorka._likelihoods.linked import Linked
from jorka._likelihoods.matched import Matched
from jorka._sampling import Bits
from jorka._systems.system import System

# Over a cavity narrower than this share of a likelihood's width, its curvature is lost in rounding.
_FINEST = 0.007


class Law(PyTree):
    counts: Counts
    knots: Knots
    # Those of a single +1, if each measurement has one threshold.
    of_one: Knots | None


def with_link(system: System, link: Link) -> tuple[System, Law]:
    """A link gives bits a scale, so the system is then never ditherless."""
    assert system.bits is not None
    repeats = system._is_repeated or as_python(is_repeated(system.bits.thresholds)) is True
    counts = _counts(system.bits, repeats).replace(link=link)
    of_one = None
    if len(counts.thresholds) == 1:
        # The likelihood of one bit is one of two, moved to its threshold.
        both, reach = of_each_sign(link, system.lower.dtype)
        knots, of_one = _moved(both, counts.replace(link=None))
    if system.sequences > 1:
        knots, reach = survey(counts, system.lower, system.upper)
    if as_python(reach.is_valid) is False:
        value, place = as_python(reach.value), as_python(reach.input)
        if value == 0:
            raise ValueError("link is constant, so the bits say nothing of the signal.")
        raise ValueError(f"{NOT_A_CHANCE}; at {place:.3g} it gives {value:.3g}. Clip its input.")
    valid = system.valid & reach.is_valid if is_traced(reach.is_valid) else system.valid
    return system.replace(valid=valid, ditherless=None), Law(counts, knots, of_one)


@numpy_or_jit()
def _moved(both: Knots, counts: Counts) -> tuple[Knots, Knots]:
    """Those of the bits, and of +1 in their place."""
    thresholds = constant(counts.thresholds)
    points, depths = (xp.where(counts.ups > 0, part[:, :1], part[:, 1:]) for part in both)
    of_one = Knots(both.points[:, :1] + thresholds, both.depths[:, :1])
    return Knots(points + thresholds, depths * counts.present), of_one


@numpy_or_jit()
def is_repeated(thresholds: Any) -> Flag:
    """Whether each measurement meets one threshold, in more than one sequence."""
    is_same = (thresholds == thresholds.max(0, keepdims=True)) | xp.isinf(thresholds)
    return len(thresholds) > 1 and is_same.all()


@numpy_or_jit(1)
def _counts(bits: Bits, repeats: bool) -> Counts:
    signs, thresholds = bits
    present, dtype = xp.isfinite(thresholds), thresholds.dtype
    ups = present & (signs > 0)
    if not repeats:
        return Counts(
            None, xp.where(present, thresholds, 0), ups.astype(dtype), None, present.astype(dtype)
        )
    ups, total = (part.sum(0, dtype, keepdims=True) for part in (ups, present))
    threshold = thresholds.max(0, keepdims=True, where=present, initial=-np.inf)
    return Counts(None, xp.where(total > 0, threshold, 0), ups, total - ups, total)


def linked(law: Law, frame: Any, floor: Array) -> Linked:
    counts = law.counts.replace(thresholds=frame.bounds(law.counts.thresholds))
    knots = law.knots._replace(points=frame.bounds(law.knots.points))
    floor = floor + xp.square(_FINEST * knots.widths())
    given = frame.setting.number(0), floor, counts, knots, frame.measurement
    is_direct = frame.terms.smoothing is not None and frame.setting.A.A._widths == (1, 1)
    if is_direct and law.of_one is not None:
        return Matched(*given, law.of_one._replace(points=frame.bounds(law.of_one.points)))
    return Linked(*given)
