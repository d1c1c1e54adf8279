"""What a prior is, and how a user's own becomes a factor."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Factor, Findings, Gaussian, Setting, Terms, Tilted
from jorka._jax import PyTree
from jorka._jax.types import Flag, Scalar
from jorka._numerics import is_complex, real_dtype
from jorka.operators import Operator

# The signal's shape and type.
Signal = jax.ShapeDtypeStruct


class Scale(NamedTuple):
    """What a prior states before it has seen the bits. Its parameters may be traced."""

    # An entry's root mean square, or 0 if that is not stated.
    size: Scalar = 0.0
    is_fixed: Array | bool = False
    is_valid: Array | bool = True
    # Whether adding one constant to every entry leaves the signal as likely.
    has_free_mean: bool = False
    # Whether every change of origin and of unknowns does.
    is_flat: bool = False


class Prior(PyTree):
    """A belief about the signal. Subclasses are frozen dataclasses and pytrees.

    A subclass defines :meth:`denoise`, and describes entries that are independent. For a prior
    that ties entries together, see :func:`denoiser`.
    """

    # Whether it is one exact factor on x itself, as message passing needs.
    _on_entries: ClassVar[bool] = True
    # Whether it ties entries together by a further factor, on rows.
    _ties_by_rows: ClassVar[bool] = False
    # Why it gives no log evidence, if it does not.
    _no_evidence: ClassVar[str | None] = "it is known only by how it denoises"

    def denoise(self, noisy: Array, std: Array) -> tuple[Array, Array]:
        """Each entry's posterior mean and standard deviation, given ``noisy = x + normal noise``.

        Both arguments are vectors in the signal's units, and ``std`` is that of each entry's
        noise. For a complex signal it is the root of the noise's mean squared modulus.
        """
        raise NotImplementedError(f"{type(self).__name__} must define denoise(noisy, std).")

    @property
    def _runs_users_code(self) -> bool:
        return type(self).denoise is not Prior.denoise

    def _for_signal(self, signal: Signal) -> "Prior":
        """The prior, checked against the signal that it is for."""
        noisy = Signal((signal.size,), signal.dtype)
        std = Signal(noisy.shape, real_dtype(signal.dtype))
        results = jax.eval_shape(lambda *given: self.denoise(*given), noisy, std)
        if not isinstance(results, tuple | list) or len(results) != 2:
            raise TypeError(
                "prior.denoise must return a pair: the mean and the standard deviation."
            )
        check_result("prior.denoise's mean", results[0], noisy)
        check_result("prior.denoise's standard deviation", results[1], std)
        return self

    def _scale(self) -> Scale:
        return Scale(1.0, is_fixed=True)

    def _terms(self, setting: Setting) -> Terms:
        return Terms(_UsersFactor(self, setting.without_rows()), setting.standard())

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> "Prior | None":
        """With what its factors, on the unknowns and then on rows, have learned, if anything."""
        return None

    def _is_exhausted(self, learned: "Prior") -> Flag:
        """Whether it has used all the room that it was given, and so may need more."""
        return False

    def _caveat(self, A: Operator, x: Array, is_exact: bool) -> str | None:
        """Outside ``jit``: why the error bars of the estimate ``x`` may be too small."""
        return None

    def _moments(self, findings: Findings, setting: Setting) -> Gaussian:
        """Each entry's, within the prior's range and with whatever the iteration cannot see."""
        if type(self).denoise is Prior.denoise:
            return findings.signal
        return findings.signal._replace(mean=findings.unknowns.tilted.mean)

    def _probabilities(
        self, learned: Any, findings: Findings, moments: Gaussian, setting: Setting
    ) -> Array | None:
        """Of each entry's being other than zero or, along a second axis, each of its symbols."""
        return None


class OnGrid(Prior):
    """A prior that ties entries together by their places in a ``shape``."""

    _on_entries = False


def own_shape(prior: Prior | None) -> tuple[int, ...] | None:
    return prior.shape if isinstance(prior, OnGrid) else None  # type: ignore[attr-defined]


class _UsersFactor(Factor):
    prior: Prior
    setting: Setting

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        setting = self.setting
        # The user sees one level for both parts of a complex entry.
        level = setting.std_of(cavity.variance.reshape(setting.parts, -1).mean(0))
        mean, std = self.prior.denoise(setting.for_user(cavity.mean), level)
        shrunk = jnp.tile(jnp.square(std.astype(level.dtype) / level), setting.parts)
        return Tilted.from_moments(cavity, setting.from_user(mean), shrunk * cavity.variance), self


def check_result(name: str, result: Any, wanted: Signal) -> None:
    shape = getattr(result, "shape", None)
    if shape != wanted.shape or (is_complex(result.dtype) and not is_complex(wanted.dtype)):
        found = type(result).__name__ if shape is None else f"{result.dtype} of shape {shape}"
        raise ValueError(f"{name} must be {wanted.dtype} of shape {wanted.shape}, got {found}.")


def check_entries(signal: Signal, **values: Array | None) -> None:
    """Each of ``values`` must be None, a scalar or one an entry, and real if the signal is."""
    for name, value in values.items():
        if value is not None and value.size not in (1, signal.size):
            raise ValueError(
                f"prior's {name} must be a scalar or one value for each of the signal's "
                f"{signal.size} entries, got shape {value.shape}."
            )
        check_real_if(signal, name, value)


def check_real_if(signal: Signal, name: str, value: Array | None) -> None:
    if value is not None and is_complex(value.dtype) and not is_complex(signal.dtype):
        raise TypeError(f"prior's {name} is complex but the signal is real; pass its real part.")
