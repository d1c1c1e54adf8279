"""The four ways to state a system."""

from typing import Any

import numpy as np
from jax import Array

from jorka._inputs.arrays import as_data, whole
from jorka._jax.host import as_python, to_device, xp
from jorka._jax.programs import numpy_or_jit
from jorka._numerics.arithmetic import is_complex, peaks, real_dtype, split_parts
from jorka._sampling import Bits
from jorka._systems.faults import Fault, first_fault, raise_if_concrete, review
from jorka._systems.reading import read_bits, read_bound, real_bits
from jorka._systems.scales import without_stray_rows
from jorka._systems.system import System
from jorka._systems.tightening import Tally, add_sequences, empty_tally
from jorka.operators import Operator
from jorka.operators._convert import is_stored, with_precision, wrap
from jorka.operators._real_form import real_form
from jorka.operators._real_part import RealPart, has_two_channels


def one_bit(
    A: Any, signs: Any, thresholds: Any, *, layout: str | None = None, real_signal: bool = False
) -> System:
    """The one-bit polyhedron ``signs * (A x - thresholds) >= 0``.

    Args:
        A: An ``(n, d)`` matrix or operator, or ``n`` sensing matrices as ``(n, n1, n2)``.
        signs: ±1, 0/1 or booleans, as ``(m, n)``, ``(n, m)`` or ``(n,)``; ``I + 1j * Q`` for
            complex measurements. A masked entry is a missing bit.
        thresholds: Anything that broadcasts against ``signs``; it may be masked too.
        layout: ``"mn"`` or ``"nm"``. Needed only when ``m == n``.
        real_signal: Seek a real unknown from complex measurements.

    >>> system = one_bit([[1.0]], [[1], [1], [-1]], [[0.0], [0.5], [2.0]])
    >>> float(system.lower[0]), float(system.upper[0])
    (0.5, 2.0)
    """
    return _for_solvers(system_of_bits(A, signs, thresholds, layout, real_signal))


def system_of_bits(
    A: Any, signs: Any, thresholds: Any, layout: str | None, real_signal: bool
) -> System:
    """As :func:`one_bit`, but what NumPy has prepared stays on the host.

    Rows of rounding size keep their norms, as only solvers are thrown by them.
    """
    operator = wrap(A, "A", as_data)
    signs, thresholds = read_bits(operator, signs, thresholds, layout)
    return _finish(operator, *_from_bits(operator, signs, thresholds, bool(real_signal)))


def intervals(A: Any, lower: Any, upper: Any, *, real_signal: bool = False) -> System:
    """The system ``lower <= A x <= upper``: multi-bit cells, or any mix of row kinds.

    Bounds are scalars or one a row, infinite on an open side. Complex bounds hold for I and Q
    apart. If every finite bound is zero, and is the only one of its row, the system is ditherless.

    >>> intervals([[1.0], [2.0]], [0.0, -np.inf], 1.0).residual([1.0])
    Array([ 0., -1.], dtype=float32)
    """
    operator = wrap(A, "A", as_data)
    lower, upper = _bound("lower", lower, operator), _bound("upper", upper, operator)
    return to_device(
        _finish(operator, *_from_bounds(operator, lower, upper, bool(real_signal), True))
    )


def inequalities(C: Any, b: Any) -> System:
    """The system ``C x >= b``."""
    operator = wrap(C, "C", as_data)
    b = _bound("b", b, operator)
    if has_two_channels(operator) or is_complex(b.dtype):
        raise TypeError("C and b must be real; use intervals() to bound I and Q apart.")
    built = _from_bounds(operator, b, _bound("b", np.inf, operator), False, False)
    return _for_solvers(_finish(operator, *built, matrix="C", bounds="b"))


def equations(C: Any, b: Any, *, real_signal: bool = False) -> System:
    """The system ``C x = b``, real or complex."""
    operator = wrap(C, "C", as_data)
    b = _bound("b", b, operator)
    built = _from_bounds(operator, b, b, bool(real_signal), False)
    return _for_solvers(_finish(operator, *built, matrix="C", bounds="b"))


def working_dtype(A: Operator, *bounds: Array) -> np.dtype:
    """The wider of the matrix's and the bounds' floats."""
    return real_dtype(A.dtype, *(bound.dtype for bound in bounds if is_stored(A)))


