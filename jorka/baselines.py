"""Methods to compare with: the paper's, on jorka's solver protocol, and Bussgang's estimate."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka import projections
from jorka._inputs import checks
from jorka._inputs.arrays import as_data
from jorka._jax.display import prints_as_call
from jorka._jax.host import to_device, xp
from jorka._jax.programs import numpy_or_jit
from jorka._jax.pytree import static
from jorka._jax.types import ArrayLike, MatrixLike
from jorka._numerics import average, dot, inverse_factor, join_parts, norm, only, reciprocal, root
from jorka._solvers.protocol import Pace, Solver, SplitSolver, State, check_system
from jorka._solvers.relaxation import Schedule, as_level, value_at
from jorka._systems.build import system_of_bits
from jorka._systems.system import (
    System,
    bit_bounds,
    map_signal,
    on_sphere,
    present_bits,
    row_count,
    shortfall,
)
from jorka.operators._base import refuse_huge

__all__ = ["biht", "bussgang", "dithered_biht", "hsvt", "nbiht"]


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


def bussgang(
    A: MatrixLike, signs: ArrayLike, *, noise_std: ArrayLike = 0.0, covariance: ArrayLike = 1.0
) -> Array:
    """The best linear estimate of a normal signal with mean zero, from ditherless signs.

    This is the BLMMSE estimate of Li, Tao, Seco-Granados, Mezghani, Swindlehurst and Liu (2017).
    With ``D`` scaling the noisy measurements to unit variance, and ``R`` their correlations::

        x = sqrt(pi / 2) * covariance A' D inv(arcsin(R)) signs

    Under ``vmap``, signals that share ``A`` share the inverse.

    Args:
        A: The ``(n, d)`` matrix or operator, real or complex.
        signs: One bit for each measurement; ``I + 1j * Q`` for complex ones.
        noise_std: The noise on one comparison, as for :func:`~jorka.recover`: a scalar.
        covariance: The signal's ``E x x^H``: a matrix, its diagonal, or one power for all entries.

    Returns:
        The estimate, with ``d`` entries.

    >>> import jorka
    >>> x = jorka.baselines.bussgang([[1.0, 0.0], [0.0, 1.0]], [1, -1])
    >>> [round(entry, 2) for entry in x.tolist()]
    [0.8, -0.8]
    """
    system = system_of_bits(A, signs, 0.0, None, False)
    (n, _), d = system.A.shape, system.unknowns
    if system.sequences > 1:
        raise ValueError("signs must be one bit a measurement; use jax.vmap for many signals.")
    refuse_huge("bussgang", (n, n), system.A.dtype, "use recover, with priors.gaussian")
    covariance = checks.finite("covariance", as_data("covariance", covariance))
    if covariance.shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"covariance must be a scalar or have shape ({d},) or ({d}, {d}), got "
            f"{covariance.shape}."
        )
    x, is_valid = _bussgang(system, checks.non_negative("noise_std", noise_std), covariance)
    checks.require(is_valid, "covariance must be positive semidefinite; pass E x x^H.")
    return to_device(x)


@numpy_or_jit(keep=16)
def _bussgang(system: System, noise_std: Array, covariance: Array) -> tuple[Array, Array]:
    assert system.bits is not None
    A, parts, present = system.A.to_dense(), 1 + system._complex_signal, present_bits(system)[0]
    dtype = A.dtype
    if covariance.ndim < 2:
        covariance = xp.diag(xp.broadcast_to(covariance, (system.unknowns,)))
    real, imaginary = (part.astype(dtype) / parts for part in (covariance.real, covariance.imag))
    covariance = xp.block([[real, -imaginary], [imaginary, real]]) if parts == 2 else real
    gain = reciprocal(norm(system.row_norms))
    cross = dot(covariance, A.T * gain)
    seen = dot(A * gain, cross)
    scales = only(present, reciprocal(root(xp.diag(seen) + xp.square(noise_std * gain))))
    correlations = seen * scales[:, None] * scales[None]
    # Near 1, the arcsine has only half of its digits.
    identity, margin = xp.eye(len(A), dtype=dtype), 3 * float(np.finfo(dtype).eps) ** 0.5
    angles = xp.arcsin(xp.clip(correlations * (1 - identity), -1, 1))
    inverse = inverse_factor(angles + (np.pi / 2 + margin) * identity)
    whitened = dot(inverse, system.bits.signs[0].astype(dtype))
    x = (np.pi / 2) ** 0.5 * dot(cross, scales * dot(whitened, inverse))
    is_valid = (xp.diag(real) >= 0).all() & xp.isfinite(x).all()
    return join_parts(x) if parts == 2 else x, is_valid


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

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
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

    def _settle(self, state: State, steps: Array | int) -> State:
        return state.replace(count=state.count + steps)


class _HSVT(SplitSolver):
    projection: projections.Projection

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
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
