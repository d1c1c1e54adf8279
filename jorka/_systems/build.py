"""The four ways to state a system."""

from typing import Any

import numpy as np
from jax import Array

from jorka._inputs.arrays import as_data, read_mask, whole
from jorka._jax.host import as_python, is_traced, to_device, xp
from jorka._jax.programs import numpy_or_jit
from jorka._jax.types import ArrayLike, MatrixLike
from jorka._numerics.arithmetic import is_complex, only, peaks, real_dtype, split_parts
from jorka._sampling import Bits
from jorka._systems.faults import Fault, first_fault, raise_if_concrete, review
from jorka._systems.reading import has_cells, read_bits, read_bound, real_bits
from jorka._systems.scales import without_stray_rows
from jorka._systems.system import System
from jorka._systems.tightening import Tally, add_sequences, empty_tally
from jorka.operators import Operator
from jorka.operators._convert import is_stored, with_precision, wrap
from jorka.operators._masked import only_rows
from jorka.operators._real_form import real_form
from jorka.operators._real_part import RealPart, has_two_channels


def one_bit(
    A: MatrixLike,
    signs: ArrayLike,
    thresholds: ArrayLike = 0.0,
    *,
    layout: str | None = None,
    real_signal: bool = False,
    where: ArrayLike | None = None,
) -> System:
    """The one-bit polyhedron ``signs * (A x - thresholds) >= 0``.

    Args:
        A: An ``(n, d)`` matrix or operator, or ``n`` sensing matrices as ``(n, n1, n2)``.
        signs: ±1, 0/1 or booleans, as ``(m, n)``, ``(n, m)`` or ``(n,)``; ``I + 1j * Q`` for
            complex measurements. A masked entry is a missing bit. Or :func:`packed` bits, or
            :func:`levels` with their cuts.
        thresholds: Anything that broadcasts against ``signs``; it may be masked too.
        layout: ``"mn"`` or ``"nm"``. Needed only when ``m == n``.
        real_signal: Seek a real unknown from complex measurements.
        where: Booleans that broadcast against ``signs``, and may be traced. ``False`` leaves a bit
            out, whatever it holds. A row of ``A`` is left out with the last of its bits.

    Returns:
        A :class:`System`, for :func:`solve`, :func:`recover_system` or :func:`posterior`.

    >>> import jorka
    >>> system = jorka.one_bit([[1.0]], [[1], [1], [-1]], [[0.0], [0.5], [2.0]])
    >>> float(system.lower[0]), float(system.upper[0])
    (0.5, 2.0)
    """
    return _for_solvers(system_of_bits(A, signs, thresholds, layout, real_signal, where))


def system_of_bits(
    A: MatrixLike,
    signs: ArrayLike,
    thresholds: ArrayLike,
    layout: str | None,
    real_signal: bool,
    where: ArrayLike | None = None,
) -> System:
    """As :func:`one_bit`, but what NumPy has prepared stays on the host.

    Rows of rounding size keep their norms, as only solvers are thrown by them.
    """
    operator = wrap(A, "A", as_data)
    bits = read_bits(operator, signs, thresholds, layout, where=where)
    system, fault = _from_bits(operator, bool(real_signal), *bits)
    if where is None and not is_traced(fault) and as_python(fault) == Fault.MATRIX:
        # A row whose bits are all missing may hold anything, as one that is left out may.
        present = np.isfinite(np.asarray(bits[1])).any(0, keepdims=True)
        system, fault = _from_bits(operator, bool(real_signal), bits[0], bits[1], present)
    system = _finish(operator, system, fault)
    if is_traced(system.lower) and len(bits[1]) == 1 < len(bits[0]):
        system = system.replace(_is_repeated=True)
    return system.replace(_has_cells=True) if has_cells(signs) else system


def intervals(
    A: MatrixLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    real_signal: bool = False,
    where: ArrayLike | None = None,
) -> System:
    """The system ``lower <= A x <= upper``, for multi-bit cells or any mix of row kinds.

    If each row has one finite bound at most, and all those are zero, the system is ditherless.

    Args:
        A: The ``(n, d)`` sensing matrix or operator.
        lower: A scalar, or one for each row; ``-inf`` for an open side. A complex bound holds for I
            and Q apart.
        upper: Likewise; ``inf`` for an open side.
        real_signal: Seek a real unknown from complex measurements.
        where: A boolean for each row; ``False`` leaves it out. It may be traced.

    Returns:
        A :class:`System`.

    >>> import jorka, numpy as np
    >>> jorka.intervals([[1.0], [2.0]], [0.0, -np.inf], 1.0).residual([1.0])
    Array([ 0., -1.], dtype=float32)
    """
    operator = wrap(A, "A", as_data)
    lower, upper = _bound("lower", lower, operator), _bound("upper", upper, operator)
    built = _from_bounds(operator, lower, upper, _flags(where, operator), bool(real_signal), True)
    return to_device(_finish(operator, *built))


def inequalities(C: MatrixLike, b: ArrayLike, *, where: ArrayLike | None = None) -> System:
    """The system ``C x >= b``.

    Args:
        C: A real ``(n, d)`` matrix or operator.
        b: A scalar, or one value for each row.
        where: A boolean for each row; ``False`` leaves it out. It may be traced.

    Returns:
        A :class:`System`.

    >>> import jorka
    >>> jorka.inequalities([[1.0], [2.0]], 3.0).residual([2.0])
    Array([1., 0.], dtype=float32)
    """
    operator = wrap(C, "C", as_data)
    b = _bound("b", b, operator)
    if has_two_channels(operator) or is_complex(b.dtype):
        raise TypeError("C and b must be real; use intervals() to bound I and Q apart.")
    built = _from_bounds(
        operator, b, _bound("b", np.inf, operator), _flags(where, operator), False, False
    )
    return _for_solvers(_finish(operator, *built, matrix="C", bounds="b"))


