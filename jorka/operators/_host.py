"""An operator that runs in NumPy, reached through ``jax.pure_callback``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.fingerprint import Same
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import is_complex, like
from jorka.operators._base import Operator, exact_norms_affordable, norms_row_by_row

# Discretised transforms often come with an adjoint that is only close.
_ADJOINT_TOLERANCE = 0.05


class OnHost(Operator):
    source: Same = static()
    element: np.dtype = static()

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
            result = jax.ShapeDtypeStruct((self.shape[adjoint],), self.dtype)
            return padded(
                jax.pure_callback(
                    lambda x: _product(self.source.value, np.array(x), adjoint).astype(self.dtype),
                    result,
                    whole[: self.shape[not adjoint]],
                    vmap_method="sequential",
                )
            )

        return lax.custom_linear_solve(
            lambda whole: whole,
            padded(vector.astype(self.dtype)),
            lambda _, whole: product(whole, adjoint),
            lambda _, whole: product(whole.conj(), not adjoint).conj(),
        )[: self.shape[adjoint]]


def _product(A: Any, x: np.ndarray, adjoint: bool) -> np.ndarray:
    def apply(part: np.ndarray) -> np.ndarray:
        part = part.astype(np.result_type(part, np.empty(0, getattr(A, "dtype", float)).real))
        return np.ravel(A.rmatvec(part) if adjoint else A.matvec(part))

    # PyLops marks so a complex operator that takes only real signals, such as a real FFT.
    if getattr(A, "clinear", True) or not np.iscomplexobj(x):
        return apply(x)
    return (
        apply(x).real + 1j * apply(-1j * x).real if adjoint else apply(x.real) + 1j * apply(x.imag)
    )


def host_operator(A: Any, name: str) -> Operator:
    """After one trial of both products, since an error inside a callback is hard to read."""
    declared = np.dtype(getattr(A, "dtype", float))
    probe = np.random.default_rng(0).standard_normal(A.shape[1])
    if is_complex(declared):
        probe = probe + 1j * probe[::-1]
    image = _product(A, probe, False)
    try:
        returned = _product(A, image, True)
    except (AttributeError, NotImplementedError) as error:
        raise TypeError(f"{name} has no adjoint; give it rmatvec as well as matvec.") from error
    square = np.vdot(image, image).real
    if not abs(np.vdot(probe, returned) - square) <= _ADJOINT_TOLERANCE * square:
        raise ValueError(
            f"{name}.rmatvec is not the adjoint of {name}.matvec, or they give NaN; "
            "rmatvec(y) must be conj(A).T @ y."
        )
    return OnHost(Same(A), like(image.dtype, declared))
