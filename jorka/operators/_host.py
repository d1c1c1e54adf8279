"""An operator that runs in NumPy, reached through ``jax.pure_callback``."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.pytree import Same, static
from jorka._numerics.arithmetic import is_complex, like, real_dtype
from jorka.operators._base import Operator, exact_norms_affordable, norms_row_by_row

# Discretised transforms often come with an adjoint that is only close.
_ADJOINT_TOLERANCE = 0.05


class OnHost(Operator):
    source: Same = static()
    element: np.dtype = static()
    _takes_real: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        n, d = self.source.value.shape
        return int(n), int(d)

    @property
    def dtype(self) -> np.dtype:
        return self.element

    @property
    def has_rows(self) -> bool:
        return exact_norms_affordable(self)

    def matvec(self, x: Array) -> Array:
        return self._linear(x, False)

    def rmatvec(self, y: Array) -> Array:
        return self._linear(y, True)

    def row_norms(self) -> Array:
        return norms_row_by_row(self) if self.has_rows else super().row_norms()

    def _linear(self, vector: Array, adjoint: bool) -> Array:
        """As a square "solve": JAX's one public map with a given transpose that ``vmap`` takes."""
        size = max(self.shape)

        def padded(part: Array) -> Array:
            return jnp.pad(part, (0, size - len(part)))

        def product(whole: Array, adjoint: bool) -> Array:
            words = self.shape[adjoint], self.dtype.itemsize // 4
            result = jax.pure_callback(
                _Callback(self.source, self.dtype, self._takes_real, adjoint),
                jax.ShapeDtypeStruct(words, np.uint32),
                _as_words(whole[: self.shape[not adjoint]]),
                vmap_method="sequential",
            )
            return padded(_from_words(result, self.dtype))

        return lax.custom_linear_solve(
            lambda whole: whole,
            padded(vector.astype(self.dtype)),
            lambda _, whole: product(whole, adjoint),
            lambda _, whole: product(whole.conj(), not adjoint).conj(),
        )[: self.shape[adjoint]]


@dataclasses.dataclass(frozen=True)
class _Callback:
    """It takes and gives 32-bit words: its thread may not see that ``enable_x64`` is on."""

    source: Same
    dtype: np.dtype
    takes_real: bool
    adjoint: bool

    def __call__(self, words: Array) -> np.ndarray:
        x = np.array(words).view(self.dtype).ravel()
        y = _product(self.source.value, x, self.adjoint, self.takes_real).astype(self.dtype)
        return y[:, None].view(np.uint32)


def _as_words(x: Array) -> Array:
    parts = jnp.stack([x.real, x.imag], 1) if is_complex(x.dtype) else x
    return lax.bitcast_convert_type(parts, np.uint32).reshape(len(x), -1)


def _from_words(words: Array, dtype: np.dtype) -> Array:
    real = real_dtype(dtype)
    parts = lax.bitcast_convert_type(words.reshape(-1, 2) if real.itemsize == 8 else words, real)
    return lax.complex(*parts.reshape(-1, 2).T) if is_complex(dtype) else parts.ravel()


def _product(A: Any, x: np.ndarray, adjoint: bool, takes_real: bool = False) -> np.ndarray:
    def apply(part: np.ndarray) -> np.ndarray:
        part = part.astype(np.result_type(part, np.empty(0, getattr(A, "dtype", float)).real))
        return np.ravel(A.rmatvec(part) if adjoint else A.matvec(part))

    if not takes_real:
        return apply(x)
    return (
        apply(x).real + 1j * apply(-1j * x).real if adjoint else apply(x.real) + 1j * apply(x.imag)
    )


def host_operator(A: Any, name: str) -> Operator:
    """After a trial of both products, since an error inside a callback is hard to read."""
    declared = np.dtype(getattr(A, "dtype", float))
    real, imaginary = probe_parts(A)
    # PyLops marks so an operator that is linear over the reals only.
    is_marked = not getattr(A, "clinear", True)
    probe = real + 1j * imaginary if is_complex(declared) and not is_marked else real
    image = _product(A, probe, False)
    dtype = like(np.result_type(image, declared), declared)
    try:
        returned = _product(A, image.astype(np.result_type(image, dtype)), True)
    except (AttributeError, NotImplementedError) as error:
        raise TypeError(f"{name} has no adjoint; give it rmatvec as well as matvec.") from error
    takes_real = is_marked and np.iscomplexobj(image) and not np.iscomplexobj(returned)
    if is_complex(dtype) and not takes_real:
        whole, of_real, of_imaginary = (
            _product(A, x + 0j, False) for x in (real + 1j * imaginary, real, imaginary)
        )
        if differs(of_real + 1j * of_imaginary, whole):
            raise ValueError(
                f"{name}, a {type(A).__name__}, is linear only over the reals, as a conjugate or "
                "a real part is. Use operators.real_part(A) for Re(A x); or else write it for a "
                "real vector that holds the real and then the imaginary parts."
            )
    square, along = np.vdot(image, image).real, np.vdot(probe, returned)
    if (
        not abs((along if np.iscomplexobj(probe) else along.real) - square)
        <= _ADJOINT_TOLERANCE * square
    ):
        raise ValueError(
            f"{name}.rmatvec is not the adjoint of {name}.matvec, or they give NaN; "
            "rmatvec(y) must be conj(A).T @ y."
        )
    return OnHost(Same(A), dtype, takes_real)


def probe_parts(A: Any) -> np.ndarray:
    """The real and the imaginary part of a vector to try ``A`` on."""
    return np.random.default_rng(0).standard_normal((2, A.shape[1]))


def differs(found: Any, wanted: Any) -> bool:
    """By more than rounding in an accelerator's products can."""
    return bool(np.linalg.norm(np.ravel(found) - np.ravel(wanted)) > 0.02 * np.linalg.norm(wanted))