def equations(
    C: MatrixLike, b: ArrayLike, *, real_signal: bool = False, where: ArrayLike | None = None
) -> System:
    """The system ``C x = b``, real or complex.

    Args:
        C: An ``(n, d)`` matrix or operator.
        b: A scalar, or one value for each row.
        real_signal: Seek a real unknown from complex measurements.
        where: A boolean for each row; ``False`` leaves it out. It may be traced.

    Returns:
        A :class:`System`.

    >>> import jorka
    >>> jorka.equations([[1.0, 2.0]], 5.0).residual([1.0, 1.0])
    Array([2.], dtype=float32)
    """
    operator = wrap(C, "C", as_data)
    b = _bound("b", b, operator)
    built = _from_bounds(operator, b, b, _flags(where, operator), bool(real_signal), False)
    return _for_solvers(_finish(operator, *built, matrix="C", bounds="b"))


def working_dtype(A: Operator, *bounds: Array) -> np.dtype:
    """The wider of the matrix's and the bounds' floats."""
    return real_dtype(A.dtype, *(bound.dtype for bound in bounds if is_stored(A)))


def from_tally(A: Operator, tally: Tally, real_signal: bool) -> System:
    """The tightened system of bits that were folded already."""
    return _for_solvers(_finish(A, *_from_tally(A, tally, real_signal)))


def _bound(name: str, value: ArrayLike, A: Operator) -> Array:
    return _for_each_row(name, whole(name, *read_bound(name, value, A)), A)


def _flags(where: ArrayLike | None, A: Operator) -> Array | None:
    return None if where is None else _for_each_row("where", read_mask(where), A).ravel()


def _for_each_row(name: str, value: Array, A: Operator) -> Array:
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


@numpy_or_jit(1)
def _from_bits(
    A: Operator, real_signal: bool, signs: Array, thresholds: Array, where: Array | None = None
) -> tuple[System, Array]:
    dtype, rows = working_dtype(A, thresholds), None
    signs, thresholds = real_bits(signs, thresholds, dtype)
    if where is not None:
        kept, rows = _in_real_form(where, A, signs.shape[1]), where.any(0)
        signs, thresholds = xp.where(kept, signs, 1), xp.where(kept, thresholds, -np.inf)
    tally = add_sequences(empty_tally(signs.shape[1], dtype), signs, thresholds)
    system, fault = _tallied(A, tally, real_signal, rows)
    # The thresholds may be the user's own array.
    thresholds = xp.broadcast_to(thresholds.copy(), signs.shape)
    bits = Bits(2 * (signs > 0).astype(np.int8) - 1, thresholds)
    return system.replace(bits=bits), fault


def _in_real_form(flags: Array, A: Operator, rows: int) -> Array:
    """One flag for each real row, along the last axis."""
    n = A.shape[0]
    return xp.tile(xp.broadcast_to(flags, (*flags.shape[:-1], n)), rows // n)


def _tallied(
    A: Operator, tally: Tally, real_signal: bool, where: Array | None = None
) -> tuple[System, Array]:
    faults, ditherless = review(tally.seen)
    return _assemble(A, tally.lower, tally.upper, where, faults, ditherless, real_signal)


_from_tally = numpy_or_jit(2)(_tallied)


@numpy_or_jit(4, 5)
def _from_bounds(
    A: Operator, lower: Any, upper: Any, where: Array | None, real_signal: bool, may_be_signs: bool
) -> tuple[System, Array]:
    dtype = working_dtype(A, lower, upper)
    two_channels = has_two_channels(A) or is_complex(lower.dtype) or is_complex(upper.dtype)

    def full(bound: Array) -> Array:
        bound = xp.broadcast_to(bound.ravel(), A.shape[:1])
        if may_be_signs and two_channels and not is_complex(bound.dtype):
            return xp.tile(bound, 2).astype(dtype)
        return (split_parts(bound) if two_channels else bound).astype(dtype)

    lower, upper = full(lower), full(upper)
    if where is not None:
        kept = _in_real_form(where, A, len(lower))
        lower, upper = xp.where(kept, lower, -np.inf), xp.where(kept, upper, np.inf)
    faults = {
        Fault.BOUNDS: ~((lower < np.inf) & (upper > -np.inf)).all(),
        Fault.CROSSED: (lower > upper).any(),
    }
    at_zero = ((lower == 0) & (upper == np.inf)) | ((lower == -np.inf) & (upper == 0))
    ditherless = (at_zero | ((lower == -np.inf) & (upper == np.inf))).all() & at_zero.any()
    ditherless = ditherless if may_be_signs else None
    return _assemble(A, lower, upper, where, faults, ditherless, real_signal)


def _assemble(
    given: Operator,
    lower: Array,
    upper: Array,
    where: Array | None,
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
    # One flag for all rows leaves A as it is, so that vmapped trials can still share it.
    A = only_rows(A, where) if where is not None and len(where) == A.shape[0] else A
    A = real_form(A, complex_signal) if is_split else A
    kept = None if where is None else _in_real_form(where, given, len(lower))
    norms = only(kept, A.row_norms())
    fault = first_fault({Fault.MATRIX: ~xp.isfinite(peaks(norms)[0]), **faults})
    # Returning an unchanged matrix from jit would copy it; _finish puts it back.
    changed: Any = None if A is given else A
    form = 1 + two_channels, complex_signal, kept
    return System(changed, lower, upper, norms, None, fault == 0, ditherless, *form), fault
