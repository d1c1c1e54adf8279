"""One call from bits to a signal."""

from typing import Any

from jax import Array

from jorka._core import checks
from jorka._core.arrays import as_array
from jorka._recovery.estimate import Estimate, warn_unless_converged
from jorka._recovery.methods import estimate_by
from jorka._recovery.model import Model
from jorka._solvers.protocol import check_system
from jorka._systems.build import one_bit
from jorka._systems.system import System


def recover(
    A: Any,
    signs: Any,
    thresholds: Any,
    *,
    sparsity: int | str | None = None,
    rank: int | None = None,
    shape: tuple[int, ...] | None = None,
    noise_std: Any = None,
    robust: bool = False,
    key: Array | None = None,
    noise: str = "auto",
    method: str = "auto",
    max_steps: int = 200,
    layout: str | None = None,
    real_signal: bool = False,
) -> Estimate:
    """The posterior mean of the signal behind one-bit samples, with error bars.

    The signal's scale and the noise level are estimated from the bits. Outside ``jit``, any
    status but ``CONVERGED`` comes with a :class:`RecoveryWarning` that names the cause.

    Args:
        A: The sensing matrix or operator, as for :func:`one_bit`.
        signs: The bits, as for :func:`one_bit`.
        thresholds: What they were compared with.
        sparsity: The number of non-zeros, or ``"auto"`` for any sparse or compressible signal.
        rank: The rank of a matrix signal.
        shape: The shape of ``x``. It is taken from ``A`` if that is ``(n, n1, n2)``.
        noise_std: The noise level, if it is known.
        robust: Allow for impulses and flipped bits, and report the suspect measurements.
        key: Not needed: the result is deterministic, and the same for every key.
        noise: ``"measurement"`` if a measurement's comparisons share their noise,
            ``"comparator"`` if each draws its own, or ``"auto"`` to tell from the bits.
        method: ``"exact"``, ``"message_passing"`` or ``"matrix_free"``, to override the choice.
        max_steps: The most sweeps to take.
        layout: As for :func:`one_bit`.
        real_signal: As for :func:`one_bit`.

    >>> import jax, jorka
    >>> A = jax.random.normal(jax.random.key(0), (200, 2))
    >>> y = A @ jax.numpy.array([1.0, -2.0])
    >>> bits = jorka.sample(jax.random.key(1), y, jorka.uniform_dither(8.0), sequences=30)
    >>> recover(A, bits.signs, bits.thresholds).x.round(1)
    Array([ 1., -2.], dtype=float32)
    """
    if key is not None:
        checks.prng_key(key)
    if isinstance(A, list | tuple):
        A = as_array("A", A)
    if shape is None and len(getattr(A, "shape", ())) == 3:
        shape = A.shape[1:]
    system = one_bit(A, signs, thresholds, layout=layout, real_signal=real_signal)
    model = Model.checked(
        system, noise_std, sparsity, rank, shape, noise, robust, method, max_steps
    )
    return recover_model(system, model)


def recover_system(
    system: System,
    *,
    sparsity: int | str | None = None,
    rank: int | None = None,
    shape: tuple[int, ...] | None = None,
    noise_std: Any = None,
    robust: bool = False,
    noise: str = "auto",
    method: str = "auto",
    max_steps: int = 200,
) -> Estimate:
    """:func:`recover` for any system: multi-bit ``intervals``, or a folded stream.

    >>> import jorka
    >>> cells = jorka.intervals([[1.0], [1.0]], [4.0, 4.5], [5.5, 6.0])
    >>> recover_system(cells, noise_std=0.0).x.round(1)
    Array([5.], dtype=float32)
    """
    model = Model.checked(
        check_system(system), noise_std, sparsity, rank, shape, noise, robust, method, max_steps
    )
    return recover_model(system, model)


def recover_model(system: System, model: Model) -> Estimate:
    estimate = estimate_by(model.method, system, model, model.max_steps)
    warn_unless_converged(estimate, system)
    return estimate