def from_tally(A: Operator, tally: Tally, real_signal: bool) -> System:
    """The tightened system of bits that were folded already."""
    return _for_solvers(_finish(A, *_from_tally(A, tally, real_signal)))


def _bound(name: str, value: Any, A: Operator) -> Array:
    value = whole(name, *read_bound(name, value, A))
    n = A.shape[0]
    if value.shape not in ((), (1,), (n,), (n, 1)):
        raise ValueError(
            f"{name} must be a scalar or one value for each of the {n} rows, "
            f"got shape {value.shape}."
        )
    return value


def _for_solvers(system: System) -> System:
    norms = without_stray_rows(system.A, system.row_norms, system.lower, system.upper)
    return to_device(system.replace(row_norms=norms))


def _finish(A: Operator, system: System, fault: Array, **names: str) -> System:
    raise_if_concrete(fault, **names)
    flag = system.ditherless
    dithered = as_python(flag) is False
    return system.replace(
        A=A if system.A is None else system.A, ditherless=None if dithered else flag
    )


@numpy_or_jit(3)
def _from_bits(
    A: Operator, signs: Array, thresholds: Array, real_signal: bool
) -> tuple[System, Array]:
    dtype = working_dtype(A, thresholds)
    signs, thresholds = real_bits(signs, thresholds, dtype)
    tally = add_sequences(empty_tally(signs.shape[1], dtype), signs, thresholds)
    system, fault = _tallied(A, tally, real_signal)
    bits = Bits(2 * (signs > 0).astype(np.int8) - 1, xp.broadcast_to(thresholds, signs.shape))
    return system.replace(bits=bits), fault


def _tallied(A: Operator, tally: Tally, real_signal: bool) -> tuple[System, Array]:
    faults, ditherless = review(tally.seen)
    return _assemble(A, tally.lower, tally.upper, faults, ditherless, real_signal)


_from_tally = numpy_or_jit(2)(_tallied)


@numpy_or_jit(3, 4)
def _from_bounds(
    A: Operator, lower: Any, upper: Any, real_signal: bool, may_be_signs: bool
) -> tuple[System, Array]:
    dtype = working_dtype(A, lower, upper)
    two_channels = has_two_channels(A) or is_complex(lower.dtype) or is_complex(upper.dtype)

    def full(bound: Array) -> Array:
        bound = xp.broadcast_to(bound.ravel(), A.shape[:1])
        if may_be_signs and two_channels and not is_complex(bound.dtype):
            return xp.tile(bound, 2).astype(dtype)
        return (split_parts(bound) if two_channels else bound).astype(dtype)

    lower, upper = full(lower), full(upper)
    faults = {
        Fault.BOUNDS: ~((lower < np.inf) & (upper > -np.inf)).all(),
        Fault.CROSSED: (lower > upper).any(),
    }
    at_zero = ((lower == 0) & (upper == np.inf)) | ((lower == -np.inf) & (upper == 0))
    ditherless = (at_zero | ((lower == -np.inf) & (upper == np.inf))).all() & at_zero.any()
    return _assemble(A, lower, upper, faults, ditherless if may_be_signs else None, real_signal)


def _assemble(
    given: Operator,
    lower: Array,
    upper: Array,
    faults: dict[Fault, Array],
    ditherless: Array | None,
    real_signal: bool,
) -> tuple[System, Array]:
    two_channels = len(lower) != given.shape[0]
    if two_channels and isinstance(given, RealPart):
        raise TypeError("A is a real part, so its signs or bounds must be real; or pass A whole.")
    is_split = two_channels or isinstance(given, RealPart)
    complex_signal = is_split and not (real_signal or given._takes_real)
    A = with_precision(given, lower.dtype)
    A = real_form(A, complex_signal) if is_split else A
    norms = A.row_norms()
    fault = first_fault({Fault.MATRIX: ~xp.isfinite(peaks(norms)[0]), **faults})
    # Returning an unchanged matrix from jit would copy it; _finish puts it back.
    kept: Any = None if A is given else A
    return System(
        kept, lower, upper, norms, None, fault == 0, ditherless, 1 + two_channels, complex_signal
    ), fault
