"""The one problem type: ``lower <= A x <= upper``."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs.arrays import as_array, as_data
from jorka._jax.control import run_if
from jorka._jax.display import listing
from jorka._jax.host import uses_numpy, xp
from jorka._jax.indexing import take
from jorka._jax.programs import numpy_or_jit
from jorka._jax.pytree import PyTree, static
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import (
    count_kept,
    is_complex,
    join_parts,
    like,
    only,
    reciprocal,
    split_parts,
    unit,
)
from jorka._sampling import Bits
from jorka._systems.scales import size_of_bounds
from jorka.operators import Operator


def shortfall(values: Array, lower: Array, upper: Array) -> Array:
    """What must be added to ``values`` to bring them within their bounds."""
    return jnp.maximum(lower - values, 0) - jnp.maximum(values - upper, 0)


def bit_bounds(signs: Array, thresholds: Array) -> tuple[Array, Array]:
    """The half-line that each bit allows."""
    return xp.where(signs > 0, thresholds, -np.inf), xp.where(signs > 0, np.inf, thresholds)


class System(PyTree):
    """The constraints ``lower <= A x <= upper``, with infinite bounds on open sides.

    Build one with ``one_bit``, ``inequalities``, ``equations`` or ``intervals``. Complex data is
    held in real form: I rows then Q rows, and real parts then imaginary parts of the unknown.

    Attributes:
        A: The real ``(n, d)`` operator.
        lower: The highest lower bound of each row, ``(n,)``.
        upper: The lowest upper bound of each row, ``(n,)``.
        row_norms: The norm of each row of ``A``; 0 for a row that is left out, or is only rounding
            error.
        bits: The ``(m, n)`` signs and thresholds behind the bounds, or ``None`` once tightened.
        valid: False if traced input was malformed.
        ditherless: True if every threshold is zero, so that only a direction is sought.
            ``None`` where that is known not to be so, which spares compiling the case.
    """

    A: Operator
    lower: Array
    upper: Array
    row_norms: Array
    bits: Bits | None
    valid: Array
    ditherless: Array | None
    _channels: int = static(default=1)
    _complex_signal: bool = static(default=False)
    # With ``where``, the rows that take part. The others are zero, and have open bounds.
    _kept: Array | None = None
    # From levels: the first half of the bits are the cells' lower ends, and the rest their upper.
    _has_cells: bool | None = static(default=None)
    # Whether traced sequences are known to share their thresholds.
    _is_repeated: bool | None = static(default=None)

    @property
    def sequences(self) -> int:
        """The number ``m`` of constraints that solvers see on each row."""
        return 1 if self.bits is None else self.bits.signs.shape[-2]

    @property
    def unknowns(self) -> int:
        """The length of the signal."""
        return self.A.shape[1] // (2 if self._complex_signal else 1)

    def __repr__(self) -> str:
        if not hasattr(self.lower, "shape"):
            return super().__repr__()
        *trials, rows = self.lower.shape
        sizes = {"measurements": rows // self._channels, "unknowns": self.unknowns}
        fields: dict[str, Any] = {"trials": tuple(trials)} if trials else {}
        fields |= sizes | {"sequences": self.sequences}
        fields["dtype"] = like(
            np.complex64 if self._complex_signal else float, self.lower.dtype
        ).name
        if self.ditherless is not None:
            fields["ditherless"] = self.ditherless
        return listing("System", fields)

    def tighten(self) -> "System":
        """The same polyhedron with one interval a row, so that no cost depends on ``m``."""
        return self.replace(bits=None, _has_cells=None, _is_repeated=None)

    def residual(self, x: ArrayLike) -> Array:
        """What must be added to each entry of ``A x`` to bring it within its bounds."""
        return shortfall(self.A.matvec(to_iterate(self, x, "x")), self.lower, self.upper)


def row_count(system: System) -> Any:
    """``n``, without the rows that are left out."""
    return count_kept(system._kept, system.lower)


def kept_constraints(system: System) -> Array | None:
    """Which of the ``(m, n)`` constraints take part; None if there was no ``where``."""
    if system._kept is None:
        return None
    return system._kept[None] if system.bits is None else present_bits(system)


def for_kept_rows(system: System, name: str, values: Any) -> Any:
    """An option that may have a value for each measurement, with 0 for those that are left out."""
    rows = system.A.shape[0] // system._channels
    if system._kept is None or np.shape(values) != (rows,):
        return values
    return _leading_kept(system._kept, as_data(name, values))


@numpy_or_jit()
def _leading_kept(kept: Array, values: Array) -> Array:
    return only(kept[: len(values)], values)


def constraint_count(system: System) -> int:
    """The rows of the paper's ``P``: ``m n``, or ``n`` once tightened."""
    return system.sequences * system.A.shape[0]


