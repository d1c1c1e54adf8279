"""One call from bits to a signal."""

from typing import Any

from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_data
from jorka._inputs.link import staged_link
from jorka._jax import to_device, with_staged_functions
from jorka._jax.types import ArrayLike, Link, Scalar
from jorka._recover.estimate import Estimate, Result
from jorka._recover.link import with_link
from jorka._recover.methods import infer
from jorka._recover.model import Model
from jorka._recover.warning import (
    check_sequences,
    check_units,
    warn_of_error_bars,
    warn_unless_converged,
)
from jorka._solvers.protocol import check_system
from jorka._systems.build import system_of_bits
from jorka._systems.system import System
from jorka.priors import Prior
from jorka.priors._base import own_shape


def recover(
    A: Any,
    signs: ArrayLike,
    thresholds: ArrayLike = 0.0,
    *,
    prior: Prior | None = None,
    sparsity: int | str | None = None,
    rank: int | str | None = None,
    shape: tuple[int, ...] | None = None,
    noise_std: ArrayLike | None = None,
    robust: bool = False,
    unit_norm: bool | None = None,
    offset: bool = False,
    key: Array | None = None,
    noise: str = "auto",
    method: str = "auto",
    max_steps: int = 200,
    tol: Scalar = 0.03,
    layout: str | None = None,
    real_signal: bool = False,
    where: ArrayLike | None = None,
    link: Link | None = None,
    A_std: ArrayLike | None = None,
) -> Estimate:
    """Recover a signal from one-bit samples, with error bars.

    The estimate is the posterior mean. The signal's scale and the noise level are learned from the
    bits. Outside ``jit``, any status but ``CONVERGED`` comes with a :class:`RecoveryWarning` that
    names the cause.

    It is differentiable in every real-valued argument. A trial that did not converge has a
    derivative of 0.

    Args:
        A: The sensing matrix or operator, as for :func:`one_bit`.
        signs: The bits, as for :func:`one_bit`; they may be :func:`packed`, or :func:`levels`.
        thresholds: What they were compared with.
        prior: What is known of the signal, from :mod:`jorka.priors`. By default its entries are
            independent, with a learned mean and size, and the bits may overrule that.
        sparsity: Short for ``prior=priors.sparse(sparsity)``.
        rank: Short for ``prior=priors.low_rank(shape, rank)``.
        shape: The shape of ``x``. By default the prior's, or ``(n1, n2)`` if ``A`` is
            ``(n, n1, n2)``.
        noise_std: The noise level if it is known: a scalar, or one for each measurement.
        robust: Allow for impulses and flipped bits, and report the suspect measurements.
        unit_norm: For thresholds that are all zero. ``True`` gives the signal's direction, with the
            noise relative to it. ``False`` gives it in real units, and needs ``noise_std`` or a
            prior that fixes the scale. ``None`` is ``True``, with a warning if noise is given.
        offset: Learn one unknown bias common to all thresholds.
        key: Not needed: the result is deterministic, and the same for every key.
        noise: ``"measurement"`` if a measurement's comparisons share their noise, ``"comparator"``
            if each draws its own, or ``"auto"`` to tell from the bits.
        method: ``"exact"``, ``"message_passing"`` or ``"matrix_free"``, to override the choice.
        max_steps: The most iterations to take.
        tol: Stop once an iteration moves the mean by under this share of its error bar.
        layout: As for :func:`one_bit`.
        real_signal: As for :func:`one_bit`.
        where: ``False`` for each bit, or measurement, to leave out; as for :func:`one_bit`.
        link: The law of a bit, if it is not a comparison under normal noise: one of
            :mod:`jorka.links`, or any JAX function from ``A x - threshold`` to the chance of +1. It
            fixes the scale, and takes the place of ``noise``, ``noise_std`` and ``robust``.
        A_std: The error bar of each entry of ``A``, such as the ``std`` of a channel's estimate. It
            broadcasts against ``A``, and adds to each measurement's noise.

    Returns:
        An :class:`Estimate`. Its main fields are ``x``, ``std`` and ``status``.

    >>> import jax, jorka
    >>> A = jax.random.normal(jax.random.key(0), (200, 2))
    >>> y = A @ jax.numpy.array([1.0, -2.0])
    >>> bits = jorka.sample(jax.random.key(1), y, jorka.uniform_dither(8.0), sequences=30)
    >>> jorka.recover(A, bits.signs, bits.thresholds).x.round(1)
    Array([ 1., -2.], dtype=float32)
    """
    if key is not None:
        checks.prng_key(key)
    given, A = A, as_data("A", A) if isinstance(A, list | tuple) else A
    if shape is None and own_shape(prior) is None and len(getattr(A, "shape", ())) == 3:
        shape = A.shape[1:]
    system = system_of_bits(A, signs, thresholds, layout, real_signal, where)
    model = model_of(system, options_among(locals()))
    return fit_model(system, model.with_digits_of(given, system)).estimate


