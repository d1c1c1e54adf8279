"""A stated model as operators and factors, in units of order 1."""

from typing import Any, Self

import numpy as np
from jax import Array

from jorka._factors import (
    Anything,
    Coordinates,
    Gaussian,
    Joined,
    Rows,
    Setting,
    Terms,
    clipped,
    resolution,
)
from jorka._inference.approximation import least_squares
from jorka._jax import PyTree, constant, run_if, select, xp
from jorka._numerics import dot, norm, only, reciprocal, totals
from jorka._recover.model import Model
from jorka._recover.units import common_level, guesses, measurement_size, unit_rows
from jorka._systems.system import System
from jorka.operators import Operator
from jorka.operators._dense import Dense
from jorka.operators._masked import unmasked
from jorka.operators._pattern import Pattern
from jorka.operators._product import Product, WithColumn
from jorka.operators._transforms import Selection


class Frame(PyTree):
    """What every method that is tried on one problem shares."""

    setting: Setting
    # The unit of a measurement, and the part of each that the origin and the prior fix.
    measurement: Array
    known: Array
    terms: Terms
    operators: tuple[Rows, ...]
    coordinates: Coordinates
    # Each operator's rows where the iteration starts; and the measurements that the prior expects.
    first_rows: tuple[Gaussian, ...]
    expected: Array
    # What of the thresholds a change of the unknowns could absorb: that change, and its rows.
    centre: Array
    absorbed: Array

    def bounds(self, values: Array) -> Array:
        """Thresholds in the user's units, as bounds on the first operator's rows."""
        known = self.known.reshape((1,) * (values.ndim - 1) + (-1,))
        return clipped(values / self.measurement) - known

    def started(self, mean: Array, typical: Array) -> Self:
        rows = tuple(Gaussian(B.matvec(mean), typical * B.squares) for B in self.operators)
        start = Gaussian(mean, self.terms.start.variance)
        return self.replace(terms=self.terms.replace(start=start, typical=typical), first_rows=rows)


def frame_of(system: System, model: Model, method: str) -> Frame:
    A, scale = unit_rows(system), constant(model.prior)._scale()
    noise: Any = 0.0
    level, known = xp.zeros((), A.dtype), xp.zeros_like(system.lower)
    if scale.has_free_mean:
        level, known = common_level(system, A)
    if model.unit_norm is False and model.noise_std is not None:
        levels = xp.asarray(model.noise_std, A.dtype)
        noise = norm(levels) / (A.count / system._channels if levels.ndim else 1) ** 0.5
    fallbacks = xp.asarray(scale.size, A.dtype) / A.gain, noise, A.shape[1] ** -0.5 / A.gain
    bounds = system.lower - known, system.upper - known
    unit = measurement_size(*constant((*bounds, level, fallbacks)), A.shape[1])
    frame = frame_in(system, model, method, A, unit, level / unit, known / unit)
    n, d = frame.operators[0].shape
    return _near_thresholds(frame, system) if n > d else frame


def frame_in(
    system: System, model: Model, method: str, A: Rows, unit: Array, origin: Array, known: Array
) -> Frame:
    """With the given ``unit`` of a measurement; ``known`` is what the ``origin`` adds to each."""
    ditherless, direction_only = (
        False if flag is None else flag
        for flag in (system.ditherless, model.direction_only(system))
    )
    parts = 1 + system._complex_signal
    setting = Setting(A, unit * A.gain, origin, ditherless, direction_only, parts, method)
    terms = model.prior._terms(setting)
    operators = [A if terms.basis is None else _through(A, terms.basis)]
    operators += [] if terms.rows is None else [terms.rows[0]]
    coordinates = Coordinates(terms.basis, setting.number(0), len(terms.start.mean))
    if terms.shift is not None:
        known, coordinates = known + A.matvec(terms.shift), coordinates.replace(shift=terms.shift)
    if model.offset:
        # A bias on the thresholds is one more unknown, which only the measurements see.
        bias = only(A.kept, setting.number(-1))
        operators = [_with_column(B, 0.0 if i else bias) for i, B in enumerate(operators)]
        start = Gaussian(*map(xp.append, terms.start, map(setting.number, (0, 1))))
        terms = terms.replace(factor=Joined(terms.factor, Anything(), 1), start=start)
    blanks = (), known, xp.zeros_like(terms.start.mean), xp.zeros_like(known)
    frame = Frame(setting, unit, known, terms, tuple(operators), coordinates, *blanks)
    frame = frame.started(terms.start.mean, setting.number(terms.typical))
    return frame.replace(expected=frame.first_rows[0].mean)


def _near_thresholds(frame: Frame, system: System) -> Frame:
    """With the thresholds' least-squares point; it is the start if they lie close around it.

    From afar the bits look like pure noise, and the learned noise would hardly come down again.
    Intervals with two ends show the size by themselves.
    """
    lower, upper, B = system.lower, system.upper, frame.operators[0]
    is_closed = (lower > -np.inf) & (lower <= upper) & (upper < np.inf)
    finest, terms = 100 * resolution(B.dtype), frame.terms

    def placed(frame: Frame) -> tuple[Any, ...]:
        return (
            frame.terms.start,
            frame.terms.typical,
            frame.first_rows,
            frame.centre,
            frame.absorbed,
        )

    def regressed() -> tuple[Any, ...]:
        values, unit, used = guesses(lower, upper)
        values = values * (unit / frame.measurement) - frame.known
        centre = least_squares(B, used / finest, values)
        absorbed = B.matvec(centre)
        square, count = totals(used * xp.square(values - absorbed), used)
        variance = square * reciprocal(xp.maximum(count - len(centre), 0))
        is_near = (variance < terms.typical / 10) & (variance > finest)
        start = select(is_near, constant((centre, variance)), (terms.start.mean, terms.typical))
        return placed(frame.started(*start).replace(centre=centre, absorbed=absorbed))

    n = frame.setting.A.count
    applies = (totals(is_closed.astype(B.dtype))[0] < n / 2) & (n > B.shape[1])
    start, typical, rows, centre, absorbed = run_if(applies, regressed, placed(frame))
    terms = terms.replace(start=start, typical=typical)
    return frame.replace(terms=terms, first_rows=rows, centre=centre, absorbed=absorbed)


def pattern_of(frame: Frame, shape: Any) -> Pattern:
    """For completion."""
    entries = unmasked(frame.setting.A.A)
    assert isinstance(entries, Selection)
    return Pattern.of(entries.indices, shape)


def _through(A: Rows, basis: Operator) -> Rows:
    if basis.is_unitary:
        return A.replace(A=Product(A.A, basis))
    if isinstance(basis, Dense) and isinstance(A.A, Dense):
        return Rows.of(Dense(dot(A.A.matrix, basis.matrix)), A.gain)
    return Rows.of(Product(A.A, basis), A.gain)


def _with_column(B: Rows, entry: Any) -> Rows:
    return Rows(WithColumn(B.A, entry / B.gain), B.gain, B.squares + entry**2)