def bounds_at(system: System, constraints: Array) -> tuple[Array, Array]:
    """Bounds of the given constraints, numbered ``sequence * n + row`` as in the paper's ``P``."""
    if system.bits is None:
        return take(system.lower, constraints), take(system.upper, constraints)
    return bit_bounds(*(take(part.ravel(), constraints) for part in system.bits))


def excess_at(system: System, constraints: Array, values: Array) -> Array:
    """How far ``values`` lie outside those constraints' bounds; negative within them."""
    if system.bits is None:
        lower, upper = bounds_at(system, constraints)
        return jnp.maximum(lower - values, values - upper)
    # Choosing a bound by its sign would be a branch that a CPU cannot predict.
    signs, thresholds = (take(part.ravel(), constraints) for part in system.bits)
    return signs.astype(values.dtype) * (thresholds - values)


def sequence_bounds(system: System, sequence: Array) -> tuple[Array, Array]:
    """The ``n`` lower and upper bounds of one threshold sequence."""
    if system.bits is None:
        return system.lower, system.upper
    return bit_bounds(*(take(part, sequence) for part in system.bits))


def present_bits(system: System) -> Array:
    """Which of the ``(m, n)`` bits say something: a missing one has an infinite threshold."""
    assert system.bits is not None
    return xp.isfinite(system.bits.thresholds)


def on_sphere(system: System, iterate: Array) -> Array:
    """``iterate`` at unit norm if the system is ditherless, and otherwise as it is."""
    return run_if(system.ditherless, lambda: unit(iterate), iterate)


def to_signal(system: System, iterate: Array) -> Array:
    """A solver's real vector as the user's signal."""
    iterate = on_sphere(system, iterate)
    return join_parts(iterate) if system._complex_signal else iterate


def to_iterate(system: System, x: ArrayLike, name: str) -> Array:
    """The user's signal as a solver's real vector."""
    x = (as_data if uses_numpy() else as_array)(name, x)
    if x.size != system.unknowns or x.ndim > 2:
        raise ValueError(
            f"{name} must hold one value for each of the {system.unknowns} unknowns, "
            f"got shape {x.shape}."
        )
    if is_complex(x.dtype) and not system._complex_signal:
        raise TypeError(f"{name} is complex but the unknown is real; pass {name}.real.")
    x = x.ravel()
    return (split_parts(x) if system._complex_signal else x).astype(system.A.dtype)


def map_signal(system: System, function: Callable[[Array], Array], iterate: Array) -> Array:
    """A function of the user's signal, applied to a solver's vector at its own size."""
    return to_iterate(system, function(to_signal(system.replace(ditherless=None), iterate)), "x")


def back_projection(system: System) -> Array:
    """The unit direction that ditherless signs point to."""
    dtype = system.A.dtype
    signs = jnp.isfinite(system.lower).astype(dtype) - jnp.isfinite(system.upper).astype(dtype)
    return unit(system.A.rmatvec(signs * reciprocal(system.row_norms)))


def bound_scale(system: System) -> Array:
    return size_of_bounds(system.lower, system.upper)


def excess_of(system: System, values: Array) -> Array:
    return jnp.maximum(jnp.maximum(system.lower - values, values - system.upper), 0)


def as_violation(system: System, worst: Array, size: Array) -> Array:
    """The worst excess, relative to the ``size`` of ``A x`` if the system is ditherless."""
    if system.ditherless is None:
        return worst
    # Measuring nothing agrees with every ditherless sign, and is never a success.
    return jnp.where(system.ditherless, jnp.where(size == 0, 1, worst * reciprocal(size)), worst)
