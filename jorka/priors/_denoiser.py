"""A prior known only by what it makes of a noisy signal."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.keys import own_key, random_signs
from jorka._jax.pytree import Compiled, as_pytree_function, bind, static
from jorka._jax.staging import reads_traced_values, staged
from jorka._numerics.arithmetic import join_parts, root
from jorka._recovery.beliefs import Caution, Factor, Gaussian, Verdict, average
from jorka._recovery.terms import Setting, Terms, from_user
from jorka.priors._base import Prior, check_result, signal_like

# The probe's size, in units of the noise: large enough to see across a hard threshold.
_PROBE = 0.2
# A random matrix measures a smooth signal no more than this many times as well as any other.
_CHANCE_FAVOUR = 1.25


@prints_as_call
def denoiser(
    function: Callable[[Array, Array], Array], shape: int | tuple[int, ...] | None = None
) -> Prior:
    """Whatever ``function(noisy, std)`` restores: any JAX function, such as a trained network.

    It gets the signal, in its own units and of the given ``shape``, plus white normal noise of
    the scalar level ``std``, and returns its estimate. It need not be differentiable. Bind large
    arrays with ``jax.tree_util.Partial``: closing over them compiles them in.
    """
    if not callable(function):
        raise TypeError(f"function must take a noisy signal and its noise level, got {function!r}.")
    return Denoiser(as_pytree_function(function), None if shape is None else checks.sides(shape))


class Denoiser(Prior):
    function: Callable[[Array, Array], Array]
    shape: tuple[int, ...] | None = static()

    @property
    def _shape(self) -> tuple[int, ...] | None:
        return self.shape

    @property
    def _on_entries(self) -> bool:
        return False

    @property
    def _runs_users_code(self) -> bool:
        return True

    def _fixes_scale(self) -> Any:
        return False

    def _size(self) -> Any:
        return 0.0

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        noisy = signal_like(shape, complex_signal, dtype)
        function, examples = self.function, (noisy, signal_like((), False, dtype))
        result = jax.eval_shape(lambda *args: function(*args), *examples)
        check_result("prior's function's result", result, noisy)
        if isinstance(function, Compiled) and reads_traced_values(function, *examples):
            function = staged(function, *examples)
        return self.replace(function=function, shape=shape)

    def _terms(self, setting: Setting) -> Terms:
        restore = bind(
            _in_users_terms, self.function, setting.unit, parts=setting.parts, shape=self.shape
        )
        return restoring(restore, setting)


def _in_users_terms(
    function: Any, unit: Array, noisy: Array, std: Array, parts: int, shape: tuple[int, ...]
) -> Array:
    noisy = join_parts(noisy * unit) if parts == 2 else noisy * unit
    return from_user(function(noisy.reshape(shape), std * unit * parts**0.5), unit, parts)


def restoring(restore: Callable[[Array, Array], Array], setting: Setting) -> Terms:
    """A denoiser passes smooth signals whole. If ``A`` favours them, a stiff site overshoots."""
    one = setting.full(1)
    ramp = jnp.linspace(-(3**0.5), 3**0.5, setting.size, dtype=one.dtype)
    of_mean, of_ramp = (average(jnp.square(setting.A.matvec(x))) for x in (one, ramp))
    stiffest = 1 / jnp.maximum(1 - _CHANCE_FAVOUR / of_ramp, 1e-6)
    caution = Caution(one[0], stiffest, jnp.maximum(1 - _CHANCE_FAVOUR / of_mean, 0))
    return Terms(_Restorer(restore, caution), setting.first_belief())


class _Restorer(Factor):
    """Takes a denoiser's divergence from one probe, and how wrong it is from the bits."""

    restore: Callable[[Array, Array], Array]
    learned: Caution

    def pooled(self, size: int) -> int:
        return size

    def caution(self) -> Caution:
        return self.learned

    def distrusting(self, factor: Array) -> Self:
        distrust = jnp.clip(self.learned.distrust * factor, 1, 1e3)
        return self.replace(learned=self.learned._replace(distrust=distrust))

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        std = jnp.sqrt(cavity.variance[0])
        probe = random_signs(jax.random.fold_in(own_key(), 1), cavity.mean.shape, std.dtype)
        inputs = jnp.stack([cavity.mean, cavity.mean + _PROBE * std * probe])
        mean, probed = lax.map(lambda noisy: self.restore(noisy, std), inputs)
        divergence = average(probe * (probed - mean)) / (_PROBE * std)
        divergence = jnp.clip(divergence, 0.5 / len(mean), 0.99)
        # The noisy signal's own error is known, and the denoiser's move brackets what is left.
        move = average(jnp.square((mean - cavity.mean) / std))
        least, most = jnp.square(jnp.maximum(root(move) - 1, 0)), 1 + move
        distrust = jnp.clip(self.learned.distrust, least / divergence, most / divergence)
        bounded = self.replace(learned=self.learned._replace(distrust=distrust))
        return Verdict.from_moments(cavity, mean, divergence * cavity.variance), bounded
