"""A prior known only by what it makes of a noisy signal."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._factors import Belief, Factor, Gaussian, Setting, Smoothing, Terms, Tilted
from jorka._inputs import checks
from jorka._jax import (
    bind,
    constant,
    fixed_normal,
    fixed_signs,
    jit_on_any_mesh,
    prints_as_call,
    static,
    user_function,
    xp,
)
from jorka._numerics import average, real_dtype, reciprocal, root, totals
from jorka.priors._base import OnGrid, Prior, Scale, Signal, check_result

Restore = Callable[[Array, Array], Array]

# The probe's size, in units of the noise: large enough to see across a hard threshold.
_PROBE = 0.2
# A random matrix measures a smooth signal no more than this many times as well as any other.
_CHANCE_FAVOUR = 1.25
# The noise at which a denoiser is tried, in units of the signal; and a harmless share of it.
_LEVELS, _NEGLIGIBLE = 2.0 ** np.arange(-5, 6), 0.01


@prints_as_call
def denoiser(
    function: Callable[[Array, Array], Array], shape: int | tuple[int, ...] | None = None
) -> Prior:
    """Use any denoiser as the prior, such as a trained network.

    Args:
        function: A JAX function of ``(noisy, std)`` that returns its estimate of the signal.
            ``noisy`` is the signal, in its own units, plus white normal noise of the scalar level
            ``std``. It need not be differentiable.
        shape: The shape in which ``function`` gets the signal.

    Returns:
        A :class:`Prior`.

    >>> import jorka, numpy as np
    >>> prior = jorka.priors.denoiser(lambda noisy, std: noisy / (1 + std**2))
    >>> A = np.random.default_rng(0).normal(size=(60, 2))
    >>> system = jorka.equations(A, A @ [1.0, -1.0])
    >>> jorka.recover_system(system, prior=prior, noise_std=0.1).x.round(1)
    Array([ 1., -1.], dtype=float32)
    """
    if not callable(function):
        raise TypeError(f"function must take a noisy signal and its noise level, got {function!r}.")
    return Denoiser(user_function(function), None if shape is None else checks.sides(shape))


class Denoiser(OnGrid):
    function: Callable[[Array, Array], Array]
    shape: tuple[int, ...] | None = static()

    @property
    def _runs_users_code(self) -> bool:
        return True

    def _for_signal(self, signal: Signal) -> Self:
        examples = signal, Signal((), real_dtype(signal.dtype))
        function = user_function(self.function, *examples)
        result = jax.eval_shape(lambda *args: function(*args), *examples)
        check_result("prior's function's result", result, signal)
        return self.replace(function=function, shape=signal.shape)

    def _scale(self) -> Scale:
        return Scale(has_free_mean=True)

    def _terms(self, setting: Setting) -> Terms:
        restore = bind(_in_users_terms, self.function, setting.without_rows(), shape=self.shape)
        loudest = _loudest_noise(*constant((restore, setting.full(0))))
        return restoring(bind(_within_range, restore, loudest), setting)


def _in_users_terms(
    function: Callable[..., Any], setting: Setting, noisy: Array, std: Array, shape: tuple[int, ...]
) -> Array:
    return setting.from_user(
        function(setting.for_user(noisy).reshape(shape), setting.std_of(std**2))
    )


@jit_on_any_mesh(keep=16)
def _loudest_noise(restore: Restore, flat: Array) -> Array:
    """Half the highest level of noise on a ``flat`` signal that the denoiser removes as it should.

    A posterior mean leaves an ever smaller share of noise that grows. A trained network leaves
    more again beyond the levels that it has seen, and then amplifies it. Near that edge it already
    amplifies the lone spikes that bits leave.
    """
    levels, noise = jnp.asarray(_LEVELS, flat.dtype), fixed_normal(flat.shape, flat.dtype)

    def share_left(std: Array) -> Array:
        restored, mirrored = lax.map(
            lambda z: restore(flat + std * z, std), jnp.stack([noise, -noise])
        )
        return average(jnp.square((restored - mirrored) / (2 * std)))

    left = jnp.nan_to_num(lax.map(share_left, levels), nan=jnp.inf)
    works = left <= 2 * left.min() + _NEGLIGIBLE
    return jnp.where(works[-1], jnp.inf, jnp.where(works, levels, 0).max() / 2)


def _within_range(restore: Restore, loudest: Array, noisy: Array, std: Array) -> Array:
    """Shrink the contrast until the noise is no louder than that, and stretch the result back."""
    zoom, centre = jnp.maximum(std / loudest, 1), average(noisy)
    return centre + zoom * (restore(centre + (noisy - centre) / zoom, std / zoom) - centre)


def restoring(restore: Restore, setting: Setting) -> Terms:
    """A denoiser passes smooth signals whole. If ``A`` favours them, a stiff site overshoots."""
    ramp = xp.linspace(-(3**0.5), 3**0.5, setting.size, dtype=setting.unit.dtype)
    A = setting.A
    of_mean, of_ramp = (average(A.matvec(x) ** 2, A.kept) for x in (setting.full(1), ramp))
    stiffest = 1 / xp.maximum(1 - _CHANCE_FAVOUR / of_ramp, 1e-6)
    smoothing = Smoothing(stiffest, xp.maximum(1 - _CHANCE_FAVOUR / of_mean, 0))
    factor = _Restorer(restore, setting.number(1))
    return Terms(factor, setting.standard(), smoothing=smoothing, pooled=setting.size)


class _Restorer(Factor):
    """Takes a denoiser's divergence from one probe, and how wrong it is from the bits."""

    restore: Restore
    # How many times its squared error exceeds what its divergence implies.
    excess: Array

    def informed(self, other: Belief) -> Self:
        """Scale that by the predictions' squared error, as the bits show, over their variance."""
        (_, variance), (_, _, score, curvature) = other
        surprise, expected = totals(
            (score**2 - curvature) * variance, jnp.abs(curvature) * variance
        )
        factor = jnp.clip(1 + surprise * reciprocal(expected), 0.5, 2)
        return self.replace(excess=jnp.clip(self.excess * factor, 1, 1e3))

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        std, probe = (
            jnp.sqrt(cavity.variance[0]),
            fixed_signs(cavity.mean.shape, cavity.mean.dtype, 1),
        )
        inputs = jnp.stack([cavity.mean, cavity.mean + _PROBE * std * probe])
        mean, probed = lax.map(lambda noisy: self.restore(noisy, std), inputs)
        divergence = average(probe * (probed - mean)) / (_PROBE * std)
        divergence = jnp.clip(divergence, 0.5 / len(mean), 0.99)
        # The noisy signal's own error is known, and the denoiser's move brackets what is left.
        move = average(jnp.square((mean - cavity.mean) / std))
        least, most = jnp.square(jnp.maximum(root(move) - 1, 0)), 1 + move
        excess = jnp.clip(self.excess, least / divergence, most / divergence)
        # The variance of a site that is so many times wider than the divergence implies.
        ratio = excess * divergence / (1 - divergence + excess * divergence)
        return Tilted.from_moments(cavity, mean, ratio * cavity.variance), self.replace(
            excess=excess
        )
