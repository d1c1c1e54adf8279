"""The modulator, and the inequalities that its bits state.

With the input ``y``, the signs ``q`` and a running sum ``S``, the state is ``u = S^order (y - q)``,
and the comparator sees ``u + q``.
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array, as_data, as_numpy
from jorka._jax import as_python, fits_host, jit_on_any_mesh, scan, xp
from jorka._jax.host import using_numpy
from jorka._jax.types import ArrayLike, MatrixLike
from jorka._numerics import as_inexact, is_complex
from jorka._status import RecoveryWarning
from jorka._systems.build import intervals, system_of_bits
from jorka._systems.system import System
from jorka.operators._convert import wrap

# For each order, a state that shows overload. An input within ±1 keeps the first below 1, and a
# constant one within ±0.95 keeps the second below 100. A brief peak beyond those does no harm.
_OVERLOADED, _LARGEST_INPUT = {1: 4.0, 2: 100.0}, 2.0
# The rounding of a threshold, as a share of the feedback, from which a linear decoder does as well.
_COARSE = 0.25


def loop_order(order: int) -> int:
    if (order := checks.count("order", order)) not in _OVERLOADED:
        raise ValueError(
            f"order must be 1 or 2, got {order}; to decode any other loop, pass order=None."
        )
    return int(order)


def summed(values: Any, order: int) -> Array:
    """``S^order`` along the first axis."""
    for _ in range(order):
        values = values.cumsum(0)
    return values


def modulate(y: ArrayLike, order: int = 2) -> Array:
    """The signs that a sigma-delta modulator gives, from rest.

    It feeds its signs ``q`` back as ±1. The comparator sees ``v[i] = y[i] + u[i-1]`` at order 1,
    and ``y[i] + 2 u[i-1] - u[i-2]`` at order 2, where ``u = v - q``.

    An input that overloads the loop is an error. Under ``jit`` it gives ±2 in place of signs, for
    which :func:`decode` and :func:`system` give the status ``INVALID_INPUT``.

    Args:
        y: The real input, in time order. Keep it within ±1 at order 1, and about ±0.8 at order 2.
        order: 1 or 2, the number of integrators.

    Returns:
        One ``int8`` sign for each entry of ``y``.

    >>> import jorka
    >>> jorka.sigma_delta.modulate([0.5] * 8, order=1)
    Array([ 1,  1, -1,  1,  1,  1, -1,  1], dtype=int8)
    """
    y = checks.finite("y", as_inexact(as_array("y", y)))
    if is_complex(y.dtype):
        raise TypeError("y must be real; modulate y.real and y.imag apart.")
    if y.ndim != 1 or not y.size:
        raise ValueError(f"y must have shape (T,), got {y.shape}; use jax.vmap for a batch.")
    signs, is_stable = _modulated(y, loop_order(order))
    checks.require(
        is_stable,
        f"y overloads the modulator; scale it to within ±{1 if order == 1 else 0.8}, and scale "
        "the decoded signal back.",
    )
    return signs


@jit_on_any_mesh(1)
def _modulated(y: Array, order: int) -> tuple[Array, Array]:
    def step(state: Array, value: Array) -> tuple[Array, Array]:
        last, before, peak = state
        seen = value + (last if order == 1 else 2 * last - before)
        sign = jnp.where(seen >= 0, 1, -1).astype(y.dtype)
        state = jnp.stack([seen - sign, last, jnp.maximum(peak, abs(seen - sign))])
        return state, sign.astype(np.int8)

    (*_, peak), signs = scan(step, jnp.zeros(3, y.dtype), y)
    is_stable = (peak <= _OVERLOADED[order]) & (abs(y) <= _LARGEST_INPUT).all()
    return jnp.where(is_stable, signs, 2 * signs), is_stable


def system(A: MatrixLike, signs: ArrayLike, order: int = 2) -> System:
    """The polyhedron of the ``x`` for which ``modulate(A @ x, order)`` gives these signs.

    Its rows are running sums of those of ``A``, so they are dense and far from independent. Use
    :func:`~jorka.recover_system`, or a :func:`~jorka.preconditioned` solver.

    Args:
        A: The real sensing matrix or operator, with its rows in time order.
        signs: One for each row, from the modulator's start; they may be :func:`~jorka.packed`.
        order: The modulator's, 1 or 2.

    Returns:
        A :class:`~jorka.System` for ``x``.

    >>> import jorka, numpy as np
    >>> A = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    >>> signs = jorka.sigma_delta.modulate(A @ [0.25, -0.125])
    >>> jorka.recover_system(jorka.sigma_delta.system(A, signs)).x.round(3)
    Array([ 0.25 , -0.125], dtype=float32)
    """
    order, operator = loop_order(order), wrap(A, "A", as_data)
    given = system_of_bits(operator, signs, 0.0, None, False)
    assert given.bits is not None
    if given.A.shape != operator.shape or is_complex(operator.dtype):
        raise TypeError("A and signs must be real; state I and Q apart, each with its real rows.")
    if len(given.bits.signs) != 1:
        raise ValueError("signs must hold one sign for each row of A; use jax.vmap for a batch.")
    checks.require(
        (given.bits.thresholds == 0).all(),
        "signs has missing bits, after which the loop's state is unknown; cut the record there.",
    )
    matrix: Any = given.A.to_dense()
    q: Any = given.bits.signs[0]
    dtype = given.lower.dtype
    if fits_host((matrix, q)):
        matrix, q = as_numpy("A", matrix)[0].astype(float), np.asarray(q, float)
        with using_numpy():
            parts = _inequalities(matrix, q, order)
    else:
        parts = _compiled_inequalities(matrix, q.astype(dtype), order)
    is_coarse = abs(parts[1]).max() * np.finfo(dtype).eps > _COARSE
    if as_python(is_coarse) is True:
        warnings.warn(
            f"the running sums of signs outgrow {dtype}, which will limit the answer's accuracy. "
            "Set jax_enable_x64, or take fewer bits.",
            RecoveryWarning,
            stacklevel=2,
        )
    stated = intervals(*(part.astype(dtype) for part in parts))
    return stated.replace(valid=stated.valid & given.valid)


def _inequalities(matrix: Array, q: Array, order: int) -> tuple[Array, Array, Array]:
    """Each bit's half-line is closed where the loop would overload, which shows a fit its size."""
    thresholds, reach = summed(q, order) - q, _OVERLOADED[order] + 1
    if order == 2:
        # During a run of like signs, the state lies under a parabola through the run's two ends.
        since, until = _age(q), _age(q[::-1])[::-1]
        is_last = until == xp.arange(len(q), 0, -1, dtype=q.dtype)
        parabola = 2 + (1 + _LARGEST_INPUT) / 2 * since * until
        reach = xp.where(is_last, reach, xp.minimum(parabola, reach))
    lower, upper = (thresholds + (q + side) * reach / 2 for side in (-1, 1))
    return summed(matrix, order), lower, upper


_compiled_inequalities = jit_on_any_mesh(2)(_inequalities)


def _age(q: Array) -> Array:
    """Each sign's place in its run, from 1."""
    places = xp.arange(len(q), dtype=np.int32)
    runs = xp.cumsum(q != xp.roll(q, 1), dtype=np.int32)
    return (1 + places - xp.searchsorted(runs, runs)).astype(q.dtype)