def recover_system(
    system: System,
    *,
    prior: Prior | None = None,
    sparsity: int | str | None = None,
    rank: int | str | None = None,
    shape: tuple[int, ...] | None = None,
    noise_std: ArrayLike | None = None,
    robust: bool = False,
    unit_norm: bool | None = None,
    offset: bool = False,
    noise: str = "auto",
    method: str = "auto",
    max_steps: int = 200,
    tol: Scalar = 0.03,
    link: Link | None = None,
    A_std: ArrayLike | None = None,
) -> Estimate:
    """:func:`recover` for any system, such as multi-bit ``intervals`` or a folded stream.

    Args:
        system: The bits or intervals.
        prior: What is known of the signal, from :mod:`jorka.priors`.
        sparsity: Short for ``prior=priors.sparse(sparsity)``.
        rank: Short for ``prior=priors.low_rank(shape, rank)``.
        shape: The shape of ``x``.
        noise_std: The noise level, if it is known.
        robust: Allow for impulses and flipped bits.
        unit_norm: For ditherless bits: whether to give only the direction. See :func:`recover`.
        offset: Learn one unknown bias common to all thresholds.
        noise: ``"measurement"``, ``"comparator"`` or ``"auto"``, as for :func:`recover`.
        method: ``"exact"``, ``"message_passing"`` or ``"matrix_free"``, to override the choice.
        max_steps: The most iterations to take.
        tol: Stop once an iteration moves the mean by under this share of its error bar.
        link: The law of a bit, as for :func:`recover`. The system must not be tightened.
        A_std: The error bars of ``A``, as for :func:`recover`.

    Returns:
        An :class:`Estimate`.

    >>> import jorka
    >>> cells = jorka.intervals([[1.0], [1.0]], [4.0, 4.5], [5.5, 6.0])
    >>> jorka.recover_system(cells, noise_std=0.0).x.round(1)
    Array([5.], dtype=float32)
    """
    return fit_model(system, model_of(system, options_among(locals()))).estimate


_DEFAULTS: dict[str, Any] = recover_system.__kwdefaults__ or {}


def options_among(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name in _DEFAULTS}


def model_of(system: System, options: dict[str, Any]) -> Model:
    """From keywords of :func:`recover_system`."""
    if unknown := options.keys() - _DEFAULTS.keys():
        raise TypeError(
            f"{min(unknown)} is no option of recover_system; those are {', '.join(_DEFAULTS)}."
        )
    return Model.checked(check_system(system), **_DEFAULTS | options)


def fit_model(system: System, model: Model, with_posterior: bool = False) -> Result:
    if (link := model.link) is not None:
        system, law = with_link(system, staged_link(link))
        model = model.replace(link=None, law=law)
    if not with_posterior:
        # A posterior keeps the functions themselves, so that it can be pickled.
        system, model = with_staged_functions((system, model))
    check_units(system, model)
    check_sequences(system)
    result = infer(system, model, with_posterior)
    warn_unless_converged(result.fault, system, model)
    warn_of_error_bars(result.estimate, system, model)
    if link is not None and result.summary is not None:
        result = result._replace(summary=result.summary.replace(link=link))
    return to_device(result)
