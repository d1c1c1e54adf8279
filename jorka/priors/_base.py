"""What a prior is, and how a user's own becomes a factor."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import is_complex, join_parts, like
from jorka._recovery.beliefs import Factor, Gaussian, Verdict
from jorka._recovery.terms import Lesson, Setting, Terms, from_user


class Prior(PyTree):
    """A belief about the signal. Subclasses are frozen dataclasses and pytrees.

    A subclass defines :meth:`denoise`, and describes entries that are independent. For a prior
    that ties entries together, see :func:`denoiser`.
    """

    def denoise(self, noisy: Array, std: Array) -> tuple[Array, Array]:
        """Each entry's posterior mean and standard deviation, given ``noisy = x + normal noise``.

        Both arguments are vectors in the signal's units, and ``std`` is that of each entry's
        noise. For a complex signal it is the root of the noise's mean squared modulus.
        """
        raise NotImplementedError(f"{type(self).__name__} must define denoise(noisy, std).")

    @property
    def _shape(self) -> tuple[int, ...] | None:
        return None

    @property
    def _on_entries(self) -> bool:
        """Whether it is one exact factor on ``x`` itself, as message passing needs."""
        return True

    @property
    def _mimics_noise(self) -> bool:
        """Whether it can pass white noise off as signal."""
        return False

    @property
    def _learns_scale(self) -> bool:
        return True

    @property
    def _runs_users_code(self) -> bool:
        return type(self).denoise is not Prior.denoise

    def _fixes_scale(self) -> Any:
        return self._runs_users_code

    def _size(self) -> Any:
        """An entry's root mean square, or 0 if that is not stated."""
        return float(self._runs_users_code)

    def _is_valid(self) -> Any:
        """Whether the parameters, which may be traced, can work."""
        return True

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        """The prior, checked against the signal that it is for."""
        noisy = signal_like((int(np.prod(shape)),), complex_signal, dtype)
        results = jax.eval_shape(
            lambda *a: self.denoise(*a), noisy, signal_like(noisy.shape, False, dtype)
        )
        if not isinstance(results, tuple | list) or len(results) != 2:
            raise TypeError(
                "prior.denoise must return a pair: the mean and the standard deviation."
            )
        check_result("prior.denoise's mean", results[0], noisy)
        check_result(
            "prior.denoise's standard deviation", results[1], signal_like(noisy.shape, False, dtype)
        )
        return self

    def _terms(self, setting: Setting) -> Terms:
        return Terms(_UsersFactor(self, setting.unit, setting.parts), setting.standard())

    def _without_evidence(self, method: str) -> str | None:
        """Why it gives no log evidence, if it does not."""
        return "it is known only by how it denoises" if self._runs_users_code else None

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        """New values for its fields, in the user's units."""
        return {}

    def _had_room(self, lesson: Lesson) -> Any:
        """False if what it learned reached a limit that the user can raise."""
        return True

    def _having_learned(self, fields: dict[str, Any]) -> "Prior":
        return self.replace(**fields) if fields else self


class _UsersFactor(Factor):
    prior: Prior
    unit: Array
    parts: int = static()

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        # The user sees one level for both parts of a complex entry.
        variance = cavity.variance.reshape(self.parts, -1).sum(0)
        noisy = cavity.mean * self.unit
        mean, std = self.prior.denoise(
            join_parts(noisy) if self.parts == 2 else noisy, jnp.sqrt(variance) * self.unit
        )
        shrunk = jnp.tile(jnp.square(std.astype(variance.dtype) / self.unit) / variance, self.parts)
        mean = from_user(mean, self.unit, self.parts)
        return Verdict.from_moments(cavity, mean, shrunk * cavity.variance), self


def signal_like(shape: tuple[int, ...], complex_signal: bool, dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, like(np.complex64, dtype) if complex_signal else dtype)


def check_result(name: str, result: Any, wanted: jax.ShapeDtypeStruct) -> None:
    shape = getattr(result, "shape", None)
    if shape != wanted.shape or (is_complex(result.dtype) and not is_complex(wanted.dtype)):
        found = type(result).__name__ if shape is None else f"{result.dtype} of shape {shape}"
        raise ValueError(f"{name} must be {wanted.dtype} of shape {wanted.shape}, got {found}.")


def check_entries(shape: tuple[int, ...], complex_signal: bool, **values: Array | None) -> None:
    """Each of ``values`` must be None, a scalar or one an entry, and real if the signal is."""
    for name, value in values.items():
        if value is not None and value.size not in (1, np.prod(shape)):
            raise ValueError(
                f"prior's {name} must be a scalar or one value for each of the signal's "
                f"{np.prod(shape)} entries, got shape {value.shape}."
            )
        if value is not None:
            check_real_unless(complex_signal, name, value)


def check_real_unless(complex_signal: bool, name: str, value: Array) -> None:
    if is_complex(value.dtype) and not complex_signal:
        raise TypeError(f"prior's {name} is complex but the signal is real; pass its real part.")
