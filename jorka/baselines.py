"""The methods that the paper compares with, on jorka's solver protocol."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka import projections
from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import average, norm, reciprocal
from jorka._solvers.protocol import Pace, Solver, SplitSolver, State, check_system
from jorka._solvers.relaxation import Schedule, as_level, value_at
from jorka._systems.system import (
    System,
    bit_bounds,
    map_signal,
    on_sphere,
    present_bits,
    row_count,
    shortfall,
)

__all__ = ["biht", "dithered_biht", "hsvt", "nbiht"]


@prints_as_call
def biht(sparsity: int, *, step_size: Schedule | None = None) -> Solver:
    """Binary iterative hard thresholding, for ditherless signs ``r``: a baseline of Figure 5.

    With ``H`` keeping the ``sparsity`` largest entries::

        x = H(x + mu * A' (r - sign(A x)))

    Only the reported estimate is normalised.

    Args:
        sparsity: The number of non-zero entries.
        step_size: ``mu``, in units of the step that is exact for Gaussian rows. The default is
            ``1 / (1 + count / 10)``.

    Returns:
        A :class:`~jorka.Solver`.

    >>> import jax, jorka
    >>> system = jorka.one_bit([[1.0, 0.5], [1.0, -0.5], [-1.0, 0.0]], [1, 1, -1])
    >>> jorka.solve(jorka.baselines.biht(1), system, jax.random.key(0)).x
    Array([1., 0.], dtype=float32)
    """
    return _biht(sparsity, step_size, dithered=False, normalised=False)


@prints_as_call
def nbiht(sparsity: int, *, step_size: Schedule | None = None) -> Solver:
    """Normalised :func:`biht`: the baseline of the paper's Figure 5 (b).

    The iterate returns to unit norm at every step::

        x = H(x + mu * A' (r - sign(A x)))
        x /= |x|

    Args:
        sparsity: The number of non-zero entries.
        step_size: The ``mu`` of :func:`biht`: a number, or a function of the step count.

    Returns:
        A :class:`~jorka.Solver`.

    >>> import jax, jorka
    >>> system = jorka.one_bit([[1.0, 0.5], [1.0, -0.5], [-1.0, 0.0]], [1, 1, -1])
    >>> jorka.solve(jorka.baselines.nbiht(1), system, jax.random.key(0)).x
    Array([1., 0.], dtype=float32)
    """
    return _biht(sparsity, step_size, dithered=False, normalised=True)


@prints_as_call
def dithered_biht(sparsity: int, *, step_size: Schedule | None = None) -> Solver:
    """:func:`biht` for dithered signs: the baseline of the paper's Figure 5 (a).

    The mean is over the sequences::

        x = H(x + mu * A' mean(r - sign(A x - thresholds)))

    Args:
        sparsity: The number of non-zero entries.
        step_size: The ``mu`` of :func:`biht`: a number, or a function of the step count.

    Returns:
        A :class:`~jorka.Solver`.

    >>> import jax, jorka, numpy as np
    >>> signs, thresholds = [[1, 1], [-1, -1], [1, 1]], [[0.9, -1], [1.1, 1], [0, -1]]
    >>> system = jorka.one_bit(np.eye(2), signs, thresholds)
    >>> x = jorka.solve(jorka.baselines.dithered_biht(1), system, jax.random.key(0)).x
    >>> bool(0.9 <= x[0] <= 1.1), float(x[1])
    (True, 0.0)
    """
    return _biht(sparsity, step_size, dithered=True, normalised=False)


@prints_as_call
def hsvt(shape: tuple[int, int], rank: int) -> Solver:
    """Hard singular value thresholding: the baseline of the paper's Figure 4 (a).

    With ``P`` keeping the ``rank`` largest singular values, and ``c`` the scale that suits uniform
    dither::

        X = P(c * A' mean(signs))

    ``init`` computes this, and steps leave it as it is. So ``max_steps=1`` is enough.

    Args:
        shape: The matrix's rows and columns.
        rank: The rank.

    Returns:
        A :class:`~jorka.Solver`.

    >>> import jax, jorka, numpy as np
    >>> system = jorka.one_bit(np.eye(4), [[1, 1, 1, 1], [1, 1, 1, 1]], [[-1.0], [1.0]])
    >>> x = jorka.solve(jorka.baselines.hsvt((2, 2), 1), system, jax.random.key(0), max_steps=1).x
    >>> bool(x.min() > 0)
    True
    """
    return _HSVT(projections.rank(checks.matrix_shape(shape), rank))


def _biht(sparsity: int, step_size: Schedule | None, dithered: bool, normalised: bool) -> Solver:
    schedule = as_level("step_size", _decaying if step_size is None else step_size)
    return _BIHT(projections.hard_threshold(sparsity), schedule, dithered, normalised)


def _decaying(count: Array) -> Array:
    return 1 / (1 + count.astype(float) / 10)


class _BIHT(SplitSolver):
    projection: projections.Projection
    step_size: Schedule
    dithered: bool = static()
    normalised: bool = static()

    def init(self, system: System, key: Array, x0: Any = None) -> State:
        if check_system(system).ditherless is None and not self.dithered:
            raise ValueError("system has non-zero thresholds; use dithered_biht for it.")
        state = super().init(system, key, x0)
        start = on_sphere(system, map_signal(system, self.projection, state.iterate))
        return state.replace(iterate=start, memory=_sign_gain(system))

    def draw(self, state: State, key: Array, count: Array) -> Array:
        return value_at(self.step_size, count, state.iterate.dtype)

    def update(self, state: State, drawn: Array) -> tuple[State, None]:
        system = state.system
        assert system.bits is not None
        values = system.A.matvec(state.iterate)[None]
        wrong = 2 * _mean_of_bits(system, jnp.sign(shortfall(values, *bit_bounds(*system.bits))))
        moved = state.iterate + drawn * _back_project(system, wrong, state.memory)
        moved = map_signal(system, self.projection, moved)
        return state.replace(iterate=on_sphere(system, moved) if self.normalised else moved), None

    def _settle(self, state: State, steps: Any) -> State:
        return state.replace(count=state.count + steps)


class _HSVT(SplitSolver):
    projection: projections.Projection

    def init(self, system: System, key: Array, x0: Any = None) -> State:
        gain = _sign_gain(check_system(system))
        assert system.bits is not None
        estimate = _back_project(system, _mean_of_bits(system, system.bits.signs), gain)
        return State(system, map_signal(system, self.projection, estimate), jnp.int32(0))

    def draw(self, state: State, key: Array, count: Array) -> None:
        return None

    def update(self, state: State, drawn: None) -> tuple[State, None]:
        return state, None

    def _pace(self, system: System) -> Pace:
        return Pace(row_count(system), 4096)


def _sign_gain(system: System) -> Array:
    """The ``g`` for which ``g * sign`` is, on average, the measurement."""
    if system.bits is None:
        raise ValueError("system must hold its bits for a baseline; pass one_bit(...) untightened.")
    sizes = _mean_of_bits(system, jnp.abs(system.bits.thresholds))
    dither_range, n, d = 2 * average(sizes, system._kept), row_count(system), system.A.shape[1]
    unit_signal = (jnp.pi / 2 / n / d) ** 0.5 * norm(system.row_norms)
    return jnp.where(dither_range > 0, dither_range, unit_signal)


def _mean_of_bits(system: System, values: Array) -> Array:
    """Each row's mean over its bits, with those present making up for the missing ones."""
    present, dtype = present_bits(system), system.A.dtype
    means = jnp.where(present, values, 0).mean(0, dtype=dtype)
    return means * reciprocal(average(present.mean(0, dtype=dtype), system._kept))


def _back_project(system: System, signs: Array, gain: Array) -> Array:
    inverse = reciprocal(norm(system.row_norms))
    return system.A.rmatvec(signs * inverse) * (gain * inverse * system.A.shape[1])
