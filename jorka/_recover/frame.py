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
from jorka._jax import PyTree, constant, xp
from jorka._jax.types import Scalar
from jorka._numerics import average, centring, dot, only, whitening
from jorka._recover.model import Model
from jorka._systems.system import System
from jorka.operators import Operator
from jorka.operators._dense import Dense
from jorka.operators._product import Product, WithColumn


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
    expected: Gaussian
    # What of the thresholds a change of the unknowns could absorb: that change, and its rows.
    centre: Array
    absorbed: Array

    def bounds(self, values: Array) -> Array:
        """Thresholds in the user's units, as bounds on the first operator's rows."""
        known = self.known.reshape((1,) * (values.ndim - 1) + (-1,))
        return clipped(values / self.measurement) - known

    @property
    def rounding(self) -> Array:
        """The variance that rounding adds to each of those bounds, if the origin is far away."""
        squares = self.known**2
        return resolution(squares.dtype) * xp.maximum(squares, average(squares))

    def started(self, mean: Array, typical: Array) -> Self:
        rows = tuple(Gaussian(B.matvec(mean), typical * B.squares) for B in self.operators)
        start = Gaussian(mean, self.terms.start.variance)
        return self.replace(terms=self.terms.replace(start=start, typical=typical), first_rows=rows)

    def moved(self, unknowns: Array, zoom: Array) -> Self:
        """With the origin at ``unknowns``, and ``zoom`` times the unit. The prior must be flat."""
        setting, coordinates = self.setting, self.coordinates
        return self.replace(
            setting=setting.replace(unit=setting.unit * zoom, origin=setting.origin / zoom),
            measurement=self.measurement * zoom,
            known=(self.known + self.operators[0].matvec(unknowns)) / zoom,
            coordinates=coordinates.replace(shift=coordinates.change(unknowns) / zoom),
        )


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
    if model.prior._scale().is_flat and method == "exact":
        B, basis = _whitened(A, model.stated_matrix)
        terms, operators = model.prior._terms(setting.replace(A=B)).replace(basis=basis), [B]
    else:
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
    blanks: Any = (), None, xp.zeros_like(terms.start.mean), xp.zeros_like(known)
    frame = Frame(setting, unit, known, terms, tuple(operators), coordinates, *blanks)
    frame = frame.started(terms.start.mean, setting.number(terms.typical))
    return frame.replace(expected=frame.first_rows[0])


def _whitened(A: Rows, stated: Array | None) -> tuple[Rows, Operator | None]:
    """``A`` in a basis in which its columns are orthogonal, from its ``stated`` digits if any."""
    if not isinstance((A := A.dense_if_small()).A, Dense):
        return A, None
    kept, rounding = None if A.kept is None else A.kept[:, None], float(np.finfo(A.dtype).eps)
    matrix, change = centring(A.A.matrix if stated is None else only(kept, stated), A.kept)
    basis, seen = constant(whitening(matrix * A.gain, rounding))
    basis = basis * (xp.asarray(A.count, basis.dtype) / A.shape[1]) ** 0.5
    columns = xp.where(seen[None], dot(matrix * A.gain, basis), 0)
    # An unseen direction may hold whatever rounding could hide, and flat() is 1000 times wider.
    basis = dot(change, xp.where(seen[None], basis, basis * (1e-3 / rounding)))
    B = Rows.of(Dense(columns.astype(A.dtype))).replace(kept=A.kept)
    return B, Dense(basis.astype(A.dtype))


def _through(A: Rows, basis: Operator) -> Rows:
    if basis.is_unitary:
        return A.replace(A=Product(A.A, basis))
    if isinstance(basis, Dense) and isinstance(A.A, Dense):
        return Rows.of(Dense(dot(A.A.matrix, basis.matrix)), A.gain)
    return Rows.of(Product(A.A, basis), A.gain)


def _with_column(B: Rows, entry: Scalar) -> Rows:
    return Rows(WithColumn(B.A, entry / B.gain), B.gain, B.squares + entry**2)
